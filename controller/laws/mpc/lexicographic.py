"""Wishes in order of rank, each met as far as those above it allow, so that there is always an answer."""

from collections.abc import Sequence
from typing import NamedTuple

import daqp
import numpy as np

_SLACK = 1e-7  # left to the wishes above, against rounding
_FIRMNESS = 1e-8


class Wish(NamedTuple):
    """That low ≤ rows·z ≤ high. A step costs `caution` times the distance that is left, times its square."""

    rows: np.ndarray
    low: np.ndarray
    high: np.ndarray
    caution: float = 0.0


def _solve(hessian: np.ndarray, slope: np.ndarray, held: Wish) -> np.ndarray | None:
    answer, _, outcome, _ = daqp.solve(
        hessian, slope, *map(np.ascontiguousarray, (held.rows, held.high, held.low)), iter_limit=500, primal_tol=1e-9
    )
    return answer if outcome > 0 else None


def _joined(wishes: Sequence[Wish]) -> Wish:
    rows, low, high = (np.concatenate(parts) for parts in zip(*((it.rows, it.low, it.high) for it in wishes)))
    return Wish(rows, low, high)


def _nearest(held: Wish, wish: Wish, start: np.ndarray) -> np.ndarray | None:
    """With an unknown for how far each row misses."""
    size, count, now = len(start), len(wish.rows), wish.rows @ start
    left = float(np.linalg.norm(now - np.clip(now, wish.low, wish.high)))
    firmness = _FIRMNESS + wish.caution * left
    rows = np.zeros((len(held.rows) + count, size + count))
    rows[: len(held.rows), :size], rows[len(held.rows) :] = held.rows, np.hstack([wish.rows, np.eye(count)])
    weights = np.concatenate([np.full(size, firmness), np.ones(count)])
    slope = np.concatenate([-firmness * start, np.zeros(count)])
    answer = _solve(np.diag(weights), slope, Wish(rows, np.append(held.low, wish.low), np.append(held.high, wish.high)))
    return None if answer is None else answer[:size]


def meet_in_order(hard: Wish, wishes: Sequence[Wish]) -> np.ndarray | None:
    """None only if `hard` cannot be met."""
    size = hard.rows.shape[1]
    best, held = _solve(np.eye(size), np.zeros(size), hard), hard
    for wish in wishes if best is not None else ():
        assert best is not None
        if not len(wish.rows):
            continue
        now = wish.rows @ best
        if ((now < wish.low) | (now > wish.high)).any() and (nearer := _nearest(held, wish, best)) is not None:
            best, now = nearer, wish.rows @ nearer
        fixed = wish.low == wish.high
        low, high = np.where(fixed, now, np.minimum(wish.low, now)), np.where(fixed, now, np.maximum(wish.high, now))
        held = _joined([held, Wish(wish.rows, low - _SLACK, high + _SLACK)])
    return best
