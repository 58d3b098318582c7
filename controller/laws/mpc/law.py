"""Predictive control at the estimate of a Kalman filter."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from controller.estimation.augmented import check_uncertain
from controller.estimation.estimator import Estimator
from controller.laws.base import Decision, Law, LawGaveUp, Structure, Trajectory, after_the_first, measured_output
from controller.laws.integrity import uncatchable
from controller.laws.mpc.dynamics import measure_dynamics
from controller.laws.mpc.giving_way import who_gives_way
from controller.laws.mpc.goals import make_goals, narrowed, planned_outputs
from controller.laws.mpc.planner import Planner, is_linear
from controller.laws.mpc.preview import Outlook
from controller.laws.mpc.reference import Reference
from controller.laws.mpc.shared_load import usual_loads
from controller.laws.mpc.sizing import shortest_times, size_law
from controller.laws.mpc.target import SteadyTarget
from controller.laws.mpc.thresholding import SlowApproach, thresholds_of
from controller.laws.mpc.weights import weigh
from controller.model.frozen_time import frozen, halted
from controller.model.sample import Constraints, Sample
from controller.model.stepping import SampledPlant
from controller.settings.laws import MpcSettings
from controller.support.errors import BadInput

MAX_VALVES, MAX_OUTPUTS, MAX_STATES, MAX_NONLINEAR_STATES = 30, 40, 600, 40
_MOST_FAILURES = 3  # in a row
_SETTLINGS_IN_A_HORIZON, _MOST_SAMPLES_UNSETTLED = 10, 10
_CALMING = 4.0  # on the sensors' noise, for each step: that about halves the filter's pace, which sets the margins
_ARRIVED, _ELSEWHERE = 0.01, 0.15  # of the ranges


class Mpc(Law):
    """Each sample it works out where to settle and then the way there, and makes the first move."""

    def __init__(self, settings: MpcSettings, plant: SampledPlant) -> None:
        self.plant = plant
        model, self._planned, linear = plant.model, planned_outputs(plant), is_linear(plant, settings.uncertain)
        self._check_size(linear)
        needs = frozenset(self._planned)
        regulated = [measured_output(plant, name, "measurements") for name in model.controlled_names]
        dynamics = self._dynamics = measure_dynamics(at_rest := frozen(plant), self._planned, linear)
        if at_rest is not plant and model.controlled:  # a slow limit must not draw the horizon out beyond a batch
            times = dynamics.response_times
            dynamics = self._dynamics = replace(dynamics, response_times=times.clip(max=times[model.controlled].max()))
        self._goals, self._planned = make_goals(settings, plant, dynamics), dynamics.outputs
        loads = settings.uncertain
        if not loads:
            is_continuous, times = at_rest is plant, shortest_times(plant, dynamics)
            plant, loads = usual_loads(plant, dynamics, times)
            at_rest = plant if is_continuous else usual_loads(at_rest, dynamics, times)[0]
        check_uncertain(plant, loads)
        sizing = self.sizing = size_law(settings, at_rest, dynamics, loads)
        self.estimate = Estimator(settings, plant, loads, sizing.estimation_times, 0.0, sizing.distrust)
        lag = max((longest for _, longest in settings.lag_range.values()), default=0.0)
        weights = weigh(plant, dynamics, sizing.times, settings.weights, lag)
        self.planner, horizon = Planner(settings, plant, weights, self._goals, linear), int(weights.blocking.ends[-1])
        self.steady = SteadyTarget(halted(plant), self._goals, linear, weights.long_time, dynamics.growth > 0)
        self._reference = Reference(sizing.reference_times[self._planned], plant.sample_time)
        spans, self._has_setpoint = np.take(model.output_spans, self._planned), np.isin(self._planned, model.controlled)
        self._outlook = Outlook(weights.blocking, plant.sample_time, self._planned, spans)
        self._approach, threshold = SlowApproach(plant), self._goals.thresholds.target
        self._settle_every = min(max(horizon // _SETTLINGS_IN_A_HORIZON, 1), _MOST_SAMPLES_UNSETTLED)
        self._valve_times = [(lag, 0.0) for lag in plant.valve_lags]
        self.structure = Structure(
            needs,
            regulated,
            _strongest_pairs(dynamics.reaches(shortest_times(plant, dynamics))[regulated], regulated),
            multivariable=True,
            incremental=True,
            enforced=self._planned,
            yielding=after_the_first(plant, settings.priority),
            estimated=self.estimate.labels | {"FailedSolves": ""},
            warm_up=self.estimate.warm_up,
            sized={
                "closed_loop_times": {model.output_names[it]: float(sizing.times[it]) for it in sorted(needs)},
                "estimation_times": {model.output_names[it]: sizing.estimation_times[it] for it in sorted(needs)},
                "horizon": horizon * plant.sample_time,
                "moves": len(self.planner.blocking.moves),
            },
            response=sizing.response,
            calms=not dynamics.growth,  # an unstable plant needs all its feedback
            cost=self._goals.cost,
            look_ahead=horizon * plant.sample_time,
            warnings=[
                *(self.estimate.warnings() if settings.uncertain else ()),
                *filter(None, [sizing.warning, threshold.warning(model) if threshold else ""]),
            ],
        )
        self._constraints = Constraints(plant.limits, plant.output_limits)
        self._held_at, self._failed_solves = list[float](), 0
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

    def restart(self) -> None:
        self.estimate.started = False
        self._forget_plan()

    def _forget_plan(self) -> None:
        self.planner.plan, self._given_way = None, dict[str, str]()
        self.steady.restart()
        self._outlook.forget()
        self._steering, self._target = False, np.zeros(0)
        self._failures, self._until_settling, self._settled_for = 0, 0, list[float]()

    def inherit(self, old: Self) -> None:
        self.estimate.take_over(old.estimate)
        self._failed_solves = old._failed_solves

    def _follow(self, sample: Sample) -> Decision:
        estimate = self.estimate
        estimate.follow(sample, _CALMING**sample.caution if self.structure.calms else 1.0)
        if estimate.filter.was_misled:
            self._forget_plan()
        return Decision((), estimate.outputs(), estimate.innovations(), [*estimate.figures(), self._failed_solves])

    def track(self, sample: Sample) -> Decision:
        if self._settled_for:
            self._forget_plan()
        return self._follow(sample)

    def _constrain(self, constraints: Constraints) -> None:
        before, self._constraints, self._held_at, self._until_settling = self._constraints, constraints, [], 0
        if constraints._replace(valve_limits=before.valve_limits, wound_up=before.wound_up) == before:
            self.steady.set_goals(self.steady.goals, constraints.valve_limits)
            self.planner.set_valve_limits(constraints.valve_limits)
            return
        goals = narrowed(self._goals, constraints.output_limits, constraints.ignored)
        goals = replace(goals, thresholds=thresholds_of(self.plant, goals.outputs, constraints.held))
        self.steady.set_goals(goals, constraints.valve_limits)
        self.planner.set_goals(goals, constraints.valve_limits)

    def objection(self, held: frozenset[int], ignored: frozenset[int]) -> str:
        valves = [valve for valve in range(len(self.plant.limits)) if valve not in held]
        if not valves:
            return "no valve would be left"
        if ignored >= set(planned_outputs(self.plant)):
            return "no measurement with a setpoint or a limit would be left"
        outputs = [output for output in self.plant.noise if output not in ignored]
        return uncatchable(self.plant, outputs, valves) if self._dynamics.growth else ""

    def _pin_held_valves(self, applied: Sequence[float]) -> None:
        if (held_at := [applied[valve] for valve in self._constraints.held]) != self._held_at:
            self._held_at, self._until_settling = held_at, 0
            limits = [
                (applied[n],) * 2 if n in self._constraints.held else it
                for n, it in enumerate(self._constraints.valve_limits)
            ]
            self.steady.set_goals(self.steady.goals, limits)
            self.planner.set_valve_limits(limits)

    def _trajectory(self) -> Trajectory:
        planner, ignored = self.planner, self._constraints.ignored
        outputs, valves = planner.foreseen()
        ends, moves = (it * self.plant.sample_time for it in (planner.blocking.ends, planner.blocking.moves))
        seen = {y: path for y, path in zip(self._planned, outputs.T.tolist()) if y not in ignored}
        return Trajectory(ends.tolist(), seen, moves.tolist(), dict(enumerate(valves.T.tolist())))

    def _settle(self, sample: Sample, predicted: Sequence[float]) -> bool:
        if self._constraints.held:
            self._pin_held_valves(sample.applied)
        self._until_settling -= sample.ticks
        if (cost := self._goals.cost) and sample.prices and sample.prices != cost.prices:
            cost.set_prices(sample.prices)
            self.steady.hurry()
            self._until_settling = 0
        jump, courses = self._outlook.take(sample), self._outlook.courses
        if jump is None and self._until_settling > 0 and sample.setpoints == self._settled_for:
            return True
        if jump is not None and self._steering:
            self._reference.step(jump)
        estimate, steady = self.estimate, self.steady
        setpoints = np.array(sample.setpoints).take(self._planned) if courses is None else courses[-1]
        setpoints_changed = jump is None and sample.setpoints != self._settled_for
        self._settled_for, self._until_settling = list(sample.setpoints), self._settle_every
        steady.anchor = sample.anchor or sample.applied
        if not steady.update(
            estimate.states,
            estimate.values,
            estimate.sent,
            estimate.offsets,
            setpoints,
            self._elsewhere(sample, predicted),
        ):
            self._until_settling = 0
            return False
        if self._steering and setpoints_changed:
            self._reference.step(steady.outputs - self._target)
        self._target = steady.outputs
        if steady.all_met:
            self._given_way = {}
        elif not steady.searching:
            now = sample.applied, np.take(predicted, self._planned)
            self._given_way = who_gives_way(self.plant.model, steady, setpoints, self._constraints, *now)
        self._heed_valve_times()
        return True

    def _elsewhere(self, sample: Sample, predicted: Sequence[float]) -> bool:
        """Whether the outputs have come to their aims at other valves, as they can where a gain changes sign."""
        model, steady = self.plant.model, self.steady
        return (
            len(steady.valves) > 0
            and any(
                abs(at - aim) > _ELSEWHERE * span
                for at, aim, span in zip(sample.applied, steady.valves.tolist(), model.input_spans)
            )
            and all(
                abs(predicted[it] - aim) < _ARRIVED * model.output_spans[it]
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

    def step(self, sample: Sample) -> Decision:
        if sample.constraints and sample.constraints is not self._constraints:
            self._constrain(sample.constraints)
        followed = self._follow(sample)
        solved = self._plan(sample, followed.predicted)
        if solved:
            self._failures = 0
        elif sample.advising:
            self._forget_plan()
            return followed
        else:
            self._failures, self._failed_solves = self._failures + 1, self._failed_solves + 1
            if self._failures > _MOST_FAILURES:
                raise LawGaveUp(f"it found no plan in {self._failures} samples in a row")
        return Decision(
            self.planner.first_move() or sample.applied,
            *followed[1:4],
            steady_outputs=dict(zip(self._planned, self.steady.outputs.tolist())),
            steady_valves=dict(enumerate(self.steady.valves.tolist())),
            given_way=self._given_way,
            worths=self.steady.worths,
            trajectory=self._trajectory if solved else None,
        )

    def _plan(self, sample: Sample, predicted: Sequence[float]) -> bool:
        estimate, planner = self.estimate, self.planner
        planner.pass_time(sample.ticks)
        with np.errstate(all="ignore"):
            if not self._settle(sample, predicted):
                return False
            aims, wanted = self._outlook.aims(self._target, self._has_setpoint), self._outlook.courses
            wanted = np.take(sample.setpoints, self._planned) if wanted is None else wanted
            if not self._steering:
                self._reference.start(np.atleast_2d(aims)[0] - np.take(predicted, self._planned))
                self._approach.start(sample.applied)
            self._steering = not sample.advising
            return planner.replan(
                estimate.states,
                estimate.values,
                estimate.sent,
                estimate.inputs,
                np.array([estimate.offsets[output] for output in self._planned]),
                sample.applied,
                self._reference.aims(aims, sample.ticks),
                self._approach.valves(
                    self.steady.valves, self.steady.goals.thresholds.plan, sample.applied, sample.ticks
                ),
                wanted if self._given_way and not self._dynamics.growth else None,
            )


def _strongest_pairs(reaches: np.ndarray, regulated: list[int]) -> list[tuple[int, int]]:
    """Only for showing and watching: each controlled output with a valve that acts on it soon."""
    shares, pairs = reaches / reaches.sum(axis=1, keepdims=True), []
    while shares.size and shares.max() > 0:
        row, valve = np.unravel_index(shares.argmax(), shares.shape)
        pairs.append((regulated[row], int(valve)))
        shares[row], shares[:, valve] = 0.0, 0.0
    return sorted(pairs)
