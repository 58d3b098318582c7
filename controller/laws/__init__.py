"""Complete multivariable laws. A new one is a file here, a schema in `settings.laws` and a line in `_LAWS`."""

from collections.abc import Callable
from typing import Any

from controller.laws.base import Law
from controller.laws.idle import Idle
from controller.laws.linearising.observer import Observer
from controller.laws.linearising.two_dof import TwoDof
from controller.laws.loops.law import LoopsLaw
from controller.laws.mpc.law import Mpc
from controller.model.stepping import SampledPlant
from controller.settings.laws import LawSettings

_LAWS: dict[str, Callable[[Any, SampledPlant], Law]] = {
    "loops": LoopsLaw,
    "two_dof": TwoDof,
    "observer": Observer,
    "mpc": Mpc,
    "none": Idle,
}


def build_law(settings: LawSettings, plant: SampledPlant) -> Law:
    return _LAWS[settings.type](settings, plant)
