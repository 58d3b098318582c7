"""Loopwright's controller. Only the names in `__all__` are public."""

from importlib import import_module
from typing import Any

_HOMES = {
    "LoopwrightError": "support.errors",
    "Mode": "unit.messages",
    "Readings": "signals.validation",
    "Unit": "unit.unit",
    "load_design": "unit.design",
    "load_model": "model.process",
}
__all__ = ["LoopwrightError", "Mode", "Readings", "Unit", "load_design", "load_model"]


def __getattr__(name: str) -> Any:
    # On demand, so that the station and `--help` load no numeric library.
    if name not in _HOMES:
        raise AttributeError(f"module 'controller' has no attribute '{name}'")
    return getattr(import_module(f"controller.{_HOMES[name]}"), name)
