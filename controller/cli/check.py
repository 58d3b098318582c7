"""`loopwright check`"""

from typing import Annotated

import typer

from controller.cli.folders import state_folder
from controller.support.commands import Assignments, ControllerPath, StateDir, print_table, printable


def check(
    file: ControllerPath,
    offline: Annotated[bool, typer.Option("--offline", help="Check the files and the design, not the PLC.")] = False,
    assignments: Assignments = None,
    state_dir: StateDir = None,
) -> None:
    """Check the files, the design, what is stored and every PLC tag. Writes nothing."""
    from controller.commissioning.inspection import Inspection
    from controller.support.process import run_loop
    from controller.unit.design import load_design

    inspection = Inspection(load_design(file, assignments or ()), state_dir or state_folder(file))
    if not offline:
        run_loop(inspection.inspect_plc())
    if inspection.tags:
        print_table(("Key", "Node", "Type", "Access", "Value"), inspection.tags)
    for label, lines in (("ok", inspection.passed), ("warning", inspection.warnings), ("problem", inspection.problems)):
        for line in lines:
            print(f"{label}: {printable(line)}")
    print(f"{file}: {len(inspection.problems)} problem(s), {len(inspection.warnings)} warning(s)")
    if inspection.problems:
        raise typer.Exit(2 if inspection.bad_file else 1)
