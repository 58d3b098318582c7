"""Sizes a plan for the plant, and makes one each sample."""

import math
from collections.abc import Callable, Container, Sequence
from functools import partial

import casadi as ca
import numpy as np

from controller.laws.mpc.arrivals import Arrivals
from controller.laws.mpc.blocking import Blocking, make_blocking
from controller.laws.mpc.goals import planned_outputs
from controller.laws.mpc.prediction import LinearPredictor, NonlinearPredictor, Predictor
from controller.laws.mpc.qp import MoveQp
from controller.laws.mpc.sizing import Sizing
from controller.laws.mpc.target import Goals
from controller.model.stepping import InputDelays, SampledPlant
from controller.settings.laws import MpcSettings

# In closed-loop time constants.
_LAST_MOVE, _HORIZON = 3.0, 8.0
_ZEROS_IN_HORIZON, _GROWTHS_IN_HORIZON = 4.0, 0.8
_MOVES, _INTERVALS, _LINEAR_INTERVALS = 7, 8, 24
_PULL, _LAST_PULL = 0.03, 0.3  # toward the settling point, against the cost of moving
_EXCESS = 300.0  # an output beyond its limit, against the same error from a setpoint
_MOST_STEPS, _SHORT_STEP, _CUTS = 3, 0.02, (1.0, 0.4, 0.15, 0.05, 0.01)
_PRICE = 0.5  # for leaving a limit at which a valve is to rest, so that steam and water do not fight


def is_linear(plant: SampledPlant, uncertain: Container[str]) -> bool:
    model = plant.model
    varying = [
        place for place, name in enumerate(model.value_names) if name not in model.file.parameters or name in uncertain
    ]
    signals = model.values[varying]
    both = ca.vertcat(model.delayed_rates, model.delayed_outputs)
    return bool(ca.is_linear(both, ca.vertcat(model.states, signals, model.tap_values)))


def size_blocking(plant: SampledPlant, sizing: Sizing, outputs: list[int], linear: bool, lag: float = 0.0) -> Blocking:
    """`lag` is the longest that a valve may be found to have."""
    valves, slowest = range(len(plant.limits)), float(sizing.times.max())
    last_move, span = _LAST_MOVE * slowest + lag / 2, _HORIZON * slowest + lag
    # It must see beyond an inverse response, or it would take the first answer for the last.
    last_move, span = (
        max(last_move, _ZEROS_IN_HORIZON / 2 * sizing.foresight),
        max(span, _ZEROS_IN_HORIZON * sizing.foresight),
    )
    if growth := sizing.growth:  # what runs away by itself cannot be foretold for long
        span = min(span, max(_GROWTHS_IN_HORIZON / growth, 4 * slowest, _ZEROS_IN_HORIZON * sizing.foresight * linear))
        last_move = min(last_move, 0.5 * span)
    waits = [plant.path_delay(y, u) - plant.sensor_delays[y] + 2 * plant.valve_lags[u] for y in outputs for u in valves]
    step = plant.sample_time
    return make_blocking(
        last_move / step, (span + max(waits)) / step, _MOVES, _LINEAR_INTERVALS if linear else _INTERVALS
    )


