"""Exact responses of simple paths to an input that is held between its changes, at any times."""

import cmath
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.linalg import get_lapack_funcs


class Shape(NamedTuple):
    """A path without its gain and lead, which enter linearly.

    With a damping ζ, the lag τ stands for the pair τ²s² + 2ζτs + 1, which is two plain lags if ζ is 1 or more.
    """

    lag: float  # 0 for none
    dead_time: float
    damping: float = 0.0  # 0 for a single lag
    integrating: bool = False
    has_lead: bool = False

    @property
    def oscillates(self) -> bool:
        return 0 < self.damping < 1

    @property
    def complexity(self) -> float:
        """An integrator counts for three, since it brings a drift with it and can pass for any slow error."""
        return 0.5 + bool(self.lag) + bool(self.damping) + self.has_lead + 0.4 * self.oscillates + 3 * self.integrating

    @property
    def lags(self) -> list[float]:
        """As a model file has them."""
        if self.damping < 1:
            return [self.lag] if self.lag else []
        ratio = self.damping + math.sqrt(self.damping**2 - 1)
        return [self.lag * ratio, self.lag / ratio]

    @property
    def slowest(self) -> float:
        """The time in which its slowest motion fades to 37 %."""
        return self.lag / self.damping if self.oscillates else max(self.lags, default=0.0)

    def modes(self) -> list[Any]:
        """Its lags, kept apart from each other; of an oscillation, one of the two complex ones."""
        if self.oscillates:
            return [self.lag * cmath.exp(1j * math.acos(min(self.damping, 1 - 1e-8)))]
        return self._replace(damping=max(self.damping, 1 + 1e-8)).lags if self.damping else self.lags


class Rows:
    """Moments of a record, each with the stretch that it lies in."""

    def __init__(self, times: np.ndarray, beginnings: np.ndarray) -> None:
        self.times, self.stretch = times, np.searchsorted(beginnings, times, side="right") - 1
        self._beginnings, self.beginning = beginnings, beginnings[self.stretch]
        self.age = times - self.beginning
        self.is_first = np.diff(self.stretch, prepend=-1) != 0

    def __len__(self) -> int:
        return len(self.times)

    def thinned(self, every: int) -> "Rows":
        return Rows(self.times[::every], self._beginnings)


class Source(Protocol):
    move_times: np.ndarray

    def columns(self, shape: Shape, rows: Rows) -> list[np.ndarray]: ...


class HeldInput:
    """In each stretch, it counts from its first value there, at which the path is taken to have rested."""

    def __init__(self, times: np.ndarray, values: np.ndarray, starts: Sequence[int] = (0,)) -> None:
        changes = np.union1d(starts, 1 + np.flatnonzero(np.diff(values)))
        firsts = np.asarray(starts)[np.searchsorted(starts, changes, side="right") - 1]
        self.times, self.levels = times[changes], values[changes] - values[firsts]
        self.move_times = self.times[changes != firsts]
        self._spans, self._carried = np.diff(self.times), (changes != firsts)[1:]
        areas = np.concatenate([[0.0], np.cumsum(self.levels[:-1] * self._spans)])
        self._areas = areas - areas[np.searchsorted(changes, firsts)]

    def squared(self) -> "HeldInput":
        return HeldInput(self.times, self.levels**2, np.flatnonzero(np.append(True, ~self._carried)).tolist())

    def _place(self, rows: Rows, dead_time: Any) -> tuple[np.ndarray, np.ndarray]:
        """For each row, the last change that has reached it, and how long ago."""
        earlier = np.maximum(rows.times - dead_time, rows.beginning)
        change = np.searchsorted(self.times, earlier, side="right") - 1
        return change, earlier - self.times[change]

    def _lagged(self, lag: Any, change: np.ndarray, since: np.ndarray) -> np.ndarray:
        decays = np.exp(-self._spans / lag)
        band = np.array([np.ones(len(self.times)), np.append(-decays * self._carried, 0.0)])
        added = np.append(0.0, (1 - decays) * self.levels[:-1] * self._carried)
        at_changes = get_lapack_funcs("tbtrs", [band])(band, added, uplo="L")[0]
        return self.levels[change] + (at_changes - self.levels)[change] * np.exp(since * (-1 / lag))

    def columns(self, shape: Shape, rows: Rows) -> list[np.ndarray]:
        """The response with a gain of 1 and, for a lead, its slope."""
        change, since = self._place(rows, shape.dead_time)
        modes = shape.modes()
        lagged = [self._lagged(lag, change, since) for lag in modes]
        if shape.integrating:
            ramp = self._areas[change] + self.levels[change] * since
            return [ramp - sum(lag * it for lag, it in zip(modes, lagged))]
        if not shape.damping:
            return lagged
        if shape.oscillates:
            pair = [(modes[0] * lagged[0]).imag / modes[0].imag, -lagged[0].imag / modes[0].imag]
        else:
            (first, second), (one, two) = modes, lagged
            pair = [(first * one - second * two) / (first - second), (two - one) / (first - second)]
        return pair[: 1 + shape.has_lead]


def free_motions(shape: Shape, rows: Rows) -> list[np.ndarray]:
    """What is left, in each stretch, of moves that were made before it."""
    fading = [np.exp(rows.age * (-1 / lag)) for lag in shape.modes()]
    if shape.oscillates:
        fading = [fading[0].real, fading[0].imag]
    return in_each_stretch(fading, rows)


def in_each_stretch(columns: Sequence[np.ndarray], rows: Rows) -> list[np.ndarray]:
    return [column * (rows.stretch == stretch) for stretch in rows.stretch[rows.is_first] for column in columns]


def step_response(shape: Shape, factors: Sequence[float], times: np.ndarray) -> np.ndarray:
    step = HeldInput(np.array([-1.0, 0.0]), np.array([0.0, 1.0]))
    return np.asarray(factors) @ np.array(step.columns(shape, Rows(times, np.array([-1.0]))))
