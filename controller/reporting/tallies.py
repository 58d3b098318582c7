"""Running sums over batches of samples. Control is on in Auto while the signal is in service, and off outside Auto."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from controller.reporting.batches import Batch
from controller.unit.messages import Mode

MODE = "Mode.Actual"
AGREEMENT = 0.02  # of a valve's range
_AT_LIMIT = 0.001  # of the range
_CLOCK_NOTICED_S = 5.0  # a step of the clock has its event by then


class Mean:
    """Weighted by time, of the values that are known."""

    def __init__(self) -> None:
        self.samples, self.seconds, self.total, self._squares = 0, 0.0, 0.0, 0.0

    def add(self, values: np.ndarray, seconds: np.ndarray, where: np.ndarray) -> None:
        where = where & np.isfinite(values)
        values, seconds = values[where], seconds[where]
        self.samples += len(values)
        self.seconds += float(seconds.sum())
        self.total += float(values @ seconds)
        self._squares += float(values**2 @ seconds)

    @property
    def mean(self) -> float | None:
        return self.total / self.seconds if self.seconds else None

    @property
    def rms(self) -> float | None:
        return math.sqrt(self._squares / self.seconds) if self.seconds else None


class Times:
    def __init__(self, clock_steps: Sequence[tuple[float, float]]) -> None:
        self._steps_ahead = [(time, ahead) for time, ahead in clock_steps if ahead > 0]
        self.seconds = dict.fromkeys(("auto", "manual", "tracking", "not_recorded"), 0.0)
        self.first, self.last, self.samples = math.inf, -math.inf, 0

    def add(self, batch: Batch) -> None:
        times, modes = batch["time"], batch[MODE]
        self.first, self.last = min(self.first, times.min()), max(self.last, (times + batch.seconds).max())
        self.samples += len(times)
        for mode in Mode:
            self.seconds[mode.name.lower()] += float(batch.seconds[modes == mode].sum())
        ends, starts = (times + batch.seconds)[~batch.joined], batch.following("time")[~batch.joined]
        gaps = starts - ends
        for time, ahead in self._steps_ahead:
            gaps[(ends < time) & (time < starts + _CLOCK_NOTICED_S) & (gaps > ahead - _CLOCK_NOTICED_S)] -= ahead
        self.seconds["not_recorded"] += float(gaps[gaps > 0].sum() + batch.seconds[np.isnan(modes)].sum())


def setpoint_series(name: str) -> list[str]:
    return [f"{name}.Setpoint", f"{name}.WorkingSetpoint"]


def working_setpoint(batch: Batch, name: str) -> np.ndarray:
    """The setpoint that the law had. It is recorded apart only where a `setpoint_rate` makes it trail."""
    entered, working = (batch[series] for series in setpoint_series(name))
    return np.where(np.isnan(working), entered, working)


def _sides(batch: Batch, out: np.ndarray) -> dict[str, np.ndarray]:
    return {"on": (batch[MODE] == Mode.Auto) & ~out, "off": batch[MODE] < Mode.Auto}


class Signal:
    """What measurements and valves have in common. `limits` stand in where the operators' were not recorded."""

    def __init__(self, name: str, series: str, unit: str, span: float, limits: tuple[float, float]) -> None:
        self.name, self._value, self._unit, self._span, self._limits = name, f"{name}.{series}", unit, span, limits
        self.series = [self._value, f"{name}.LowLimit", f"{name}.HighLimit"]
        self._seconds = dict.fromkeys(("known", "out_of_service", "at_low_limit", "at_high_limit"), 0.0)

    def add(self, batch: Batch, out: np.ndarray) -> None:
        value, near = batch[self._value], _AT_LIMIT * self._span
        low, high = (np.nan_to_num(batch[name], nan=end) for name, end in zip(self.series[1:], self._limits))
        cases = np.isfinite(value), out, (value <= low + near) & ~out, (value >= high - near) & ~out
        for key, where in zip(self._seconds, cases):
            self._seconds[key] += float(batch.seconds[where].sum())

    def figures(self) -> dict[str, Any]:
        return {"unit": self._unit, "seconds": self._seconds}


class Measurement(Signal):
    def __init__(self, name: str, unit: str, span: float, limits: tuple[float, float], least_samples: int) -> None:
        super().__init__(name, "PV", unit, span, limits)
        self.series += setpoint_series(name)
        self._errors, self._least_samples = {"on": Mean(), "off": Mean()}, least_samples

    def add(self, batch: Batch, out: np.ndarray) -> None:
        super().add(batch, out)
        errors = batch[self._value] - working_setpoint(batch, self.name)
        for side, where in _sides(batch, out).items():
            self._errors[side].add(errors, batch.seconds, where & ~out)

    def figures(self) -> dict[str, Any]:
        figures = super().figures()
        for side, errors in self._errors.items():
            enough = errors.samples >= self._least_samples
            figures[side] = {"seconds": errors.seconds, "spread": errors.rms, "offset": errors.mean, "enough": enough}
        return figures


class Difference:
    """Between what the law wanted of a valve and what the valve got."""

    def __init__(self, span: float) -> None:
        self._near, self._difference, self._agreement = AGREEMENT * span, Mean(), Mean()

    def add(self, difference: np.ndarray, seconds: np.ndarray, where: np.ndarray) -> None:
        self._difference.add(difference, seconds, where)
        self._agreement.add(1.0 * (np.abs(difference) <= self._near), seconds, where & np.isfinite(difference))

    def figures(self) -> dict[str, Any] | None:
        if not self._difference.seconds:
            return None
        return {
            "seconds": self._difference.seconds,
            "mean_difference": self._difference.mean,
            "rms_difference": self._difference.rms,
            "agreed": self._agreement.mean,
        }


class ValveTally(Signal):
    def __init__(self, name: str, unit: str, span: float, limits: tuple[float, float]) -> None:
        super().__init__(name, "Output", unit, span, limits)
        self.series += [f"{name}.Advice", f"{name}.SteadyTarget"]
        self._speeds, self._travel = {"on": Mean(), "off": Mean()}, 0.0
        self._next_move, self._steady_target = Difference(span), Difference(span)

    def add(self, batch: Batch, out: np.ndarray) -> None:
        super().add(batch, out)
        value, sides = batch[self._value], _sides(batch, out)
        moves = np.abs(batch.following(self._value) - value)
        self._travel += float(np.nansum(moves[batch.joined]))
        for side, where in sides.items():
            self._speeds[side].add(moves / np.maximum(batch.seconds, 1e-6), batch.seconds, where & batch.joined)
        for leaf, difference in (("Advice", self._next_move), ("SteadyTarget", self._steady_target)):
            difference.add(batch[f"{self.name}.{leaf}"] - value, batch.seconds, sides["off"] & ~out)

    def _advice(self) -> dict[str, Any] | None:
        """One move is limited by the valve's rate, and so stays near the valve wherever the law is heading."""
        move, steady = self._next_move.figures(), self._steady_target.figures()
        if not move:
            return None
        return move | {
            "agreed": (steady or move)["agreed"],
            "compared": "steady_target" if steady else "next_move",
            "steady_target": steady,
        }

    def figures(self) -> dict[str, Any]:
        rates = {side: None if it.mean is None else it.mean * 3600 / self._span for side, it in self._speeds.items()}
        return super().figures() | {
            "travel": self._travel,
            "strokes": self._travel / self._span,
            "strokes_per_hour": rates,
            "advice": self._advice(),
        }
