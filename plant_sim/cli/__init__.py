"""The `plant-sim` command. Nothing slow is imported before Ctrl-C is provided for."""

from importlib import import_module
from typing import Any

from controller.support.stop_signals import while_importing


def __getattr__(name: str) -> Any:
    if name != "app":
        raise AttributeError(f"module 'plant_sim.cli' has no attribute '{name}'")
    return import_module("plant_sim.cli.commands").app


def main() -> None:
    with while_importing():
        from controller.support.commands import run_app
        from plant_sim.cli.commands import app
    run_app(app, "plant-sim")
