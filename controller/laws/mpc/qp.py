"""The quadratic program for the way to the steady-state target. Its unknowns are valve positions over their ranges."""

import math
from collections.abc import Sequence

import daqp
import numpy as np

from controller.laws.mpc.blocking import Blocking

_SOFT, _NO_BOUND = 8, 1e30
_MOST_ITERATIONS = 1000


def move_hessian(moves: np.ndarray, pulls: np.ndarray) -> np.ndarray:
    differences = np.eye(moves.size) - np.eye(moves.size, k=-moves.shape[1])
    return differences.T @ (moves.reshape(-1, 1) * differences) + np.diag(pulls.reshape(-1))


class _Solver:
    """DAQP, started from its last answer. A row with a `softness` over 0 may be broken, at a cost of 1 over that."""

    def __init__(self, softness: np.ndarray) -> None:
        self._softness = softness
        self._model: daqp.Model | None = None
        self.outdated = True  # its Hessian and rows
        self.multipliers = np.zeros(len(softness))

    def solve(self, hessian: np.ndarray, slope: np.ndarray, rows: np.ndarray, *bounds: np.ndarray) -> np.ndarray | None:
        model, soft = self._model, self._softness > 0
        if model is None:
            model = self._model = daqp.Model()
            if sound := model.setup(hessian, slope, rows, *bounds, (_SOFT * soft).astype(np.int32))[0] >= 0:
                model.settings = {"iter_limit": _MOST_ITERATIONS, "primal_tol": 1e-8}
                model.soft_weights(*[np.where(soft, self._softness, 1.0)] * 2)
        elif self.outdated:
            sound = model.update(hessian, slope, rows if len(rows) else None, *bounds) >= 0
        else:
            sound = model.update(None, slope, None, *bounds) >= 0
        self.outdated = False
        plan, _, outcome, details = model.solve() if sound else (None, 0, -1, dict[str, np.ndarray]())
        if outcome <= 0 or plan is None or not math.isfinite(plan.dot(plan)):
            self._model = None  # the next begins afresh
            return None
        self.multipliers = details["lam"]
        return plan


