"""Which setpoints and limits cannot be met where the plant is to settle, and why, in the operators' words."""

from collections.abc import Container

import numpy as np

from controller.laws.mpc.target import SteadyTarget
from controller.model.process import Model

_NEAR = 1e-3  # of the ranges
_SIDES = "low", "high"


def who_gives_way(model: Model, steady: SteadyTarget, setpoints: np.ndarray, held: Container[int]) -> dict[str, str]:
    """`held` are the valves that are out of service."""
    goals, outputs = steady.goals, steady.outputs
    names, near = [model.output_names[it] for it in goals.outputs], _NEAR * np.take(model.output_spans, goals.outputs)
    wanted = [place for rank in goals.ranks for place in rank]
    missed = [place for place in wanted if abs(outputs[place] - setpoints[place]) > near[place]]
    excesses = np.array([goals.limits[0] - outputs, outputs - goals.limits[1]]) / near
    if not missed and excesses.max() <= 1:
        return {}
    binding = {int(place): f"{names[place]}'s {_SIDES[side]} limit" for side, place in np.argwhere(excesses > -1)}
    stops = np.abs(steady.valves - steady.valve_limits) < _NEAR * np.array(model.input_spans)
    spent = [
        f"valve {name} " + ("out of service" if valve in held else f"at its {_SIDES[int(stops[1, valve])]} limit")
        for valve, name in enumerate(model.input_names)
        if stops[:, valve].any()
    ]
    with_valves = f", with {' and '.join(spent)}" * bool(spent)
    winners = " and ".join(names[place] for place in wanted if place not in missed)
    told = {}
    for place in missed:
        if place in binding:
            told[names[place]] = f"held by a limit: {binding[place]}"
        elif binding or winners:
            told[names[place]] = f"given way to {' and '.join(binding.values()) or winners}{with_valves}"
        else:
            told[names[place]] = f"held by a limit{with_valves}" if spent else "out of reach"
    for side, place in np.argwhere(excesses > 1):
        told[names[place]] = f"its {_SIDES[side]} limit cannot be kept{with_valves}"
    return told
