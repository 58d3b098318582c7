"""Keeps a valve still in Auto until a move is worth making.

A law believes the applied value, so against a held valve it does not wind up: its demand comes to rest some way off.
How far depends on the law. A weak one never leaves the band, however long its error lasts. A strong one leaves it for
less than a move of that size can mend, and would hunt. So a lasting error gets its move too, and the size of small
moves is found as by bisection: it shrinks when a move undoes the last, and grows once they go on beyond it.
"""

import math
from collections.abc import Container, Sequence

import numpy as np

from controller.diagnostics.effects import response_time
from controller.laws.base import Structure
from controller.linear.system import linearise
from controller.model.sample import Sample
from controller.model.stepping import SampledPlant

_LEAST_SHARE, _MOST_SHARE = 1 / 64, 256.0
_SHRINK, _CEILING, _GROW = 0.4, 0.6, 2.0
_LONG_RUN = 12
_LEAST_PATIENCE_SAMPLES, _OVERDUE = 20, 2
_KEPT, _MOST_WITHHELD = 0.95, 0.1  # for each sample: of the moves withheld so far, and of the width
_CLOSING = 0.98
_LEAST_GAP = 0.001  # of the width
_LEAST_ERROR = 0.1  # of what a move of one width does
_MOST_ERROR = 0.002  # of the range, however strong the valve


class Deadband:
    def __init__(self, width: float, limits: tuple[float, float], patience: float) -> None:
        """A move shows in the measurements within about `patience` samples."""
        self._width, self._patience = width, patience
        self._low, self._high = limits
        self._rounding = 1e-9 * (limits[1] - limits[0])
        self.start(limits[0])

    def start(self, value: float) -> None:
        self._held, self._share = value, 1.0  # of the gap to the demand, which a small move covers
        self._ceiling = _MOST_SHARE  # a share that has overshot is not tried again on the same error
        self._run = self._run_before = 0.0  # the way that it has gone in this direction, and went in the other
        self._withheld = 0.0
        self._trims = 0  # moves of this run that were made for a lasting error
        self._area = self._mean_gap = self._waited = 0.0

    def set_limits(self, limits: tuple[float, float]) -> None:
        self._low, self._high = limits
        self._held = min(max(self._held, self._low), self._high)

    def take(self, demand: float, ticks: int, urgency: float | None) -> float:
        """`urgency` is 0 at the setpoint, else how many widths the error calls for but at least 1; None if unknown."""
        if not self._low + self._rounding < demand < self._high - self._rounding:
            return self._move_to(self._low if demand <= self._low + self._rounding else self._high)
        width, gap = self._width, demand - self._held
        if abs(gap) >= 2 * width:
            self._share = max(self._share, 1.0)
            return self._move_to(demand)
        if abs(gap) >= width:
            if gap * self._run < 0:
                self._share = max(_SHRINK * self._share, _LEAST_SHARE)
            elif self._share < 1 and abs(self._run) > min(self._run_before, width):
                self._share = min(_GROW * self._share, 1.0)
            return self._move_to(demand - math.copysign(max(1 - self._share, 0.0) * width, gap))
        return self._trim() if self._lasts(gap, ticks, urgency) else self._held

    def take_move(self, demand: float, ticks: int, urgency: float | None) -> float:
        """For a law that asks for one small move at a time, and would ask for the same one for ever.

        Those that are withheld add up. They fade, and a large one counts only in part, so that noise does not.
        """
        held, most = self._held, _MOST_WITHHELD * self._width
        value = self.take(demand + self._withheld, ticks, urgency)
        self._withheld = _KEPT * (self._withheld + min(max(demand - held, -most), most)) if value == held else 0.0
        return value

    def _lasts(self, gap: float, ticks: int, urgency: float | None) -> bool:
        haste = max(self._share, urgency or 0.0, 1.0) if gap * self._run >= 0 else 1.0
        patience = max(self._patience / haste, 1.0)
        self._mean_gap += (gap - self._mean_gap) * min(4 * ticks / patience, 1.0)
        if urgency == 0 or self._area * self._mean_gap < 0:
            self._area = self._waited = 0.0
            return False
        if gap * self._run < 0 and abs(gap) < _CLOSING * abs(self._mean_gap):
            return False  # the last move went past the demand, which is catching up
        self._area, self._waited = self._area + gap * ticks, self._waited + ticks
        overdue = bool(urgency) and self._waited > _OVERDUE * self._patience
        return abs(self._area) >= self._width * patience or (overdue and abs(gap) > _LEAST_GAP * self._width)

    def _trim(self) -> float:
        if self._mean_gap * self._run < 0:
            used = min(self._share, self._width / abs(self._mean_gap))
            self._share, self._ceiling = (max(it * used, _LEAST_SHARE) for it in (_SHRINK, _CEILING))
        elif abs(self._run) > self._width or self._trims > _LONG_RUN:
            self._share, self._ceiling = min(_GROW * self._share, _MOST_SHARE), _MOST_SHARE
        elif self._trims > 1 or abs(self._run) > self._run_before:
            self._share = min(_GROW * self._share, self._ceiling)
        self._move_to(self._held + min(max(self._share * self._mean_gap, -self._width), self._width))
        self._trims += 1
        return self._held

    def _move_to(self, value: float) -> float:
        value = min(max(value, self._low), self._high)
        if (value - self._held) * self._run < 0:
            self._run, self._run_before, self._trims = 0.0, abs(self._run), 0
        self._run, self._held = self._run + value - self._held, value
        self._area = self._mean_gap = self._waited = 0.0
        return value


