"""One estimate of each path's gain, read three ways: near 0 is stuck, near −1 reversed, and far from 1 a wrong model.

In a closed loop the valves' moves follow from the loads, so only those that a setpoint's step has ordered are evidence.
"""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from controller.diagnostics.bend import LEAST_MOVE, MOST_ASKED
from controller.diagnostics.finding import Finding, Moment, no_effect, silent_sensor, wrong_way
from controller.diagnostics.health import SURE, Health
from controller.diagnostics.likelihood import BLOCKS, GAINS, costs_of, load_models, whitened
from controller.diagnostics.window import ROWS, Window
from controller.laws.base import Structure
from controller.model.sample import Constraints
from controller.signals.position import Position
from controller.signals.validation import SignalCheck

_SCALES = 1, 3, 9  # rows in a block
_AGE = 24  # blocks for which a step is looked at
_WORKING, _DEAD, _REVERSED = GAINS > 0.3, GAINS == 0, abs(GAINS + 1) < 0.45
_LEAST_SIZE = 0.005  # of a measurement's range: of a step, and of an effect
_LEAST_HARM = 0.02  # of a measurement's range


class Look(NamedTuple):
    valve: int
    scale: int
    is_last: bool  # at this scale, and so the one that counts for the model's health


class Diagnosis:
    """It looks at one valve in a sample at most, after the write, so a trial repeats it exactly."""

    def __init__(
        self,
        window: Window,
        checks: Mapping[int, SignalCheck],
        positions: Mapping[int, Position],
        patience: Mapping[int, int],
    ) -> None:
        self._window, self._checks, self._positions, self._patience = window, checks, positions, patience
        self._model, self.health = window.plant.model, Health(window.plant.model)
        load_models()  # not within a cycle
        self.restart()

    def restart(self, stepped_at: int = -ROWS) -> None:
        self.due: deque[Look] = deque()
        self.stepped_at = stepped_at
        self._looked_at = dict.fromkeys(_SCALES if stepped_at >= 0 else (), stepped_at + 1)  # while a scale is open
        self._answered: set[int] = set()  # the valves that have been seen to work since
        self._is_met = False  # the plant has come to rest at the new setpoints, so its later moves are a load's
        self._measured: set[tuple[int, int]] = set()  # the paths of which this step has told enough

    def note_well(self, rows: int) -> None:
        self._is_met |= self._window.count - rows > self.stepped_at

    def take(self, rows: int, constraints: Constraints) -> None:
        """Notes which looks the new rows call for."""
        window = self._window
        steps = np.abs(np.diff(window.setpoints(rows + 1), axis=0)).max(axis=1, initial=0.0) > _LEAST_SIZE
        # A step spreads over two rows' means.
        if steps.any() and (step := window.count - len(steps) + 1 + int(steps.argmax())) > self.stepped_at + 1:
            self.restart(step)
        for scale, looked_at in list(self._looked_at.items()):
            if window.count - looked_at >= scale and not window.effects.unstable:
                self._looked_at[scale], is_last = window.count, window.count - self.stepped_at >= _AGE * scale
                if is_last:
                    del self._looked_at[scale]
                valves = set(range(window.valve_count)) - constraints.held - (set() if is_last else self._answered)
                looks = (Look(valve, scale, is_last) for valve in sorted(valves))
                self.due += [look for look in looks if look not in self.due and self._was_ordered(look)]

    def _was_ordered(self, look: Look) -> bool:
        """Whether the valve has moved, and mostly since the step. A later leap is a load's doing."""
        window, (valve, scale, is_last) = self._window, look
        values = window.valves(BLOCKS * scale + int(window.lags[:, valve].min()))[:, valve]
        before = values[: max(len(values) - (window.count - self.stepped_at) - 1, 1)]
        least = LEAST_MOVE / (2 if is_last else 1) * self._model.input_spans[valve]
        leaps = np.abs(values[2 * scale :] - values[: -2 * scale])
        first = max(len(before) - 2 * scale, 0) + 4 * scale
        if is_last and leaps[first:].max(initial=0.0) > 1.5 * leaps[:first].max(initial=0.0):
            return False
        return bool(np.ptp(values) > max(least, 2 * np.ptp(before)))

    def finds_no_effect(self, valve: int, constraints: Constraints) -> bool:
        """Enough to second another's finding, and not to stand alone."""
        for scale in _SCALES[:2]:
            paths = [costs_of(it).min(axis=(0, 1)) for it in self._paths(valve, scale, constraints).values()]
            if sum(_odds(_DEAD, costs, costs) for costs in paths) > SURE / 2:
                return True
        return False

    def _paths(self, valve: int, scale: int, constraints: Constraints) -> dict[int, np.ndarray]:
        """Whitened, by output. A reading that stands still is for `Stillness` to judge."""
        window, found = self._window, {}
        sizes = np.ptp(window.expected(BLOCKS * scale)[:, :, valve], axis=0)
        outputs = [it for it in self._checks if it not in constraints.ignored and sizes[it] > _LEAST_SIZE]
        for output in sorted(outputs, key=lambda it: -sizes[it])[:MOST_ASKED]:
            activity = self._checks[output].activity
            if (refresh := activity.refresh.likely) and activity.still_for < refresh + window.stride:
                reports = refresh / window.stride  # rows between them
                noise = window.plant.usual_noise(output) / window.spans[output] * min(reports, 1) ** 0.5
                patience = self._patience[output] + 2 * reports
                if (white := whitened(window, output, valve, scale, noise, patience)) is not None:
                    found[output] = white
        return found

    def look(self, law: Structure, constraints: Constraints, well: Moment) -> Finding | None:
        valve, scale, is_last = self.due.popleft()
        if valve in self._answered and not is_last:
            return None
        paths = self._paths(valve, scale, constraints)
        if not is_last:
            return self._fault(valve, scale, paths, law, well) if paths else None
        for output, white in paths.items():
            if (output, valve) not in self._measured and self.health.add(output, valve, costs_of(white)):
                self._measured.add((output, valve))
        return None

    def _is_worse(self, output: int, law: Structure) -> bool:
        """Than with hands off, which would have left the measurement where the step found it."""
        if self._is_met or output not in law.regulated:
            return False
        window = self._window
        before = window.measured(window.count - self.stepped_at + 2)[0, output]
        hands_off = abs(before - window.setpoints(1)[0, output])
        return bool(abs(window.errors(1)[0, output]) > hands_off + _LEAST_HARM)

    def _fault(
        self, valve: int, scale: int, paths: dict[int, np.ndarray], law: Structure, well: Moment
    ) -> Finding | None:
        window, position, dead, backwards = self._window, self._positions.get(valve), {}, {}
        for output, white in paths.items():
            since = (window.count - self.stepped_at - window.lags[output, valve] // 2) // scale + 1
            whole = costs_of(white).min(axis=(0, 1))
            after = whole - costs_of(white, int(np.clip(BLOCKS - since, 1, BLOCKS))).min(axis=(0, 1))
            dead[output], backwards[output] = (_odds(gains, whole, after) for gains in (_DEAD, _REVERSED))
            # A load looks just the same, so there must be harm, on a path that has not been seen to work.
            known = self.health.costs(output, valve)
            if not self._is_worse(output, law) or _odds(_REVERSED, known, known) < -SURE / 2:
                backwards[output] = min(backwards[output], 0.0)
        stuck, reversed_ = sum(dead.values()), sum(backwards.values())
        if max(dead.values()) < SURE / 2 and max(stuck, reversed_) < -SURE / 2:
            self._answered.add(valve)
        # A load near the step can pass for a reversed valve, above all in long blocks, and hardly for a stuck one.
        if reversed_ > max(2 * SURE, stuck) and scale < _SCALES[-1]:
            return wrong_way(self._model, valve, max(backwards, key=backwards.__getitem__))
        follows, output = bool(position and position.follows), max(dead, key=dead.__getitem__)
        if position and follows and position.arrived_for < BLOCKS * window.stride:  # it is still on its way
            return None
        if min(dead.values()) < -SURE and dead[output] > SURE and (output, valve) in law.pairs:
            return silent_sensor(self._model, valve, output, well)
        return no_effect(self._model, valve, output, follows) if stuck > max(SURE, reversed_) else None


def _odds(gains: np.ndarray, whole: np.ndarray, after: np.ndarray) -> float:
    """The log-likelihood ratio of these gains to a working valve's: on the whole, or after the step if less."""
    ours, theirs = (np.flatnonzero(it)[whole[it].argmin()] for it in (gains, _WORKING))
    return float(min(whole[theirs] - whole[ours], after[theirs] - after[ours]))
