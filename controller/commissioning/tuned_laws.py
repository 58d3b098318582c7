"""The work of `tune`, for the command and for Python alike."""

from collections.abc import Sequence
from numbers import Real
from typing import Any

import tomlkit

from controller.commissioning.tuning_text import figures, law_report, law_table, starting_table
from controller.linear.open_directions import warning_of
from controller.model.process import Model
from controller.model.stepping import SampledPlant
from controller.settings.laws import OwnLawSettings
from controller.support.commands import printable
from controller.support.errors import BadInput, require_known
from controller.tuning import search
from controller.tuning.families import KINDS, Table
from controller.tuning.margins import examine
from controller.unit.design import Design


def require_robustness(robustness: object) -> None:
    if not (isinstance(robustness, Real) and 0.2 <= float(robustness) <= 10):
        raise BadInput("--robustness: give a number from 0.2 to 10")


def doubts_about(model: Model) -> list[str]:
    doubt = warning_of(model)
    return [f"the loops may be paired backwards: {doubt}"] if doubt else []


def _as_it_is(law: OwnLawSettings, plant: SampledPlant) -> search.Tuned:
    if (behaviour := examine(law, plant)) is None:
        raise BadInput("it fails or is unstable on the model; see `loopwright check`, and try it in a trial")
    table = {"type": law.type, **law.own_settings().model_dump(mode="json")}
    return search.Tuned(table, behaviour.margins, behaviour.noise, behaviour.ringing)


class TunedLaws:
    """`tree` is the controller.toml's tables. Without `kinds`, all are tried. A user's own law is only examined."""

    def __init__(self, design: Design, tree: Table, kinds: Sequence[str], robustness: float) -> None:
        self.plant, self.robustness = design.plant, robustness
        self.examined: dict[str, search.Tuned] = {}
        self.found: dict[str, search.Tuned] = {}
        self.refused: dict[str, str] = {}
        own = {name: law for name, law in design.settings.laws.items() if isinstance(law, OwnLawSettings)}
        for kind in kinds:
            require_known(kind, [*KINDS, *own], "kind of law", "--law")
        for kind in dict.fromkeys(kinds or [*KINDS, *own]):
            try:
                if kind in own:
                    self.examined[kind] = _as_it_is(own[kind], self.plant)
                else:
                    self.found[kind] = search.tune(kind, self.plant, robustness, starting_table(kind, tree))
            except BadInput as error:
                self.refused[kind] = str(error)

    def as_data(self) -> dict[str, Any]:
        every = self.found | self.examined
        laws = {kind: law_report(tuned, self.plant, self.robustness) for kind, tuned in every.items()}
        return {"laws": laws, "refused": self.refused}

    def tables(self) -> dict[str, Any]:
        return {kind: law_table(tuned, self.plant, self.robustness) for kind, tuned in self.found.items()}

    def as_toml(self) -> str:
        laws = [tomlkit.dumps({"laws": {kind: table}}) for kind, table in self.tables().items()]
        laws += [f"# {name}, as it is: {it}" for name, own in self.examined.items() for it in figures(own, self.plant)]
        refusals = [printable(f"# No {kind}: {why}") for kind, why in self.refused.items()]
        return "".join(f"{part}\n" for part in (*laws, *refusals))
