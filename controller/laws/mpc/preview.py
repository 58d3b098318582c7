"""The setpoints to come, as the aims of a plan."""

import numpy as np

from controller.laws.mpc.blocking import Blocking
from controller.model.sample import Preview, Sample

_POINTS = 4  # in each interval
_MET = 1e-3  # of a range


class Outlook:
    """Arrays have an entry for each planned output."""

    def __init__(self, blocking: Blocking, sample_time: float, outputs: list[int], spans: np.ndarray) -> None:
        self._sample_time, self._outputs, self._spans = sample_time, outputs, spans
        # An aim is the mean about its interval's end, or it would leap as a step passes from one interval to the next.
        about = blocking.lengths[:, None] * (np.arange(_POINTS) + 0.5 - _POINTS / 2) / _POINTS
        times = (blocking.ends[:, None] + about * (blocking.lengths[:, None] > 1)) * sample_time
        self._times, self._places = np.unique(times.ravel(), return_inverse=True)
        self.forget()

    def forget(self) -> None:
        self.courses: np.ndarray | None = None  # by interval; None while the setpoints stand still
        self._last: tuple[list[float], Preview | None] | None = None

    def take(self, sample: Sample) -> np.ndarray | None:
        """While a setpoint is on the move, or has just been: the part of its last change that was not foreseen."""
        (before, preview), self._last = self._last or (sample.setpoints, None), (list(sample.setpoints), sample.preview)
        if not (preview or sample.preview):
            return None
        now, self.courses = np.take(sample.setpoints, self._outputs), None
        if sample.preview:
            moving = sample.preview(self._times.tolist())
            courses = np.array([moving.get(it) or [at] * len(self._times) for it, at in zip(self._outputs, now)]).T
            self.courses = courses[self._places].reshape(-1, _POINTS, len(now)).mean(axis=1)
        foreseen = preview([sample.ticks * self._sample_time]) if preview else {}
        return np.asarray(now - [foreseen[it][0] if it in foreseen else before[it] for it in self._outputs])

    def aims(self, target: np.ndarray, held: np.ndarray) -> np.ndarray:
        """`target` is where the plant can settle at the courses' end. No aim goes beyond one that falls short."""
        if self.courses is None:
            return target
        short = (target - self.courses[-1]) / self._spans
        low, high = np.where(short > _MET, target, -np.inf), np.where(short < -_MET, target, np.inf)
        return np.where(held, self.courses.clip(low, high), target)
