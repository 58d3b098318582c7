"""Arguments that the simulator's commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from controller.support.errors import require_known
from controller.support.outputs import Output, require_writable

if TYPE_CHECKING:
    from controller.unit.design import Design
    from plant_sim.scenario import Scenario

PlantPath = Annotated[Path, typer.Argument(metavar="PLANT.toml", help="The plant and its scenario.")]
Laws = Annotated[list[str] | None, typer.Option("--law", metavar="NAME", help="May be repeated; by default every law.")]
ReportPath = Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page of plots and scores.")]
ControllerAssignments = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Override a key of the controller file.")
]
PlantAssignments = Annotated[
    list[str] | None, typer.Option("--set-plant", metavar="KEY=VALUE", help="Override a key of the plant file.")
]


class Setup(NamedTuple):
    design: "Design"
    scenario: "Scenario"
    laws: list[str]
    samples: int  # of one trial


def set_up(
    controller: Path,
    assignments: list[str] | None,
    plant: Path,
    plant_assignments: list[str] | None,
    laws: list[str] | None,
    report: Path | None,
    csv: Path | None = None,
) -> Setup:
    """Finds all that is wrong with the arguments before the long work begins."""
    from controller.support.report import PAGE
    from controller.unit.design import load_design
    from plant_sim.results import SAMPLES
    from plant_sim.scenario import load_scenario
    from plant_sim.trial import count_samples

    design, scenario = load_design(controller, assignments or ()), load_scenario(plant, plant_assignments or ())
    inputs = controller, plant, design.settings.model, scenario.settings.model
    require_writable(Output("--csv", csv, SAMPLES), Output("--report", report, PAGE), keep=inputs)
    for name in laws or ():
        require_known(name, design.settings.laws, "law", "--law")
    return Setup(design, scenario, list(dict.fromkeys(laws or design.settings.laws)), count_samples(design, scenario))
