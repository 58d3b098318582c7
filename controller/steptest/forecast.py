"""What the model in hand, however rough, expects of a step test: how long a step takes, and how far it leads."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from controller.linear.responses import HUGE, doubling
from controller.linear.system import linearise
from controller.support.errors import BadInput
from controller.unit.design import Design

Ranges = Mapping[str, tuple[float, float]]
_SETTLED = 0.02  # of the response's peak
_FEEBLE = 0.02  # of the valve's largest effect, in shares of the measurements' ranges
_CLEAR_RAMP = 20  # standard deviations of the noise
_POINTS, _DOUBLINGS = 32, 18  # the responses are followed for eight million samples
_GIVE_HOLD = 'give --hold, about the time that the plant needs to settle, such as --hold "5 min"'


class Response(NamedTuple):
    """Of a measurement to a unit step of a valve."""

    valve: str
    measurement: str
    delay: float
    times: np.ndarray  # from the end of the delay
    values: np.ndarray

    @property
    def slopes(self) -> np.ndarray:
        return np.diff(self.values) / np.diff(self.times)

    @property
    def runs_away(self) -> bool:
        return not np.abs(self.values).max() < math.sqrt(HUGE)

    @property
    def settling_time(self) -> float:
        """Infinite if it never settles."""
        return math.inf if self.runs_away else _settling_time(self.times, self.values)

    @property
    def time_to_ramp(self) -> float:
        """Until its slope is steady; infinite if it runs away or keeps swinging."""
        return math.inf if self.runs_away else _settling_time(self.times[:-1], self.slopes)


def _settling_time(times: np.ndarray, values: np.ndarray) -> float:
    astray = np.flatnonzero(np.abs(values - values[-1]) > _SETTLED * np.abs(values).max())
    settled = astray.max(initial=-1) + 1
    return float(times[settled]) if settled < len(times) - 2 * _POINTS else math.inf


def responses(design: Design, steps: Ranges) -> list[Response]:
    """Linearised at the operating point, for every path from a stepped valve to a measurement."""
    plant, model = design.plant, design.model
    valves = [model.input_names.index(name) for name in steps]
    system = linearise(model, plant.point).part(range(len(model.output_names)), valves)
    if not all(np.isfinite(it).all() for it in (system.a, system.b, system.c, system.d)):
        return []
    states, times, values = np.zeros_like(system.b), [0.0], [system.d]
    for count, held in enumerate(doubling(system, plant.sample_time, _DOUBLINGS)):
        for _ in range(_POINTS):
            states = (held.a @ states + held.b).clip(-HUGE, HUGE)
            times.append(times[-1] + plant.sample_time * 2**count)
            values.append(system.c @ states + system.d)
    table, found = np.array(values), []
    for column, (valve, name) in enumerate(zip(valves, steps)):
        for output, measurement in enumerate(model.output_names):
            path = table[:, output, column]
            is_felt = not np.abs(path).max() * model.input_spans[valve] <= 1e-7 * model.output_spans[output]
            if is_felt and measurement in design.settings.measurements:
                found.append(Response(name, measurement, plant.path_delay(output, valve), np.array(times), path))
    return found


def hold_from_model(design: Design, steps: Ranges, bands: Ranges) -> tuple[float, str]:
    """In seconds, and what sets it."""
    model, plant, paths = design.model, design.plant, responses(design, steps)
    spans, needs = dict(zip(model.output_names, model.output_spans)), []
    for valve, (low, high) in steps.items():
        own, index = [it for it in paths if it.valve == valve], model.input_names.index(valve)
        if not own:
            raise BadInput(f"--hold: the model has no path from {valve} to a measurement; {_GIVE_HOLD}")
        stroke = 4 * plant.valve_lags[index] + (high - low) / plant.valve_rates[index]
        settling = [path for path in own if path.settling_time < math.inf]
        effects = {path.measurement: np.abs(path.values).max() / spans[path.measurement] for path in settling}
        for path in own:
            late, name = stroke + path.delay, path.measurement
            if name in effects:
                if effects[name] >= _FEEBLE * max(effects.values()):
                    needs.append((late + path.settling_time, f"{name} settles after a step of {valve}"))
            elif path.time_to_ramp < math.inf:
                watching = max(path.time_to_ramp, _time_to_see_a_ramp(design, paths, name, steps, bands))
                needs.append((late + path.time_to_ramp + watching, f"{name} shows its ramp after a step of {valve}"))
            else:
                raise BadInput(
                    f"--hold: in the model, {name} never settles after a step of {valve}, so it may not be safe in "
                    "Manual; if it is, give --hold, short enough for it to stay in its band"
                )
    return max(needs)


def _time_to_see_a_ramp(design: Design, paths: list[Response], name: str, steps: Ranges, bands: Ranges) -> float:
    """Until its steepest ramp stands clear of the noise, or has crossed a quarter of the band if that is sooner."""
    ramps = [it for it in paths if it.measurement == name and it.time_to_ramp < math.inf]
    steepest = max(abs(it.slopes[-1]) * (steps[it.valve][1] - steps[it.valve][0]) / 2 for it in ramps)
    low, high = bands.get(name, (-math.inf, math.inf))
    noise = design.plant.usual_noise(design.model.output_names.index(name))
    return float(min(_CLEAR_RAMP * noise, (high - low) / 4) / steepest)


def excursions(
    paths: list[Response], offsets: Mapping[str, np.ndarray], slot_s: float
) -> dict[str, tuple[float, float]]:
    """The lowest and highest change of each measurement, given each valve's offset from its start in each slot.

    They are infinite for a measurement that runs away.
    """
    finer, changes, runaways = 4, dict[str, np.ndarray](), {}
    for path in paths:
        if path.settling_time == path.time_to_ramp == math.inf:
            runaways[path.measurement] = -math.inf, math.inf
            continue
        moves = np.diff(np.repeat(offsets[path.valve], finer), prepend=0.0)
        step = np.interp(np.arange(1, len(moves) + 1) * slot_s / finer - path.delay, path.times, path.values, left=0)
        product = np.fft.rfft(moves, 2 * len(moves)) * np.fft.rfft(step, 2 * len(moves))
        changes[path.measurement] = changes.get(path.measurement, 0) + np.fft.irfft(product)[: len(moves)]
    return {name: (float(it.min()), float(it.max())) for name, it in changes.items()} | runaways
