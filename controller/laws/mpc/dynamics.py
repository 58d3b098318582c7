"""What a predictive law must know of the plant before it can be sized: its responses, and how far to look."""

import math
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from controller.laws.mpc.thresholding import transient_gains
from controller.linear.open_directions import open_directions
from controller.linear.responses import DOUBLINGS, keeps_rising, peak_responses
from controller.linear.system import LinearSystem, linearise
from controller.model.steady import SteadyState, walk_to, within_ranges
from controller.model.stepping import SampledPlant
from controller.support.errors import BadInput

_MOST_STATES_FOR_ZEROS, _MOST_CHOICES = 60, 70
_LARGE_ERROR, _LEAST_RESPONSE = 0.25, 1e-9  # of the range
_MEAN_OF_END = 0.75  # a response's mean over one doubling of its age, against its last value
_OF_BRAKING = 0.4  # a horizon of four such times sees a slow valve stop the output
_MOST_SWING = 10.0


@dataclass(frozen=True)
class Dynamics:
    """Each array has an entry for each of the model's outputs. Times are in seconds."""

    system: LinearSystem  # from the valves, then the disturbances, at the operating point
    linear: bool
    planned: list[int]  # the outputs with a setpoint or a limit
    outputs: list[int]  # those, and the other measurements that operators could limit
    ages: np.ndarray
    responses: np.ndarray  # by age, output and valve: the most that its whole range has done by then
    waits: np.ndarray  # for each valve too: the dead time, without the sensor's
    main_valves: np.ndarray  # the one that does most in the output's response time
    strokes: np.ndarray  # the time that this valve needs for its range
    delays: np.ndarray  # from a move to its reading, by the valves that matter
    response_times: np.ndarray  # beyond that
    gain_swings: np.ndarray  # by what factor an unmeasured disturbance, or a batch's way, can raise the gain
    integrating: np.ndarray
    sizes: np.ndarray  # for each valve and disturbance too: the largest response ever, in shares of the ranges
    foresight: float  # the time constant of what a plan must see beyond: an inverse response, or a slow valve braking
    growth: (
        float  # the fastest rate at which it runs away, anywhere among its setpoints or on its way; 0 if it never does
    )

    def reaches(self, times: np.ndarray) -> np.ndarray:
        """By output and valve: how far its whole range moves the output in that output's time."""
        later = np.searchsorted(self.ages, times).clip(1, len(self.ages) - 1)
        share = ((times - self.ages[later - 1]) / self.ages[later - 1]).clip(0, 1)[:, None]
        before, after = (self.responses[it, np.arange(len(times))] for it in (later - 1, later))
        return before + share * (after - before)


def _slowest_zero(square: LinearSystem) -> float:
    """Where a gain changes sign the zero is endlessly slow, but the plant has settled long before."""
    slowest = max((1 / abs(zero) for zero in square.right_half_plane(square.zeros())), default=0.0)
    return min(slowest, 1 / max(float(np.abs(square.poles()).min(initial=np.inf)), 1e-30))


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
    gains = transient_gains(plant.model)  # a plan does not invert what is open, so it need not see past that zero
    return max(
        0.0 if open_directions(gains, rows, columns) else _slowest_zero(system.part(list(rows), list(columns)))
        for size in range(least, min(len(outputs), len(valves)) + 1)
        for rows, columns in product(combinations(outputs, size), combinations(valves, size))
    )


def _braking_time(responses: np.ndarray, ages: np.ndarray, strokes: np.ndarray) -> float:
    """How long valves that need `strokes` for their ranges take over a large error, while the output runs on."""
    ramped = (np.cumsum(responses * np.diff(ages, prepend=0)[:, None], axis=0) * _MEAN_OF_END / strokes).max(axis=1)
    strongest = responses.max(axis=1)
    running_on = np.interp(0.63 * strongest[-1], strongest, ages)
    return float(min(np.interp(_LARGE_ERROR, ramped, ages), strokes.max(), running_on))