class Planner:
    """Plans are in shares of the valves' ranges, with a row for each move."""

    def __init__(self, settings: MpcSettings, plant: SampledPlant, sizing: Sizing, goals: Goals, linear: bool) -> None:
        model, outputs, step = plant.model, goals.outputs, plant.sample_time
        self._plant, self._spans = plant, np.array(model.input_spans)
        self.blocking = blocking = size_blocking(
            plant,
            sizing,
            planned_outputs(plant),
            linear,
            max((it[1] for it in settings.lag_range.values()), default=0.0),
        )
        self._arrivals = Arrivals(plant, blocking)
        kind = LinearPredictor if linear else NonlinearPredictor
        self._predictor: Predictor = kind(plant, blocking, self._arrivals, outputs)
        # Each error counts as the valve move that would end it in its own time, so that every loop has that time.
        times, slowest = sizing.times[outputs] / step, sizing.times.max() / step
        errors = (
            blocking.lengths[:, None]
            * (goals.importance / (np.linalg.norm(sizing.reaches[outputs], axis=1) * times)) ** 2
        )
        costs = np.array([settings.weights.get(name, 1.0) for name in model.input_names]) ** 2
        stays = np.diff(blocking.moves, append=blocking.ends[-1])[:, None] * costs / slowest**2
        pulls = stays * _PULL
        pulls[-1] = stays[-1] * _LAST_PULL
        self._prices = stays * _PRICE
        waits = [
            min(
                plant.path_delay(y, u) - plant.sensor_delays[y]
                for u in np.flatnonzero(sizing.sizes[y, : len(costs)]).tolist()
            )
            for y in outputs
        ]
        self._errors, self._answering = errors, blocking.ends[:, None] * step > np.array(waits) + step / 2
        paced = [
            u
            for u, name in enumerate(model.input_names)
            if plant.valve_rates[u] < math.inf or name in settings.lag_range
        ]
        self._make_program = partial(
            MoveQp, blocking, moves=costs / blocking.spacings[:, None], pulls=pulls, paced=paced
        )
        self._rates = np.ones(len(self._spans))
        self.plan: np.ndarray | None = None
        self.set_goals(goals, plant.limits)
        self._onward = np.eye(len(blocking.moves))  # takes a plan one sample on
        for move, gap in enumerate(np.diff(blocking.moves)):
            self._onward[move, move : move + 2] = 1 - 1 / gap, 1 / gap
        self.set_valve_times(plant.valve_lags, [0.0] * len(self._spans))
        self.outputs, self._around = np.zeros((0, len(outputs))), np.zeros(0)

    def set_goals(self, goals: Goals, valve_limits: Sequence[tuple[float, float]]) -> None:
        held = np.isin(np.arange(len(goals.outputs)), [place for rank in goals.ranks for place in rank])
        excesses = _EXCESS * self._errors * self._answering * np.isfinite(goals.limits).any(axis=0)
        self._goals, self._slopes_are_new = goals, True
        self._goal: list[float] = []
        self._program = self._make_program(errors=self._errors * held, excesses=excesses, output_limits=goals.limits)
        self._program.set_rates(self._rates)
        self.set_valve_limits(valve_limits)

    def set_valve_limits(self, limits: Sequence[tuple[float, float]]) -> None:
        self._limits = np.array(limits).T / self._spans
        self._ranges = list(zip(self._spans.tolist(), *self._limits.tolist()))
        self._program.set_valve_limits(self._limits)
        if self.plan is not None:  # or it would stay the cheapest, and never be replaced
            self.plan = self.plan.clip(*self._limits)
        self._goal = []

    def set_valve_times(self, lags: Sequence[float], strokes: Sequence[float]) -> None:
        self._arrivals.set_lags(lags)
        self._predictor.renew()
        self._slopes_are_new = True
        speeds = zip(self._plant.valve_rates, self._plant.model.input_spans, strokes)
        fastest = [min(rate / span, 1 / max(stroke, 1e-9)) for rate, span, stroke in speeds]
        self._rates = np.array([min(rate * self._plant.sample_time, 10.0) for rate in fastest])
        self._program.set_rates(self._rates)

    def pass_time(self, ticks: int) -> None:
        for _ in range(min(ticks, self.blocking.moves.item(-1))):
            self.plan = None if self.plan is None else self._onward.dot(self.plan)

    def replan(
        self,
        states: Sequence[float],
        values: Sequence[float],
        sent: Sequence[float],
        inputs: InputDelays,
        offsets: np.ndarray,
        applied: Sequence[float],
        aims: np.ndarray,
        target: np.ndarray,
        wanted: np.ndarray | None = None,
    ) -> bool:
        """From the last plan, or else from holding the valves. Whether that gave a new one.

        `wanted` are the setpoints, if some `aims` fall short of them.
        """
        arrivals = self._arrivals
        held = arrivals.if_held(values, sent, inputs)
        positions = np.array([at / span for at, span in zip(sent, self._plant.model.input_spans)])

        def outputs_under(plan: np.ndarray) -> np.ndarray:
            outputs = self._predictor.predict(states, arrivals.added_by(plan - positions) + held)
            self._slopes_are_new |= self._predictor.new_slopes
            return outputs + offsets

        if wanted is not None:  # nothing is gained by hurrying away from a setpoint
            drifting = outputs_under(np.tile(target / self._spans, (len(self._onward), 1)))
            path = np.fmin(np.fmax(drifting, np.minimum(aims, wanted)), np.maximum(aims, wanted))
            self._goal = []
            self._set_goal(path, target / self._spans)
        elif (goal := aims.tolist() + target.tolist()) != self._goal:
            self._goal = goal
            self._set_goal(aims, target / self._spans)
        present = [min(max(at / span, low), high) for at, (span, low, high) in zip(applied, self._ranges)]
        self._program.set_present(present)
        for start in (None,) if self.plan is None else (self.plan, None):
            start = np.array([present] * len(self._onward)) if start is None else start
            if (plan := self._improve(start, outputs_under)) is not None:
                self.plan = plan
                return True
        return False

    def _set_goal(self, aims: np.ndarray, target: np.ndarray) -> None:
        low, high = self._limits
        ends = (target < low + 1e-5).astype(float) - (target > high - 1e-5) if self._goals.rests else 0.0
        self._program.set_goal(aims, target, self._prices * ends)

    def _improve(self, plan: np.ndarray, outputs_under: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
        """Gauss-Newton steps: one as a rule. A long one is cut until the nonlinear model agrees that it is better."""
        program, linear = self._program, self._predictor.linear
        self._around, self.outputs, found = plan, outputs_under(plan), None
        for _ in range(_MOST_STEPS):
            if self._slopes_are_new:
                program.set_slopes(self._predictor.slopes)
                self._slopes_are_new = False
            if (better := program.solve(plan, self.outputs)) is None:
                return found
            step = better - plan
            if linear or max(map(abs, step.ravel().tolist())) < _SHORT_STEP:
                return better
            before = program.cost(plan, self.outputs)
            for share in _CUTS:
                found = plan + share * step
                if program.cost(found, outputs := outputs_under(found)) < before:
                    break
            else:
                return plan
            self._around = plan = found
            self.outputs = outputs
            if share == 1:
                break
        return found

    def first_move(self) -> list[float] | None:
        return None if self.plan is None else (self.plan[0] * self._spans).tolist()

    def foreseen(self) -> tuple[np.ndarray, np.ndarray]:
        """The outputs by interval, and the valves by move."""
        plan = self._around if self.plan is None else self.plan
        change = self._predictor.slopes.dot((plan - self._around).ravel())
        return self.outputs + change.reshape(self.outputs.shape), plan * self._spans
