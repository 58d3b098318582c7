"""Steady states, from given inputs or given outputs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controller.model.batch import free_scales, running_states
from controller.model.newton import holding, newton
from controller.model.process import Model
from controller.support.errors import BadInput, require_known

_RELUCTANCE = 10  # a valve is moved this much less readily than a state, against their scales


class NoSteadyState(BadInput):
    pass


@dataclass(frozen=True)
class SteadyState:
    states: list[float]
    values: list[float]
    outputs: list[float]


def solve_steady(
    model: Model,
    values: Sequence[float],
    states: Sequence[float],
    targets: Mapping[int, float] | None = None,
    free: Sequence[int] = (),
    iterations: int = 80,
) -> SteadyState | None:
    """The steady state near `states` at which the outputs in `targets` are met by moving the `free` inputs.

    The running states of a batch stay as they are.
    """
    n, moved, running = len(states), list(free), running_states(model)
    rows, wanted = list(targets or {}), np.array(list((targets or {}).values()))
    known = np.array(values, dtype=float)

    def residual(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known[moved] = point[n:]
        at = model.jacobians(point[:n].tolist(), known.tolist())
        slopes = np.empty((n + len(rows), n + len(moved)))
        slopes[:n, :n], slopes[:n, n:] = at.a, at.b.take(moved, 1)
        slopes[n:, :n], slopes[n:, n:] = at.c.take(rows, 0), at.d.take(rows, 0).take(moved, 1)
        return np.concatenate([at.rates, at.outputs[rows] - wanted]), slopes

    scales = np.array([*free_scales(model, running), *(model.input_spans[index] for index in moved)])
    root = newton(holding(residual, running), np.concatenate([states, known[moved]]), scales, iterations)
    if root is None:
        return None
    known[moved] = root[n:]
    at = model.jacobians(root[:n].tolist(), known.tolist())
    # Where an exponential makes the slopes huge, a large rate passes for a small step.
    usual = np.abs(model.jacobians(model.nominal_states, model.nominal_values).a) @ np.array(model.state_scales)
    usual[running] = np.inf
    if not np.isfinite(at.outputs).all() or (np.abs(at.rates) > 1e-6 * np.where(usual > 0, usual, np.inf)).any():
        return None
    return SteadyState(root[:n].tolist(), known.tolist(), at.outputs.tolist())


def balanced(model: Model, values: Sequence[float], valves: Sequence[int]) -> SteadyState | None:
    """For a plant with a level, which rests only if its flows add up exactly: the nearest `valves` that make them.

    The states that integrate stay at their nominal values.
    """
    count, scales, known = len(model.state_names), np.array(model.state_scales), np.array(values, float)
    slopes = model.jacobians(model.nominal_states, values).a * scales
    if not count or not np.isfinite(slopes).all():
        return None
    sizes = np.abs(slopes).max(axis=1, keepdims=True)
    _, strengths, ways = np.linalg.svd(slopes / np.where(sizes, sizes, 1))
    drifts = ways[strengths < 1e-9]
    levels: list[int] = []
    while len(levels) < len(drifts):
        row, level = np.unravel_index(np.abs(drifts).argmax(), drifts.shape)
        drifts = drifts - np.outer(drifts[:, level] / drifts[row, level], drifts[row])
        levels.append(int(level))
    scales[levels], free = 0.0, list(valves)

    def residual(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known[free] = point[count:]
        at = model.jacobians(point[:count].tolist(), known.tolist())
        return at.rates, np.hstack([at.a, at.b[:, free]])

    residual_of_the_rest = holding(residual, running := running_states(model))
    scales[running] = 0.0
    while levels and free:
        start = np.array([*model.nominal_states, *(values[valve] for valve in free)])
        reluctant = np.take(model.input_spans, free) / _RELUCTANCE
        root = newton(residual_of_the_rest, start, np.concatenate([scales, reluctant]))
        if root is None:
            return None
        ends = np.array(model.input_ranges)[free].T
        known[free] = root[count:].clip(*ends)
        inside = known[free] == root[count:]
        if inside.all():
            return solve_steady(model, known.tolist(), root[:count].tolist())
        free = np.array(free)[inside].tolist()
    return None


def design_point(model: Model) -> SteadyState:
    point = solve_steady(model, model.nominal_values, model.nominal_states)
    point = point or balanced(model, model.nominal_values, range(len(model.input_names)))
    if point is None:
        raise NoSteadyState(
            "no steady state was found at the nominal inputs; check the rates for a wrong sign or a division by zero, "
            "check that the valves can balance each level's flows, or move each state's nominal nearer to where the "
            "plant runs"
        )
    return point


def adjustments(model: Model, point: SteadyState, at: Mapping[str, float]) -> str:
    """What `operating_point` has changed to balance the flows, in words. Empty if nothing."""
    if at.keys() & set(model.output_names):
        return ""
    changes = [
        f"{name} from {nominal:.6g} to {value:.6g}"
        for name, nominal, value in zip(model.input_names, model.nominal_values, point.values)
        if name not in at and f"{value:.6g}" != f"{nominal:.6g}"
    ]
    cause = "the plant integrates and its flows do not add up, so they were balanced with its levels held"
    return f"{cause}: {', '.join(changes)}" if changes else ""


def walk_to(
    model: Model,
    start: SteadyState,
    values: Sequence[float],
    targets: Mapping[int, float] | None = None,
    free: Sequence[int] = (),
    steps: int = 10,
) -> SteadyState | None:
    """As `solve_steady`, in small steps from `start`, so that it stays on the same branch while that branch lasts."""
    point = start
    for share in np.linspace(0, 1, steps + 1)[1:]:
        between = [old + share * (new - old) for old, new in zip(start.values, values)]
        for index in free:
            between[index] = point.values[index]
        aims = {row: start.outputs[row] + share * (aim - start.outputs[row]) for row, aim in (targets or {}).items()}
        found = solve_steady(model, between, point.states, aims, free)
        if found is None:
            return None
        point = found
    return point


def search(
    model: Model, values: Sequence[float], targets: Mapping[int, float] | None = None, free: Sequence[int] = ()
) -> list[SteadyState]:
    """The distinct steady states reached from a fixed spread of starting points. There may be more."""
    random = np.random.default_rng(0)
    scales = np.array([*model.state_scales, *model.input_spans])
    found: dict[tuple[float, ...], SteadyState] = {}
    for attempt in range(120 if len(model.state_names) <= 20 else 12):
        # Temperatures lie within a few percent of their nominal value, concentrations within decades.
        widths = random.choice([0.03, 0.15, 1.5], len(model.state_names)) * bool(attempt)
        widths[running_states(model)] = 0.0
        states = np.array(model.nominal_states) * np.exp(widths * random.standard_normal(len(widths)))
        start = list(values)
        for index in free if attempt else ():
            start[index] = random.uniform(*model.input_ranges[index])
        point = solve_steady(model, start, states.tolist(), targets, free)
        if point is not None:
            place = np.array([*point.states, *point.values[: len(model.input_names)]]) / scales
            if not any(np.allclose(place, other, rtol=1e-5, atol=1e-6) for other in found):
                found[tuple(place)] = point
    return list(found.values())


def operating_point(model: Model, at: Mapping[str, float]) -> SteadyState:
    """The steady state with the named inputs, disturbances, parameters or outputs; the design point if none.

    Inputs that are not named move to meet the outputs. With too few left, the outputs choose among the steady states.
    """
    if not at:
        return design_point(model)
    values, targets = list(model.nominal_values), {}
    for name, number in at.items():
        require_known(name, [*model.value_names, *model.output_names], "input or output")
        if name in model.value_names:
            values[model.value_names.index(name)] = number
        else:
            targets[model.output_names.index(name)] = number
    unnamed = [index for index, name in enumerate(model.input_names) if name not in at]
    free = unnamed if targets else []
    if len(free) < len(targets):
        candidates = search(model, values)
        candidates.sort(key=lambda p: sum(abs(p.outputs[i] - y) / model.output_spans[i] for i, y in targets.items()))
    else:
        home = solve_steady(model, model.nominal_values, model.nominal_states)
        near = walk_to(model, home, values, targets, free) if home else None
        candidates = [near] if near else search(model, values, targets, free)
        candidates.sort(key=lambda p: not within_ranges(p.values, model.input_ranges))
        if not (candidates or targets) and (level := balanced(model, values, unnamed)):
            candidates = [level]
    if not candidates:
        wanted = ", ".join(f"{name} = {number:g}" for name, number in at.items())
        raise NoSteadyState(f"no steady state was found with {wanted}; choose a point that the plant can reach")
    return candidates[0]


def within_ranges(values: Sequence[float], ranges: Sequence[tuple[float, float]]) -> bool:
    return all(low <= value <= high for value, (low, high) in zip(values, ranges))
