"""`plant-sim serve`"""

import logging
import os
from pathlib import Path
from typing import Annotated

import typer

from controller.support.commands import Assignments, Speed
from controller.support.errors import BadInput
from controller.support.stop_signals import exit_on_stop
from plant_sim.cli.common import PlantPath

_OPERATE = "Make the scenario's operator moves at this controller's station. Its plc.endpoint must be this simulator."
_USER = "With --operate: a user of the station; the password is asked for, or read from LOOPWRIGHT_PASSWORD."
_SET_CONTROLLER = "With --operate: override a key of the controller file."
_LEFT_OUT = "the scenario's operator moves are left out; to have them made, add --operate CONTROLLER.toml"


def serve(
    file: PlantPath,
    assignments: Assignments = None,
    speed: Speed = None,
    operate: Annotated[Path | None, typer.Option(metavar="CONTROLLER.toml", help=_OPERATE)] = None,
    user: Annotated[str | None, typer.Option(metavar="NAME", help=_USER)] = None,
    set_controller: Annotated[list[str] | None, typer.Option(metavar="KEY=VALUE", help=_SET_CONTROLLER)] = None,
    child_log_level: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Run the plant and its PLC as an OPC UA server."""
    exit_on_stop()
    import asyncio

    import structlog

    from controller.support.logs import start_logging
    from controller.support.process import on_parent_exit, on_stop_signal, require_free_port, run_loop
    from controller.unit.design import load_design
    from plant_sim.operator import Operator, count_moves, require_simulated
    from plant_sim.scenario import load_scenario
    from plant_sim.server import Simulator

    if operate is None and (user or set_controller):
        raise BadInput(f"{'--user' if user else '--set-controller'} goes with --operate CONTROLLER.toml; add that")
    start_logging("simulator", child_log_level or logging.INFO)
    scenario = load_scenario(file, assignments or ())
    design = load_design(operate, set_controller or ()) if operate else None
    if design:
        require_simulated(design, scenario)  # before a password is asked for
    elif moves := count_moves(scenario):
        key = "bind" if scenario.settings.bind else "endpoint"
        require_free_port(getattr(scenario.settings, key), f"{scenario.path}: {key}")  # a refusal stands alone
        structlog.get_logger().info(_LEFT_OUT, moves=moves)
    password = user and (os.environ.get("LOOPWRIGHT_PASSWORD") or typer.prompt("Password", hide_input=True))

    async def until_stopped() -> None:
        stop = asyncio.Event()
        on_stop_signal(stop.set)
        if child_log_level:
            on_parent_exit(stop.set)
        simulator = Simulator(scenario, speed or 1.0)
        operating = asyncio.create_task(Operator(simulator, design, user, password).run()) if design else None
        try:
            await simulator.run(stop)
        finally:
            if operating:
                operating.cancel()
                await asyncio.wait([operating])

    run_loop(until_stopped())
