"""One estimate of each path's gain, read three ways: near 0 is stuck, near −1 reversed, and far from 1 a wrong model.

In a closed loop the valves' moves follow from the loads, and a load that mirrors them passes for any gain from 0 up.
So only moves that a setpoint's step has ordered are evidence of those. `harm` has the gains under 0.
"""

from collections import deque
from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from controller.diagnostics.evidence import LEAST_MOVE, LEAST_SIZE, Evidence
from controller.diagnostics.finding import Finding, Moment, no_effect, silent_sensor
from controller.diagnostics.harm import Harm, suspects
from controller.diagnostics.health import SURE, Health
from controller.diagnostics.likelihood import BLOCKS, GAINS, costs_of
from controller.diagnostics.window import ROWS, Window
from controller.laws.base import Structure
from controller.model.sample import Constraints
from controller.signals.position import Position

_SCALES = 1, 3, 9  # rows in a block
_AGE = 24  # blocks for which a step is looked at
_LEAST_SHARE = 0.3  # of the largest effect on an output: a weaker path's gain takes up that one's errors of shape
_WORKING, _DEAD = GAINS > 0.3, GAINS.searchsorted(0)


class Question(Enum):
    DEAD = auto()
    HARMFUL = auto()
    HEALTH = auto()  # the last look at a step, at each scale


class Look(NamedTuple):
    valve: int | None  # None for all together
    scale: int
    question: Question


class Diagnosis:
    """It takes one look in a sample at most, after the write, so a trial repeats it exactly."""

    def __init__(self, window: Window, evidence: Evidence, positions: Mapping[int, Position]) -> None:
        self._window, self._evidence, self._positions = window, evidence, positions
        self._model, self.health = window.plant.model, Health(window.plant.model)
        self.harm = Harm(window, evidence)
        self.restart()

    def restart(self, stepped_at: int = -ROWS) -> None:
        self.due: deque[Look] = deque()
        self.stepped_at = stepped_at
        self._looked_at = dict.fromkeys(_SCALES if stepped_at >= 0 else (), stepped_at + 1)  # while a scale is open
        self._answered: set[int] = set()  # the valves that have been seen to work since
        self._measured: set[tuple[int, int]] = set()  # the paths of which this step has told enough

    def take(self, rows: int, regulated: list[int], constraints: Constraints) -> None:
        """Notes which looks the new rows call for."""
        window = self._window
        steps = np.abs(np.diff(window.setpoints(rows + 1), axis=0)).max(axis=1, initial=0.0) > LEAST_SIZE
        # A step spreads over two rows' means.
        if steps.any() and (step := window.count - len(steps) + 1 + int(steps.argmax())) > self.stepped_at + 1:
            self.restart(step)
        if window.effects.unstable:
            return
        looks = [Look(*suspect, Question.HARMFUL) for suspect in suspects(window, rows, regulated)]
        for scale, looked_at in list(self._looked_at.items()):
            if window.count - looked_at >= scale:
                self._looked_at[scale], is_last = window.count, window.count - self.stepped_at >= _AGE * scale
                if is_last:
                    del self._looked_at[scale]
                looks += [
                    Look(valve, scale, Question.HEALTH if is_last else Question.DEAD)
                    for valve in range(window.valve_count)
                    if (is_last or valve not in self._answered) and self._was_ordered(valve, scale, is_last)
                ]
        self.due += [look for look in looks if look.valve not in constraints.held and look not in self.due]

    def _was_ordered(self, valve: int, scale: int, is_last: bool) -> bool:
        """Whether the valve has moved, and mostly since the step.

        A later leap is a load's doing, or the swing of a plant that is livelier than its model: no proof of a fault.
        """
        window = self._window
        values = window.valves(BLOCKS * scale + int(window.lags[:, valve].min()))[:, valve]
        before = values[: max(len(values) - (window.count - self.stepped_at) - 1, 1)]
        least = LEAST_MOVE / (2 if is_last else 1) * self._model.input_spans[valve]
        leaps = np.abs(values[2 * scale :] - values[: -2 * scale])
        first = max(len(before) - 2 * scale, 0) + 4 * scale
        if not is_last and leaps[first:].max(initial=0.0) > 1.5 * leaps[:first].max(initial=0.0):
            return False
        return bool(np.ptp(values) > max(least, 2 * np.ptp(before)))

    def finds_no_effect(self, valve: int, constraints: Constraints) -> bool:
        """Enough to second another's finding, and not to stand alone."""
        for scale in _SCALES[:2]:
            paths = [_by_gain(it) for it in self._evidence.paths(valve, scale, constraints.ignored).values()]
            if sum(_odds_of_dead(costs)[0] for costs in paths) > SURE / 2:
                return True
        return False

    def look(self, law: Structure, constraints: Constraints, well: Moment) -> Finding | None:
        valve, scale, question = self.due.popleft()
        if valve is None:
            return self.harm.harmful_law(scale, law.regulated, well)
        if question is Question.HARMFUL:
            return self.harm.reversed_valve(valve, scale, constraints.ignored)
        if question is Question.DEAD and valve in self._answered:
            return None
        if question is Question.DEAD:
            paths = self._evidence.paths(valve, scale, constraints.ignored)
            return self._dead(valve, scale, paths, law, well) if paths else None
        for output, white in self._evidence.paths(valve, scale, constraints.ignored, _LEAST_SHARE).items():
            if (output, valve) not in self._measured and self.health.add(output, valve, costs_of(white)):
                self._measured.add((output, valve))
        return None

    def _dead(
        self, valve: int, scale: int, paths: dict[int, np.ndarray], law: Structure, well: Moment
    ) -> Finding | None:
        window, position, odds = self._window, self._positions.get(valve), {}
        for output, white in paths.items():
            since = (window.count - self.stepped_at - window.lags[output, valve] // 2) // scale + 1
            whole = _by_gain(white)
            odds[output] = _odds_of_dead(whole, whole - _by_gain(white, int(np.clip(BLOCKS - since, 1, BLOCKS))))
        dead = {output: min(both) for output, both in odds.items()}  # either finding must hold both ways
        stuck, output = sum(dead.values()), max(dead, key=dead.__getitem__)
        if dead[output] < SURE / 2 and sum(map(max, odds.values())) < -SURE / 2:
            self._answered.add(valve)
        follows = bool(position and position.follows)
        if position and follows and position.arrived_for < BLOCKS * window.stride:  # it is still on its way
            return None
        if min(dead.values()) < -SURE and dead[output] > SURE and (output, valve) in law.pairs:
            return silent_sensor(self._model, valve, output, well)
        return no_effect(self._model, valve, output, follows) if stuck > SURE else None


def _by_gain(white: np.ndarray, blocks: int = BLOCKS) -> np.ndarray:
    return np.asarray(costs_of(white, blocks).min(axis=(0, 1)))


def _odds_of_dead(whole: np.ndarray, *parts: np.ndarray) -> list[float]:
    """The log-likelihood ratio of gain 0 to a working valve's: on the whole stretch, and then on each part of it."""
    working = np.flatnonzero(_WORKING)[whole[_WORKING].argmin()]
    return [float(costs[working] - costs[_DEAD]) for costs in (whole, *parts)]
