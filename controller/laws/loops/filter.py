"""A transfer function at a fixed sample time."""

from operator import mul

import numpy as np

from controller.linear.responses import at_origin
from controller.linear.system import Rational
from controller.model.history import History, in_samples


class Filter:
    """Its output is `free() + direct·input`: the value at the end of the coming sample, or with `mean` its average."""

    MEMORY = ("input",)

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
        self._resting_states, climb = _under_steady_input(held.a, held.b[:, 0])
        self.ramp = float(
            row[0] @ climb
        )  # of the output each sample, under a steady input of 1; 0 unless it integrates
        self.reset()

    def reset(self) -> None:
        self.input, self._states = 0.0, [0.0] * len(self._row)

    def rest_at(self, value: float) -> None:
        self.input, self._states = value, [value * state for state in self._resting_states]

    def rebalance(self, old: "Filter") -> None:
        """States mean nothing under other dynamics, so it is put at rest: for one lag, where that lag had got to."""
        if self._updates == old._updates:
            self._states = old._states
        elif len(old._states) == 1 and not old.ramp:
            self._states = [old._states[0] / old._resting_states[0] * state for state in self._resting_states]
        else:
            self.rest_at(old.input)

    def free(self) -> float:
        return sum(map(mul, self._row, self._states))

    def advance(self, value: float) -> None:
        states, self.input = self._states, value
        self._states = [sum(map(mul, row, states)) + gain * value for row, gain in self._updates]


def _under_steady_input(a: np.ndarray, b: np.ndarray) -> tuple[list[float], np.ndarray]:
    """For x ← a·x + b: states that stay as they are but for an integrator's climb, and that climb."""
    if not len(a):
        return [], b
    leak = np.eye(len(a)) - a
    poles, modes = np.linalg.eig(leak)
    lasting = modes[:, at_origin(poles, 1.0)].real
    if not lasting.size:
        return np.linalg.solve(leak, b).tolist(), np.zeros(len(a))
    solution = np.linalg.lstsq(np.hstack([leak, lasting]), b)[0]
    return solution[: len(a)].tolist(), lasting @ solution[len(a) :]


class DelayedFilter:
    """A stable transfer function behind a true delay: a decoupler's element, or a feedforward term."""

    MEMORY = "_filter", "_history", "last"

    def __init__(self, transfer: Rational, delay: float, sample_time: float) -> None:
        self._filter = Filter(transfer, sample_time, mean=True)
        self.gain = transfer(0).real
        self._lag = in_samples(delay, sample_time)
        self._history = History(self._lag)
        self.reset()

    def reset(self) -> None:
        self._filter.reset()
        self._history.reset(0.0)
        self.last = 0.0

    def rest_at(self, value: float) -> None:
        self._filter.rest_at(value)
        self._history.reset(value)
        self.last = value

    def rebalance(self, old: "DelayedFilter") -> None:
        if not old._lag:  # no history was kept
            self._history.reset(self.last)

    def step(self, value: float, ticks: int) -> float:
        for _ in range(ticks - 1):
            self.step(self.last, 1)
        self.last = value
        if self._lag:
            self._history.push(value)
            value = self._history.ago(self._lag)
        output = self._filter.free() + self._filter.direct * value
        self._filter.advance(value)
        return output


def lead_lag(gain: float, lead: float, lag: float) -> Rational:
    above = Rational(gain * lead, (-1 / lead,)) if lead else Rational(gain)
    return above * Rational(1 / lag, (), (-1 / lag,)) if lag else above
