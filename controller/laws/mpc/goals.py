"""What a predictive law is asked for, from its settings."""

import itertools
import math
from collections.abc import Container, Mapping
from dataclasses import replace

import casadi as ca
import numpy as np

from controller.laws.mpc.dynamics import Dynamics
from controller.laws.mpc.target import Goals
from controller.laws.mpc.thresholding import thresholds_of
from controller.laws.mpc.trust_region import trust_in
from controller.model.expressions import compile_expression
from controller.model.kernel import Kernel
from controller.model.stepping import SampledPlant
from controller.settings.laws import MpcSettings
from controller.support.errors import BadInput, require_known, within

_MOST_CORNERS = 256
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
        sign = 1 if settings.minimise else -1
        cost, is_linear, measured = _cost(text, sign, plant, dynamics) if text else (None, True, False)
    if settings.reach and text and not (measured and is_linear):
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
        cost_is_linear=is_linear,
        # A cost of valves alone is exact anywhere.
        trust=trust_in(model, settings.reach, settings.rest) if measured else None,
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


def _cost(text: str, sign: int, plant: SampledPlant, dynamics: Dynamics) -> tuple[Kernel, bool, bool]:
    """Its slopes, scaled to add up to 1 at most; whether they are constant; and whether it names a measurement."""
    model = plant.model
    names = [*model.input_names, *model.output_names]
    signals = ca.SX.sym("signal", len(names))
    cost = sign * compile_expression(text, dict(zip(names, ca.vertsplit(signals))))
    used = [place for place in range(len(names)) if ca.depends_on(cost, signals[place])]
    if not used:
        raise BadInput("it names no valve and no measurement; write one, or an expression of them")
    ranges = [*plant.limits, *(output.range for output in model.file.outputs.values())]
    slopes = ca.gradient(cost, signals) * ca.DM([*model.input_spans, *model.output_spans])
    evaluate, usual = (
        Kernel([signals], [cost, slopes]),
        [*plant.point.values[: len(plant.limits)], *plant.point.outputs],
    )
    valves, steepest = [place for place in used if place < len(plant.limits)], 0.0
    for ends in itertools.islice(itertools.product(*(ranges[valve] for valve in valves)), _MOST_CORNERS):
        value, *there = evaluate(*(dict(enumerate(usual)) | dict(zip(valves, ends))).values())
        if not math.isfinite(value):
            at = ", ".join(f"{names[valve]} = {end:g}" for valve, end in zip(valves, ends))
            raise BadInput(f"it has no bound, or no value, at {at}; narrow the valves' limits, or change it")
        steepest = max(steepest, sum(abs(slope) for slope in there if math.isfinite(slope)))
    for place, slope in enumerate(evaluate(*usual)[1 + len(plant.limits) :]):
        name, limits = model.output_names[place], plant.output_limits.get(place, _NO_LIMITS)
        if slope and dynamics.integrating[place] and place not in model.controlled and math.isinf(limits[slope < 0]):
            side = "high_limit" if slope < 0 else "low_limit"
            raise BadInput(f"it has no bound, since {name} can run on for ever; add measurements.{name}.{side}")
    return Kernel([signals], [slopes / (steepest or 1.0)]), bool(ca.is_linear(cost, signals)), len(valves) < len(used)
