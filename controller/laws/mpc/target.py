"""Where to settle: limits first, then setpoints by rank, then the cost, the resting values, and the least movement."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from controller.laws.mpc.cost import EconomicCost
from controller.laws.mpc.lexicographic import Objective, lexicographic_minimum
from controller.laws.mpc.shadow_prices import shadow_prices
from controller.laws.mpc.square_target import SquareTarget
from controller.laws.mpc.thresholding import Thresholds
from controller.laws.mpc.trust_region import TrustRegion
from controller.model.kernel import Kernel
from controller.model.stepping import SampledPlant

# For a nonlinear model, in shares of the ranges.
_LONGEST_STEP, _CAUTION, _COST_STEP = 0.25, 1.0, 0.05
_LONGEST_COST_STEP, _TURNS = 1e3, 8
_MOST_STEPS, _CLOSE = 6, 0.01
_SHARES, _BEYOND = 0.5 ** np.arange(1, 13), 1.1
_NEAR_ZERO = 0.01  # of what a valve's whole stroke does to a state
FEEBLE = 2e-3  # of each output's range, or of its strongest valve's effect if that is less
_RESERVE = 0.1  # of a valve's range, kept at each end to catch a plant that runs away


@dataclass(frozen=True)
class Goals:
    """Outputs are places in `outputs`."""

    outputs: list[int]  # of the model
    limits: np.ndarray  # the low ones, and the high ones
    ranks: list[list[int]]  # those with setpoints, the most important first
    importance: np.ndarray  # within a rank
    rests: dict[int, float]
    cost: EconomicCost | None
    trust: TrustRegion | None = None
    undisturbed: Sequence[int] = ()  # nobody can see them, so the valves should do to them what they did before
    thresholds: Thresholds = Thresholds()  # noqa: RUF009


def _scales(plant: SampledPlant, linear: bool, long_time: float) -> np.ndarray:
    """Of the states and the valves. A nominal near 0 is no measure of a state: the search would crawl along it."""
    model, states = plant.model, np.array(plant.model.state_scales)
    if not linear and states.size:
        at = model.jacobians(plant.point.states, plant.point.values)
        gains = np.linalg.lstsq(at.a - np.eye(len(states)) / long_time, at.b[:, : len(plant.limits)], rcond=None)[0]
        reaches = np.abs(gains * model.input_spans).max(axis=1)
        states = np.where(np.abs(model.nominal_states) < _NEAR_ZERO * reaches, np.maximum(reaches, states), states)
    return np.array([*states, *model.input_spans])


class SteadyTarget:
    """The states are taken a long time on, in one implicit step, so that a level settles where the flows leave it."""

    def __init__(self, plant: SampledPlant, goals: Goals, linear: bool, long_time: float, unstable: bool) -> None:
        model = plant.model
        self._model, self._linear, self._long_time, self._unstable = model, linear, long_time, unstable
        self._count, self._valves = len(model.state_names), len(plant.limits)
        self._scales = _scales(plant, linear, long_time)
        self._spans, self._valve_spans = np.array(model.output_spans), np.array(model.input_spans)
        self._resting, self._rests = list(goals.rests), np.array(list(goals.rests.values()))
        self._identity = np.eye(self._count, len(self._scales)) / long_time
        self._usual = plant.point.values[: self._valves]
        self._design_point = np.array([*plant.point.states, *self._usual])
        self._strict_rates = Kernel([model.states, model.values], [model.rates]) if model.has_roots else None
        self._is_priced = bool(plant.prices)
        self._slopes: tuple[np.ndarray, ...] | None = None
        self._flat: np.ndarray = np.zeros(self._valves, bool)  # valves that have no effect at the last point
        self._runs_away = unstable  # there
        self.anchor: Sequence[float] = self._usual  # the valves that the undisturbed outputs go by
        self.set_goals(goals, plant.limits)
        is_square = self._plain and not linear
        self._square = SquareTarget(plant, goals.outputs, self._held, long_time, self._scales) if is_square else None
        self.restart()

    def set_goals(self, goals: Goals, valve_limits: Sequence[tuple[float, float]]) -> None:
        self.goals, self._limited = goals, np.flatnonzero(np.isfinite(goals.limits).any(axis=0))
        self._held = [place for rank in goals.ranks for place in rank]
        self._plain = len(self._held) == self._valves and not goals.undisturbed and not goals.thresholds.target
        self._limits = np.array(valve_limits, float).T
        kept = [self._unstable and valve not in goals.rests for valve in range(self._valves)]
        self._with_reserve = self._limits + _RESERVE * np.outer([1, -1], kept * np.diff(self._limits, axis=0)[0])
        self._bounds = [*self._with_reserve.T.tolist(), *goals.limits.T.tolist()]
        self._feeble: np.ndarray | None = None

    @property
    def valve_limits(self) -> np.ndarray:
        return self._with_reserve if self._runs_away else self._limits

    def restart(self) -> None:
        self._cost_step, self._turns_left = _COST_STEP, 0
        if self._is_priced:
            self.hurry()
        self._point: np.ndarray | None = None  # the states, and the valves as commanded
        self.valves, self.outputs = np.zeros(0), np.zeros(0)
        self.all_met, self.searching = True, False
        self.worths: dict[str, float] = {}  # of the limits that bind the cost, for each unit higher

    def hurry(self) -> None:
        """A price has moved the optimum. The search's steps double, until several have turned back."""
        self._turns_left, self._last_move = _TURNS, np.zeros(self._valves)

    def _adapt_cost_step(self, move: np.ndarray) -> None:
        turned = move.dot(self._last_move) < 0 or self._cost_step > _LONGEST_COST_STEP
        self._turns_left -= turned
        self._cost_step, self._last_move = _COST_STEP if turned else 2 * self._cost_step, move

    def update(
        self,
        states: Sequence[float],
        values: Sequence[float],
        sent: Sequence[float],
        offsets: Sequence[float],
        setpoints: np.ndarray,
        afresh: bool,
    ) -> bool:
        """Whether there is an answer. `values` have the unknowns in them, and `sent` have not.

        A nonlinear search goes on from the last answer, unless `afresh`.
        """
        now = np.array([*states, *sent[: self._valves]])
        biases = np.array(values[: self._valves]) - now[self._count :]
        anew = self._point is None or afresh or (self._linear and (not self.goals.cost or self.goals.cost.is_linear))
        search = partial(self._search, now=now, biases=biases, values=values, offsets=offsets, setpoints=setpoints)
        self._point = None if anew or self._point is None else search(self._point)
        for start in now, self._design_point:  # the estimate may lie at an edge of the model's domain
            if self._point is None:
                self._point = search(start)
        if self._point is not None and not (self.all_met or self._linear) and self._flat.any():
            # Where a valve's curve is flat, no slope leads back.
            start = np.concatenate([now[: self._count], np.where(self._flat, self._usual, now[self._count :])])
            stuck, self._point = self._point, search(start)
            if self._point is None:
                self._point = search(stuck)
        if self._point is not None:
            low, high = self._limits
            self.valves = np.minimum(np.maximum(self._point[self._count :], low), high)
        return self._point is not None

    def _search(
        self,
        point: np.ndarray,
        now: np.ndarray,
        biases: np.ndarray,
        values: Sequence[float],
        offsets: Sequence[float],
        setpoints: np.ndarray,
    ) -> np.ndarray | None:
        given = [*now[: self._count].tolist(), *biases.tolist(), *values[self._valves :], *offsets]
        inside = None  # the last point at which the equations held
        for _ in range(_MOST_STEPS):
            step = self._short_step(point, given, setpoints)
            if step is None:
                step = self._step(point, now, biases, values, np.array(offsets), setpoints)
            if step is None:
                if inside is None:
                    return None
                point = (inside + point) / 2
                continue
            inside, point = point, point + self._within_roots(point, step * self._scales, biases, values)
            self.searching = not self._linear and max(map(abs, step.tolist())) >= _CLOSE
            if not self.searching:
                break
        return point

    def _within_roots(
        self, point: np.ndarray, step: np.ndarray, biases: np.ndarray, values: Sequence[float]
    ) -> np.ndarray:
        """Below empty, a tank has no slope to lead back by. So the step is halved until it stays short of that."""
        if not (rates := self._strict_rates):
            return step

        def holds(share: float) -> bool:
            states, valves = np.split(point + share * step, [self._count])
            return bool(np.isfinite(rates(*states, *(valves + biases), *values[self._valves :])).all())

        if holds(_BEYOND) or not holds(0.0):
            return step
        return step * next((share for share in _SHARES if holds(_BEYOND * share)), 0.0)

    def _short_step(self, point: np.ndarray, given: Sequence[float], setpoints: np.ndarray) -> np.ndarray | None:
        """What `_step` would give, if that is short and meets no limit."""
        if not (self._square and self._plain):
            return None
        if not (found := self._square(*point.tolist(), *given, *setpoints.tolist())):
            return None
        step, outputs = found
        reached = (point + step * self._scales)[self._count :].tolist() + outputs.tolist()
        within = all(low <= at <= high for at, (low, high) in zip(reached, self._bounds))
        if not (within and step.dot(step) < _LONGEST_STEP**2):
            return None
        self.outputs, self.all_met = outputs, True
        return step

    def _linearised(self, point: np.ndarray, biases: np.ndarray, values: Sequence[float]) -> tuple[np.ndarray, ...]:
        """The rates and the outputs; the step that ends a rate; the steps that keep it so; the outputs' slopes."""
        count, valves = self._count, self._valves
        at_point = point[:count].tolist(), [*(point[count:] + biases).tolist(), *values[valves:]]
        if self._linear and self._slopes:
            return (*self._model.rates_and_outputs(*at_point), *self._slopes)
        at = self._model.jacobians(*at_point)
        rates = (np.hstack([at.a, at.b[:, :valves]]) - self._identity) * self._scales
        if not np.isfinite(rates.sum()):
            raise np.linalg.LinAlgError
        if self._unstable:
            self._runs_away = bool(np.linalg.eigvals(at.a).real.max() * self._long_time > 1)
        self._flat = np.count_nonzero(np.vstack([at.b, at.d])[:, :valves], axis=0) == 0
        sizes = np.abs(rates).max(axis=1, keepdims=True)
        left, strengths, right = (
            np.linalg.svd(rates / sizes) if count else (np.zeros((0, 0)), np.zeros(0), np.eye(valves))
        )
        ending = right[:count].T.dot(left.T / strengths[:, None]) / sizes.T
        self._slopes = (
            ending,
            right[count:].T,
            np.hstack([at.c, at.d[:, :valves]]) * self._scales / self._spans[:, None],
        )
        return at.rates, at.outputs, *self._slopes

    def _step(
        self,
        point: np.ndarray,
        now: np.ndarray,
        biases: np.ndarray,
        values: Sequence[float],
        offsets: np.ndarray,
        setpoints: np.ndarray,
    ) -> np.ndarray | None:
        goals, count = self.goals, self._count
        try:
            rates, outputs, ending, free, slopes = self._linearised(point, biases, values)
        except np.linalg.LinAlgError:
            return None
        forced = ending.dot((point - now)[:count] / self._long_time - rates)
        every = (outputs + offsets) / self._spans + slopes.dot(forced)
        valves, by_free = point[count:] / self._valve_spans + forced[count:], slopes.dot(free)
        spans = self._spans[goals.outputs]
        outputs, output_rows, valve_rows = every[goals.outputs], by_free[goals.outputs], free[count:]
        errors, limits, room = (
            setpoints / spans - outputs,
            goals.limits / spans - outputs,
            self.valve_limits / self._valve_spans - valves,
        )
        if not np.isfinite(every.sum()):
            return None
        trusted = self._trusted_part(output_rows, valve_rows)
        feeble = self._feeble_part(trusted, valve_rows)
        choice = None if feeble.any() else self._all_at_once(output_rows, errors, limits, valve_rows, room)
        self.all_met, cost_slope = choice is not None, None
        if goals.cost and goals.cost.is_known:
            by_signals = goals.cost.slopes(valves * self._valve_spans, every * self._spans)
            cost_slope = by_signals.dot(np.vstack([valve_rows, by_free]))
        if choice is None:
            caution, weights = _CAUTION * (not self._linear), goals.importance
            low, high = limits[:, self._limited].clip(-1e30, 1e30)
            objectives = [Objective(trusted[self._limited], low, high, caution)]
            for rank in goals.ranks:
                wanted = weights[rank] * errors[rank]
                objectives.append(Objective(weights[rank, None] * (trusted - feeble)[rank], wanted, wanted, caution))
            if goals.undisturbed:
                to_anchor = np.linalg.lstsq(valve_rows, self.anchor / self._valve_spans - valves, rcond=None)[0]
                rows = trusted[list(goals.undisturbed)]
                objectives.append(Objective(rows, rows @ to_anchor, rows @ to_anchor, caution))
            to_now = now[count:] / self._valve_spans - valves
            # What the setpoints have given up is not free for a cost to spend. Nor is a limit's, but in a trust region.
            if (threshold := goals.thresholds.target) and (threshold.of_setpoints or not goals.trust):
                moves = threshold.moves
                objectives.append(Objective(moves @ valve_rows, moves @ to_now, moves @ to_now))
            if cost_slope is not None:
                objectives += self._cheaper(cost_slope, valves, valve_rows, output_rows)
            to_rest = self._rests / self._valve_spans[self._resting] - valves[self._resting]
            objectives += [
                Objective(valve_rows[self._resting], to_rest, to_rest),
                Objective(valve_rows, to_now, to_now),
            ]
            if (choice := lexicographic_minimum(Objective(valve_rows, *room), objectives)) is None:
                return None
        if cost_slope is not None:
            if self._turns_left:
                self._adapt_cost_step(valve_rows.dot(choice))
            rows = np.vstack([valve_rows, output_rows])
            self._price_limits(cost_slope, rows, np.hstack([room, limits]) - rows.dot(choice))
        step = forced + free.dot(choice)
        self.outputs = (outputs + output_rows.dot(choice)) * spans
        if not self._linear and (longest := np.abs(step[count:]).max()) > _LONGEST_STEP:
            step *= _LONGEST_STEP / longest
        return step

    def _trusted_part(self, output_rows: np.ndarray, valve_rows: np.ndarray) -> np.ndarray:
        if not (threshold := self.goals.thresholds.target):
            return output_rows
        gains = np.linalg.lstsq(valve_rows.T, output_rows.T, rcond=None)[0].T
        return (gains - threshold.dropped_part(gains)) @ valve_rows

    def _feeble_part(self, output_rows: np.ndarray, valve_rows: np.ndarray) -> np.ndarray:
        """What the setpoints could get of `output_rows` only by large opposed moves that do next to nothing."""
        if self._feeble is None:
            self._feeble = np.zeros_like(output_rows)
            if self._linear and len(self._held) > 1:
                gains = np.linalg.lstsq(valve_rows.T, output_rows[self._held].T, rcond=None)[0].T
                sizes = np.abs(gains).max(axis=1, keepdims=True).clip(1e-12, 1.0)
                left, strengths, right = np.linalg.svd(gains / sizes, full_matrices=False)
                self._feeble[self._held] = sizes * (left * strengths * (strengths < FEEBLE)) @ right @ valve_rows
        return self._feeble

    def _all_at_once(
        self, output_rows: np.ndarray, errors: np.ndarray, limits: np.ndarray, valve_rows: np.ndarray, room: np.ndarray
    ) -> np.ndarray | None:
        """The usual case, at little cost: as many setpoints as valves, and no limit in the way."""
        if not self._plain:
            return None
        try:
            choice = np.linalg.solve(output_rows[self._held], errors[self._held])
        except np.linalg.LinAlgError:
            return None
        moves, changes = valve_rows.dot(choice), output_rows.dot(choice)
        within = ((room[0] <= moves) & (moves <= room[1])).all() and (
            (limits[0] <= changes) & (changes <= limits[1])
        ).all()
        return choice if within and (self._linear or np.abs(choice).max() < _LONGEST_STEP) else None

    def _cheaper(
        self, slope: np.ndarray, valves: np.ndarray, valve_rows: np.ndarray, output_rows: np.ndarray
    ) -> list[Objective]:
        """A linear cost goes as far as it can at once. Any other goes down its slope, a little at each update."""
        goals, row = self.goals, slope[None]
        if not (self._linear and goals.cost and goals.cost.is_linear):
            return [Objective(row, np.array([-1.0]), np.array([-1.0]), 1 / self._cost_step)]
        trusted = [goals.trust.objective(slope, output_rows[self._held], valve_rows, valves)] if goals.trust else []
        return [*trusted, Objective(row, np.array([-10.0]), np.array([-10.0]))]

    def _price_limits(self, slope: np.ndarray, rows: np.ndarray, room: np.ndarray) -> None:
        """`rows` are the valves' and then the planned outputs'."""
        model, goals = self._model, self.goals
        assert goals.cost is not None
        worths = shadow_prices(slope, rows[self._valves :][self._held], rows, room) * goals.cost.spread
        worths /= np.concatenate([self._valve_spans, self._spans[goals.outputs]])
        names = [*model.input_names, *(model.output_names[output] for output in goals.outputs)]
        self.worths = {name: worth for name, worth in zip(names, worths.tolist()) if worth}
