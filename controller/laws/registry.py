"""Each type of law, with its schema and what it can do. Nothing outside this package asks which type a law is."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from controller.laws import situations
from controller.laws.base import Law
from controller.laws.idle import Idle
from controller.laws.integrity import pairing_warnings, require_invertible
from controller.laws.linearising.observer import Observer
from controller.laws.linearising.two_dof import TwoDof
from controller.laws.loops.law import LoopsLaw
from controller.laws.mpc.law import Mpc
from controller.laws.own import OwnLaw
from controller.model.stepping import SampledPlant
from controller.settings import laws as schemas


class LawType(NamedTuple):
    build: Callable[[Any, SampledPlant], Law]
    situations: Callable[[Any, str, SampledPlant, situations.Present | None], Iterable[situations.Situation]]
    # From its pairs and its setpoints' ranges: warnings. It raises if the law cannot hold the plant there.
    review: Callable[[Any, SampledPlant, Any, Mapping[int, tuple[float, float]]], list[str]] = lambda *_: []
    large_signal_keys: tuple[str, ...] = ()  # they do nothing to a loop near rest, or would lead it away from there
    solves: bool = False  # an optimisation each sample: so its time is checked at the start
    controls: bool = True


_ESTIMATOR = "jump_time", "delay_range", "lag_range", "priority"
_TYPES: dict[type, LawType] = {
    schemas.LoopsSettings: LawType(LoopsLaw, situations.of_loops, lambda _, it, pairs, __: pairing_warnings(it, pairs)),
    schemas.TwoDofSettings: LawType(TwoDof, situations.of_pairs, require_invertible(needs_stable=True)),
    schemas.ObserverSettings: LawType(
        Observer, situations.of_pairs, require_invertible(needs_stable=False), _ESTIMATOR
    ),
    schemas.MpcSettings: LawType(
        Mpc, situations.unconstrained, large_signal_keys=(*_ESTIMATOR, "minimise", "maximise", "rest"), solves=True
    ),
    schemas.OwnLawSettings: LawType(OwnLaw, situations.unconstrained),
    schemas.NoLawSettings: LawType(Idle, lambda *_: (), controls=False),
}


def law_type(settings: schemas.LawSettings) -> LawType:
    return _TYPES[type(settings)]


def build_law(settings: schemas.LawSettings, plant: SampledPlant) -> Law:
    return law_type(settings).build(settings, plant)


def for_small_signals(settings: schemas.LawSettings) -> schemas.LawSettings:
    fields = type(settings).model_fields
    return settings.model_copy(update={key: fields[key].default for key in law_type(settings).large_signal_keys})
