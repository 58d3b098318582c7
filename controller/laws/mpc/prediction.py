"""The outputs over the horizon under a plan, and their slopes by it."""

import math
from collections.abc import Sequence
from typing import Protocol

import casadi as ca
import numpy as np

from controller.laws.mpc.arrivals import Arrivals
from controller.laws.mpc.blocking import Blocking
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


class LinearPredictor:
    linear, new_slopes = True, False

    def __init__(self, plant: SampledPlant, blocking: Blocking, arrivals: Arrivals, outputs: list[int]) -> None:
        model, point, self._arrivals = plant.model, plant.point, arrivals
        count, every = len(point.states), ca.vertcat(model.values, model.tap_values)
        both = ca.vertcat(model.delayed_rates, model.delayed_outputs[outputs])
        slopes = ca.jacobian(both, ca.vertcat(model.states, every))
        at_rest = ca.vertcat(*point.states, *model.with_taps(point.values))
        table = ca.Function("slopes", [ca.vertcat(model.states, every)], [slopes])(at_rest).full()
        (a, b), (c, d) = (np.hsplit(half, [count]) for half in np.vsplit(table, [count]))
        self._c, self._d = c, d
        self._origin = (
            np.array(point.states),
            np.array(point.values)[arrivals.sources],
            np.array(point.outputs)[outputs],
        )
        once = LinearSystem(a, np.eye(count), c, d).sampled(plant.sample_time)
        whole = np.block([[once.a, once.b], [np.zeros((count, count)), np.eye(count)]])
        held = {length: np.linalg.matrix_power(whole, length)[:count] for length in set(blocking.lengths.tolist())}
        steps = {length: (it[:, :count].copy(), it[:, count:] @ b) for length, it in held.items()}
        self._steps = [steps[length] for length in blocking.lengths.tolist()]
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
