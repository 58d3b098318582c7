"""Each loop's performance in Auto, gathered over the stretches in which it was left to itself."""

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from controller.model.stepping import SampledPlant
from controller.reporting.batches import Batch
from controller.reporting.causes import CAUSES, Diagnosis, Evidence, Finding, with_fit, with_valves_still
from controller.reporting.minimum_variance import MinimumVariance
from controller.reporting.oscillation import Line, median_period, oscillations, same_period
from controller.reporting.paths import Paths
from controller.reporting.stiction import Fit, fit_stiction
from controller.reporting.stretches import Window, Windows, stretches
from controller.reporting.tallies import MODE, setpoint_series, working_setpoint
from controller.unit.messages import Mode

_SETTLING = 3  # horizons, after which a lag has 5 % of a step to go
_LEAST_SAMPLES = 200  # in a stretch that is searched for an oscillation
_LEAST_SHARE = 0.05  # of the searched time; chance finds a cycle in less
_MOST_PERIODS = 3.0  # between two samples of one stretch
_STILL = 0.002  # of a valve's range, from one sample to the next and as a standard deviation: a readback's noise
_CLOCK_PERIOD, _JOINED = ".period", ".joined"  # no signal's name begins with a dot


class _Longest:
    """The longest whole record that it is offered, with the measurement in the first row and then the valves."""

    def __init__(self) -> None:
        self.rows = np.empty((1, 0))

    def offer(self, rows: list[np.ndarray]) -> None:
        if len(rows[0]) > self.rows.shape[1] and np.isfinite(rows).all():
            self.rows = np.array(rows)


@dataclass
class _Cycle:
    """All stretches that oscillated with about one period. The sums are over samples."""

    samples: int = 0
    seconds: float = 0.0
    periods: float = 0.0
    squares: float = 0.0
    findings: Counter[Finding] = field(default_factory=Counter)
    longest: _Longest = field(default_factory=_Longest)

    @property
    def period(self) -> float:
        return self.periods / self.samples

    @property
    def amplitude(self) -> float:
        return math.sqrt(self.squares / self.samples)

    def finding(self) -> Finding:
        """The one that held for most of the time, if any did."""
        finding, samples = self.findings.most_common(1)[0]
        return finding if samples > self.samples / 2 else Finding(Evidence.NONE)


