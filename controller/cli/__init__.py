"""The `loopwright` command. Nothing slow is imported before Ctrl-C is provided for."""

from importlib import import_module
from typing import Any

from controller.support.stop_signals import while_importing


def __getattr__(name: str) -> Any:
    if name != "app":
        raise AttributeError(f"module 'controller.cli' has no attribute '{name}'")
    return import_module("controller.cli.commands").app


def main() -> None:
    with while_importing():
        from controller.cli.commands import app
        from controller.support.commands import run_app
    run_app(app, "loopwright")
