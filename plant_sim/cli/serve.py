"""`plant-sim serve`"""

import logging
from typing import Annotated

import typer

from controller.support.commands import Assignments, Speed
from controller.support.stop_signals import exit_on_stop
from plant_sim.cli.common import PlantPath


def serve(
    file: PlantPath,
    assignments: Assignments = None,
    speed: Speed = None,
    child_log_level: Annotated[int | None, typer.Option(hidden=True)] = None,
) -> None:
    """Run the plant and its PLC as an OPC UA server."""
    exit_on_stop()
    import asyncio

    from controller.support.logs import start_logging
    from controller.support.process import on_parent_exit, on_stop_signal, run_loop
    from plant_sim.scenario import load_scenario
    from plant_sim.server import Simulator

    start_logging("simulator", child_log_level or logging.INFO)
    scenario = load_scenario(file, assignments or ())

    async def until_stopped() -> None:
        stop = asyncio.Event()
        on_stop_signal(stop.set)
        if child_log_level:
            on_parent_exit(stop.set)
        await Simulator(scenario, speed or 1.0).run(stop)

    run_loop(until_stopped())
