"""`loopwright run`"""

import gc
import logging
import sys
from importlib import import_module

from controller.cli.folders import state_folder
from controller.support.commands import Assignments, ControllerPath, Speed, StateDir
from controller.support.stop_signals import exit_on_stop
from controller.support.system import require_posix


def _import_structlog_alone() -> None:
    """If it finds rich it loads much of that, for tracebacks that our logs do not use."""
    if "rich" not in sys.modules:
        sys.modules["rich"] = None  # type: ignore[assignment]
        try:
            import_module("structlog")
        finally:
            del sys.modules["rich"]


def run(file: ControllerPath, assignments: Assignments = None, speed: Speed = None, state_dir: StateDir = None) -> None:
    """Run the controller and its station until stopped."""
    require_posix("loopwright run")
    exit_on_stop()
    gc.disable()  # until the service starts: imports make many objects and no garbage
    _import_structlog_alone()
    from controller.service.operators import Operators
    from controller.service.service import Service
    from controller.support.logs import start_logging
    from controller.support.process import on_stop_signal, run_loop
    from controller.unit.design import load_design

    start_logging("control")
    service = Service(load_design(file, assignments or ()), speed or 1.0)
    operators = Operators(service.unit, service.clock, state_dir or state_folder(file), logging.INFO)

    async def serve() -> None:
        on_stop_signal(service.clock.stop)
        await service.run(operators)

    run_loop(serve())
