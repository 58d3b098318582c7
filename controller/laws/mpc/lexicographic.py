"""Wishes in order of rank, each met as far as those above it allow, so that there is always an answer."""

from collections.abc import Sequence
from typing import NamedTuple

import daqp
import numpy as np

_SLACK = 1e-7  # left to the wishes above, against rounding
_FIRMNESS = 1e-8


class Objective(NamedTuple):
    """That low ≤ rows·z ≤ high. A step costs `caution` times the distance that is left, times its square."""

    rows: np.ndarray
    low: np.ndarray
    high: np.ndarray
    caution: float = 0.0


def _solve(hessian: np.ndarray, slope: np.ndarray, held: Objective) -> np.ndarray | None:
    answer, _, outcome, _ = daqp.solve(
        hessian, slope, *map(np.ascontiguousarray, (held.rows, held.high, held.low)), iter_limit=500, primal_tol=1e-9
    )
    return answer if outcome > 0 else None


def _joined(objectives: Sequence[Objective]) -> Objective:
    rows, low, high = (np.concatenate(parts) for parts in zip(*((it.rows, it.low, it.high) for it in objectives)))
    return Objective(rows, low, high)


def _nearest(held: Objective, objective: Objective, start: np.ndarray) -> np.ndarray | None:
    """With an unknown for how far each row misses."""
    size, count, now = len(start), len(objective.rows), objective.rows @ start
    left = float(np.linalg.norm(now - np.clip(now, objective.low, objective.high)))
    firmness = _FIRMNESS + objective.caution * left
    rows = np.zeros((len(held.rows) + count, size + count))
    rows[: len(held.rows), :size], rows[len(held.rows) :] = held.rows, np.hstack([objective.rows, np.eye(count)])
    weights = np.concatenate([np.full(size, firmness), np.ones(count)])
    slope = np.concatenate([-firmness * start, np.zeros(count)])
    answer = _solve(
        np.diag(weights),
        slope,
        Objective(rows, np.append(held.low, objective.low), np.append(held.high, objective.high)),
    )
    return None if answer is None else answer[:size]


def lexicographic_minimum(hard: Objective, objectives: Sequence[Objective]) -> np.ndarray | None:
    """None only if `hard` cannot be met."""
    size = hard.rows.shape[1]
    best, held = _solve(np.eye(size), np.zeros(size), hard), hard
    for objective in objectives if best is not None else ():
        assert best is not None
        if not len(objective.rows):
            continue
        now = objective.rows @ best
        if ((now < objective.low) | (now > objective.high)).any() and (
            nearer := _nearest(held, objective, best)
        ) is not None:
            best, now = nearer, objective.rows @ nearer
        fixed = objective.low == objective.high
        low, high = (
            np.where(fixed, now, np.minimum(objective.low, now)),
            np.where(fixed, now, np.maximum(objective.high, now)),
        )
        held = _joined([held, Objective(objective.rows, low - _SLACK, high + _SLACK)])
    return best
