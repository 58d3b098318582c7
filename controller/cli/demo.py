"""`loopwright demo`"""

import logging
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.folders import example_folder
from controller.support.commands import Assignments, Speed, StateDir
from controller.support.stop_signals import exit_on_stop
from controller.support.system import require_posix


def demo(
    example: Annotated[str, typer.Argument(help="A shipped example, or a folder with the same three files.")] = "cfstr",
    assignments: Assignments = None,
    speed: Speed = None,
    state_dir: StateDir = None,
) -> None:
    """Run an example's simulator and controller together."""
    require_posix("loopwright demo")
    exit_on_stop()
    folder = Path(example) if Path(example, "plant.toml").is_file() else example_folder(example)
    from controller.cli.live import LiveLines
    from controller.service.demo import Demo
    from controller.support.logs import start_logging
    from controller.support.process import run_loop

    with ExitStack() as stack:
        state = state_dir or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="loopwright-")))
        on_terminal = sys.stdout.isatty()
        level = logging.WARNING if on_terminal else logging.INFO
        both = Demo(folder, assignments or (), speed, state, level, forgetful=state_dir is None)
        if on_terminal:
            start_logging("control", level, stack.enter_context(LiveLines(both)).print_above)
        else:
            start_logging("control", level)
        run_loop(both.run())