def _gain_swings(plant: SampledPlant, time: float) -> np.ndarray:
    """Of each output's response in that time."""
    model, valves = plant.model, range(len(plant.limits))

    def responses(point: SteadyState) -> np.ndarray:
        system = linearise(model, point).part(range(len(model.output_names)), valves)
        soon = np.abs(system.c @ system.sampled(time).b + system.d)
        return (soon * model.input_spans).sum(axis=1) + 1e-300

    found = [responses(point) for point in (plant.point, *plant.way)]
    aims = {output: plant.point.outputs[output] for output in model.controlled}
    for place, (name, load) in enumerate(model.file.disturbances.items(), len(valves)):
        for end in load.range if name not in plant.measured_disturbances else ():
            values = [*plant.point.values[:place], end, *plant.point.values[place + 1 :]]
            point = walk_to(model, plant.point, values, aims, valves, steps=3)
            if point and within_ranges(point.values, plant.limits):
                found.append(responses(point))
    return np.minimum(np.max(found, axis=0) / found[0], _MOST_SWING)


def _fastest_growth(plant: SampledPlant, linear: bool) -> float:
    """At the operating point, and at the steady states that each setpoint's range leads to."""
    if plant.way:
        return max(_growth_rate(plant, point) for point in plant.way)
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


def measure_dynamics(plant: SampledPlant, planned: list[int], linear: bool) -> Dynamics:
    model, sample_time, valves = plant.model, plant.sample_time, range(len(plant.limits))
    system, spans = linearise(model, plant.point), np.array(model.output_spans)
    load_spans = [high - low for low, high in (it.range for it in model.file.disturbances.values())]
    responses = peak_responses(system, sample_time) * [*model.input_spans, *load_spans] / spans[:, None]
    own, ages = responses[:, :, valves], sample_time * 2.0 ** np.arange(DOUBLINGS)
    for output in planned:
        if not own[:, output].max() > _LEAST_RESPONSE:
            name = model.output_names[output]
            cure = "write controlled = false for it" if output in model.controlled else "remove its limits"
            raise BadInput(f"no valve moves {name} at the operating point; check the model and that point, or {cure}")
    outputs = [it for it in plant.noise if own[:, it].max() > _LEAST_RESPONSE]
    whole_delays = np.array([[plant.path_delay(output, valve) for valve in valves] for output in range(len(spans))])
    strokes = np.maximum(np.divide(model.input_spans, plant.valve_rates), 1e-9)
    foresight = _longest_inverse_time(plant, system, planned, linear)
    delays, response_times, main_valves = np.zeros(len(spans)), np.zeros(len(spans)), np.zeros(len(spans), int)
    for output in outputs:
        strongest = own[:, output].max(axis=1)
        response_times[output] = np.interp(min(0.63 * strongest[-1], 0.5), strongest, ages)
        then = np.array([np.interp(response_times[output], ages, it) for it in own[:, output].T])
        useful, main_valves[output] = then > then.max() / 3, then.argmax()
        # A setpoint needs all its valves, and a limit only the quickest.
        delays[output] = (max if output in model.controlled else min)((whole_delays[output] + plant.valve_lags)[useful])
        if output in planned:
            foresight = max(foresight, _OF_BRAKING * _braking_time(own[:, output, useful], ages, strokes[useful]))
    return Dynamics(
        system=system,
        linear=linear,
        planned=planned,
        outputs=sorted(outputs),
        ages=ages,
        responses=own * spans[:, None],
        waits=whole_delays - np.array(plant.sensor_delays)[:, None],
        main_valves=main_valves,
        strokes=strokes[main_valves],
        delays=delays,
        response_times=response_times,
        gain_swings=np.ones(len(spans)) if linear else _gain_swings(plant, delays.max() + 2 * sample_time),
        integrating=keeps_rising(*responses[-2:].max(axis=2)) & system.integrating,
        sizes=responses[-1],
        foresight=foresight,
        growth=_fastest_growth(plant, linear),
    )


def _growth_rate(plant: SampledPlant, point: SteadyState) -> float:
    system = linearise(plant.model, point)
    return max((pole.real for pole in system.right_half_plane(system.poles())), default=0.0)
