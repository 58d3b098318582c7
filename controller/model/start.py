"""Where a plant begins if not at rest, and the way that a batch goes from there."""

from collections.abc import Mapping, Sequence

import numpy as np

from controller.model.batch import is_batch, running_states
from controller.model.process import Model
from controller.model.steady import SteadyState, walk_to, within_ranges
from controller.support.errors import BadInput, require_known

Line = Sequence[tuple[float, float]]  # times and setpoints
_STEPS = 40


def starting_point(model: Model, point: SteadyState, given: Mapping[str, float]) -> SteadyState | None:
    """None for a plant that begins at rest. States that are not given are those of `point`; of a batch, nominal."""
    if not (given or is_batch(model)):
        return None
    states = list(model.nominal_states if is_batch(model) else point.states)
    for name, value in given.items():
        require_known(name, model.file.states, "state of the model", "start")
        states[model.state_names.index(name)] = value
    rates, outputs = model.rates_and_outputs(states, point.values)
    if not np.isfinite([*rates, *outputs]).all():
        raise BadInput("start: the model's equations have no value at these states; move them")
    return SteadyState(states, point.values, outputs.tolist())


def batch_notice(model: Model) -> str:
    """Empty for a continuous plant."""
    names = " and ".join(model.state_names[state] for state in running_states(model))
    notice = f"no valve or load can hold {names}, so this is a batch; it begins at the nominal states"
    return notice if is_batch(model) else ""


def way_of(
    model: Model, start: SteadyState, lines: Mapping[int, Line], limits: Sequence[tuple[float, float]]
) -> list[SteadyState]:
    """The frozen-time steady states of a batch whose outputs keep to these lines, as far as the valves allow."""
    running, valves, point, way = running_states(model), range(len(limits)), start, []
    times, step = np.linspace(0, max(line[-1][0] for line in lines.values()), _STEPS, retstep=True)
    for time in times:
        aims = {output: start.outputs[output] for output in model.controlled}
        aims |= {output: float(np.interp(time, *np.transpose(line))) for output, line in lines.items()}
        found = walk_to(model, point, point.values, aims, valves, steps=2)
        if found is None:
            break
        way += [found] * within_ranges(found.values, limits)
        # An implicit Euler step, which cannot take a reactant below empty.
        at, states = model.jacobians(found.states, found.values), np.array(found.states)
        states[running] += step * at.rates[running] / (1 - step * at.a.diagonal()[running].clip(max=0))
        point = SteadyState(states.tolist(), found.values, found.outputs)
    return way


def hardest(model: Model, way: Sequence[SteadyState]) -> SteadyState:
    """The point nearest to running away, as a reactor is when it is both hot and full."""
    settling = np.delete(np.arange(len(model.state_names)), running_states(model))

    def growth(point: SteadyState) -> float:
        slopes = model.jacobians(point.states, point.values).a[np.ix_(settling, settling)]
        return float(np.linalg.eigvals(slopes).real.max(initial=-np.inf))

    return max(way, key=growth)
