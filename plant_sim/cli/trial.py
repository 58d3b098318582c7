"""`plant-sim trial`"""

from pathlib import Path
from typing import Annotated

import typer

from controller.support.commands import AsJson, ControllerPath, print_json, print_table, printable, progress_bar
from plant_sim.cli.common import ControllerAssignments, Laws, PlantAssignments, PlantPath, ReportPath, set_up


def trial(
    controller: ControllerPath,
    plant: PlantPath,
    laws: Laws = None,
    csv: Annotated[Path | None, typer.Option(metavar="FILE", help="Write every sample.")] = None,
    report: ReportPath = None,
    hands_off: Annotated[bool, typer.Option("--hands-off", help="Add a trial with the valves held.")] = False,
    assignments: ControllerAssignments = None,
    plant_assignments: PlantAssignments = None,
    as_json: AsJson = False,
) -> None:
    """Run the closed loop on virtual time, and score it."""
    from plant_sim.report import write_report
    from plant_sim.results import score_table, write_csv
    from plant_sim.trial import run_hands_off, run_trial

    design, scenario, names, samples = set_up(controller, assignments, plant, plant_assignments, laws, report, csv)
    with progress_bar("Trials", samples * (len(names) + int(hands_off))) as advance:
        trials = [run_trial(design, scenario, name, advance) for name in names]
        trials += [run_hands_off(design, scenario, advance)] if hands_off else []
    if csv:
        write_csv(csv, trials)
    if report:
        write_report(report, trials, design.model, scenario)
    if as_json:
        print_json({"laws": {each.law: each.scores() for each in trials}})
        return
    print_table(*score_table(trials, design.model))
    for each in trials:
        for time, note in each.notes:
            print(printable(f"{each.law} at {time:g} s: {note}"))
        for remark in each.remarks:
            print(printable(f"{each.law}: {remark}"))
