"""Predictive control at the estimate of a Kalman filter."""

import math
from collections.abc import Sequence
from operator import add

import numpy as np

from controller.estimation.disturbances import with_loads
from controller.estimation.estimator import Estimator
from controller.laws.base import Constraints, Law, LawGaveUp, Outlook, Sample, Targets
from controller.laws.integrity import uncatchable
from controller.laws.mpc.giving_way import who_gives_way
from controller.laws.mpc.goals import make_goals, narrowed, planned_outputs
from controller.laws.mpc.planner import Planner, is_linear
from controller.laws.mpc.sizing import Sizing, size_law
from controller.laws.mpc.target import SteadyTarget
from controller.model.kernel import Kernel
from controller.model.stepping import SampledPlant
from controller.settings.laws import MpcSettings
from controller.support.errors import BadInput

MAX_VALVES, MAX_OUTPUTS, MAX_STATES, MAX_NONLINEAR_STATES = 30, 40, 600, 40
_MOST_FAILURES = 3  # in a row
_TREND = 0.05
_LONG_TIME = 20  # horizons
_SETTLINGS_IN_A_HORIZON, _MOST_SAMPLES_UNSETTLED = 10, 10
_ARRIVED, _ELSEWHERE = 0.01, 0.15  # of the ranges


class Mpc(Law):
    """Each sample it works out where to settle and then the way there, and makes the first move."""

    continues_from_applied = True

    def __init__(self, settings: MpcSettings, plant: SampledPlant) -> None:
        super().__init__(plant)
        model, self._planned, linear = plant.model, planned_outputs(plant), is_linear(plant, settings.uncertain)
        self._check_size(linear)
        self.regulated = [self._measured(name, "measurements") for name in model.controlled_names]
        self.needs |= set(self._planned)
        self.sizing = sizing = size_law(plant, self._planned, settings.speed, linear)
        self._goals, self.pairs = make_goals(settings, plant, sizing), self._strongest_pairs(sizing)
        times = dict(zip(self._planned, sizing.estimation_times[self._planned].tolist()))
        self.enforced = self._planned = sizing.outputs
        plant, loads = (plant, {}) if settings.uncertain else with_loads(plant, sizing)
        self.estimate, model = Estimator(settings, plant, loads, times, _TREND), plant.model
        self.planner = Planner(settings, plant, sizing, self._goals, linear)
        horizon = int(self.planner.blocking.ends[-1])
        self.steady = SteadyTarget(
            plant, self._goals, linear, _LONG_TIME * horizon * plant.sample_time, sizing.growth > 0
        )
        self._settle_every = min(max(horizon // _SETTLINGS_IN_A_HORIZON, 1), _MOST_SAMPLES_UNSETTLED)
        self._outputs = Kernel([model.states, model.values], [model.outputs])
        self._valve_times = [(lag, 0.0) for lag in plant.valve_lags]
        self.estimated = self.estimate.labels | {"FailedSolves": ""}
        self._held_at: list[float] = []
        self.warnings, self.failed_solves = self.estimate.warnings(), 0
        self.restart()

    def _check_size(self, linear: bool) -> None:
        model = self.plant.model
        if not self._planned:
            raise BadInput("no measurement has a setpoint or a limit; add low_limit or high_limit to one")
        for what, count, most in (
            ("valves", len(model.input_names), MAX_VALVES),
            ("measurements", len(self.plant.noise), MAX_OUTPUTS),
            (
                "states" if linear else "states and is nonlinear",
                len(model.state_names),
                MAX_STATES if linear else MAX_NONLINEAR_STATES,
            ),
        ):
            if count > most:
                raise BadInput(f"the model has {count} {what}, over this law's limit of {most}; split or simplify it")

    def _strongest_pairs(self, sizing: Sizing) -> list[tuple[int, int]]:
        """Only for showing and watching: each controlled output with a valve that acts on it soon."""
        reaches = sizing.reaches[self.regulated]
        shares, pairs = reaches / reaches.sum(axis=1, keepdims=True), []
        while shares.size and shares.max() > 0:
            row, valve = np.unravel_index(shares.argmax(), shares.shape)
            pairs.append((self.regulated[row], int(valve)))
            shares[row], shares[:, valve] = 0.0, 0.0
        return sorted(pairs)

    def restart(self) -> None:
        self.estimate.started = False
        self._forget_plan()

    def _forget_plan(self) -> None:
        self.planner.plan, self.given_way = None, {}
        self.steady.restart()
        self._failures, self._until_settling, self._settled_for = 0, 0, list[float]()

    def inherit(self, old: Law) -> None:
        if isinstance(old, Mpc) and old.estimate.started:
            self.estimate.take_over(old.estimate)
            self.predicted, self.failed_solves = old.predicted, old.failed_solves

    def estimates(self) -> Sequence[float]:
        return [*self.estimate.figures(), self.failed_solves]

    def prediction_error(self, output: int, control_error: float) -> float:
        return self.estimate.innovation(output)

    def _follow(self, sample: Sample) -> None:
        estimate = self.estimate
        estimate.follow(sample)
        self.predicted = list(map(add, self._outputs(*estimate.states, *estimate.values), estimate.offsets))

    def track(self, sample: Sample) -> None:
        self._follow(sample)
        if self._settled_for:
            self._forget_plan()

    def set_constraints(self, constraints: Constraints) -> None:
        self.constraints, self.idle, self._held_at, self._until_settling = constraints, constraints.held, [], 0
        self.needs = {*self.regulated, *(output for output in constraints.output_limits if output in self._planned)}
        goals = narrowed(self._goals, constraints.output_limits, constraints.ignored)
        self.steady.set_goals(goals, constraints.valve_limits)
        self.planner.set_goals(goals, constraints.valve_limits)

    def _unattended(self) -> set[int]:
        return set(self.constraints.ignored)

    def _judge_without(self, held: frozenset[int], ignored: frozenset[int]) -> str:
        valves = [valve for valve in range(len(self.plant.limits)) if valve not in held]
        if not valves:
            return "no valve would be left"
        if ignored >= set(planned_outputs(self.plant)):
            return "no measurement with a setpoint or a limit would be left"
        outputs = [output for output in self.plant.noise if output not in ignored]
        return uncatchable(self.plant, outputs, valves) if self.sizing.growth else ""

    def _pin_held_valves(self, applied: Sequence[float]) -> None:
        if (held_at := [applied[valve] for valve in self.idle]) != self._held_at:
            self._held_at, self._until_settling = held_at, 0
            limits = [(applied[n],) * 2 if n in self.idle else it for n, it in enumerate(self.constraints.valve_limits)]
            self.steady.set_goals(self.steady.goals, limits)
            self.planner.set_valve_limits(limits)

    def targets(self, setpoints: Sequence[float]) -> Targets:
        steady = self.steady
        outputs = {y: at for y, at in zip(self._planned, steady.outputs.tolist()) if y not in self.constraints.ignored}
        return Targets(outputs, dict(enumerate(steady.valves.tolist())))

    def outlook(self) -> Outlook | None:
        if self.planner.plan is None or self._failures:
            return None
        outputs, valves = self.planner.foreseen(self.planner.plan)
        ends, moves = (it * self.plant.sample_time for it in (self.planner.blocking.ends, self.planner.blocking.moves))
        seen = {y: path for y, path in zip(self._planned, outputs.T.tolist()) if y not in self.constraints.ignored}
        return Outlook(ends.tolist(), seen, moves.tolist(), dict(enumerate(valves.T.tolist())))

    def _settle(self, sample: Sample) -> bool:
        if self.idle:
            self._pin_held_valves(sample.applied)
        self._until_settling -= sample.ticks
        if self._until_settling > 0 and sample.setpoints == self._settled_for:
            return True
        estimate, steady, setpoints = self.estimate, self.steady, np.array(sample.setpoints).take(self._planned)
        self._settled_for, self._until_settling = list(sample.setpoints), self._settle_every
        steady.anchor = self.anchor or sample.applied
        if not steady.update(
            estimate.states, estimate.values, estimate.sent, estimate.offsets, setpoints, self._elsewhere(sample)
        ):
            self._until_settling = 0
            return False
        self._aims = steady.outputs
        if steady.all_met or not steady.searching:
            self.given_way = (
                {} if steady.all_met else who_gives_way(self.plant.model, steady, setpoints, self.constraints.held)
            )
        self._heed_valve_times()
        return True

    def _elsewhere(self, sample: Sample) -> bool:
        """Whether the outputs have come to their aims at other valves, as they can where a gain changes sign."""
        model, steady = self.plant.model, self.steady
        return (
            len(steady.valves) > 0
            and any(
                abs(at - aim) > _ELSEWHERE * span
                for at, aim, span in zip(sample.applied, steady.valves.tolist(), model.input_spans)
            )
            and all(
                abs(self.predicted[it] - aim) < _ARRIVED * model.output_spans[it]
                for it, aim in zip(self._planned, steady.outputs)
            )
        )

    def _heed_valve_times(self) -> None:
        times = [
            (it.lag, it.stroke) if (it := self.estimate.valves.get(valve)) else (0.0, 0.0)
            for valve in range(len(self._valve_times))
        ]
        slack = self.plant.sample_time / 4
        if not all(
            math.isclose(a, b, rel_tol=0.05, abs_tol=slack)
            for pair in zip(times, self._valve_times)
            for a, b in zip(*pair)
        ):
            self._valve_times = times
            self.planner.set_valve_times(*zip(*times))

    def step(self, sample: Sample) -> Sequence[float]:
        solved = self._plan(sample)
        self._failures = 0 if solved else self._failures + 1
        self.failed_solves += not solved
        if self._failures > _MOST_FAILURES:
            raise LawGaveUp(f"it found no plan in {self._failures} samples in a row")
        return self.planner.first_move() or sample.applied

    def advise(self, sample: Sample) -> Sequence[float]:
        self._failures = 0
        if not self._plan(sample):
            self._forget_plan()
        return self.planner.first_move() or ()

    def _plan(self, sample: Sample) -> bool:
        self._follow(sample)
        estimate, planner = self.estimate, self.planner
        planner.pass_time(sample.ticks)
        with np.errstate(all="ignore"):
            return self._settle(sample) and planner.replan(
                estimate.states,
                estimate.values,
                estimate.sent,
                estimate.inputs,
                np.array([estimate.offsets[output] for output in self._planned]),
                sample.applied,
                self._aims,
                self.steady.valves,
                np.take(sample.setpoints, self._planned) if self.given_way and not self.sizing.growth else None,
            )
