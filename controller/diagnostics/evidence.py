"""The stretches of the window that can be asked about a valve, made ready for the likelihood."""

from collections.abc import Container, Mapping

import numpy as np

from controller.diagnostics.likelihood import BLOCKS, load_models, whitened
from controller.diagnostics.window import Window
from controller.signals.validation import SignalCheck

LEAST_MOVE = 0.05  # of a valve's range; stiction swallows smaller ones
LEAP = 0.6  # of a valve's whole move, made at once: a load that stepped just before has the same course
LEAST_SIZE = 0.005  # of a measurement's range: of a step, and of an effect
MOST_ASKED = 4  # measurements, which bounds the time that a look takes


class Evidence:
    def __init__(self, window: Window, checks: Mapping[int, SignalCheck], patience: Mapping[int, int]) -> None:
        self._window, self._checks, self._patience = window, checks, patience
        load_models()  # not within a cycle

    def paths(self, valve: int, scale: int, ignored: Container[int], share: float = 0.0) -> dict[int, np.ndarray]:
        """By output, for those that the valve should have moved most, and by that share of any source's effect."""
        effects = np.ptp(self._window.expected(BLOCKS * scale), axis=0)
        sizes, least = effects[:, valve], np.maximum(share * effects.max(axis=1), LEAST_SIZE)
        outputs = [it for it in self._checks if it not in ignored and sizes[it] > least[it]]
        return self.of(dict.fromkeys(sorted(outputs, key=lambda it: -sizes[it]), valve), scale)

    def of(self, valves: Mapping[int, int], scale: int, jointly: bool = False) -> dict[int, np.ndarray]:
        """`valves` has one for each output. A reading that stands still is for `Stillness` to judge."""
        window, found = self._window, {}
        for output, valve in list(valves.items())[:MOST_ASKED]:
            activity = self._checks[output].activity
            if (refresh := activity.refresh.likely) and activity.still_for < refresh + window.stride:
                reports = refresh / window.stride  # rows between them
                noise = window.plant.usual_noise(output) / window.spans[output] * min(reports, 1) ** 0.5
                patience = self._patience[output] + 2 * reports
                if (white := whitened(window, output, valve, scale, noise, patience, jointly)) is not None:
                    found[output] = white
        return found
