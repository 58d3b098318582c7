"""The quadratic program for the way to the settling point. Its unknowns are valve positions over their ranges."""

import math
from collections.abc import Sequence

import daqp
import numpy as np

from controller.laws.mpc.blocking import Blocking

_SOFT, _NO_BOUND = 8, 1e30
_MOST_ITERATIONS = 1000


class MoveQp:
    """Least of ½·(Σ errors·(y − aim)² + Σ moves·Δu² + Σ pulls·(u − target)²), with a cost on outputs beyond limits.

    `errors` and `excesses` have a row for each interval, `moves` and `pulls` one for each move. An output is limited
    where its `excesses` is not 0.
    """

    def __init__(
        self,
        blocking: Blocking,
        errors: np.ndarray,
        excesses: np.ndarray,
        moves: np.ndarray,
        pulls: np.ndarray,
        paced: list[int],
        output_limits: np.ndarray,
    ) -> None:
        """The rates of the `paced` valves are limited. Limits are the low ones, then the high ones."""
        size, self._valves = moves.size, moves.shape[1]
        self._errors, self._pulls, self._first_move = errors.reshape(-1, 1), pulls, moves[0].tolist()
        differences = np.eye(size) - np.eye(size, k=-self._valves)
        self._fixed = differences.T @ (moves.reshape(-1, 1) * differences) + np.diag(pulls.reshape(-1))
        self._limited = np.flatnonzero(excesses)
        self._output_limits = output_limits[:, self._limited % errors.shape[1]]
        self._aims, self._own_slope = np.zeros(errors.shape), np.zeros(size)
        rate_rows = [move * self._valves + valve for move in range(1, len(moves)) for valve in paced]
        self._paced, self._spacings = paced, blocking.spacings[1:, None]
        self._rows = np.vstack([differences[rate_rows], np.zeros((len(self._limited), size))])
        self._rates, self._soft = slice(size, size + len(rate_rows)), slice(size + len(rate_rows), None)
        self._upper, self._lower = (
            np.full(size + len(self._rows), _NO_BOUND),
            np.full(size + len(self._rows), -_NO_BOUND),
        )
        self._sense, self._softness = np.zeros(len(self._upper), np.int32), np.ones(len(self._upper))
        self._sense[self._soft], self._softness[self._soft] = _SOFT, 1 / excesses.reshape(-1)[self._limited]
        self._solver: daqp.Model | None = None
        self._new_slopes = False

    def set_valve_limits(self, limits: np.ndarray) -> None:
        size = self._pulls.size
        self._lower[:size], self._upper[:size] = np.tile(limits, len(self._pulls))
        self._valve_limits = limits.T.tolist()

    def set_slopes(self, slopes: np.ndarray) -> None:
        """Of the outputs by the unknowns."""
        self._weighted = (self._errors * slopes).T
        self._hessian, self._slopes, self._new_slopes = self._weighted.dot(slopes) + self._fixed, slopes.copy(), True
        if len(self._limited):
            self._rows[len(self._rows) - len(self._limited) :] = slopes[self._limited]

    def set_rates(self, rates: np.ndarray) -> None:
        """For each valve, in a sample."""
        self._first_rates = rates.tolist()
        self._upper[self._rates] = (self._spacings * rates[self._paced]).reshape(-1)
        self._lower[self._rates] = -self._upper[self._rates]

    def set_goal(self, aims: np.ndarray, target: np.ndarray, prices: np.ndarray) -> None:
        """`target` is where the valves are to settle, and `prices` a cost for each unit of each unknown."""
        self._aims[:], self._own_slope[:] = aims, (prices - self._pulls * target).reshape(-1)
        self._first_slopes = self._own_slope[: self._valves].tolist()

    def set_present(self, present: Sequence[float]) -> None:
        """The last commands, within their limits. It follows `set_goal` and `set_rates`."""
        for valve, (at, rate, (low, high)) in enumerate(zip(present, self._first_rates, self._valve_limits)):
            self._own_slope[valve] = self._first_slopes[valve] - self._first_move[valve] * at
            self._lower[valve], self._upper[valve] = max(low, at - rate), min(high, at + rate)

    def cost(self, plan: np.ndarray, outputs: np.ndarray) -> float:
        """Apart from what no plan changes."""
        flat, misses = plan.ravel(), (outputs - self._aims).ravel()
        cost = (flat.dot(self._fixed.dot(flat)) + misses.dot(self._errors[:, 0] * misses)) / 2
        if len(self._limited):
            limited = outputs.take(self._limited)
            beyond = limited - limited.clip(*self._output_limits)
            cost += beyond.dot(beyond / self._softness[self._soft]) / 2
        return float(cost + self._own_slope.dot(flat))

    def solve(self, around: np.ndarray, outputs: np.ndarray) -> np.ndarray | None:
        """`outputs` are those under the plan `around`."""
        at_zero = outputs.ravel() - self._slopes.dot(around.ravel())
        slope = self._weighted.dot(at_zero - self._aims.ravel()) + self._own_slope
        if len(self._limited):
            self._lower[self._soft], self._upper[self._soft] = self._output_limits - at_zero[self._limited]
        plan = self._run(slope) if math.isfinite(slope.dot(slope)) else None
        return None if plan is None else plan.reshape(around.shape)

    def _run(self, slope: np.ndarray) -> np.ndarray | None:
        solver, bounds = self._solver, (self._upper, self._lower)
        if solver is None:
            solver = self._solver = daqp.Model()
            sound = solver.setup(self._hessian, slope, self._rows, *bounds, self._sense.copy())[0] >= 0
            if sound:
                solver.settings = {"iter_limit": _MOST_ITERATIONS, "primal_tol": 1e-8}
                solver.soft_weights(self._softness, self._softness)
        elif self._new_slopes:
            sound = solver.update(self._hessian, slope, self._rows if len(self._rows) else None, *bounds) >= 0
        else:
            sound = solver.update(None, slope, None, *bounds) >= 0
        self._new_slopes = False
        plan, _, outcome, _ = solver.solve() if sound else (None, 0, -1, None)
        if outcome <= 0 or plan is None or not math.isfinite(plan.dot(plan)):
            self._solver = None  # the next begins afresh
            return None
        return plan
