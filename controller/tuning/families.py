"""The structures that a kind of law can have on a plant, each with a rule for its figures."""

import contextlib
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from controller.analysis.decouplers import LoopPath, design_decoupler, loop_response
from controller.analysis.interaction import relative_gains
from controller.analysis.pairing import ranked_pairings
from controller.laws.linearising.two_dof import TwoDof
from controller.linear.responses import at_origin
from controller.linear.system import Rational, linearise
from controller.model.stepping import SampledPlant
from controller.settings.files import validate
from controller.settings.laws import TwoDofSettings
from controller.support.errors import BadInput, require_known
from controller.support.wording import significant
from controller.tuning.rules import DIGITS, Reduced, loop_settings, ramp_time, reduce, seconds

Pairs = Sequence[tuple[int, int]]
Table = dict[str, Any]
# From the slowness of all loops, and a further factor for each output whose noise must be kept from the valves.
Rule = Callable[[float, Mapping[int, float]], Table]


class Family(NamedTuple):
    """One pairing and decoupler."""

    response_time: float
    pairs: list[tuple[int, int]]
    rule: Rule
    with_derivative: Rule | None = None
    gives_up_gain: bool = False  # calming it leaves less feedback to hold an unstable plant


class Kind(NamedTuple):
    """What `tune --law` names: a type of law, and for single loops the block."""

    law_type: str
    block: str = ""


KINDS = {name: Kind("loops", name) for name in ("pid", "smith", "chen")} | {
    name: Kind(name) for name in ("two_dof", "observer", "mpc")
}


def families(kind: str, plant: SampledPlant, given: Table) -> list[Family]:
    """The quickest first; for single loops, those with the pairing that `analyze` advises before all.

    Raises if there is none.
    """
    if not plant.model.controlled:
        raise BadInput("the model has no controlled output, and this law needs a setpoint; use mpc, with limits")
    found, why = [], "there is no sound pairing; see `loopwright analyze`"
    for rank, pairs in ((rank, pairs) for rank, group in enumerate(_pairings(plant, given)) for pairs in group):
        block = KINDS[kind].block
        makers = [partial(_loops, block, it) for it in _decouplers(plant, pairs, given)] if block else [_PAIRED[kind]]
        for make in makers:
            try:
                found.append((rank if block else 0, make(plant, pairs, given)))
            except BadInput as error:
                why = str(error)
    if not found:
        raise BadInput(why)
    return [family for _, family in sorted(found, key=lambda ranked: (ranked[0], ranked[1].response_time))]


def _pairings(plant: SampledPlant, given: Table) -> Sequence[Sequence[Pairs]]:
    model = plant.model
    if loops := given.get("loops"):
        for name, loop in loops.items():
            require_known(name, model.controlled_names, "controlled measurement", "loops")
            require_known(str(loop.get("valve")), model.input_names, "valve", f"loops.{name}.valve")
        pairs = [(model.output_names.index(name), model.input_names.index(it["valve"])) for name, it in loops.items()]
        return [[pairs]]
    if len(model.controlled) > len(model.input_names):
        raise BadInput("there are more controlled outputs than valves; say which valve each loop has")
    return ranked_pairings(model, plant.point)


def _decouplers(plant: SampledPlant, pairs: Pairs, given: Table) -> list[Table | None]:
    if "decoupler" in given or given.get("loops") or len(pairs) < 2:
        return [given.get("decoupler")]
    gains = relative_gains(linearise(plant.model, plant.point).part(*zip(*pairs)).slow_gain())
    if gains is None or gains.diagonal().min() <= 0:
        return []  # such loops depend on each other staying closed, which is for the engineer to choose
    return [None] if all(0.7 <= gain <= 1.5 for gain in gains.diagonal()) else [None, {"kind": "static"}]


