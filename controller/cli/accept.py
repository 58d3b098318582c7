"""`loopwright accept`"""

from controller.cli.folders import state_folder
from controller.support.commands import Assignments, ControllerPath, StateDir, printable


def accept(file: ControllerPath, assignments: Assignments = None, state_dir: StateDir = None) -> None:
    """Accept that the PLC's tags have new names or types. A running controller needs no restart."""
    from controller.commissioning.acceptance import accept_tags
    from controller.support.process import run_loop
    from controller.unit.design import load_untuned

    design, _ = load_untuned(file, assignments or ())
    for line in run_loop(accept_tags(design, state_dir or state_folder(file))):
        print(printable(line))