class MoveQp:
    """Least of ½·(Σ errors·(y − aim)² + Σ moves·Δu² + Σ pulls·(u − target)² + Σ excesses·(y beyond its limit)²).

    That last term only sets how quickly a breach that a load has caused is ended. A setpoint cannot buy one: the limits
    are hard, at whatever is left of the breach in a plan that has no setpoints and no target to serve.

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
        tolerances: np.ndarray,
    ) -> None:
        """The rates of the `paced` valves are limited. Limits are the low ones, then the high ones."""
        size, self._valves = moves.size, moves.shape[1]
        self._errors, self._pulls, self._first_move = errors.reshape(-1, 1), pulls, moves[0].tolist()
        differences = np.eye(size) - np.eye(size, k=-self._valves)
        self._fixed, self._limited = move_hessian(moves, pulls), np.flatnonzero(excesses)
        self._excesses, outputs = excesses.take(self._limited), self._limited % errors.shape[1]
        self._output_limits, self._tolerances = output_limits[:, outputs], tolerances[outputs]
        self._aims, self._own_slope = np.zeros(errors.shape), np.zeros(size)
        self._moves, self._still_slope = move_hessian(moves, 0 * pulls), np.zeros(size)  # the cost of moving alone
        rate_rows = [move * self._valves + valve for move in range(1, len(moves)) for valve in paced]
        self._paced, self._spacings = paced, blocking.spacings[1:, None]
        self._rows = np.vstack([differences[rate_rows], np.zeros((len(self._limited), size))])
        self._rates, self._outputs = slice(size, size + len(rate_rows)), slice(size + len(rate_rows), None)
        self._upper = np.full(size + len(self._rows), _NO_BOUND)
        self._lower, softness = -self._upper, np.zeros(len(self._upper))
        softness[self._outputs] = 1 / self._excesses
        self._soft, self._without_setpoints, self._hard = _Solver(softness), _Solver(softness), _Solver(0 * softness)
        self._allowed = self._prices = (
            0 * self._excesses
        )  # the breach that the last plan could have, and what more costs

    def set_valve_limits(self, limits: np.ndarray) -> None:
        size = self._pulls.size
        self._lower[:size], self._upper[:size] = np.tile(limits, len(self._pulls))
        self._valve_limits = limits.T.tolist()

    def set_slopes(self, slopes: np.ndarray) -> None:
        """Of the outputs by the unknowns."""
        self._weighted = (self._errors * slopes).T
        self._hessian, self._slopes = self._weighted.dot(slopes) + self._fixed, slopes.copy()
        self._soft.outdated = self._without_setpoints.outdated = self._hard.outdated = True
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
            self._still_slope[valve] = still = -self._first_move[valve] * at
            self._own_slope[valve] = self._first_slopes[valve] + still
            self._lower[valve], self._upper[valve] = max(low, at - rate), min(high, at + rate)

    def _breaches(self, limited: np.ndarray) -> np.ndarray:
        return limited - limited.clip(*self._output_limits)

    def cost(self, plan: np.ndarray, outputs: np.ndarray) -> float:
        """Apart from what no plan changes. The hard limits count as an exact penalty."""
        flat, misses = plan.ravel(), (outputs - self._aims).ravel()
        cost = (flat.dot(self._fixed.dot(flat)) + misses.dot(self._errors[:, 0] * misses)) / 2
        if len(self._limited):
            beyond = np.abs(self._breaches(outputs.take(self._limited)))
            cost += self._excesses.dot(beyond**2) / 2 + self._prices.dot((beyond - self._allowed).clip(0))
        return float(cost + self._own_slope.dot(flat))

    def solve(self, around: np.ndarray, outputs: np.ndarray) -> np.ndarray | None:
        """`outputs` are those under the plan `around`."""
        at_zero = outputs.ravel() - self._slopes.dot(around.ravel())
        slope = self._weighted.dot(at_zero - self._aims.ravel()) + self._own_slope
        if not math.isfinite(slope.dot(slope)):
            return None
        if len(self._limited):
            self._lower[self._outputs], self._upper[self._outputs] = self._output_limits - at_zero[self._limited]
        plan = self._soft.solve(self._hessian, slope, self._rows, self._upper, self._lower)
        if plan is not None and len(self._limited):
            plan = self._within_limits(plan, around.ravel(), slope, at_zero[self._limited])
        return None if plan is None else plan.reshape(around.shape)

    def _within_limits(self, plan: np.ndarray, last: np.ndarray, slope: np.ndarray, at_zero: np.ndarray) -> np.ndarray:
        rows, self._prices = self._rows[len(self._rows) - len(at_zero) :], 0 * self._prices
        breaches = np.abs(self._breaches(at_zero + rows.dot(plan)))
        if (breaches <= self._tolerances).all():
            return plan
        safe = self._without_setpoints.solve(self._moves, self._still_slope, self._rows, self._upper, self._lower)
        if safe is None:
            return plan
        # The last plan may do better, or each sample could add a little to the breach that the one before allowed.
        left = min((self._breaches(at_zero + rows.dot(it)) for it in (safe, last)), key=lambda it: np.abs(it).max())
        self._allowed = np.abs(left) + self._tolerances
        if (breaches <= self._allowed).all():
            return plan
        upper, lower = self._upper.copy(), self._lower.copy()
        upper[self._outputs] += left.clip(0) + self._tolerances / 2
        lower[self._outputs] += left.clip(max=0) - self._tolerances / 2
        if (kept := self._hard.solve(self._hessian, slope, self._rows, upper, lower)) is None:
            return safe
        self._prices = 2 * np.abs(self._hard.multipliers[self._outputs])
        return kept
