"""Why a loop oscillates. Each cause needs evidence of its own; none is inferred from the lack of another's."""

from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from controller.model.stepping import SampledPlant
from controller.reporting.oscillation import LEAST_CYCLES, Line
from controller.reporting.paths import Paths
from controller.reporting.stiction import Fit

_SELF_SUSTAINED = 1 / 3  # of |1 + L|: such a loop triples a load, and a sound one at most doubles it
_GONE = 1 / 3  # of the amplitude, so about a tenth of the variance


class Evidence(StrEnum):
    MEASURED_LOAD = "measured_load"
    GOES_ON = "goes_on"
    SLIPS = "slips"
    SELF_SUSTAINED = "self_sustained"
    STOPS = "stops"
    LINEAR = "linear"
    NONE = "none"


CAUSES = {
    Evidence.MEASURED_LOAD: "load",
    Evidence.GOES_ON: "load",
    Evidence.SLIPS: "stiction",
    Evidence.SELF_SUSTAINED: "tuning",
    Evidence.STOPS: "tuning",
    Evidence.LINEAR: "cannot_tell",
    Evidence.NONE: "cannot_tell",
}


class Finding(NamedTuple):
    evidence: Evidence
    signal: str | None = None  # the load or valve that it points to


def _known_line(values: np.ndarray, period: float) -> Line | None:
    return Line(values, period) if np.isfinite(values).all() else None


class Diagnosis:
    """Of one stretch in Auto. `record` has each measurement, valve and measured load under its own name."""

    def __init__(self, plant: SampledPlant, paths: Paths, record: Mapping[str, np.ndarray], period: float) -> None:
        self._plant, self._paths, self._record, self._period = plant, paths, record, period
        self._lines = {name: line for name, values in record.items() if (line := _known_line(values, period))}
        self._cycling = {name for name, line in self._lines.items() if line.stands_out}

    def finding(self, output: int) -> Finding:
        model = self._plant.model
        for load in self._plant.measured_disturbances:
            if load in self._cycling and self._paths.reaches[output, model.value_names.index(load)]:
                return Finding(Evidence.MEASURED_LOAD, load)
        if not self._lines.keys() >= set(model.input_names):
            return Finding(Evidence.NONE)
        amplitudes = np.array([self._lines[name].amplitude for name in model.input_names])
        if not (self._paths.response(1 / self._period)[output] * amplitudes).any():
            return Finding(Evidence.NONE)
        sharing = (it for it, name in enumerate(model.output_names) if it == output or name in self._cycling)
        if max(map(self._return_difference, sharing)) < _SELF_SUSTAINED:
            return Finding(Evidence.SELF_SUSTAINED)
        return Finding(Evidence.NONE)

    def _return_difference(self, output: int) -> float:
        """|Y − G·U| / |Y| about the period, with G the model's response and U the valves' commands.

        In one loop U = −C·Y, so this is |1 + L|, the distance of L = G·C from Nyquist's critical point. Where it is
        small, the commands alone account for the cycle, and need neither a load nor a faulty valve to keep it up.
        """
        model = self._plant.model
        seen = self._lines[model.output_names[output]]
        commands = np.array([self._lines[name].spectrum for name in model.input_names])
        grid = np.linspace(seen.frequencies[0], seen.frequencies[-1], 9)
        responses = np.array([self._paths.response(it)[output] for it in grid]).T
        caused = sum(np.interp(seen.frequencies, grid, path) * moves for path, moves in zip(responses, commands))
        return float(np.linalg.norm(seen.spectrum - caused)) / seen.amplitude


def with_fit(finding: Finding, fit: Fit | None, valves: Sequence[str]) -> Finding:
    """The finding, given the best fit of a sticking valve. A fit that is only a little better decides nothing."""
    if fit is None or finding.evidence is Evidence.MEASURED_LOAD:
        return finding
    if fit.sticks:
        return Finding(Evidence.SLIPS, valves[fit.valve])
    return Finding(Evidence.LINEAR) if finding.evidence is Evidence.NONE and fit.error_ratio >= 1 else finding


def with_valves_still(finding: Finding, readings: np.ndarray, period: float, amplitude: float) -> Finding:
    """The finding, given readings from a time when no valve moved. Neither tuning nor stiction can cycle then."""
    if len(readings) < LEAST_CYCLES * period or finding.evidence is Evidence.MEASURED_LOAD:
        return finding
    line = Line(readings, period)
    if line.amplitude >= _GONE * amplitude:
        return Finding(Evidence.GOES_ON) if line.stands_out else finding
    return Finding(Evidence.STOPS) if finding.evidence is Evidence.LINEAR else finding