class Deadbands:
    """Of the valves that have one."""

    def __init__(self, plant: SampledPlant, widths: Sequence[float]) -> None:
        outputs = range(len(plant.model.output_names))
        delay = max(plant.path_delay(output, valve) for output in outputs for valve in range(len(widths)))
        seconds = response_time(plant) / 2 + delay + max(plant.valve_lags)
        self._patience = max(seconds / plant.sample_time, _LEAST_PATIENCE_SAMPLES)
        self._bands = {
            valve: Deadband(width, plant.limits[valve], self._patience) for valve, width in enumerate(widths) if width
        }
        system = linearise(plant.model, plant.point).part(outputs, range(len(widths)))
        with np.errstate(all="ignore"):
            effects = np.abs(system.c @ system.sampled(4 * seconds).b + system.d) * widths
        self._effects = np.nan_to_num(effects).tolist()  # of a move of one width, on each output
        self._tolerable = [_MOST_ERROR * span for span in plant.model.output_spans]
        self._errors = [0.0] * len(outputs)
        self._served: dict[int, list[int]] = {}
        self._of_moves = False

    def start(self, duties: Structure, valves: Sequence[float]) -> None:
        self._errors = [0.0] * len(self._errors)
        self._of_moves = duties.incremental
        for valve, band in self._bands.items():
            band.start(valves[valve])
            own = [output for output, its_valve in duties.pairs if its_valve == valve]
            # The error of an inner loop or an override is not known here, so its demand alone decides.
            self._served[valve] = own if set(own) <= set(duties.regulated) else []

    def apply(
        self, demands: list[float], sample: Sample, idle: Container[int], limits: Sequence[tuple[float, float]]
    ) -> None:
        errors, weight = self._errors, min(sample.ticks / self._patience, 1.0)
        for output, value in enumerate(sample.measurements):
            if value is not None:
                errors[output] += weight * (value - sample.setpoints[output] - errors[output])
        for valve, band in self._bands.items():
            if valve in idle:
                continue
            band.set_limits(limits[valve])
            take = band.take_move if self._of_moves else band.take
            demands[valve] = take(demands[valve], sample.ticks, self._urgency(valve, sample))

    def _urgency(self, valve: int, sample: Sample) -> float | None:
        if not self._served[valve]:
            return None
        urgency = 0.0
        for output in self._served[valve]:
            noise, value = sample.noise[output], sample.measurements[output]
            effect = self._effects[output][valve]
            if abs(self._errors[output]) > max(noise, min(_LEAST_ERROR * effect, self._tolerable[output])):
                error = 0.0 if value is None else abs(value - sample.setpoints[output]) - 3 * noise
                urgency = max(urgency, 1.0, error / effect if effect else 0.0)
        return urgency
