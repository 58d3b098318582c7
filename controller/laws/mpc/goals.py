"""What a predictive law is asked for, from its settings."""

import math
from collections.abc import Container, Mapping
from dataclasses import replace

import numpy as np

from controller.laws.mpc.cost import EconomicCost
from controller.laws.mpc.dynamics import Dynamics
from controller.laws.mpc.target import Goals
from controller.laws.mpc.thresholding import thresholds_of
from controller.laws.mpc.trust_region import trust_in
from controller.model.stepping import SampledPlant
from controller.settings.laws import MpcSettings
from controller.support.errors import BadInput, require_known, within

_NO_LIMITS = -math.inf, math.inf


def planned_outputs(plant: SampledPlant) -> list[int]:
    return sorted({*plant.model.controlled, *plant.output_limits})


def make_goals(settings: MpcSettings, plant: SampledPlant, dynamics: Dynamics) -> Goals:
    model, outputs = plant.model, dynamics.outputs
    names = [model.output_names[output] for output in outputs]
    for name in settings.priority:
        require_known(name, model.controlled_names, "controlled measurement", "priority")
    for name in settings.weights:
        require_known(
            name, [*names, *model.input_names], "valve, or measurement with a setpoint or a limit,", "weights"
        )
    ranked = list(dict.fromkeys(settings.priority))
    ranks = [*([name] for name in ranked), [name for name in model.controlled_names if name not in ranked]]
    key, text = ("minimise", settings.minimise) if settings.minimise else ("maximise", settings.maximise)
    with within(key):
        cost = EconomicCost(text, not settings.minimise, plant, dynamics.integrating) if text else None
    if settings.reach and cost and not (cost.is_measured and cost.is_linear):
        raise BadInput(
            f"reach: it applies only to a linear cost that names a measurement, so {key} would lead the valves to "
            "their limits; remove reach, and narrow the valves' limits instead"
        )
    return Goals(
        outputs=outputs,
        limits=np.array([plant.output_limits.get(output, _NO_LIMITS) for output in outputs]).T,
        ranks=[[names.index(name) for name in rank] for rank in ranks if rank],
        importance=np.array([settings.weights.get(name, 1.0) for name in names]),
        rests=_rests(settings, plant),
        cost=cost,
        # A cost of valves alone is exact anywhere.
        trust=trust_in(model, settings.reach, settings.rest) if cost and cost.is_measured else None,
        thresholds=thresholds_of(plant, outputs),
    )


def narrowed(goals: Goals, limits: Mapping[int, tuple[float, float]], ignored: Container[int]) -> Goals:
    """With the operators' limits, and without the measurements that are out of service."""
    left_out = [place for place, output in enumerate(goals.outputs) if output in ignored]
    ranks = [[place for place in rank if place not in left_out] for rank in goals.ranks]
    ends = [_NO_LIMITS if output in ignored else limits.get(output, _NO_LIMITS) for output in goals.outputs]
    kept = [place for place in left_out if goals.outputs[place] in limits or any(place in it for it in goals.ranks)]
    return replace(goals, limits=np.array(ends).T, ranks=list(filter(None, ranks)), undisturbed=kept)


def _rests(settings: MpcSettings, plant: SampledPlant) -> dict[int, float]:
    """A valve that is normally shut, or wide open, goes back there when the others can do without it."""
    model = plant.model
    rests = {
        valve: min(max(usual, low), high)
        for valve, (usual, (low, high)) in enumerate(zip(model.nominal_values, plant.limits))
        if not low < usual < high
    }
    for name, value in settings.rest.items():
        require_known(name, model.input_names, "valve", "rest")
        low, high = plant.limits[valve := model.input_names.index(name)]
        if not low <= value <= high:
            raise BadInput(f"rest.{name}: {value:g} is outside the valve's limits [{low:g}, {high:g}]; move it inside")
        rests[valve] = value
    return rests
