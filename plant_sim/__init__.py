"""Loopwright's plant simulator. Only the names in `__all__` are public."""

from importlib import import_module
from typing import Any

_HOMES = {"load_scenario": "scenario", "run_trial": "trial"}
__all__ = ["load_scenario", "run_trial"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'plant_sim' has no attribute '{name}'")
    return getattr(import_module(f"plant_sim.{_HOMES[name]}"), name)
