"""The outputs over the horizon under a plan, and their slopes by it."""

import math
from collections.abc import Sequence
from typing import Protocol

import casadi as ca
import numpy as np

from controller.laws.mpc.arrivals import Arrivals
from controller.laws.mpc.blocking import Blocking
from controller.linear.frequency import connected
from controller.linear.system import LinearSystem
from controller.model.integration import STIFF, fastest_rate, rosenbrock_step, stiff_step
from controller.model.stepping import SampledPlant

_GAMMA = 1 - math.sqrt(0.5)  # makes the two-stage Rosenbrock method damp what is too fast for it
_MOST_UNROLLED = 100_000  # instructions; a longer prediction stays a loop, which is slower but builds at once
_NEAR, _OLDEST = 0.02, 10  # the whole distance, in shares of the scales; predictions


class Predictor(Protocol):
    slopes: np.ndarray  # with a row for each interval and output
    new_slopes: bool  # whether the last prediction renewed them
    linear: bool

    def renew(self) -> None:
        """After the valves' lags have changed."""

    def predict(self, states: Sequence[float], arriving: np.ndarray) -> np.ndarray:
        """The outputs at the end of each interval."""


class Linearised:
    """x' = a·x + b·p and y = c·x + d·p at the operating point, where p is what arrives at each place."""

    def __init__(self, plant: SampledPlant) -> None:
        model, point = plant.model, plant.point
        count, every = len(point.states), ca.vertcat(model.states, model.values, model.tap_values)
        slopes = ca.jacobian(ca.vertcat(model.delayed_rates, model.delayed_outputs), every)
        table = ca.Function("slopes", [every], [slopes])([*point.states, *model.with_taps(point.values)]).full()
        (self.a, self.b), (self.c, self.d) = (np.hsplit(half, [count]) for half in np.vsplit(table, [count]))
        self.blocks = connected(self.a)
        self._steps = [self._one_sample(self.a[np.ix_(it, it)], plant.sample_time) for it in self.blocks]
        self._held: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    @staticmethod
    def _one_sample(a: np.ndarray, sample_time: float) -> np.ndarray:
        identity = np.eye(len(a))
        once = LinearSystem(a, identity, identity, 0 * a).sampled(sample_time)
        return np.block([[once.a, once.b], [0 * a, identity]])

    def held(self, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """What so many samples make of the states, and of what arrives meanwhile."""
        if samples not in self._held:
            carried, forced = np.zeros_like(self.a), np.zeros_like(self.b)
            for block, step in zip(self.blocks, self._steps):
                whole = np.linalg.matrix_power(step, samples)[: len(block)]
                carried[np.ix_(block, block)] = whole[:, : len(block)]
                forced[block] = whole[:, len(block) :] @ self.b[block]
            self._held[samples] = carried, forced
        return self._held[samples]

    def lasting(self, time: float) -> np.ndarray:
        """The outputs after one implicit step of that length, for a change of each state's rate."""
        return np.linalg.solve(np.eye(len(self.a)) / time - self.a.T, self.c.T).T


class LinearPredictor:
    linear, new_slopes = True, False

    def __init__(
        self,
        plant: SampledPlant,
        blocking: Blocking,
        arrivals: Arrivals,
        outputs: list[int],
        system: Linearised | None = None,
    ) -> None:
        point, system, self._arrivals = plant.point, system or Linearised(plant), arrivals
        self._c, self._d = system.c[outputs], system.d[outputs]
        self._origin = np.array(point.states), np.take(point.values, arrivals.sources), np.take(point.outputs, outputs)
        self._steps = [system.held(length) for length in blocking.lengths.tolist()]
        self.renew()

    def renew(self) -> None:
        by_plan = self._arrivals.by_plan
        moved, rows = np.zeros((self._c.shape[1], by_plan.shape[2])), []
        for (carried, forced), shares in zip(self._steps, by_plan):
            moved = carried @ moved + forced @ shares
            rows.append(self._c @ moved + self._d @ shares)
        self.slopes = np.vstack(rows)

    def predict(self, states: Sequence[float], arriving: np.ndarray) -> np.ndarray:
        moved, arriving, path = np.array(states) - self._origin[0], arriving - self._origin[1], []
        for (carried, forced), now in zip(self._steps, arriving):
            path.append(moved := carried.dot(moved) + forced.dot(now))
        return np.array(path) @ self._c.T + arriving @ self._d.T + self._origin[2]

    def adjoint(self, gains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For sums of the outputs, by sum, interval and output: their slopes by the states, and by what arrives."""
        by_states, by_arrivals = np.zeros((len(gains), self._c.shape[1])), []
        for (carried, forced), gain in zip(self._steps[::-1], gains.transpose(1, 0, 2)[::-1]):
            by_states = by_states + gain @ self._c
            by_arrivals.append(by_states @ forced + gain @ self._d)
            by_states = by_states @ carried
        return by_states, np.stack(by_arrivals[::-1], axis=1)


def _step_with_jacobian(states: ca.SX, rates: ca.SX, length: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The states after one step, and what turns a change of the rates into a change of those."""
    identity, a = ca.SX.eye(states.numel()), ca.jacobian(rates, states)
    inverse = ca.solve(identity - _GAMMA * length * a, identity) if states.numel() else ca.SX(0, 0)
    spread = length * inverse @ (2 * identity + (length / 2 * a - identity) @ inverse)
    return rosenbrock_step(states, rates, length, inverse.__matmul__), spread


class NonlinearPredictor:
    """One Rosenbrock step for each interval, or several if the model is stiff.

    The slopes cost most, and are kept for as long as the states and the values stay near where they were taken.
    """

    linear = False

    def __init__(self, plant: SampledPlant, blocking: Blocking, arrivals: Arrivals, outputs: list[int]) -> None:
        model, self._arrivals = plant.model, arrivals
        arriving, count, unknowns = (
            ca.vertcat(model.values, model.tap_values),
            model.states.numel(),
            arrivals.by_plan.shape[2],
        )
        planned = arriving[arrivals.planned.tolist()]
        length, moved = ca.SX.sym("length"), ca.SX.sym("moved", count, unknowns)
        shares = ca.SX.sym("shares", unknowns, planned.numel())
        states, rates, seen = model.states, model.delayed_rates, model.delayed_outputs[outputs]
        if fastest_rate(model, plant.point) * plant.sample_time > STIFF:
            later = stiff_step(states, rates, length)
            moved_later = ca.jacobian(later, states) @ moved + ca.jacobian(later, planned) @ shares.T
        else:
            a, b = ca.jacobian(rates, states), ca.jacobian(rates, planned)
            later, spread = _step_with_jacobian(states, rates, length)
            moved_later = moved + (spread @ a) @ moved + (spread @ b) @ shares.T
        seen, c, d = ca.substitute([seen, ca.jacobian(seen, states), ca.jacobian(seen, planned)], [states], [later])
        results = [later, moved_later, ca.densify(seen), ca.densify(c @ moved_later + d @ shares.T).T]
        step = ca.Function("step", [states, moved, arriving, shares, length], results, {"cse": True})
        intervals = len(blocking.ends)
        kind = ca.SX if step.n_instructions() * intervals < _MOST_UNROLLED else ca.MX
        start, along = kind.sym("start", count), kind.sym("arriving", arriving.numel(), intervals)
        # Most entries are always 0, and cost nothing when they are left out.
        interval, place, unknown = np.unravel_index(arrivals.reached, arrivals.by_plan.shape)
        columns = interval * planned.numel() + np.searchsorted(arrivals.planned, place)
        filled = ca.Sparsity.triplet(unknowns, intervals * planned.numel(), unknown.tolist(), columns.tolist())
        by_plan, lengths = kind.sym("by_plan", filled), ca.DM(blocking.lengths * plant.sample_time).T
        rolled = step.mapaccum("roll", intervals, 2)(start, ca.DM(count, unknowns), along, by_plan, lengths)
        plain = ca.Function("plain", [states, arriving, length], [later, results[2]], {"cse": True})
        without_slopes = plain.mapaccum("roll", intervals)(start, along, lengths)[1:]
        self._point = np.zeros(count + intervals * arriving.numel())
        self._start, self._arriving = self._point[:count], self._point[count:].reshape(intervals, -1)
        loads = [high - low for low, high in (it.range for it in model.file.disturbances.values())]
        parameters = [abs(value) or 1.0 for value in plant.point.values[len(plant.limits) + len(loads) :]]
        spans = np.take([*model.input_spans, *loads, *parameters], arrivals.sources)
        self._per_near = 1 / (_NEAR * np.concatenate([model.state_scales, np.tile(spans, intervals)]))
        self._by_plan = arrivals.by_plan.take(arrivals.reached)
        self._outputs, self.slopes = np.zeros((intervals, len(outputs))), np.zeros((intervals * len(outputs), unknowns))
        options, given = {"cse": kind is ca.SX}, [self._start, self._arriving, self._by_plan]
        full = ca.Function("predict", [start, along, by_plan], rolled[2:], options)
        self._full = _Buffered(full, given, [self._outputs, self.slopes])
        self._plain = _Buffered(
            ca.Function("plain", [start, along], without_slopes, options), given[:2], [self._outputs]
        )
        self.renew()

    def renew(self) -> None:
        self._by_plan[:] = self._arrivals.by_plan.take(self._arrivals.reached)
        self._sloped_at, self._age, self.new_slopes = self._point.copy(), _OLDEST, False

    def predict(self, states: Sequence[float], arriving: np.ndarray) -> np.ndarray:
        self._start[:], self._arriving[:] = states, arriving
        moved = (self._point - self._sloped_at) * self._per_near
        self.new_slopes = not (self._age < _OLDEST and moved.dot(moved) < 1)
        if self.new_slopes:
            self._sloped_at, self._age = self._point.copy(), 0
        self._age += 1
        (self._full if self.new_slopes else self._plain).run()
        return self._outputs


class _Buffered:
    """A function that reads and writes these arrays in place."""

    def __init__(self, function: ca.Function, arguments: list[np.ndarray], results: list[np.ndarray]) -> None:
        self._function, (self._buffer, self.run) = function, function.buffer()
        for number, array in enumerate(arguments):
            if array.size:
                self._buffer.set_arg(number, array.reshape(-1).data)
        for number, array in enumerate(results):
            self._buffer.set_res(number, array.reshape(-1).data)
