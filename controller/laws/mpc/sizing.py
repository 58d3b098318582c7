"""How quickly each output can reasonably be controlled, from its step responses. Everything else is sized by this."""

import math
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from controller.linear.responses import DOUBLINGS, keeps_rising, peak_responses
from controller.linear.system import LinearSystem, linearise
from controller.model.steady import SteadyState, walk_to, within_ranges
from controller.model.stepping import SampledPlant
from controller.support.errors import BadInput

_MOST_STATES_FOR_ZEROS, _MOST_CHOICES = 60, 70
_NOTICED = 0.02  # of a response
_LARGE_ERROR, _LEAST_RESPONSE = 0.25, 1e-9  # of the range
_MEAN_OF_END = 0.75  # a response's mean over one doubling of its age, against its last value
# The filter's time. It must be slower where a load can raise the plant's gain.
_FILTER_OF_TIME, _FILTER_OF_DELAY, _SWING_POWER, _MOST_SWING = 0.3, 0.35, 1.7, 10.0
# A loop's time, as shares of the plant's times. Chosen on nine plants from the literature, with wrong gains and delays.
_OF_INVERSE, _OF_GROWTH, _OF_BRAKING = 0.35, 0.2, 0.4
_LEAST_SAMPLES, _OF_RESPONSE, _OF_DELAY = 2.0, 0.05, 0.6


@dataclass(frozen=True)
class Sizing:
    """Each array has an entry for each of the model's outputs. Times are in seconds."""

    system: LinearSystem  # from the valves, then the disturbances, at the operating point
    outputs: list[int]  # those that it is sized for, and the other measurements that operators could limit
    times: np.ndarray  # of the closed loop, beyond the dead time
    estimation_times: np.ndarray  # in which the filter should follow it
    reaches: np.ndarray  # for each valve too: how far its whole range moves the output in that time
    integrating: np.ndarray
    sizes: np.ndarray  # for each valve and disturbance too: the largest response ever, in shares of the ranges
    foresight: float  # the time constant of what a plan must see beyond: an inverse response, or a slow valve braking
    growth: float  # the fastest rate at which it runs away, anywhere among its setpoints; 0 if it never does


def _slowest_zero(square: LinearSystem) -> float:
    """Where a gain changes sign the zero is endlessly slow, but the plant has settled long before."""
    slowest = max((1 / abs(zero) for zero in square.right_half_plane(square.zeros())), default=0.0)
    return min(slowest, 1 / max(float(np.abs(square.poles()).min(initial=np.inf)), 1e-30))


def _inverse_time(plant: SampledPlant, system: LinearSystem) -> float:
    """Of the inverse response that cannot be avoided, with as many setpoints as valves."""
    model, valves = plant.model, range(len(plant.limits))
    if len(model.controlled) != len(valves) or len(system.a) > _MOST_STATES_FOR_ZEROS:
        return 0.0
    return _slowest_zero(system.part(model.controlled, valves))


def _longest_inverse_time(plant: SampledPlant, system: LinearSystem, outputs: list[int], linear: bool) -> float:
    """With any of the outputs held by any of the valves, since limits can take away valves and add outputs.

    Where there are too many choices to try, the slowest lag stands in. A nonlinear plan has too few intervals to look
    far without need, so there it takes only the choices that are large enough for the setpoints.
    """
    valves = range(len(plant.limits))
    if math.comb(len(outputs) + len(valves), len(valves)) > _MOST_CHOICES or len(system.a) > _MOST_STATES_FOR_ZEROS:
        rates = -system.poles().real * plant.sample_time
        return plant.sample_time / float(rates[rates > 2.0**-DOUBLINGS].min(initial=np.inf))
    least = 1 if linear else max(min(len(plant.model.controlled), len(valves)), 1)
    return max(
        _slowest_zero(system.part(list(rows), list(columns)))
        for size in range(least, min(len(outputs), len(valves)) + 1)
        for rows, columns in product(combinations(outputs, size), combinations(valves, size))
    )


def _braking_time(responses: np.ndarray, ages: np.ndarray, strokes: np.ndarray) -> float:
    """How long valves that need `strokes` for their ranges take over a large error, while the output runs on."""
    ramped = (np.cumsum(responses * np.diff(ages, prepend=0)[:, None], axis=0) * _MEAN_OF_END / strokes).max(axis=1)
    strongest = responses.max(axis=1)
    running_on = np.interp(0.63 * strongest[-1], strongest, ages)
    return float(min(np.interp(_LARGE_ERROR, ramped, ages), strokes.max(), running_on))


