"""Whether a controller moved a valve during the record, and whether anything else did."""

from collections.abc import Collection, Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from controller.identification.fitting.algebra import inverse
from controller.identification.fitting.arx import Arx
from controller.identification.fitting.responses import HeldInput, Rows

_FEWEST_MOVES, _FEWEST_LEVELS = 30, 4  # a valve under control has more
_SOME, _MOST, _NEARLY_ALL = 0.2, 0.5, 0.8  # of the variance of its moves, that the outputs explain
_AT_ENDS = 0.3  # a valve that spends more of its time at its two extremes is being stepped, even if by ramps
_SPARSE = 0.25  # so is one that moves in a smaller share of the rows, by a larger share of its span
_ROUNDING = 1e-4  # of its span: a 32-bit readback jitters by less
_PAST = 4  # rows
_SURE = 5.0  # standard deviations
_FOLLOWED = 0.3  # of an output's variance, that its setpoint explains
_CLEARLY = 0.15  # of an answer within the row


class Loop(Enum):
    SUSPECTED = auto()  # a plant that answers within a row would look the same
    STIRRED = auto()  # a setpoint moved, or the valve has jumps that no output explains
    CLOSED = auto()  # something moved it, but what is not known
    BLIND = auto()  # the record shows the controller alone


class Feedback(NamedTuple):
    signs: dict[str, float]  # for each output that the valve follows, the way that it goes when that rises
    loop: Loop


def _regress(columns: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Factors, their standard deviations for errors of 1, and the errors."""
    solver = inverse(columns.T @ columns, 1e-12)
    factors = solver @ (columns.T @ target)
    return factors, np.sqrt(np.abs(np.diag(solver))), target - columns @ factors


def find_feedback(
    times: np.ndarray, valve: np.ndarray, outputs: Mapping[str, np.ndarray], setpoints: Collection[np.ndarray] = ()
) -> Feedback | None:
    """Explains each move by the moves before it and by the outputs up to then, as any linear controller would."""
    span = np.ptp(valve)
    changes = np.flatnonzero(np.abs(np.diff(valve)) > _ROUNDING * span)
    readings = {name: np.flatnonzero(np.isfinite(values)) for name, values in outputs.items()}
    rows = max(readings.values(), key=len)
    if len(changes) < _FEWEST_MOVES or len(np.unique(valve)) < _FEWEST_LEVELS or len(rows) < 50:
        return None
    if np.mean(np.minimum(valve - valve.min(), valve.max() - valve) < 0.01 * span) > _AT_ENDS:
        return None
    if len(changes) < _SPARSE * len(rows) and np.median(np.abs(np.diff(valve)[changes])) > _SPARSE * span:
        return None
    rows = rows[:: max(len(rows) // (2 * len(changes)), 1)]  # a slow controller shows only over several rows
    moves, count = np.diff(valve[rows], prepend=valve[rows[0]]), len(rows)

    def past(series: np.ndarray, first: int) -> np.ndarray:
        return np.array([series[_PAST - back : count - back] for back in range(first, _PAST)]).T

    position = valve[rows][_PAST - 1 : -1] - valve.mean()
    own, target = np.column_stack([past(moves, 1), position, np.ones(count - _PAST)]), moves[_PAST:]
    histories = {}
    for name, known in readings.items():
        values = np.interp(times[rows], times[known], outputs[name][known])
        if len(known) > len(rows) / 2 and np.ptp(values):
            histories[name] = past(values - values.mean(), 0)
    likeliest = sorted(histories, key=lambda name: _regress(np.hstack([histories[name], own]), target)[2].std())
    names = likeliest[: count // (10 * _PAST)]
    columns = np.hstack([*(histories[name] for name in names), own])
    calm = np.ones(len(target), bool)
    for _ in range(4):
        factors, deviations, left = _regress(columns[calm], target[calm])
        errors = target - columns @ factors
        calm = np.abs(errors) <= 4 * left.std() + 1e-12 * target.std()
    explained = 1 - left.var() / (_regress(own[calm], target[calm])[2].var() + 1e-300)
    if calm.mean() < 0.85 or explained < _SOME:
        return None
    signs = {}
    for number, name in enumerate(names):
        # Only the first of a controller's terms that is not zero has the sign of its gain.
        for slot in range(number * _PAST, number * _PAST + 2):
            if abs(factors[slot]) > _SURE * deviations[slot] * left.std():
                signs[name] = float(np.sign(factors[slot]))
                break
    if not signs:
        return None
    # Granger's test: that the outputs foretell a move is proof, where within a row either may have led.
    earlier = np.hstack([*(histories[name][:, 1:] for name in names), own])
    foretold = 1 - _regress(earlier, target)[2].var() / _regress(own, target)[2].var()
    lasting = _lasting(times[rows], valve[rows], histories[next(iter(signs))][:, 0])
    doubt = None if lasting > 1 + _CLEARLY else Feedback(signs, Loop.SUSPECTED)
    if explained < (_MOST if foretold > _SOME else _NEARLY_ALL):
        return doubt
    jumps = np.abs(errors).max() > max(7 * left.std(), 0.1 * valve.std())
    if jumps or any(_share(outputs[name], setpoint) > _FOLLOWED for name in signs for setpoint in setpoints):
        return Feedback(signs, Loop.STIRRED)
    if lasting > _CLEARLY and foretold * count < _SURE**2:
        return doubt
    return Feedback(signs, Loop.BLIND if abs(lasting) < _CLEARLY else Loop.CLOSED)


def _share(output: np.ndarray, setpoint: np.ndarray) -> float:
    both = np.array([output, setpoint])[:, np.isfinite(output + setpoint)]
    return float(np.corrcoef(both)[0, 1] ** 2) if both.size and np.ptp(both, axis=1).all() else 0.0


def _lasting(times: np.ndarray, valve: np.ndarray, values: np.ndarray) -> float:
    """Read as a plant that answers within the row: its final answer over that first one.

    Which of the two led the other within a row, no record shows. But a plant's answer grows or stays, where the inverse
    of a controller with integral action fades to 0. Under 0, something else has moved the loop, such as a ramp.
    """
    rows, held = Rows(times[_PAST:], times[_PAST : _PAST + 1]), {"": HeldInput(times[_PAST:], valve[_PAST:])}
    answer = Arx(held, rows, values, held).step_response("", min(len(values), 2000))
    return float(answer[-1] / answer[0])
