"""Input-output linearisation: the core of `two_dof` and `observer`."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import casadi as ca
import numpy as np

from controller.laws.base import Decision, Law, LawFailed, Structure, measured_output, pairs_without, valve_index
from controller.laws.integrity import uninvertible
from controller.model.integration import fastest_rate
from controller.model.kernel import Kernel
from controller.model.sample import Constraints, Sample
from controller.model.stepping import SampledPlant
from controller.settings.laws import LinearisedLoop
from controller.support.errors import BadInput, UnsuitableLaw

MAX_RELATIVE_ORDER = 10
_NEWTON_STEPS_PER_CALL = 3
_MAX_CALLS, _HALVINGS = 12, 30
_SETTLED, _TOO_FAST = 4.0, 128.0  # time constants in a sample


class NoSolution(LawFailed):
    """The law's view of the plant is still sound."""


class LinearisingLaw(Law):
    """For each output of relative order r, asks for (ε·D + 1)^r·y = v, which is Φ(x, u) = v, and solves for u.

    ε is `response_time` and v the target. A valve at a bound gives up its own row, so the others still meet theirs.
    """

    def __init__(self, loops: Mapping[str, LinearisedLoop], plant: SampledPlant) -> None:
        self.plant, model = plant, plant.model
        self.pairs = [
            (measured_output(plant, name, f"loops.{name}"), valve_index(plant, loop.valve, f"loops.{name}.valve"))
            for name, loop in loops.items()
        ]
        self.regulated, self.valves = [output for output, _ in self.pairs], [valve for _, valve in self.pairs]
        if len(set(self.valves)) < len(self.valves):
            raise BadInput("loops: two of them name the same valve; give each its own")
        for name, output in zip(loops, self.regulated):
            if output not in model.controlled:
                raise BadInput(f"loops.{name}: the model gives it no setpoint; remove the loop or controlled = false")
        self._inputs = ca.vertcat(*(model.values[valve] for valve in self.valves))
        self.orders: list[int] = []  # relative, of each row
        self._rates = _at_sample_pace(plant)
        self._moves = ca.SX.sym("u", len(self.pairs))
        phi = ca.vertcat(*(self._row(name, loop.response_time) for name, loop in loops.items()))
        self._compile(phi, list(loops))
        self._trails = {
            output: max(order, 1) * loop.response_time + plant.valve_lags[valve] + _wait(plant, output, valve)
            for (output, valve), order, loop in zip(self.pairs, self.orders, loops.values())
        }
        self._readers = [
            [row for row in range(len(loops)) if ca.depends_on(phi[row], model.states[state])]
            for state in range(len(model.state_names))
        ]
        self.structure = Structure(frozenset(self.regulated), self.regulated, self.pairs)
        self.structure = self.structure._replace(look_ahead=max(self._trails.values()))
        self._constraints, self._idle = Constraints(plant.limits, plant.output_limits), frozenset[int]()

    def _row(self, name: str, response_time: float) -> ca.SX:
        model = self.plant.model
        derivatives = [model.outputs[model.output_names.index(name)]]
        while not ca.depends_on(derivatives[-1], self._inputs):
            if len(derivatives) > min(len(model.state_names), MAX_RELATIVE_ORDER):
                raise BadInput(
                    f"loops.{name}: it has no relative order up to {MAX_RELATIVE_ORDER}, since no valve of this law "
                    "reaches it; check the model's equations"
                )
            derivatives.append(ca.jtimes(derivatives[-1], model.states, self._rates))
        self.orders.append(order := len(derivatives) - 1)
        row = sum(math.comb(order, k) * response_time**k * term for k, term in enumerate(derivatives))
        moved = ca.substitute(row, self._inputs, self._moves)
        if order == 0:
            # The output follows the valve at once, so each sample covers a first-order lag's share of the way.
            return row + (moved - row) / -math.expm1(-self.plant.sample_time / response_time)
        return moved

    def _compile(self, phi: ca.SX, names: list[str]) -> None:
        model, point, count = self.plant.model, self.plant.point, len(self.pairs)
        moves, slopes = self._moves, ca.densify(ca.jacobian(phi, self._moves))
        design = (*point.states, *point.values, *(point.values[valve] for valve in self.valves))
        known = [model.states, model.values, moves]
        self.first_responses = Kernel(known, [ca.diag(slopes)])(*design)
        for name, valve, slope in zip(names, self.valves, self.first_responses):
            if not (math.isfinite(slope) and slope):
                raise BadInput(
                    f"loops.{name}: {model.input_names[valve]} is not among the valves that act first on {name} at the "
                    "operating point; pair it with one that is (see `loopwright analyze`)"
                )
        targets, low, high = (ca.SX.sym(label, count) for label in ("v", "low", "high"))
        # Dividing each row by its own valve's slope makes it an error in that valve's units, with a known sign.
        scale = ca.diag(ca.SX([1 / slope for slope in self.first_responses]))
        errors, slopes = scale @ (targets - phi), scale @ slopes
        if not Kernel(known, [_eliminate(slopes, ca.SX.zeros(count))[1]])(*design)[0] > 1e-9:
            raise BadInput(
                "loops: with this pairing the valves' first effects on the measurements cancel or reverse each other; "
                "swap the valves, or control fewer measurements"
            )
        kinked = model.uses("else") or model.uses("interp")
        self._errors_at = Kernel([model.states, model.values, targets, moves], [errors]) if kinked else None
        for row in range(count):
            stuck = ca.logic_or(
                ca.logic_and(moves[row] >= high[row], errors[row] >= 0),
                ca.logic_and(moves[row] <= low[row], errors[row] <= 0),
            )
            slopes[row, :] = ca.if_else(stuck, ca.SX.eye(count)[row, :], slopes[row, :])
            errors[row] = ca.if_else(stuck, 0, errors[row])
        step, pivot = _eliminate(slopes, errors)
        spans = ca.SX([model.input_spans[valve] for valve in self.valves])
        # The step's size is reported unclipped: fmin and fmax would swallow a NaN.
        once = ca.vertcat(ca.fmin(ca.fmax(moves + step, low), high), ca.sum1(ca.fabs(step) / spans), pivot)
        result = ca.fmin(ca.fmax(moves, low), high)
        for _ in range(_NEWTON_STEPS_PER_CALL):
            result = ca.substitute(once, moves, result[:count])
        self._newton = Kernel([model.states, model.values, targets, low, high, moves], [result])

    def state_horizons(self, horizons: Mapping[int, Sequence[int]]) -> dict[int, list[int]]:
        """`horizons` has the rows that look each number of samples ahead. For each: how far to look for each state.

        A state that only other rows read is taken at their horizon. Any further, it would show no more than that the
        last move was held, and each move would answer the one before: the valves would ring from sample to sample.
        """
        of_row = {row: horizon for horizon, rows in horizons.items() for row in rows}
        wanted = [[of_row[row] for row in rows] for rows in self._readers]
        return {
            horizon: [min(asked, key=lambda other: abs(other - horizon), default=horizon) for asked in wanted]
            for horizon in horizons
        }

    def objection(self, held: frozenset[int], ignored: frozenset[int]) -> str:
        left = pairs_without(self.pairs, held, ignored)
        return uninvertible(self.plant, left) if left != self.pairs else ""

    def step(self, sample: Sample) -> Decision:
        if sample.constraints and sample.constraints is not self._constraints:
            self._constrain(sample.constraints)
        followed = self._follow(sample)
        try:
            return self._decide(self._ahead(sample), followed)
        except NoSolution:
            if not sample.advising:
                raise
            return followed

    def _ahead(self, sample: Sample) -> Sample:
        """An output trails a ramp by r·ε and its dead time, so v is the setpoint of that much later."""
        if not sample.preview:
            return sample
        setpoints, times = list(sample.setpoints), sorted(set(self._trails.values()))
        for output, course in sample.preview(times).items():
            if output in self._trails:
                setpoints[output] = course[times.index(self._trails[output])]
        return dataclasses.replace(sample, setpoints=setpoints)

    def track(self, sample: Sample) -> Decision:
        return self._follow(sample)

    @abstractmethod
    def _follow(self, sample: Sample) -> Decision:
        """Brings the states up to this sample."""

    @abstractmethod
    def _decide(self, sample: Sample, followed: Decision) -> Decision:
        """Adds the demands."""

    def _constrain(self, constraints: Constraints) -> None:
        self._constraints, self._idle = constraints, self.structure.idle(constraints)

    def bounds(self, applied: Sequence[float]) -> list[tuple[float, float]]:
        """Of each row's valve."""
        return [(applied[it],) * 2 if it in self._idle else self._constraints.valve_limits[it] for it in self.valves]

    def solve(
        self,
        states: Sequence[float],
        values: Sequence[float],
        targets: Sequence[float],
        low: Sequence[float],
        high: Sequence[float],
    ) -> Sequence[float]:
        """The paired valves' values, by a bounded Newton search that starts from their entries in `values`."""
        start = [values[valve] for valve in self.valves]
        try:
            return self._by_newton((*states, *values, *targets, *low, *high), start)
        except NoSolution:
            if self._errors_at is None:
                raise
        return _by_halving(partial(self._errors_at, *states, *values, *targets), start, low, high)

    def _by_newton(self, given: Sequence[float], moves: Sequence[float]) -> Sequence[float]:
        for _ in range(_MAX_CALLS):
            *moves, step, pivot = self._newton(*given, *moves)
            if not math.isfinite(step):
                raise NoSolution("the model's equations give no finite valve position here")
            if step < 1e-6:
                if pivot < 1e-9:
                    raise NoSolution("the valves have lost their effect on the measurements here (a singular point)")
                return moves
        raise NoSolution("the search for the valve positions did not converge")


