"""Gives each measurement an unknown load of its own, so that any lasting error can be explained and met."""

import copy
import dataclasses

import casadi as ca
import numpy as np

from controller.linear.responses import peak_responses
from controller.linear.system import LinearSystem
from controller.model.steady import SteadyState
from controller.model.stepping import SampledPlant
from controller.settings.laws import Uncertain

_LARGEST = 100.0  # ranges of the measurement in the quickest loop's time
_LARGEST_LOG = 14.0  # a factor of a million

_LASTING, _LONG = 0.5, 1e6  # a share; samples


def _lasting_responses(system: LinearSystem, time: float) -> np.ndarray:
    """Of each output to a step in each state's rate, averaged over about that time."""
    return np.linalg.solve(np.eye(len(system.a)) / time - system.a.T, system.c.T).T


def with_loads(
    plant: SampledPlant, system: LinearSystem, times: np.ndarray, unstable: bool
) -> tuple[SampledPlant, dict[str, Uncertain]]:
    """The plant with the loads as further parameters, and the unknowns to estimate. `times` are the loops'.

    A load is added to the rate of a state, so it is seen coming, as a true load is. That is the state where the valves
    enter, if it feeds the measurement's own state directly. Further back the filter would have to differentiate its
    readings again and again, so the load goes to the own state, unless its effect there would fade or fall behind the
    valves', as it does after a second integrator or in a swing. A measurement with no state of its own gets an offset.
    Where the paths act on a logarithm the load does too, so it multiplies the measurement.
    """
    model, valves = copy.copy(plant.model), len(plant.limits)
    count, quickest = len(system.a), times[times > 0].min()
    to_states = LinearSystem(system.a, system.b[:, :valves], np.eye(count), np.zeros((count, valves)))
    moved = (peak_responses(to_states, plant.sample_time)[-1] * model.input_spans).max(axis=1, initial=0.0) + 1e-12
    to_outputs = LinearSystem(system.a, np.eye(count), system.c, np.zeros((len(system.c), count)))
    peaks, entering = peak_responses(to_outputs, plant.sample_time), system.b[:, :valves] * model.input_spans
    ages = plant.sample_time * 2.0 ** np.arange(len(peaks))
    late, later = (_lasting_responses(system, samples * plant.sample_time) for samples in (_LONG, 10 * _LONG))
    unknowns, symbols, added = {}, [], ca.SX.zeros(count)
    factors = ca.SX.ones(len(model.output_names))
    for output in sorted(plant.noise, key=lambda output: np.count_nonzero(system.c[output])):
        name, shares = model.output_names[output], np.abs(system.c[output]) * moved
        if not shares.any() and name in model.logarithmic:
            symbols.append(ca.SX.sym("load"))
            factors[output] = ca.exp(symbols[-1])
            unknowns[f"{name}.Load"] = Uncertain(range=(-_LARGEST_LOG, _LARGEST_LOG))
            continue
        if not shares.any():
            unknowns[name] = Uncertain()
            continue
        state, most = int(shares.argmax()), _LARGEST * model.output_spans[output] / quickest
        slope, through = system.c[output, state], np.abs(later[output, :, None] * entering).max(axis=1) * (moved > 0)
        if through.any():
            entry = int(through.argmax())
            fades = not unstable and abs(later[output, state]) < _LASTING * peaks[:20, output, state].max()
            falls_behind = abs(later[output, state] * late[output, entry]) < _LASTING * abs(
                late[output, state] * later[output, entry]
            )
            if entry != state and (system.a[state, entry] or fades or falls_behind):
                time = max(times[output], quickest)
                state, slope = entry, np.interp(time, ages, peaks[:, output, entry] / ages)
        moved[state] = 0.0
        symbols.append(ca.SX.sym("load"))
        added[state] = symbols[-1] * model.state_scales[state] / slope
        unknowns[f"{name}.Load"] = Uncertain(range=(-most, most))
    model.add_parameters([name for name in unknowns if name.endswith(".Load")], symbols, added, factors)
    point = SteadyState(plant.point.states, [*plant.point.values, *[0.0] * len(symbols)], plant.point.outputs)
    start = plant.start and dataclasses.replace(plant.start, values=point.values)
    return dataclasses.replace(plant, model=model, point=point, start=start), unknowns
