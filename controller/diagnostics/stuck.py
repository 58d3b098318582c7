"""Tells a stuck valve from a position tag that is wrong: only the first leaves its measurement unhelped."""

from collections.abc import Sequence

import numpy as np

from controller.diagnostics.finding import Finding
from controller.diagnostics.window import ROWS, ROWS_PER_RESPONSE, Window
from controller.laws.base import Structure
from controller.signals.position import Position

_LEAST_EFFECT = 0.01  # of the measurement's range
_RECOVERING, _RECOVERED = 0.9, 0.5  # of the error a while ago, and of its peak
_EXPLAINED = 0.5  # of the valve's effect
_LEAST_ROWS = 8


def stuck_valve(
    window: Window, valve: int, position: Position, law: Structure, bands: Sequence[float], given_way: Sequence[int]
) -> Finding | None:
    """For a valve whose position stays behind. Within its band, a measurement is at its setpoint."""
    own = [output for output, its_valve in law.pairs if its_valve == valve and output in law.regulated]
    lagging_rows = position.lagging_for // window.stride
    verdicts = [
        _unhelped(window, output, valve, lagging_rows, bands[output], output in given_way)
        for output in own or law.regulated
    ]
    if any(verdicts):
        name = window.plant.model.input_names[valve]
        where = f"its position is {position.smooth:.4g} against a command of {position.command:.4g}"
        return Finding(f"valve {name} is stuck: {where}", (name,), valve, stands_at=position.smooth)
    if False in verdicts:
        position.discredit()
    return None


def _unhelped(window: Window, output: int, valve: int, lagging_rows: int, band: float, given_way: bool) -> bool | None:
    """False if the valve is seen to work, and None if that cannot be told yet."""
    due_rows = lagging_rows - window.lags[output, valve] - window.lag_rows[valve]
    rows = min(lagging_rows + ROWS_PER_RESPONSE // 2, ROWS // 2)
    errors, expected = np.abs(window.errors(rows)[:, output]), window.expected(rows)[:, output]
    known = ~np.isnan(errors)
    if due_rows < _LEAST_ROWS / 2 or known.sum() < _LEAST_ROWS:
        return None
    effect, unexplained = np.ptp(expected[:, valve]), (window.measured(rows)[:, output] - expected.sum(axis=1))[known]
    recent = errors[known][-min(max(due_rows, _LEAST_ROWS), ROWS_PER_RESPONSE) :]
    quarter = len(recent) // 4
    now, before = recent[-quarter:].mean(), max(recent[:quarter].mean(), recent[quarter : 2 * quarter].mean())
    if effect > _LEAST_EFFECT and (now < band or np.ptp(unexplained) < _EXPLAINED * effect):
        return False
    if now < max(band, _RECOVERING * before, _RECOVERED * errors[known].max()):
        return None
    if given_way and effect <= _LEAST_EFFECT:  # the error is meant, and no move has been left unanswered
        return None
    # A working valve would have turned the error by now.
    return True if effect > max(_LEAST_EFFECT, 2 * now) or due_rows > ROWS_PER_RESPONSE else None