class _Loop:
    def __init__(self, plant: SampledPlant, paths: Paths, output: int, horizon: int) -> None:
        model = plant.model
        self._plant, self._paths, self._output, self._settling = plant, paths, output, _SETTLING * horizon
        self.name, self._variance = model.output_names[output], MinimumVariance(paths.delay(output))
        self._signals = [*(model.output_names[it] for it in plant.noise), *model.input_names]
        self._signals += plant.measured_disturbances
        self._valve_noise = {
            name: _STILL * (it.range[1] - it.range[0])
            for (name, it), reaches in zip(model.file.inputs.items(), paths.reaches[output])
            if reaches
        }
        self._cycles: list[_Cycle] = []
        self._searched = 0
        self._fitted, self._steady = [self.name, *model.input_names], _Longest()
        self._unforced = np.empty(0)  # the longest run of readings with control off and the valves still

    def add(self, window: Window) -> None:
        readings, setpoints, joined = window[self.name], window[f"{self.name}.Setpoint"], window[_JOINED][:-1]
        errors = readings - setpoints
        in_auto, held = (window[MODE] == Mode.Auto) & np.isfinite(errors), joined & (np.diff(setpoints) == 0)
        for part in stretches(in_auto, held, self._settling, _LEAST_SAMPLES):
            clock_period = float(np.median(window[_CLOCK_PERIOD][part]))
            self._variance.add(errors[part], clock_period)
            self._searched += part.stop - part.start
            self._steady.offer([window[name][part] for name in self._fitted])
            for piece, period in oscillations(errors[part], part.start):
                self._add_cycle({name: window[name][piece] for name in self._signals}, period, clock_period)
        still = joined.copy()
        for valve, noise in self._valve_noise.items():
            still &= np.abs(np.diff(window[valve])) <= noise
        for part in stretches((window[MODE] < Mode.Auto) & np.isfinite(readings), still, self._settling, 0):
            is_longest = part.stop - part.start > len(self._unforced)
            if is_longest and all(window[valve][part].std() <= noise for valve, noise in self._valve_noise.items()):
                self._unforced = readings[part].copy()

    def _add_cycle(self, record: Window, period: float, clock_period: float) -> None:
        readings = record[self.name]
        amplitude, samples = Line(readings, period).amplitude, len(readings)
        if amplitude < self._plant.usual_noise(self._output):
            return
        cycle = next((it for it in self._cycles if same_period(it.period, period)), None)
        if cycle is None:
            self._cycles.append(cycle := _Cycle())
        cycle.longest.offer([record[name] for name in self._fitted])
        cycle.samples += samples
        cycle.seconds += samples * clock_period
        cycle.periods += samples * period
        cycle.squares += samples * amplitude**2
        cycle.findings[Diagnosis(self._plant, self._paths, record, period).finding(self._output)] += samples

    def _largest_cycle(self) -> _Cycle | None:
        lasting = [it for it in self._cycles if it.samples >= _LEAST_SHARE * self._searched]
        return max(lasting, key=lambda it: it.squares, default=None)

    def _fit(self, cycle: _Cycle | None) -> Fit | None:
        """Also without a regular cycle, as a sticking valve often leaves none."""
        readings, *commands = (cycle.longest if cycle else self._steady).rows
        if not commands or (not cycle and readings.std() <= self._plant.usual_noise(self._output)):
            return None
        period = cycle.period if cycle else median_period(readings)
        return fit_stiction(readings, np.array(commands), self._paths, self._output, period)

    def _faults(self) -> dict[str, Any]:
        cycle, model = self._largest_cycle(), self._plant.model
        fit = self._fit(cycle)
        finding = with_fit(cycle.finding() if cycle else Finding(Evidence.NONE), fit, model.input_names)
        if cycle:
            finding = with_valves_still(finding, self._unforced, cycle.period, cycle.amplitude)
        stiction = None
        if fit and finding.evidence is Evidence.SLIPS:
            stiction = {"valve": finding.signal, "error_ratio": fit.error_ratio}
        return {"oscillation": self._oscillation(cycle, finding) if cycle else None, "stiction": stiction}

    def _oscillation(self, cycle: _Cycle, finding: Finding) -> dict[str, Any]:
        return {
            "period": cycle.period * cycle.seconds / cycle.samples,
            "amplitude": cycle.amplitude,
            "seconds": cycle.seconds,
            "share": cycle.samples / self._searched,
            "cause": CAUSES[finding.evidence],
            "evidence": finding.evidence.value,
            "signal": finding.signal,
        }

    def figures(self) -> dict[str, Any]:
        return {
            "range": self._plant.model.output_spans[self._output],
            "noise": self._plant.usual_noise(self._output),
            "delay": self._paths.delay(self._output) * self._plant.sample_time,
            "minimum_variance": self._variance.figures(),
            "searched": bool(self._searched),
            **self._faults(),
        }


class Assessment:
    def __init__(self, plant: SampledPlant, horizon: int) -> None:
        model, paths = plant.model, Paths(plant, horizon)
        self._loops = [_Loop(plant, paths, output, horizon) for output in model.controlled]
        self._measurements = [model.output_names[output] for output in plant.noise]
        self._sources = {
            MODE: MODE,
            **{name: f"{name}.PV" for name in (*self._measurements, *plant.measured_disturbances)},
            **{name: f"{name}.Output" for name in model.input_names},
        }
        self.series = [*self._sources.values(), *(name for it in self._loops for name in setpoint_series(it.name))]
        self._windows = Windows()

    def add(self, batch: Batch, out: dict[str, np.ndarray]) -> None:
        series = {name: batch[source] for name, source in self._sources.items()}
        series |= {f"{it.name}.Setpoint": working_setpoint(batch, it.name) for it in self._loops}
        series |= {name: np.where(out[name], np.nan, series[name]) for name in self._measurements}
        series |= {_CLOCK_PERIOD: batch.period, _JOINED: batch.joined & (batch.seconds <= _MOST_PERIODS * batch.period)}
        self._assess(self._windows.add(series))

    def _assess(self, window: Window | None) -> None:
        if window:
            for loop in self._loops:
                loop.add(window)

    def figures(self) -> dict[str, Any]:
        self._assess(self._windows.rest())
        return {it.name: it.figures() for it in self._loops}
