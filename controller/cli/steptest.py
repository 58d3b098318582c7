"""`loopwright steptest`"""

import contextlib
import os
from pathlib import Path
from typing import Annotated

import typer

from controller.support.commands import Assignments, ControllerPath, named_ranges
from controller.support.errors import BadInput, LoopwrightError
from controller.support.outputs import Output, require_writable
from controller.support.stop_signals import CTRL_Z

_USER = "An operator at the station; the password is asked for, or read from LOOPWRIGHT_PASSWORD."
_BAND = (
    "The lowest and highest value that a measurement may take, in its own unit, such as T=35:43. Outside it the test "
    "stops and the valves go back. Each measurement with a setpoint needs one."
)
_HOLD = 'Length of a long step, such as "5 min": the time to settle. By default from the model.'
_DIRECTIONS = (
    "As --together, but with large moves where the valves nearly cancel in the model, and small ones where they add "
    "up. The levels are then bounds."
)
_DURATION = "Length of the whole test with --together. By default a hold for each valve, and three more."


def steptest(
    file: ControllerPath,
    steps: Annotated[list[str], typer.Option("--step", metavar="VALVE=LOW:HIGH", help="The two levels of a valve.")],
    bands: Annotated[list[str], typer.Option("--band", metavar="NAME=LOW:HIGH", help=_BAND)],
    hold: Annotated[str | None, typer.Option(metavar="DURATION", help=_HOLD)] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE.csv", help="The record, for identify.")
    ] = None,
    together: Annotated[bool, typer.Option("--together", help="Move all the valves at once: a shorter test.")] = False,
    directions: Annotated[bool, typer.Option("--directions", help=_DIRECTIONS)] = False,
    duration: Annotated[str | None, typer.Option("--duration", metavar="DURATION", help=_DURATION)] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only print the plan; no station is needed.")] = False,
    enter_manual: Annotated[
        bool, typer.Option("--enter-manual", help="Select Manual for the test, and the old mode afterwards.")
    ] = False,
    user: Annotated[str | None, typer.Option(metavar="NAME", help=_USER)] = None,
    assignments: Assignments = None,
) -> None:
    """Step the valves of a running controller in Manual, and save the record."""
    from controller.steptest.plan import check_plan, choose_directions, choose_hold, choose_slots, rehearse
    from controller.steptest.record import RECORD
    from controller.steptest.run import StepTest
    from controller.steptest.station import LOST, Station, Stopped, connect
    from controller.support.process import on_stop_signal, run_loop
    from controller.unit.design import load_untuned

    design, _ = load_untuned(file, assignments or ())
    levels, limits = named_ranges(steps, "--step"), named_ranges(bands, "--band")
    check_plan(design, levels, limits)
    moves = choose_directions(design, levels) if directions else None
    seconds, why = choose_hold(design, levels, limits, hold)
    slots = choose_slots(len(levels), seconds, together or directions, duration)
    if dry_run:
        _tell(why, *rehearse(design, levels, limits, seconds, slots, moves))
        return
    if output is None:
        raise BadInput("--output: name the file for the record, such as -o record.csv")
    require_writable(Output("-o", output, RECORD))
    _tell(why)
    password = user and (os.environ.get("LOOPWRIGHT_PASSWORD") or typer.prompt("Password", hide_input=True))

    async def run() -> None:
        station = Station(design, lambda: connect(design, user, password), limits)
        test, stopped = StepTest(design, station, levels, limits, seconds, slots, moves), None
        # Ctrl-Z too, since a suspended test would leave the valves at their steps with nothing to watch the bands.
        on_stop_signal(lambda: setattr(test, "interrupted", True), *CTRL_Z)
        try:
            try:
                await test.run(enter_manual, _tell)
            except Stopped as error:
                stopped = error
            if test.times:
                _tell(*await test.save(output))
        except LOST:
            if not (stopped or test.times):
                raise LoopwrightError("the station was lost before the test began; no valve was moved") from None
            why = f"the test was stopped: {stopped}" if stopped else "the station was lost after the test"
            raise LoopwrightError(f"{why}; nothing is saved, but `loopwright export` has the record") from None
        finally:
            await station.close()
        if stopped:
            raise LoopwrightError(f"the test was stopped: {stopped}")

    run_loop(run())


def _tell(*lines: str) -> None:
    with contextlib.suppress(OSError):  # a closed terminal must not keep the valves from going back
        print(*lines, sep="\n", flush=True)
