"""`tune` for Python."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from controller.api.arguments import Duration, File, Names, as_duration, as_numbers, as_texts, in_python_terms, wrong
from controller.api.notebook import Cell
from controller.api.responses import setpoint_plot
from controller.api.results import plain
from controller.commissioning.drafts import is_model
from controller.commissioning.tuned_laws import TunedLaws, doubts_about, require_robustness
from controller.model.process import Model, load_model
from controller.settings.controller import ControllerFile
from controller.settings.files import overridden, validate
from controller.support.errors import BadInput, LoopwrightError
from controller.unit.design import Design, load_untuned, make_design


class Tuning:
    """What `tune` found. Printed, it is the command's TOML; a notebook adds each law's setpoint response."""

    def __init__(self, laws: TunedLaws) -> None:
        self._laws = laws

    def as_dict(self) -> dict[str, Any]:
        """What `loopwright tune --json` prints."""
        return plain(self._laws.as_data())

    def __repr__(self) -> str:
        doubts = "".join(f"# Warning: {doubt}\n" for doubt in doubts_about(self._laws.plant.model))
        return doubts + self._laws.as_toml().rstrip()

    def _repr_html_(self) -> str:
        plant = self._laws.plant
        cell = Cell(f"Laws for {plant.model.file.name or 'the model'}")
        if plant.model.controlled:
            cell.heading("Each measurement after a small step of its setpoint, as a share of the step")
            cell.plot(setpoint_plot(self._laws.found, plant))
        cell.code(repr(self))
        return cell.html()


def tune(
    plant: Design | Model | File,
    *,
    laws: Names = (),
    robustness: float = 1.0,
    sample_time: Duration | None = None,
    noise: Mapping[str, float] | None = None,
    assignments: Names = (),
) -> Tuning:
    """Find settings for each kind of law, or for those in `laws`, with their margins and valve noise.

    `plant` is a controller.toml or its Design, or else a model.toml or a Model, which needs a `sample_time`.
    `noise` has each measurement's standard deviation. `assignments` are `KEY=VALUE` texts, as for `--set`.
    """
    changes = [] if sample_time is None else [f"sample_time={as_duration(sample_time, 'sample_time')}"]
    changes += [f"measurements.{name}.noise={level!r}" for name, level in as_numbers(noise, "noise").items()]
    changes += as_texts(assignments, "assignments")
    with in_python_terms():
        require_robustness(robustness)
        design, tree = _design_of(plant, changes)
        tuned = TunedLaws(design, tree, as_texts(laws, "laws"), float(robustness))
    if not tuned.found and not tuned.examined:
        reasons = (f"No {kind}: {why}" for kind, why in tuned.refused.items())
        raise LoopwrightError("\n".join(["no law could be tuned; see what analyze() says of the model", *reasons]))
    return Tuning(tuned)


def _design_of(plant: Any, changes: list[str]) -> tuple[Design, dict[str, Any]]:
    """With the tables of its file."""
    if isinstance(plant, Design):
        if changes:
            raise BadInput(
                "sample_time, noise and assignments cannot change a design; give them with the controller.toml's path"
            )
        return plant, plant.settings.model_dump(mode="json", include={"law", "laws"}, exclude_unset=True)
    if isinstance(plant, str | PathLike):
        path = Path(plant)
        return _around(load_model(path), changes) if path.is_file() and is_model(path) else load_untuned(path, changes)
    if not isinstance(plant, Model):
        raise wrong("plant", plant, "give a path, a design, or a Model such as a fit's .model or from_control(...)")
    return _around(plant, changes)


def _around(model: Model, changes: list[str]) -> tuple[Design, dict[str, Any]]:
    """The least controller.toml for a bare model, so that each key means what it means in a file."""
    tree: dict[str, Any] = {
        "name": "U1",
        "model": "model.toml",
        "plc": {"endpoint": "opc.tcp://127.0.0.1:4841", "security": "none", "handshake": "none"},
        "measurements": {name: {} for name in model.controlled_names or model.output_names},
        "valves": {name: {} for name in model.input_names},
    }
    if "sample_time" not in overridden(tree, "", changes):
        raise BadInput('a model has no sample time; give the controller\'s, such as sample_time="1 s"')
    for table in ("measurements", "valves", "disturbances"):
        for name, signal in tree[table].items() if isinstance(tree.get(table), dict) else ():
            if isinstance(signal, dict) and not signal.get("inferred"):
                signal.setdefault("node", f"ns=1;s={table}.{name}")
    return make_design(Path("tune"), validate(ControllerFile, tree), model), tree
