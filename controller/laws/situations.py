"""The linear systems that one law can be: one for each choice of its selectors and each part of its split ranges.

They are those in which the number at `key` acts. Each rests at its setpoints if it can, or else at the design point.
"""

import dataclasses
import itertools
from collections.abc import Container, Iterator, Mapping, Sequence
from typing import NamedTuple

from controller.model.steady import SteadyState, walk_to, within_ranges
from controller.model.stepping import SampledPlant
from controller.settings.laws import LawSettings, Loop, LoopsSettings, ObserverSettings, TwoDofSettings


class Present(NamedTuple):
    setpoints: Sequence[float]  # one for each output
    valves: Sequence[float | None]


class Situation(NamedTuple):
    settings: LawSettings  # with no selector or limit on a loop
    plant: SampledPlant
    point: SteadyState
    shown: dict[int, float]  # where the law is told that split valves are: well inside one part of their range


def with_room(plant: SampledPlant, but: Container[int] = ()) -> SampledPlant:
    """Wider limits, so that a valve or a measurement that rests on one can still move both ways."""
    margins = [0.0 if valve in but else span / 10 for valve, span in enumerate(plant.model.input_spans)]
    output_limits = {}
    for output, (low, high) in plant.output_limits.items():
        rest, room = plant.point.outputs[output], plant.model.output_spans[output] / 10
        output_limits[output] = min(low, rest) - room, max(high, rest) + room
    limits = [(low - it, high + it) for (low, high), it in zip(plant.limits, margins)]
    return dataclasses.replace(plant, limits=limits, output_limits=output_limits)


def of_pairs(
    settings: TwoDofSettings | ObserverSettings, _key: str, plant: SampledPlant, now: Present | None
) -> list[Situation]:
    aims = {plant.model.output_names.index(name): None for name in settings.loops}
    free = [plant.model.input_names.index(loop.valve) for loop in settings.loops.values()]
    return [Situation(settings, with_room(plant), _rest(plant, now, aims, free, {}), {})]


def of_loops(settings: LoopsSettings, key: str, plant: SampledPlant, now: Present | None) -> Iterator[Situation]:
    outputs, valves = plant.model.output_names, plant.model.input_names
    for loops in _selections(settings):
        if key.startswith("loops.") and key.split(".")[1] not in loops:
            continue
        driven = {loop.drives for loop in loops.values()}
        outermost = {name: loop for name, loop in loops.items() if name not in driven}
        targets = {outputs.index(it.measurement or name): _aim(it, plant) for name, it in outermost.items()}
        for parts in itertools.product(*(_parts(loop.split) for loop in loops.values() if loop.split)):
            shares = {valves.index(name): share for part in parts for name, share in part.items()}
            shown = {u: plant.limits[u][0] * (1 - it) + plant.limits[u][1] * it for u, it in shares.items()}
            free = [valves.index(loop.valve) for loop in loops.values() if loop.valve]
            free += [valve for valve, share in shares.items() if 0 < share < 1]
            point = _rest(plant, now, targets, free, shown)
            resting = {name: _resting(name, loop, name in driven, plant, point) for name, loop in loops.items()}
            plain = settings.model_copy(update={"loops": resting, "selectors": {}})
            yield Situation(plain, with_room(plant, but=shown), point, shown)


def unconstrained(settings: LawSettings, key: str, plant: SampledPlant, now: Present | None) -> list[Situation]:
    if key.startswith("rest."):  # it says where to settle, and is no part of the feedback
        return []
    model, valves = plant.model, list(range(len(plant.limits)))
    square = len(model.controlled) == len(valves)
    point = _rest(plant, now, dict.fromkeys(model.controlled), valves, {}) if square else plant.point
    far = {
        output: (point.outputs[output] - model.output_spans[output], point.outputs[output] + model.output_spans[output])
        for output in plant.output_limits
    }
    return [Situation(settings, dataclasses.replace(with_room(plant), output_limits=far), point, {})]


def _selections(settings: LoopsSettings) -> Iterator[dict[str, Loop]]:
    """The loops that reach a valve, for each choice of winners."""
    loops = settings.loops
    rivals = [[name for name, it in loops.items() if place in (it.valve, it.drives)] for place in settings.selectors]

    def reaches(name: str | None, losers: set[str]) -> bool:
        return name is None or (name not in losers and reaches(loops[name].drives, losers))

    for winners in itertools.product(*rivals):
        losers = set(itertools.chain(*rivals)) - set(winners)
        yield {name: loop for name, loop in loops.items() if reaches(name, losers)}


def _parts(split: Mapping[str, tuple[float, float]]) -> Iterator[dict[str, float]]:
    """Each valve's share of its travel, in the middle of each stretch of the output over which a valve moves."""
    for left, right in itertools.pairwise(sorted({end for span in split.values() for end in span})):
        middle = (left + right) / 2
        shares = {name: min(max((middle - start) / (end - start), 0.0), 1.0) for name, (start, end) in split.items()}
        if any(0 < share < 1 for share in shares.values()):
            yield shares


def _ratio(loop: Loop, plant: SampledPlant, point: SteadyState) -> float:
    signals = dict(zip((*plant.model.value_names, *plant.model.output_names), (*point.values, *point.outputs)))
    return signals[loop.ratio_to] if loop.ratio_to else 1.0


def _aim(loop: Loop, plant: SampledPlant) -> float | None:
    return None if loop.setpoint is None else loop.setpoint * _ratio(loop, plant, plant.point)


def _resting(name: str, loop: Loop, driven: bool, plant: SampledPlant, point: SteadyState) -> Loop:
    setpoint = loop.setpoint
    if setpoint is not None and not driven and (ratio := _ratio(loop, plant, point)):
        setpoint = point.outputs[plant.model.output_names.index(loop.measurement or name)] / ratio
    return loop.model_copy(update={"setpoint": setpoint, "limits": None})


def _rest(
    plant: SampledPlant,
    now: Present | None,
    aims: Mapping[int, float | None],
    free: list[int],
    placed: Mapping[int, float],
) -> SteadyState:
    """An aim of None is the operator's setpoint. Valves that are neither `free` nor `placed` stay where they are."""
    if now is None:
        return plant.point
    values = list(plant.point.values)
    for valve, position in enumerate(now.valves):
        values[valve] = placed.get(valve, values[valve] if position is None else position)
    targets = {output: now.setpoints[output] if aim is None else aim for output, aim in aims.items()}
    point = walk_to(plant.model, plant.point, values, targets, free)
    slack = [(low - 1e-6 * (high - low), high + 1e-6 * (high - low)) for low, high in plant.limits]
    return point if point and within_ranges(point.values, slack) else plant.point
