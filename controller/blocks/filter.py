"""A transfer function at a fixed sample time."""

from operator import mul

import numpy as np

from controller.analysis.linear import Rational
from controller.model.history import History, in_samples


class Filter:
    """Its output is `free() + direct·input`: the value at the end of the coming sample, or with `mean` its average."""

    MEMORY = ("_states",)

    def __init__(self, transfer: Rational, sample_time: float, mean: bool = False) -> None:
        system = transfer.realised()
        held = system.sampled(sample_time)
        if mean:
            through = system.c @ np.linalg.inv(system.a)
            row = through @ (held.a - np.eye(len(held.a))) / sample_time
            direct = through @ (held.b / sample_time - system.b)
        else:
            row, direct = held.c @ held.a, held.c @ held.b
        self.direct: float = (direct + system.d).item()
        self._row: list[float] = row[0].tolist()
        self._updates: list[tuple[list[float], float]] = list(zip(held.a.tolist(), held.b[:, 0].tolist()))
        self.reset()

    def reset(self) -> None:
        self._states = [0.0] * len(self._row)

    def free(self) -> float:
        return sum(map(mul, self._row, self._states))

    def advance(self, value: float) -> None:
        states = self._states
        self._states = [sum(map(mul, row, states)) + gain * value for row, gain in self._updates]


class DelayedFilter:
    """A stable transfer function behind a true delay: a decoupler's element, or a feedforward term."""

    MEMORY = "_filter", "_history", "_last"

    def __init__(self, transfer: Rational, delay: float, sample_time: float) -> None:
        self._filter = Filter(transfer, sample_time, mean=True)
        self._lag = in_samples(delay, sample_time)
        self._history = History(self._lag)
        self.reset()

    def reset(self) -> None:
        self._filter.reset()
        self._history.reset(0.0)
        self._last = 0.0

    def step(self, value: float, ticks: int) -> float:
        for _ in range(ticks - 1):
            self.step(self._last, 1)
        self._last = value
        if self._lag:
            self._history.push(value)
            value = self._history.ago(self._lag)
        output = self._filter.free() + self._filter.direct * value
        self._filter.advance(value)
        return output


def lead_lag(gain: float, lead: float, lag: float) -> Rational:
    above = Rational(gain * lead, (-1 / lead,)) if lead else Rational(gain)
    return above * Rational(1 / lag, (), (-1 / lag,)) if lag else above
