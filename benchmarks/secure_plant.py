"""The simulator, open only to signed and encrypted channels, until ended.

Usage: secure_plant.py PLANT.toml PKI [KEY=VALUE]...
"""

import asyncio
import sys
from pathlib import Path

from controller.opcua.pki import Pki
from controller.support.logs import start_logging
from controller.support.process import run_loop
from plant_sim import load_scenario
from plant_sim.server import Simulator


async def serve(plant: str, pki: str, *assignments: str) -> None:
    simulator = Simulator(load_scenario(plant, assignments))
    simulator.options.pki, simulator.options.least_security = Pki(Path(pki)), "sign_and_encrypt"
    await simulator.run(asyncio.Event())


if __name__ == "__main__":
    start_logging("simulator")
    run_loop(serve(*sys.argv[1:]))
