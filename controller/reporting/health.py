"""What the running controller made of its own model, where the history has that."""

import math

import numpy as np

from controller.reporting.batches import Batch


class Health:
    """The series is NULL while the model is untested, so `last` is the result of the last test."""

    def __init__(self, name: str) -> None:
        self.series, self._lowest, self._last = f"{name}.ModelHealth", math.inf, math.nan

    def add(self, batch: Batch) -> None:
        values = batch[self.series]
        if len(values := values[np.isfinite(values)]):
            self._lowest, self._last = min(self._lowest, float(values.min())), float(values[-1])

    def judged(self, verdict: str, alarm: str | None) -> dict[str, object]:
        """The figures, and the replay's verdict unless the controller's alarm for a wrong model stands."""
        return {
            "verdict": verdict if alarm is None else "wrong",
            "alarm": alarm,
            "health": None if math.isnan(self._last) else {"lowest": self._lowest, "last": self._last},
        }
