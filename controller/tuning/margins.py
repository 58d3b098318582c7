"""Margins of a law on its model, measured by running the law's own code with every delay and the sample time."""

import math
from typing import NamedTuple

import numpy as np

from controller.laws.base import LawFailed
from controller.laws.registry import build_law, for_small_signals, law_type
from controller.laws.situations import with_room
from controller.model.sample import Sample
from controller.model.steady import SteadyState
from controller.model.stepping import DelayedModel, SampledPlant
from controller.settings.laws import LawSettings
from controller.tuning.wear import ValveNoise, ringing_of, valve_noise

_PULSE = 1e-6  # of a measurement's range: small enough for the plant to be linear
_STEP = 1e-5  # of a setpoint: it must stand out from what the pulse has left
# A law with a solver in it rests only to within the solver's tolerance, so it gets larger signals.
_SOLVER_SIGNAL, _SOLVER_TOLERANCE = 2e-3, 3e-7
MAX_SAMPLES = 60_000


class Margins(NamedTuple):
    """Of one loop, opened at its measurement while the others stay closed."""

    peak_sensitivity: float
    gain_margin: float  # the factor by which the gain may grow
    gain_reduction_margin: float  # and to which it may shrink; 0 if to nothing
    delay_margin: float  # seconds


class Behaviour(NamedTuple):
    margins: dict[int, Margins]  # by output
    noise: dict[int, ValveNoise]  # by valve
    ringing: float


class ClosedLoop:
    """A law on its model, at rest at `point`. The law is designed at the plant's own point, wherever it runs."""

    def __init__(self, settings: LawSettings, plant: SampledPlant, point: SteadyState) -> None:
        self.law, self.truth = build_law(settings, plant), DelayedModel(plant)
        self.truth.reset(point)
        valves, loads = len(plant.limits), len(plant.model.disturbance_names)
        self.sample = Sample(point.outputs, point.outputs, point.values[:valves], point.values[valves : valves + loads])
        self.others = point.values[valves:]  # the model's values after the valves
        self.plant, self.warm_up = plant, min(self.law.structure.warm_up, MAX_SAMPLES)
        self.pulse, self.step, self.tolerance = (
            (_SOLVER_SIGNAL, _SOLVER_SIGNAL, _SOLVER_TOLERANCE) if law_type(settings).solves else (_PULSE, _STEP, 0.0)
        )
        longest = max(plant.path_delay(y, u) for y in plant.noise for u in range(valves)) / plant.sample_time
        self.shortest_run = max(256, 8 * round(longest))


def loop_margins(settings: LawSettings, plant: SampledPlant) -> dict[int, Margins] | None:
    """For each output that the law uses; None if it does not come back to rest."""
    behaviour = examine(settings, plant)
    return behaviour.margins if behaviour else None


def examine(settings: LawSettings, plant: SampledPlant) -> Behaviour | None:
    """None if the law does not come back to rest."""
    settings, roomy = for_small_signals(settings), with_room(plant)
    margins, answers, ringing = {}, {}, 0.0
    for output in sorted(build_law(settings, roomy).structure.needs):
        try:
            closed = ClosedLoop(settings, roomy, plant.point)
            if (response := _pulse_response(closed, output)) is None:
                return None
            if output in closed.law.structure.regulated:
                ringing = max(ringing, ringing_of(_setpoint_response(closed, output) / plant.model.input_spans))
        except (LawFailed, ArithmeticError):
            return None
        seen, answers[output] = response
        margins[output] = _from_sensitivity(seen, plant.sample_time, rounded=closed.tolerance > 0)
    return Behaviour(margins, valve_noise(answers, plant), ringing)


def _pulse_response(closed: ClosedLoop, output: int) -> tuple[np.ndarray, np.ndarray] | None:
    """After one false reading: what the sensor shows, whose spectrum is the sensitivity, and the valves' moves."""
    law, truth, sample, length = closed.law, closed.truth, closed.sample, closed.shortest_run
    for _ in range(closed.warm_up):
        law.track(sample)
    size, rest = closed.pulse * closed.plant.model.output_spans[output], closed.plant.point.outputs[output]
    seen, valves = list[float](), [sample.applied]
    while True:
        while len(seen) < length:
            sample.measurements = readings = list(truth.readings)
            readings[output] += size * (not seen)
            seen.append((readings[output] - rest) / size)
            if not abs(seen[-1]) < 100:
                return None
            sample.applied = law.step(sample).demands
            truth.advance([*sample.applied, *closed.others])
            valves.append(sample.applied)
        earlier, later = (float(np.abs(part).sum()) for part in np.array_split(np.array(seen), 4)[2:])
        died_away = (later < 2e-3 * min(float(np.abs(seen[1:]).sum()), 1.0) and later < earlier) or later < 1e-5
        only_rounding = 0.8 * earlier < later < closed.tolerance / closed.pulse * len(seen) / 4
        if died_away or only_rounding or (length >= MAX_SAMPLES and later < 0.8 * earlier):
            return np.array(seen), np.diff(valves, axis=0) / size
        if length >= MAX_SAMPLES:
            return None
        length = min(2 * length, MAX_SAMPLES)


def _setpoint_response(closed: ClosedLoop, output: int) -> np.ndarray:
    """The valves' moves. A model-based law has modes that a setpoint stirs and a false reading hardly does."""
    sample, valves = closed.sample, [closed.sample.applied]
    sample.setpoints = setpoints = list(sample.setpoints)
    setpoints[output] += closed.step * closed.plant.model.output_spans[output]
    for _ in range(closed.shortest_run):
        sample.measurements = list(closed.truth.readings)
        sample.applied = closed.law.step(sample).demands
        closed.truth.advance([*sample.applied, *closed.others])
        valves.append(sample.applied)
    return np.diff(valves, axis=0)


def _from_sensitivity(response: np.ndarray, sample_time: float, rounded: bool = False) -> Margins:
    sensitivity = np.fft.rfft(response, 8 * len(response))[1:]
    frequencies = np.arange(1, len(sensitivity) + 1) * np.pi / (len(sensitivity) * sample_time)
    loop = 1 / sensitivity - 1

    def crossings(level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = np.flatnonzero(level[:-1] * level[1:] < 0)
        share = level[at] / (level[at] - level[at + 1])
        return loop[at] + share * (loop[at + 1] - loop[at]), frequencies[at] + share * frequencies[0]

    # A sensitivity under this is nothing but error. What is left at the end shows a solver's share of it.
    least = max(0.02, 4 * float(np.abs(response[-len(response) // 4 :]).sum())) if rounded else 0.02
    on_axis = np.append(crossings(loop.imag)[0], loop[-1]).real
    # At zero frequency the loop crosses the axis too, unless it integrates.
    on_axis = np.append(on_axis, [1 / response.sum() - 1] if abs(response.sum()) > least else [])
    factors = -1 / on_axis[(on_axis < -1e-4) & (on_axis > -1 / least)]
    at_unity, crossovers = crossings(np.abs(loop) - 1)
    return Margins(
        peak_sensitivity=float(np.abs(sensitivity).max()),
        gain_margin=float(factors[factors > 1].min(initial=math.inf)),
        gain_reduction_margin=float(factors[factors < 1].max(initial=0.0)),
        delay_margin=float((np.angle(-at_unity) % (2 * np.pi) / crossovers).min(initial=math.inf)),
    )
