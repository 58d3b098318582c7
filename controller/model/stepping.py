"""The model at a fixed sample time, with the plant's delays."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import casadi as ca
import numpy as np

from controller.model.history import History, in_samples
from controller.model.integration import STIFF, fastest_rate, runge_kutta_step, stiff_step
from controller.model.kernel import Kernel
from controller.model.process import Model
from controller.model.steady import SteadyState

_USUAL_NOISE, _AT_THE_START = 0.002, 0.05  # of the range


class ValveLag:
    """A first-order lag over one step with its command held. `lag` may be an array, and may be 0."""

    def __init__(self, lag: Any, step: float) -> None:
        shares = lag_shares(step / np.maximum(lag, 1e-300))
        self.left: Any = shares[0] if np.ndim(lag) else float(shares[0])
        self.mean_left: Any = shares[1] if np.ndim(lag) else float(shares[1])

    def move(self, position: Any, command: Any) -> tuple[Any, Any]:
        """The position at the end of the step, and its mean during it."""
        gap = command - position
        return command - gap * self.left, command - gap * self.mean_left


def lag_shares(lags: Any, expm1: Callable[[Any], Any] = np.expm1) -> tuple[Any, Any]:
    """How much of the gap to its command a valve has left after so many lags, and on average until then."""
    closed = -expm1(-lags)
    return 1 - closed, closed / lags


@dataclass(frozen=True, eq=False)
class SampledPlant:
    """The plant as the controller sees it: all that a law is designed from. Delays are in seconds."""

    model: Model
    point: SteadyState
    sample_time: float
    valve_delays: list[float]
    sensor_delays: list[float]
    limits: list[tuple[float, float]]
    noise: dict[int, float | None]  # a key for each output that is measured
    measured_disturbances: list[str]
    valve_lags: list[float]
    valve_rates: list[float]  # the fastest moves, per second; infinite where none is set
    output_limits: dict[int, tuple[float, float]]  # for those that have any; the other end may be infinite
    start: SteadyState | None = None  # where it begins, if not at rest
    way: Sequence[SteadyState] = ()  # that a batch will go, if profiles tell
    prices: dict[str, float | None] = field(default_factory=dict)  # None for one that only its tag can tell

    @property
    def parameters(self) -> list[float]:
        return self.point.values[len(self.limits) + len(self.model.disturbance_names) :]

    def is_at_its_start(self, measurements: Sequence[float | None]) -> bool:
        """Whether it has a given start, and these readings of its outputs agree with that."""
        return self.start is not None and all(
            reading is None or abs(reading - given) <= _AT_THE_START * span
            for reading, given, span in zip(measurements, self.start.outputs, self.model.output_spans)
        )

    def usual_noise(self, output: int) -> float:
        return self.noise.get(output) or _USUAL_NOISE * self.model.output_spans[output]

    def path_delay(self, output: int, valve: int) -> float:
        return self.valve_delays[valve] + self.model.path_dead_time(output, valve) + self.sensor_delays[output]

    def one_sample_on(self, rates: ca.SX) -> ca.SX:
        """The states a sample later, by Runge-Kutta steps short enough for a plant ten times faster than at design.

        A model that is too stiff for that takes implicit steps.
        """
        states, fastest = self.model.states, fastest_rate(self.model, self.point) * self.sample_time
        if fastest > STIFF:
            return stiff_step(states, rates, self.sample_time)
        substeps = max(math.ceil(4 * fastest), 1)
        once = later = runge_kutta_step(states, rates, self.sample_time / substeps)
        for _ in range(substeps - 1):
            later = ca.substitute(once, states, later)
        return later


class InputDelays:
    """Turns the values sent each sample into the values and taps that reach the process."""

    def __init__(self, plant: SampledPlant) -> None:
        model = plant.model
        before = [*plant.valve_delays, *[0.0] * (len(model.value_names) - len(plant.valve_delays))]
        slots = [*enumerate(before), *((tap.source, before[tap.source] + tap.dead_time) for tap in model.taps)]
        self._model = model
        self._slots = [
            (slot, source, in_samples(delay, plant.sample_time)) for slot, (source, delay) in enumerate(slots) if delay
        ]
        self._histories = {
            source: History(max(lag for _, other, lag in self._slots if other == source))
            for _, source, _ in self._slots
        }
        self.any = bool(self._slots)
        self.reset(plant.point.values)

    def reset(self, values: Sequence[float]) -> None:
        for source, history in self._histories.items():
            history.reset(values[source])

    def push(self, values: Sequence[float]) -> Sequence[float]:
        if not self.any:
            return values
        for source, history in self._histories.items():
            history.push(values[source])
        return self.ahead(0, values)

    def past(self, source: int) -> list[float]:
        """What was sent of a delayed value, the newest first."""
        return self._histories[source].recent()

    def ahead(self, samples: int, values: Sequence[float]) -> list[float]:
        """What will arrive that many samples from now, if `values` are sent from now on."""
        arriving = self._model.with_taps(values)
        for slot, source, lag in self._slots:
            if lag >= samples:
                arriving[slot] = self._histories[source].ago(lag - samples)
            elif lag > samples - 1:
                arriving[slot] += (lag - samples + 1) * (self._histories[source].ago(0) - values[source])
        return arriving


class DelayedModel:
    """The model with every delay and valve lag of the plant: what the sensors should be reading."""

    def __init__(self, plant: SampledPlant) -> None:
        model = plant.model
        later = plant.one_sample_on(model.delayed_rates)
        self._advance = Kernel(
            [model.states, model.values, model.tap_values],
            [later, ca.substitute(model.delayed_outputs, model.states, later)],
        )
        self.inputs = InputDelays(plant)
        self._valves = {valve: ValveLag(lag, plant.sample_time) for valve, lag in enumerate(plant.valve_lags) if lag}
        self.late_inputs = self.inputs.any or bool(self._valves)
        self._lags = [in_samples(delay, plant.sample_time) for delay in plant.sensor_delays]
        self._histories = [History(lag) for lag in self._lags]
        self.reset(plant.point)

    def reset(self, point: SteadyState) -> None:
        self.states: Sequence[float] = point.states
        self.outputs: Sequence[float] = point.outputs
        self.readings = list(point.outputs)
        self.inputs.reset(point.values)
        self._positions = list(point.values)
        for history, output in zip(self._histories, point.outputs):
            history.reset(output)

    def advance(self, values: Sequence[float]) -> None:
        count = len(self.states)
        if self._valves:
            values = list(values)
            for valve, lag in self._valves.items():
                self._positions[valve], values[valve] = lag.move(self._positions[valve], values[valve])
        result = self._advance(*self.states, *self.inputs.push(values))
        self.states, self.outputs = result[:count], result[count:]
        for index, history in enumerate(self._histories):
            history.push(result[count + index])
            self.readings[index] = history.ago(self._lags[index])
