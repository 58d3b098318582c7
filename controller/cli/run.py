"""`loopwright run`"""

import gc
import logging
import signal
import sys

from controller.cli.common import Assignments, ControllerPath, Speed, StateDir, state_folder


def exit_quietly_on_sigterm() -> None:
    """Until the event loop takes the signal over. Nothing has been asked of the PLC by then."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))


def run(file: ControllerPath, assignments: Assignments = None, speed: Speed = None, state_dir: StateDir = None) -> None:
    """Run the controller and its station until stopped."""
    exit_quietly_on_sigterm()
    gc.disable()  # until the service starts: imports make many objects and no garbage
    from controller.logs import start_logging
    from controller.process import on_stop_signal, run_loop
    from controller.runtime.design import load_design
    from controller.runtime.operators import Operators
    from controller.runtime.service import Service

    start_logging("control")
    service = Service(load_design(file, assignments or ()), speed or 1.0)
    operators = Operators(service.unit, service.clock, state_dir or state_folder(file), logging.INFO)

    async def serve() -> None:
        on_stop_signal(service.clock.stop)
        await service.run(operators)

    run_loop(serve())
