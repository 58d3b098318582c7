"""`analyze` for Python."""

from collections.abc import Mapping
from typing import Any

from controller.analysis.advice import advise
from controller.analysis.operability import Operability
from controller.analysis.summary import as_data, sections
from controller.api.arguments import File, as_model, as_numbers
from controller.api.notebook import Cell
from controller.api.responses import step_plot
from controller.api.results import plain, text_table
from controller.model.process import Model
from controller.support.errors import LoopwrightError, within


class Analysis:
    """What `analyze` found. Printed, it gives the command's tables; a notebook adds the step responses."""

    def __init__(self, found: Operability) -> None:
        self._found = found

    def as_dict(self) -> dict[str, Any]:
        """What `loopwright analyze --json` prints."""
        return plain(as_data(self._found))

    def __repr__(self) -> str:
        parts = [it if isinstance(it, str) else text_table(*it) for it in sections(self._found)]
        return "\n".join([*parts, "Advice", *(f"- {line}" for line in advise(self._found))])

    def _repr_html_(self) -> str:
        found = self._found
        assert found.point
        cell = Cell(f"Analysis of {found.model.file.name or 'the model'}")
        cell.answer(advise(found))
        cell.heading("Linear response to a step of 1 % of each valve's range")
        cell.plot(step_plot(found.model, found.point))
        for section in sections(found):
            if isinstance(section, str):
                cell.text(section)
            else:
                cell.table(section.title, section.headings, section.rows)
        return cell.html()


def analyze(model: Model | File, *, at: Mapping[str, float] | None = None) -> Analysis:
    """Say how a Model, or that of a model.toml, behaves at a steady state, and what is safe to run.

    `at` gives values of inputs, outputs, disturbances or parameters there; by default the inputs are nominal.
    """
    loaded, wanted = as_model(model), as_numbers(at, "at")
    with within("at"):
        found = Operability(loaded, wanted)
    if found.point is None:
        raise LoopwrightError(" ".join(advise(found)))
    return Analysis(found)
