"""Makes a plan each sample."""

import math
from collections.abc import Callable, Container, Iterator, Sequence
from functools import partial

import casadi as ca
import numpy as np

from controller.laws.mpc.arrivals import Arrivals
from controller.laws.mpc.prediction import LinearPredictor, NonlinearPredictor, Predictor
from controller.laws.mpc.qp import MoveQp
from controller.laws.mpc.target import Goals
from controller.laws.mpc.weights import Weights
from controller.model.batch import running_states
from controller.model.stepping import InputDelays, SampledPlant
from controller.settings.laws import MpcSettings

_MOST_STEPS, _SHORT_STEP, _CUTS = 3, 0.02, (1.0, 0.4, 0.15, 0.05, 0.01)
_TOLERANCE = 2e-4  # of an output's range: a smaller breach of its limit is none
_PRICE = 0.5  # for leaving a limit at which a valve is to rest, so that steam and water do not fight


def is_linear(plant: SampledPlant, uncertain: Container[str]) -> bool:
    """A batch never counts as such, since the linear prediction begins from a point of rest."""
    model = plant.model
    if running_states(model):
        return False
    varying = [
        place for place, name in enumerate(model.value_names) if name not in model.file.parameters or name in uncertain
    ]
    signals = model.values[varying]
    both = ca.vertcat(model.delayed_rates, model.delayed_outputs)
    return bool(ca.is_linear(both, ca.vertcat(model.states, signals, model.tap_values)))


class Planner:
    """Plans are in shares of the valves' ranges, with a row for each move."""

    def __init__(
        self, settings: MpcSettings, plant: SampledPlant, weights: Weights, goals: Goals, linear: bool
    ) -> None:
        model, outputs, blocking = plant.model, goals.outputs, weights.blocking
        self._plant, self._spans, self._weights, self.blocking = plant, np.array(model.input_spans), weights, blocking
        self._arrivals = Arrivals(plant, blocking)
        kind = LinearPredictor if linear else NonlinearPredictor
        self._predictor: Predictor = kind(plant, blocking, self._arrivals, outputs)
        rates = zip(model.input_names, plant.valve_rates)
        paced = [valve for valve, (name, rate) in enumerate(rates) if rate < math.inf or name in settings.lag_range]
        tolerances = _TOLERANCE * np.take(model.output_spans, outputs)
        self._make_program = partial(
            MoveQp, moves=weights.moves, pulls=weights.pulls, paced=paced, tolerances=tolerances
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
        errors, excesses = self._weights.errors * held, self._weights.excesses * np.isfinite(goals.limits).any(axis=0)
        self._goals, self._slopes_are_new = goals, True
        self._goal: list[float] = []
        self._program = self._make_program(self.blocking, errors, excesses, output_limits=goals.limits)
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

        def trusted_under(plan: np.ndarray) -> np.ndarray:
            outputs = outputs_under(plan)
            if threshold := self._goals.thresholds.plan:
                dropped = threshold.dropped_part(self._predictor.slopes)
                return outputs - dropped.dot((plan - positions).ravel()).reshape(outputs.shape)
            return outputs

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
        for start in self._starts(present, target / self._spans):
            if (plan := self._improve(start, trusted_under)) is not None:
                self.plan = plan
                return True
        return False

    def _starts(self, present: list[float], target: np.ndarray) -> Iterator[np.ndarray]:
        """A plan that leaves the model's domain has no slopes to mend it by, so it is shortened toward the target."""
        if self.plan is not None:
            yield self.plan
        for share in (1.0, 0.5, 0.0):
            yield np.tile(target + share * (present - target), (len(self._onward), 1))

    def _set_goal(self, aims: np.ndarray, target: np.ndarray) -> None:
        low, high = self._limits
        ends = (target < low + 1e-5).astype(float) - (target > high - 1e-5) if self._goals.rests else 0.0
        self._program.set_goal(aims, target, _PRICE * self._weights.stays * ends)

    def _slopes(self) -> np.ndarray:
        slopes, threshold = self._predictor.slopes, self._goals.thresholds.plan
        return slopes - threshold.dropped_part(slopes) if threshold else slopes

    def _improve(self, plan: np.ndarray, outputs_under: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
        """Gauss-Newton steps: one as a rule. A long one is cut until the nonlinear model agrees that it is better."""
        program, linear = self._program, self._predictor.linear
        self._around, self.outputs, found = plan, outputs_under(plan), None
        for _ in range(_MOST_STEPS):
            if self._slopes_are_new:
                program.set_slopes(self._slopes())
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
        change = self._slopes().dot((plan - self._around).ravel())
        return self.outputs + change.reshape(self.outputs.shape), plan * self._spans
