"""Which setpoints and limits cannot be met where the plant is to settle, and why, in the operators' words."""

from collections.abc import Sequence

import numpy as np

from controller.laws.mpc.target import SteadyTarget
from controller.model.process import Model
from controller.model.sample import Constraints
from controller.support.reasons import Why

_NEAR = 1e-3  # of the ranges
_REACHED = 0.01  # of the ranges: a limit that the plant is further from has held nothing back yet
_SIDES = "low", "high"
_SIGN_OPEN = "left off its setpoint: the step test did not show which way the valves must go; test again"


def _why_spent(valve: int, high: bool, constraints: Constraints) -> str:
    if valve in constraints.held:
        return "out of service"
    if (valve, high) in constraints.wound_up:
        return f"unable to go {'up' if high else 'down'}"
    return f"at its {_SIDES[high]} limit"


def who_gives_way(
    model: Model,
    steady: SteadyTarget,
    setpoints: np.ndarray,
    constraints: Constraints,
    valves_now: Sequence[float],
    outputs_now: np.ndarray,
) -> dict[str, str]:
    goals, outputs = steady.goals, steady.outputs
    names, spans = [model.output_names[it] for it in goals.outputs], np.take(model.output_spans, goals.outputs)
    wanted = [place for rank in goals.ranks for place in rank]
    missed = [place for place in wanted if abs(outputs[place] - setpoints[place]) > _NEAR * spans[place]]
    excesses = np.array([goals.limits[0] - outputs, outputs - goals.limits[1]]) / spans
    if not missed and excesses.max() <= _NEAR:
        return {}
    binding = {int(it): f"{names[it]}'s {_SIDES[side]} limit" for side, it in np.argwhere(excesses > -_NEAR)}
    stops = np.abs(steady.valves - steady.valve_limits) < _NEAR * np.array(model.input_spans)
    spent = {
        valve: f"valve {name} {_why_spent(valve, bool(stops[1, valve]), constraints)}"
        for valve, name in enumerate(model.input_names)
        if stops[:, valve].any()
    }
    ways = [*np.abs(steady.valves - valves_now)[list(spent)] / np.take(model.input_spans, list(spent))]
    ways += [*(np.abs(outputs - outputs_now) / spans)[list(binding)]]
    if (threshold := goals.thresholds.target) and not ways and all(threshold.dropped[place].any() for place in missed):
        return {names[place]: _SIGN_OPEN for place in missed}
    if min(ways, default=0.0) > _REACHED:
        unmet = sorted({*missed, *np.flatnonzero((excesses > _NEAR).any(axis=0))})
        return {names[place]: Why.OUT_OF_REACH() for place in unmet}
    with_valves = f", with {' and '.join(spent.values())}" * bool(spent)
    winners = " and ".join(names[place] for place in wanted if place not in missed)
    told = {}
    for place in missed:
        if place in binding:
            told[names[place]] = f"held by a limit: {binding[place]}"
        elif binding or winners:
            told[names[place]] = f"given way to {' and '.join(binding.values()) or winners}{with_valves}"
        else:
            told[names[place]] = f"held by a limit{with_valves}" if spent else "out of reach"
    for side, place in np.argwhere(excesses > _NEAR):
        told[names[place]] = f"its {_SIDES[side]} limit cannot be kept{with_valves}"
    return told