def _loops(kind: str, decoupler: Table | None, plant: SampledPlant, pairs: Pairs, given: Table) -> Family:
    model, system = plant.model, linearise(plant.model, plant.point).part(*zip(*pairs))
    names = [model.output_names[output] for output, _ in pairs]
    network = {(index, index): Rational(1.0) for index in range(len(pairs))}
    if decoupler:
        shield = names.index(decoupler["shield"]) if decoupler.get("shield") in names else None
        network = design_decoupler(system, model, decoupler.get("kind", ""), shield, decoupler.get("compensation", 1.0))
    owns = [given.get("loops", {}).get(name, {}) for name in names]

    def reduced(index: int, second_order: bool) -> Reduced:
        (output, valve), response = pairs[index], loop_response(system, network, index)
        if kind == "pid" and len(pairs) > 1 and any(zero.real > 0 for zero in response.zeros):
            response = _with_the_others_closed(plant, pairs, index) or response
        whole = LoopPath(response, plant.path_delay(output, valve), plant.valve_lags[valve])
        second_order = second_order and owns[index].get("type", kind) != "chen"
        path = reduce(whole.lagging, whole.dead_time, plant.sample_time, second_order)
        return path._replace(natural=max(path.natural, ramp_time(response, plant, output, valve)))

    def table(paths: list[Reduced], slowness: float, calming: Mapping[int, float]) -> Table:
        loops = {}
        for name, (output, valve), path, own in zip(names, pairs, paths, owns):
            block = own.get("type", kind)
            figures = loop_settings(block, path, slowness * calming.get(output, 1.0), filtered=output in calming)
            loops[name] = {"valve": model.input_names[valve], "type": block, **figures}
            loops[name] |= {"limits": own["limits"]} if "limits" in own else {}
        return {"type": "loops", **given, **({"decoupler": decoupler} if decoupler else {}), "loops": loops}

    first, second = ([reduced(index, order) for index in range(len(pairs))] for order in (False, True))
    return Family(
        sum(path.natural + path.delay for path in first),
        list(pairs),
        partial(table, first),
        partial(table, second) if second != first else None,
        gives_up_gain=True,
    )


def _with_the_others_closed(plant: SampledPlant, pairs: Pairs, index: int) -> Rational | None:
    """What a loop sees while the others hold their setpoints, if that is an easier plant than its own path."""
    system, others = linearise(plant.model, plant.point), [pair for row, pair in enumerate(pairs) if row != index]
    with contextlib.suppress(ZeroDivisionError):
        response = system.part(*zip(*pairs)).determinant() / system.part(*zip(*others)).determinant()
        if response.gain and response.proper and all(root.real < 0 for root in (*response.poles, *response.zeros)):
            return response
    return None


def _linearising(kind: str, plant: SampledPlant, pairs: Pairs, given: Table, open_loop: bool) -> Family:
    """An `open_loop` predictor needs a stable plant and a rejection gain, and a filter an estimation time."""
    model, sample_time = plant.model, plant.sample_time
    system = linearise(model, plant.point).part(*zip(*pairs))
    if system.right_half_plane(system.zeros()):
        raise BadInput("the plant is not minimum phase here")
    if open_loop and (system.right_half_plane(system.poles()) or system.integrating):
        raise BadInput("the plant is not stable here")
    names, delays, times = [model.output_names[output] for output, _ in pairs], [], []
    for index, (output, valve) in enumerate(pairs):
        response = system.part([index], [index]).determinant()
        slowest = min((abs(pole) for pole in response.poles if not at_origin(pole, sample_time)), default=math.inf)
        delays.append(plant.path_delay(output, valve) + (plant.valve_lags[valve] + sample_time) / 2)
        times.append(max(delays[-1], 3 * sample_time, 0.1 / slowest, ramp_time(response, plant, output, valve)))

    def table(slowness: float, calming: Mapping[int, float]) -> Table:
        slowed = [slowness * calming.get(output, 1.0) * time for (output, _), time in zip(pairs, times)]
        loops: Table = {
            name: {"valve": model.input_names[valve], "response_time": seconds(time)}
            for name, (_, valve), time in zip(names, pairs, slowed)
        }
        plain = {name: loop | {"rejection_gain": 0} for name, loop in loops.items()}
        slopes = TwoDof(validate(TwoDofSettings, {"loops": plain}), plant).first_responses
        if open_loop:
            for loop, slope, time, slow, delay in zip(loops.values(), slopes, times, slowed, delays):
                loop["rejection_gain"] = significant(0.5 * time / (slow + delay) / slope, DIGITS)
        quick = {"estimation_time": seconds(2 * (max(slowed) + slowness * max(delays)))} if not open_loop else {}
        return {
            **given,
            "type": kind,
            **quick,
            "loops": {name: given.get("loops", {}).get(name, {}) | loop for name, loop in loops.items()},
        }

    table(1.0, {})  # raises if the pairing does not suit
    return Family(sum(times), list(pairs), table)


_PAIRED = {
    "two_dof": partial(_linearising, "two_dof", open_loop=True),
    "observer": partial(_linearising, "observer", open_loop=False),
}
