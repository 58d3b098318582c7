"""Two-degree-of-freedom I/O linearisation with a state predictor (Sukkarnkha, 2011)."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from controller.laws.base import Decision, LawFailed
from controller.laws.linearising.base import LinearisingLaw
from controller.model.batch import free_scales, running_states
from controller.model.kernel import Kernel
from controller.model.newton import holding, newton
from controller.model.sample import MAX_CATCH_UP_TICKS, Sample
from controller.model.steady import SteadyState
from controller.model.stepping import DelayedModel, SampledPlant
from controller.settings.laws import TwoDofSettings
from controller.support.errors import BadInput


class TwoDof(LinearisingLaw):
    """Φ(x*, u) = setpoint − (y − ŷ), out = u − K·(y − ŷ)

    x* is the model without delays, ŷ the model with them, and K `rejection_gain`. Both copies are driven by
    applied + K·(y − ŷ), which is u while nothing interferes, and keeps them with the plant when something does.
    With a `filter_time`, y − ŷ passes through that lag first.
    """

    def __init__(self, settings: TwoDofSettings, plant: SampledPlant) -> None:
        super().__init__(settings.loops, plant)
        model = plant.model
        self._gains = [loop.rejection_gain for loop in settings.loops.values()]
        for name, gain, slope in zip(settings.loops, self._gains, self.first_responses):
            if gain * slope < 0:
                raise BadInput(
                    f"loops.{name}.rejection_gain: it must have the sign of {name}'s first response to its valve; "
                    f"write {-gain:g}"
                )
        times = [loop.filter_time for loop in settings.loops.values()]
        self._filters = [math.exp(-plant.sample_time / time) if time else 0.0 for time in times]
        self._delayed = DelayedModel(plant)
        self._advance = Kernel([model.states, model.values], [plant.one_sample_on(model.rates)])
        self._outputs = Kernel([model.states, model.values], [model.outputs])
        self._drive_ranges = [self._drive_range(valve) for valve in self.valves]
        self._parameters = plant.parameters
        self.restart()

    def _drive_range(self, valve: int) -> tuple[float, float]:
        """A little wider than the valve's range, where the equations allow: the model may need more than the plant."""
        model, point = self.plant.model, self.plant.point
        ends = []
        for end, margin in zip(model.input_ranges[valve], (-0.15, 0.15)):
            values = list(point.values)
            values[valve] = end + margin * model.input_spans[valve]
            slopes = [model.jacobians(point.states, at) for at in (point.values, values)]
            here, there = (np.concatenate([at.b[:, valve], at.d[:, valve]]) for at in slopes)
            ends.append(values[valve] if np.isfinite(there).all() and (here * there >= 0).all() else end)
        return ends[0], ends[1]

    def restart(self) -> None:
        self._states: Sequence[float] | None = None
        self._errors, self._raw_errors, self._carried = ([0.0] * len(self.pairs) for _ in range(3))

    def inherit(self, old: Self) -> None:
        """What the old K had added to each valve is carried on as a constant, so that the predictor is not upset."""
        if old._states is not None:
            self._states, self._delayed, self._errors = old._states, old._delayed, old._errors
            self._raw_errors = old._raw_errors
            self._carried = [
                shift - gain * error for shift, gain, error in zip(old._shifts(), self._gains, old._errors)
            ]

    def _shifts(self) -> list[float]:
        return [gain * error + carried for gain, error, carried in zip(self._gains, self._errors, self._carried)]

    def _drive(self, sample: Sample) -> list[float]:
        values = [*sample.applied, *sample.disturbances, *self._parameters]
        for valve, shift, (low, high) in zip(self.valves, self._shifts(), self._drive_ranges):
            values[valve] = min(max(values[valve] + shift, low), high)
        return values

    def _rest(self, sample: Sample) -> SteadyState:
        """Where the predictor would settle if the plant stayed as it is, so that no slow start-up transient follows."""
        model, point, running = self.plant.model, self.plant.start or self.plant.point, running_states(self.plant.model)
        coupling = np.zeros((len(point.values), len(point.outputs)))
        coupling[self.valves, self.regulated] = [
            0.0 if sample.measurements[output] is None else gain for output, gain in zip(self.regulated, self._gains)
        ]
        measured = np.array([reading or 0.0 for reading in sample.measurements])
        applied = np.array([*sample.applied, *sample.disturbances, *self._parameters])
        count = len(point.states)

        def residual(unknowns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values = applied + coupling @ (measured - unknowns[count:])
            at = model.jacobians(unknowns[:count].tolist(), values.tolist())
            slopes = np.block([[at.a, -at.b @ coupling], [at.c, -at.d @ coupling - np.eye(len(measured))]])
            return np.concatenate([at.rates, at.outputs - unknowns[count:]]), slopes

        outputs = [guess if seen is None else seen for guess, seen in zip(point.outputs, sample.measurements)]
        scales = np.array([*free_scales(model, running), *model.output_spans])
        root = newton(holding(residual, running), np.array([*point.states, *outputs]), scales, iterations=20)
        if root is None:
            return point
        values = applied + coupling @ (measured - root[count:])
        return SteadyState(root[:count].tolist(), values.tolist(), root[count:].tolist())

    def _follow(self, sample: Sample) -> Decision:
        delayed = self._delayed
        running = self._states is not None and sample.ticks <= MAX_CATCH_UP_TICKS
        if self._states is None or not running:
            rest, self._carried = self._rest(sample), [0.0] * len(self.pairs)
            delayed.reset(rest)
            states: Sequence[float] = rest.states
            values = rest.values
        else:
            states, values = self._states, self._drive(sample)
            for _ in range(sample.ticks):
                delayed.advance(values)
                states = self._advance(*states, *values) if delayed.late_inputs else delayed.states
        self._states, self._values = states, values
        predicted = list(self._outputs(*states, *values) if delayed.late_inputs else delayed.outputs)
        for row, output in enumerate(self.regulated):
            measurement = sample.measurements[output]
            if measurement is not None and output not in sample.stale:
                self._raw_errors[row] = measurement - delayed.readings[output]
            left = self._filters[row] ** sample.ticks if running else 0.0
            self._errors[row] = self._raw_errors[row] + left * (self._errors[row] - self._raw_errors[row])
            predicted[output] += self._errors[row]
        if not math.isfinite(sum(states) + sum(predicted)):
            raise LawFailed("the predictor has diverged")
        return Decision(predicted=predicted, innovations=dict(zip(self.regulated, self._errors)))

    def _decide(self, sample: Sample, followed: Decision) -> Decision:
        targets, low, high, shifts = [], [], [], self._shifts()
        rows = zip(self.regulated, self.bounds(sample.applied), shifts, self._errors, self._drive_ranges)
        for output, limits, shift, error, (least, most) in rows:
            targets.append(sample.setpoints[output] - error)
            low.append(min(max(limits[0] + shift, least), most))
            high.append(min(max(limits[1] + shift, least), most))
        demands = list(sample.applied)
        for valve, move, shift in zip(
            self.valves, self.solve(self._states or (), self._values, targets, low, high), shifts
        ):
            demands[valve] = move - shift
        return followed._replace(demands=demands)
