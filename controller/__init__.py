"""Loopwright's controller. Only the names in `__all__` are public."""

from importlib import import_module
from typing import Any

_HOMES = {
    "Law": "settings.own_law",
    "Sample": "settings.own_law",
    "analyze": "api.analysis",
    "from_control": "api.conversion",
    "identify": "api.identification",
    "to_control": "api.conversion",
    "tune": "api.tuning",
    "LoopwrightError": "support.errors",
    "Mode": "unit.messages",
    "Readings": "signals.validation",
    "Unit": "unit.unit",
    "load_design": "unit.design",
    "load_model": "model.process",
}
__all__ = [
    "Law",
    "LoopwrightError",
    "Mode",
    "Readings",
    "Sample",
    "Unit",
    "analyze",
    "from_control",
    "identify",
    "load_design",
    "load_model",
    "to_control",
    "tune",
]


def __getattr__(name: str) -> Any:
    # On demand, so that the station and `--help` load no numeric library.
    if name not in _HOMES:
        raise AttributeError(f"module 'controller' has no attribute '{name}'")
    return getattr(import_module(f"controller.{_HOMES[name]}"), name)
