"""The responses that results show as plots."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np

from controller.api.delayed import linearise_with_taps
from controller.laws.base import LawFailed
from controller.laws.registry import for_small_signals
from controller.laws.situations import with_room
from controller.model.frozen_time import frozen
from controller.model.process import Model
from controller.model.steady import SteadyState
from controller.model.stepping import SampledPlant
from controller.support.report import COLOURS, Plot
from controller.support.wording import with_unit
from controller.tuning.margins import ClosedLoop
from controller.tuning.search import Tuned, as_settings

_POINTS = 400
_STEP = 1e-3  # of a measurement's range: the plant stays linear
_MOST_SAMPLES, _MOST_LOOPS = 4000, 6  # a cell should show within seconds
_SETTLED = 0.02  # of the step


def step_responses(model: Model, point: SteadyState) -> tuple[np.ndarray, np.ndarray]:
    """Seconds, and the linearised model's responses by time, output and input, with their dead times."""
    system, taps = linearise_with_taps(model, point)
    poles = system.poles()
    rates = np.abs(poles.real)[np.abs(poles.real) > 1e-9 * np.abs(poles).max(initial=0.0)]
    # Five of the slowest lag, but a runaway is followed only until it has grown twentyfold.
    lasting = [5 / rates.min() if len(rates) else 0.0, *(3 / it.real for it in system.right_half_plane(poles))]
    wait = max(tap.dead_time for tap in taps)
    times = np.linspace(0, wait + (min(lasting) or wait or model.time_unit_s), _POINTS)
    held, states, undelayed = system.sampled(times[1]), np.zeros(system.b.shape), []
    for _ in times:
        undelayed.append(held.c @ states + held.d)
        states = held.a @ states + held.b
    responses = np.zeros((_POINTS, len(model.output_names), len(taps) - len(model.taps)))
    for tap, curves in zip(taps, np.array(undelayed).T):
        for output, curve in enumerate(curves):
            responses[:, output, tap.source] += np.interp(times - tap.dead_time, times, curve, left=0.0)
    return times, responses


def step_plot(model: Model, point: SteadyState) -> Plot:
    times, responses = step_responses(model, point)
    labels = [with_unit(name, output.unit) for name, output in model.file.outputs.items()]
    plot = Plot(labels, with_unit("Time", model.file.time_unit))
    for source, (name, colour) in enumerate(zip(model.input_names, cycle(COLOURS))):
        for panel in range(len(labels)):
            curve = responses[:, panel, source] * model.input_spans[source] / 100
            plot.line(panel, name, times / model.time_unit_s, curve, colour)
    return plot


def setpoint_response(tuned: Tuned, plant: SampledPlant, output: int) -> np.ndarray:
    """The reading at each sample, as a share of a small step of its setpoint. Empty if the law does not hold one."""
    closed = ClosedLoop(for_small_signals(as_settings(tuned.table)), with_room(frozen(plant)), plant.point)
    law, truth, sample, seen = closed.law, closed.truth, closed.sample, list[float]()
    if output not in law.structure.regulated:
        return np.zeros(0)
    for _ in range(closed.warm_up):
        law.track(sample)
    size, rest, unsettled = _STEP * plant.model.output_spans[output], plant.point.outputs[output], 0
    sample.setpoints = [it + size * (index == output) for index, it in enumerate(sample.setpoints)]
    while len(seen) < min(2 * unsettled + 20, _MOST_SAMPLES):
        sample.measurements = list(truth.readings)
        seen.append((truth.readings[output] - rest) / size)
        unsettled = len(seen) if abs(seen[-1] - 1) > _SETTLED else unsettled
        try:
            sample.applied = law.step(sample).demands
        except (LawFailed, ArithmeticError):
            break
        truth.advance([*sample.applied, *closed.others])
    return np.array(seen)


def setpoint_plot(laws: Mapping[str, Tuned], plant: SampledPlant) -> Plot:
    model, outputs = plant.model, plant.model.controlled[:_MOST_LOOPS]
    plot = Plot([model.output_names[output] for output in outputs], with_unit("Time", model.file.time_unit))
    for (kind, tuned), colour in zip(laws.items(), cycle(COLOURS)):
        for panel, output in enumerate(outputs):
            seen = setpoint_response(tuned, plant, output)
            plot.line(panel, kind, np.arange(len(seen)) * plant.sample_time / model.time_unit_s, seen, colour)
    return plot
