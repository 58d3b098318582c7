"""The work of `tune`, for the command and for Python alike."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import tomlkit

from controller.commissioning.tuning_text import law_report, law_table, starting_table
from controller.linear.open_directions import warning_of
from controller.model.process import Model
from controller.model.stepping import SampledPlant
from controller.support.commands import printable
from controller.support.errors import BadInput, require_known
from controller.tuning import search
from controller.tuning.families import KINDS, Table


def require_robustness(robustness: object) -> None:
    if not (isinstance(robustness, Real) and 0.2 <= float(robustness) <= 10):
        raise BadInput("--robustness: give a number from 0.2 to 10")


def doubts_about(model: Model) -> list[str]:
    doubt = warning_of(model)
    return [f"the loops may be paired backwards: {doubt}"] if doubt else []


class TunedLaws:
    """`tree` is the controller.toml's tables. Without `kinds`, all are tried."""

    def __init__(self, plant: SampledPlant, tree: Table, kinds: Sequence[str], robustness: float) -> None:
        self.plant, self.robustness = plant, robustness
        self.found: dict[str, search.Tuned] = {}
        self.refused: dict[str, str] = {}
        for kind in kinds:
            require_known(kind, KINDS, "kind of law", "--law")
        for kind in dict.fromkeys(kinds or KINDS):
            try:
                self.found[kind] = search.tune(kind, plant, robustness, starting_table(kind, tree))
            except BadInput as error:
                self.refused[kind] = str(error)

    def as_data(self) -> dict[str, Any]:
        laws = {kind: law_report(tuned, self.plant, self.robustness) for kind, tuned in self.found.items()}
        return {"laws": laws, "refused": self.refused}

    def tables(self) -> dict[str, Any]:
        return {kind: law_table(tuned, self.plant, self.robustness) for kind, tuned in self.found.items()}

    def as_toml(self) -> str:
        laws = [tomlkit.dumps({"laws": {kind: table}}) for kind, table in self.tables().items()]
        refusals = [printable(f"# No {kind}: {why}") for kind, why in self.refused.items()]
        return "".join(f"{part}\n" for part in (*laws, *refusals))
