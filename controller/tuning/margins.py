"""Margins of a law on its model, and what it does to the valves."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from controller.laws.base import Law, LawFailed
from controller.laws.registry import build_law, for_small_signals
from controller.laws.situations import with_room
from controller.linear.margins import LinearResponse, Margins, margins_of
from controller.model.frozen_time import frozen
from controller.model.sample import Sample
from controller.model.steady import SteadyState
from controller.model.stepping import DelayedModel, SampledPlant
from controller.settings.laws import LawSettings
from controller.tuning.wear import ValveNoise, ringing_of, valve_noise

_PULSE = 1e-6  # of a measurement's range: small enough for the plant to be linear
_STEP = 1e-5  # of a setpoint: it must stand out from what the pulse has left
MAX_SAMPLES = 60_000


class Behaviour(NamedTuple):
    margins: dict[int, Margins]  # by output
    noise: dict[int, ValveNoise]  # by valve
    ringing: float
    sized: Mapping[str, Any]
    warnings: Sequence[str]


class ClosedLoop:
    """A law on its model, at rest at `point`. The law is designed at the plant's own point, wherever it runs."""

    def __init__(self, settings: LawSettings, plant: SampledPlant, point: SteadyState) -> None:
        self.law, self.truth = build_law(settings, plant), DelayedModel(plant)
        self.truth.reset(point)
        self.sample, valves = _at_rest(plant, point), len(plant.limits)
        self.others = point.values[valves:]  # the model's values after the valves
        self.plant, self.warm_up = plant, min(self.law.structure.warm_up, MAX_SAMPLES)
        longest = max(plant.path_delay(y, u) for y in plant.noise for u in range(valves)) / plant.sample_time
        self.shortest_run = max(256, 8 * round(longest))


def failure_at_rest(law: Law, plant: SampledPlant) -> str:
    """Why a law cannot take even one step, or nothing."""
    try:
        law.step(_at_rest(plant, plant.point))
    except LawFailed as error:
        return str(error)
    return ""


def _at_rest(plant: SampledPlant, point: SteadyState) -> Sample:
    valves, loads = len(plant.limits), len(plant.model.disturbance_names)
    return Sample(point.outputs, point.outputs, point.values[:valves], point.values[valves : valves + loads])


def loop_margins(settings: LawSettings, plant: SampledPlant) -> dict[int, Margins] | None:
    """For each output that the law uses; None if it does not come back to rest."""
    behaviour = examine(settings, plant)
    return behaviour.margins if behaviour else None


def examine(settings: LawSettings, plant: SampledPlant) -> Behaviour | None:
    """None if the law does not come back to rest."""
    structure = build_law(settings, plant).structure
    response = structure.response or _simulated(for_small_signals(settings), frozen(plant), structure.needs)
    if response is None or not response.stable:
        return None
    ringing = max(map(ringing_of, response.setpoint_moves), default=0.0)
    return Behaviour(
        response.margins,
        valve_noise(response, plant),
        ringing,
        structure.sized,
        structure.warnings if structure.sized else (),
    )


def _simulated(settings: LawSettings, plant: SampledPlant, needs: Iterable[int]) -> LinearResponse | None:
    """For a law that cannot tell: its own code is run, with every delay and the sample time."""
    response, roomy = LinearResponse({}, {}, {}, []), with_room(plant)
    for output in sorted(needs):
        try:
            closed = ClosedLoop(settings, roomy, plant.point)
            if (pulsed := _pulse_response(closed, output)) is None:
                return None
            if output in closed.law.structure.regulated:
                response.setpoint_moves.append(_setpoint_response(closed, output) / plant.model.input_spans)
        except (LawFailed, ArithmeticError):
            return None
        sensitivity, moves = np.fft.rfft(pulsed[0], 8 * len(pulsed[0])), plant.usual_noise(output) * pulsed[1]
        response.margins[output] = margins_of(sensitivity, np.linspace(0, np.pi / plant.sample_time, len(sensitivity)))
        response.scatters[output] = np.square(moves.cumsum(axis=0)).sum(axis=0)
        response.moves[output] = np.square(moves).sum(axis=0)
    return response


def _pulse_response(closed: ClosedLoop, output: int) -> tuple[np.ndarray, np.ndarray] | None:
    """After one false reading: what the sensor shows, whose spectrum is the sensitivity, and the valves' moves."""
    law, truth, sample, length = closed.law, closed.truth, closed.sample, closed.shortest_run
    for _ in range(closed.warm_up):
        law.track(sample)
    law.step(sample)  # a law that starts from its first reading must not take the false one for it
    size, rest = _PULSE * closed.plant.model.output_spans[output], closed.plant.point.outputs[output]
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
        if died_away or (length >= MAX_SAMPLES and later < 0.8 * earlier):
            return np.array(seen), np.diff(valves, axis=0) / size
        if length >= MAX_SAMPLES:
            return None
        length = min(2 * length, MAX_SAMPLES)


def _setpoint_response(closed: ClosedLoop, output: int) -> np.ndarray:
    """The valves' moves. A model-based law has modes that a setpoint stirs and a false reading hardly does."""
    sample, valves = closed.sample, [closed.sample.applied]
    sample.setpoints = setpoints = list(sample.setpoints)
    setpoints[output] += _STEP * closed.plant.model.output_spans[output]
    for _ in range(closed.shortest_run):
        sample.measurements = list(closed.truth.readings)
        sample.applied = closed.law.step(sample).demands
        closed.truth.advance([*sample.applied, *closed.others])
        valves.append(sample.applied)
    return np.diff(valves, axis=0)
