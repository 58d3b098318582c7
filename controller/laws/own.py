"""A user's own law, as one of ours. Whatever it does wrong stops that law, and nothing else."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from numbers import Real
from operator import sub
from typing import Any, Self

from controller.analysis.pairing import advised_pairing
from controller.laws.base import Decision, Law, LawGaveUp, Structure
from controller.model.sample import MAX_CATCH_UP_TICKS, Sample
from controller.model.stepping import SampledPlant
from controller.settings import own_law
from controller.settings.laws import OwnLawSettings
from controller.support.deadline import Overrun, Worker
from controller.support.loading import described

_TIME_LIMITS = 0.1, 1.0  # seconds: a busy machine's hiccup, and the longest that the cycle should stand still


class _Rubbish(Exception):
    pass


class OwnLaw(Law):
    def __init__(self, settings: OwnLawSettings, plant: SampledPlant) -> None:
        self._plant, self._class, self._settings = plant, settings.own_class(), dict(settings.own_settings())
        self._tracks = self._class.track is not own_law.Law.track
        self._limit = settings.time_limit or min(max(plant.sample_time / 2, _TIME_LIMITS[0]), _TIME_LIMITS[1])
        model = plant.model
        pairing = advised_pairing(model, plant.point) if model.controlled else None
        pairs = [(model.controlled[row], valve) for row, valve in pairing or ()]
        self.structure = Structure(frozenset(plant.noise), model.controlled, pairs, multivariable=True)
        self._worker: Worker | None = None
        self._left_behind: Worker | None = None
        self._fault, self._last_good = "", list(plant.point.outputs)
        self._limits: Sequence[tuple[float, float]] = plant.limits
        self.restart()

    def restart(self) -> None:
        self._own: own_law.Law | None = None
        self._is_started = False

    def inherit(self, old: Self) -> None:
        self._last_good, self._limits, self._left_behind = old._last_good, old._limits, old._left_behind
        if old._own is not None and isinstance(old._own, self._class):
            self._own, self._is_started = old._own, old._is_started
            vars(self._own).update(self._settings)

    def objection(self, held: frozenset[int], ignored: frozenset[int]) -> str:
        return "nothing tells what it can do without"

    def track(self, sample: Sample) -> Decision:
        """After a fault it is left alone until it is asked to control again."""
        named = self._named(sample)
        if self._tracks and not self._fault:
            self._call(partial(self._run, named, "track"))
        self._is_started &= self._tracks
        return Decision(predicted=self._last_good, fault=self._fault)

    def step(self, sample: Sample) -> Decision:
        if sample.advising and (self._tracks or self._fault):
            return self.track(sample)
        self._fault = ""
        demands = self._call(partial(self._demands, self._named(sample)))
        self._is_started &= not sample.advising
        if self._fault and not sample.advising:
            raise LawGaveUp(self._fault)
        return Decision(demands or (), self._last_good, fault=self._fault)

    def _named(self, sample: Sample) -> own_law.Sample:
        plant, model = self._plant, self._plant.model
        self._last_good = [old if new is None else new for old, new in zip(self._last_good, sample.measurements)]
        self._limits = sample.constraints.valve_limits if sample.constraints else self._limits
        self._is_started &= sample.ticks <= MAX_CATCH_UP_TICKS
        names, loads = model.output_names, dict(zip(model.disturbance_names, sample.disturbances))
        # Nothing tells whether it works from `applied`. If it does, it must not take up the same offset every sample.
        applied = map(sub, sample.applied, sample.added) if sample.added else sample.applied
        return own_law.Sample(
            measurements={names[it]: self._last_good[it] for it in plant.noise},
            setpoints={names[it]: sample.setpoints[it] for it in model.controlled},
            applied=dict(zip(model.input_names, applied)),
            disturbances={name: loads[name] for name in plant.measured_disturbances},
            limits=dict(zip(model.input_names, self._limits)),
            stale=frozenset(names[it] for it in plant.noise if sample.measurements[it] is None or it in sample.stale),
            elapsed=plant.sample_time * (sample.ticks if self._is_started else 1),
        )

    def _call(self, job: Callable[[own_law.Law], Any]) -> Any:
        """None after a fault."""
        if self._left_behind and self._left_behind.is_alive:
            self._fault = "a step that overran has still not returned; if it never does, restart the controller"
            return None
        worker = self._worker = self._worker or Worker()
        try:
            found, error = worker.run(partial(self._with_its_object, job, self._own), self._limit)
        except Overrun:
            self._fault, self._worker, self._left_behind = (
                f"it took over its time_limit of {self._limit:g} s",
                None,
                worker,
            )
        else:
            if error is None:
                (self._own, result), self._is_started = found, True
                return result
            self._fault = str(error) if isinstance(error, _Rubbish) else f"it raised {described(error)}"
        self.restart()
        return None

    def _with_its_object(self, job: Callable[[own_law.Law], Any], own: own_law.Law | None) -> tuple[own_law.Law, Any]:
        """In the worker, which must change nothing of ours: it may come back too late."""
        if own is None:
            model, point = self._plant.model, self._plant.point
            names, values = (
                (*model.output_names, *model.state_names, *model.value_names),
                (*point.outputs, *point.states, *point.values),
            )
            own = self._class.__new__(self._class)
            vars(own).update(
                self._settings, sample_time=self._plant.sample_time, operating_point=dict(zip(names, values))
            )
            own.rates = partial(_rates, self._plant)
            own.__init__()
        return own, job(own)

    def _run(self, sample: own_law.Sample, method: str, own: own_law.Law) -> Any:
        if not self._is_started:
            own.start(sample)
        return getattr(own, method)(sample)

    def _demands(self, sample: own_law.Sample, own: own_law.Law) -> list[float]:
        applied, found = dict(sample.applied), self._run(sample, "step", own)
        if not isinstance(found, Mapping):
            raise _Rubbish(f"step returned {found!r:.40}, and not a dict of valves and their values")
        for name, value in found.items():
            if name not in applied:
                raise _Rubbish(f"step returned a value for {name!r:.40}, which is no valve")
            if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
                raise _Rubbish(f"step returned {value!r:.40} for {name}, which is no finite number")
        return [float(found.get(name, at)) for name, at in applied.items()]


def _rates(plant: SampledPlant, /, **signals: float) -> dict[str, float]:
    model, point = plant.model, plant.point
    for name in signals.keys() - {*model.state_names, *model.value_names}:
        raise KeyError(f"{name} is no state, valve, disturbance or parameter")
    states = [signals.get(name, at) for name, at in zip(model.state_names, point.states)]
    values = [signals.get(name, at) for name, at in zip(model.value_names, point.values)]
    return dict(zip(model.state_names, model.rates_and_outputs(states, values)[0].tolist()))
