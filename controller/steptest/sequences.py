"""The orders in which a step test moves its valves. Time is counted in slots, of which a hold has eight."""

import random
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

SLOTS_PER_HOLD = 8
REST, TAIL = 2, 6  # slots with every valve at its start, before and after the valves move together
LOW, START, HIGH = -1, 0, 1
LEAST_SHARE = 0.25  # of the time at either level: with less, a valve would tell little
_TRIALS, _MOST_WORK = 4000, 2e9  # of the search; the work is in multiplications, and keeps it to a second or two
_SWITCH_COST, _LIKENESS_COST = 0.3, 2.0  # beside the logarithm of the variance


def one_at_a_time(valves: int) -> np.ndarray:
    """A row for each slot and a column for each valve. Long steps show the gains, and short ones the dead times."""
    turn = np.repeat([HIGH, LOW, HIGH, LOW, START], [SLOTS_PER_HOLD, SLOTS_PER_HOLD, 1, 1, SLOTS_PER_HOLD])
    return np.vstack([np.zeros((REST, valves), int), np.kron(np.eye(valves, dtype=int), turn[:, None])])


def least_slots(valves: int) -> int:
    """A hold for each valve's response, lest one pass for another, and one for the rest and the tail."""
    return SLOTS_PER_HOLD * (max(valves, 2) + 1)


def usual_slots(valves: int) -> int:
    return SLOTS_PER_HOLD * (valves + 3)


def together(shares: Sequence[float], slots: int | None = None) -> np.ndarray:
    """As `one_at_a_time`, but all valves move at once. The same arguments give the same sequences.

    A valve's share is where its start lies between its levels, from 0 to 1. It is high for that share of the time,
    so that on average it is at its start. The search begins with binary noise, and keeps each rearrangement that
    lowers the variance of the gains that least squares would find, with lags, dead times and a drift unknown,
    or that makes two sequences less alike at any shift of up to a hold.
    """
    slots, chance = slots or usual_slots(len(shares)), random.Random(0)
    moving = slots - REST - TAIL
    highs = [_noise(round(moving * min(max(it, LEAST_SHARE), 1 - LEAST_SHARE)), moving, chance) for it in shares]
    judge = _Judge(highs, slots)
    best = judge.cost()
    for trial in range(min(_TRIALS, int(_MOST_WORK / judge.work))):
        valve = trial % len(highs)
        changed = _rearranged(highs[valve], chance)
        judge.put(valve, changed)
        if (cost := judge.cost()) < best:
            best, highs[valve] = cost, changed
        else:
            judge.put(valve, highs[valve])
    return np.pad(np.where(np.transpose(highs), HIGH, LOW), ((REST, TAIL), (0, 0)))


def _noise(high_slots: int, slots: int, chance: random.Random) -> np.ndarray:
    """Pairs of a high and a low step, of random lengths and each balanced in itself. One pair is short."""
    lengths, left = [3], slots - 3
    while left:
        lengths.append(min(left, SLOTS_PER_HOLD + int(chance.random() * 2 * SLOTS_PER_HOLD)))
        left -= lengths[-1]
    lengths.sort(key=lambda _: chance.random())
    highs = np.diff(np.round(np.cumsum([0, *lengths]) * high_slots / slots))  # so that roundings do not add up
    return np.concatenate(
        [(np.arange(n) < high)[:: 1 if chance.random() < 0.5 else -1] for n, high in zip(lengths, highs)]
    )


def _rearranged(high: np.ndarray, chance: random.Random) -> np.ndarray:
    """With a stretch of it rotated, which keeps the time at each level."""
    length = 2 + int(chance.random() * (min(len(high), 4 * SLOTS_PER_HOLD) - 1))
    first = int(chance.random() * (len(high) - length + 1))
    changed = high.copy()
    changed[first : first + length] = np.roll(high[first : first + length], 1 + int(chance.random() * (length - 1)))
    return changed


class _Judge:
    """The cost of a set of sequences. A valve's response is taken as an unknown mix of a few typical ones."""

    def __init__(self, highs: Sequence[np.ndarray], slots: int) -> None:
        ages = np.arange(2 * SLOTS_PER_HOLD + 1) / SLOTS_PER_HOLD
        lags_and_delays = (0.05, 0.0), (0.25, 0.0), (0.15, 0.25), (0.15, 0.55)  # in holds
        self._pulses = [np.diff(-np.expm1(-np.maximum(ages - delay, 0) / lag)) for lag, delay in lags_and_delays]
        valves, each = len(highs), len(self._pulses)
        self._rows = np.zeros((valves * each + 2, slots))
        self._rows[-2:] = np.ones(slots), np.linspace(-1, 1, slots)
        self._products = self._rows @ self._rows.T
        self._gains = np.vstack([np.repeat(np.eye(valves), each, axis=0), np.zeros((2, valves))])
        self._faults, self._likeness = np.zeros(valves), np.zeros((valves, valves))
        self._signals = np.zeros((valves, len(highs[0])))
        self.work = len(self._rows) ** 3 + 50 * self._rows.size
        for valve, high in enumerate(highs):
            self.put(valve, high)

    def put(self, valve: int, high: np.ndarray) -> None:
        signal, each, slots = high - high.mean(), len(self._pulses), self._rows.shape[1]
        own = slice(valve * each, (valve + 1) * each)
        self._rows[own, REST:] = [np.convolve(signal, pulse)[: slots - REST] for pulse in self._pulses]
        self._products[own] = self._rows[own] @ self._rows.T
        self._products[:, own] = self._products[own].T
        self._signals[valve] = signal / np.linalg.norm(signal)
        shifted = sliding_window_view(np.pad(self._signals[valve], SLOTS_PER_HOLD), len(signal))
        self._likeness[valve] = self._likeness[:, valve] = ((self._signals @ shifted.T) ** 8).sum(axis=1)
        self._likeness[valve, valve] = 0
        # An integrating measurement is to go no further than under one long step, and dead times need a short one.
        too_far = max(np.abs(signal.cumsum()).max() - SLOTS_PER_HOLD / 2, 0)
        steps = np.diff(np.flatnonzero(high[1:] != high[:-1]))
        self._faults[valve] = too_far + (steps.min(initial=len(high)) > 2) + _SWITCH_COST * len(steps) / len(high)

    def cost(self) -> float:
        solved = np.linalg.solve(self._products + 1e-6 * np.eye(len(self._products)), self._gains)
        variance, likeness = (self._gains * solved).sum(), self._likeness.sum() ** (1 / 8)  # near the worst correlation
        return float(np.log(variance) + _LIKENESS_COST * likeness + self._faults.mean())