def _wait(plant: SampledPlant, output: int, valve: int) -> float:
    return plant.path_delay(output, valve) - plant.sensor_delays[output]


def _by_halving(
    errors_at: Callable[..., Sequence[float]], moves: list[float], low: Sequence[float], high: Sequence[float]
) -> list[float]:
    """One valve at a time, for a table or a condition, where a slope can be 0 or lead round in circles."""
    for _ in range(_MAX_CALLS):
        before = list(moves)
        for row, (below, above) in enumerate(zip(low, high)):
            for _ in range(_HALVINGS if below < above else 1):
                moves[row] = (below + above) / 2
                if not math.isfinite(error := errors_at(*moves)[row]):
                    raise NoSolution("the model's equations give no finite valve position here")
                below, above = (moves[row], above) if error > 0 else (below, moves[row])
        if all(abs(new - old) <= 1e-5 * (top - bottom) for new, old, bottom, top in zip(moves, before, low, high)):
            return moves
    raise NoSolution("the search for the valve positions did not converge")


def _at_sample_pace(plant: SampledPlant) -> ca.SX:
    """The rates, with each state that settles well within a sample slowed to one sample, as the law sees it.

    With its true rate the law would move a valve only as far as that state goes in its own short time, and crawl.
    """
    model, point = plant.model, plant.point
    if (fastest := fastest_rate(model, point) * plant.sample_time) <= _SETTLED:
        return model.rates
    slopes = model.jacobians(point.states, point.values).a * plant.sample_time
    fast = np.flatnonzero(-slopes.diagonal() > _SETTLED)
    shares = np.ones(len(slopes))
    shares[fast] = -1 / slopes.diagonal()[fast]
    # Slowing changes nothing else only if the fast states are fast by themselves, and are all that is fast.
    own = np.linalg.eigvals(slopes[np.ix_(fast, fast)])
    if (-own.real >= 1).all() and np.abs(np.linalg.eigvals(shares[:, None] * slopes)).max() <= _TOO_FAST:
        return ca.DM(shares) * model.rates
    if fastest > _TOO_FAST:
        raise UnsuitableLaw(
            "the model has a mode far faster than the sample time that belongs to no one state, such as a fast "
            'equilibrium, and this law cannot invert it; use type = "mpc", or write that balance under [algebraic]'
        )
    return model.rates


def _eliminate(matrix: ca.SX, right: ca.SX) -> tuple[ca.SX, ca.SX]:
    """The solution, and the smallest pivot. No row is swapped: a sound pairing keeps every pivot positive."""
    size = matrix.shape[0]
    table = ca.horzcat(matrix, right)
    smallest = ca.SX(math.inf)
    for column in range(size):
        smallest = ca.fmin(smallest, table[column, column])
        table[column, :] = table[column, :] / table[column, column]
        for row in range(size):
            if row != column:
                table[row, :] = table[row, :] - table[row, column] * table[column, :]
    return table[:, size], smallest