def _gain_swings(plant: SampledPlant, times: np.ndarray) -> np.ndarray:
    """By what factor an unmeasured disturbance, within its range, can raise each output's quick response."""
    model, valves = plant.model, range(len(plant.limits))

    def responses(point: SteadyState) -> np.ndarray:
        system = linearise(model, point).part(range(len(times)), valves)
        soon = np.abs(system.c @ system.sampled(times.max()).b + system.d)
        return (soon * model.input_spans).sum(axis=1) + 1e-300

    found, aims = [responses(plant.point)], {output: plant.point.outputs[output] for output in model.controlled}
    for place, (name, load) in enumerate(model.file.disturbances.items(), len(valves)):
        for end in load.range if name not in plant.measured_disturbances else ():
            values = [*plant.point.values[:place], end, *plant.point.values[place + 1 :]]
            point = walk_to(model, plant.point, values, aims, valves, steps=3)
            if point and within_ranges(point.values, plant.limits):
                found.append(responses(point))
    return np.minimum(np.max(found, axis=0) / found[0], _MOST_SWING)


def _fastest_growth(plant: SampledPlant, linear: bool) -> float:
    """At the operating point, and at the steady states that each setpoint's range leads to."""
    model, fastest = plant.model, _growth_rate(plant, plant.point)
    for output in () if linear else model.controlled:
        for end in model.file.outputs[model.output_names[output]].range:
            point, aims = plant.point, {it: plant.point.outputs[it] for it in model.controlled}
            for aim in np.linspace(aims[output], end, 9)[1:]:
                aims[output] = aim
                found = walk_to(model, point, point.values, aims, range(len(plant.limits)), steps=1)
                if found is None or not all(low <= at <= high for at, (low, high) in zip(found.values, plant.limits)):
                    break
                point, fastest = found, max(fastest, _growth_rate(plant, found))
    return fastest


def size_law(plant: SampledPlant, outputs: list[int], speed: float, linear: bool) -> Sizing:
    model, sample_time, valves = plant.model, plant.sample_time, len(plant.limits)
    system, spans = linearise(model, plant.point), np.array(model.output_spans)
    source_spans = [
        *model.input_spans,
        *(high - low for low, high in (it.range for it in model.file.disturbances.values())),
    ]
    responses = peak_responses(system, sample_time) * source_spans / spans[:, None]
    strokes = np.maximum(np.divide(model.input_spans, plant.valve_rates), 1e-9)
    foresight = _longest_inverse_time(plant, system, outputs, linear)
    ages = sample_time * 2.0 ** np.arange(DOUBLINGS)
    times, delays, reaches = np.zeros(len(spans)), np.zeros(len(spans)), np.zeros((len(spans), valves))
    inverse, growth = _inverse_time(plant, system), _fastest_growth(plant, linear)
    for output in outputs:
        own = responses[:, output, :valves]
        if not own.max() > _LEAST_RESPONSE:
            name = model.output_names[output]
            cure = "write controlled = false for it" if output in model.controlled else "remove its limits"
            raise BadInput(f"no valve moves {name} at the operating point; check the model and that point, or {cure}")
        strongest = own.max(axis=1)
        answered = float(np.interp(min(0.63 * strongest[-1], 0.5), strongest, ages))
        then = np.array([np.interp(answered, ages, it) for it in own.T])
        useful = np.flatnonzero(then > then.max() / 3).tolist()
        # A setpoint needs all its valves, and a limit only the quickest.
        pick = max if output in model.controlled else min
        delays[output] = pick(plant.path_delay(output, valve) + plant.valve_lags[valve] for valve in useful)
        # Many lags in a row act as a dead time.
        silent = float(np.interp(_NOTICED * min(0.63 * strongest[-1], 0.5), strongest, ages))
        foresight = max(foresight, _OF_BRAKING * _braking_time(own[:, useful], ages, strokes[useful]))
        calm = max(_OF_RESPONSE * answered, _OF_DELAY * silent, _OF_INVERSE * inverse)
        own_pace = min(calm, _OF_GROWTH / growth if growth else np.inf)
        usual = max(own_pace, _LEAST_SAMPLES * sample_time, _OF_DELAY * delays[output])
        times[output] = max(usual / speed, sample_time / 2)
        reaches[output] = [np.interp(times[output], ages, it) * spans[output] for it in own.T]
    others = [it for it in plant.noise if it not in outputs and responses[:, it, :valves].max() > _LEAST_RESPONSE]
    for output in others:
        times[output] = times.max()
        soon, ever = (
            np.array([np.interp(age, ages, it) for it in responses[:, output, :valves].T])
            for age in (times[output], ages[-1])
        )
        reaches[output] = np.maximum(soon, _NOTICED * np.minimum(ever, 1.0)) * spans[output]
    growing = keeps_rising(*responses[-2:].max(axis=2))
    swings = np.ones(len(spans)) if linear else _gain_swings(plant, times)
    waits = (delays + sample_time) * swings**_SWING_POWER / min(speed, 1.0)
    estimation_times = _FILTER_OF_TIME * times + _FILTER_OF_DELAY * waits
    integrating = growing & system.integrating
    every, foresight = sorted([*outputs, *others]), max(inverse, foresight)
    return Sizing(system, every, times, estimation_times, reaches, integrating, responses[-1], foresight, growth)


def _growth_rate(plant: SampledPlant, point: SteadyState) -> float:
    system = linearise(plant.model, point)
    return max((pole.real for pole in system.right_half_plane(system.poles())), default=0.0)
