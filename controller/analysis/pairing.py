"""Which valve each single loop gets. `analyze`, `tune` and `init` all ask here."""

import itertools
from typing import NamedTuple

import numpy as np

from controller.analysis.interaction import best_pairing
from controller.linear.system import linearise
from controller.model.process import Model
from controller.model.steady import SteadyState

Pairs = list[tuple[int, int]]
_AT_AN_END = 0.02  # of a valve's range


class SplitRange(NamedTuple):
    """One loop on two valves that pull opposite ways, with the same gain on either side of the change-over."""

    ends: dict[str, list[float]]  # as a loop's `split`
    valve: str  # the one that is further open
    valve_per_output: float  # its move for a unit of the loop's output


def _slow_gain(model: Model, point: SteadyState) -> np.ndarray:
    return linearise(model, point).part(model.controlled, range(len(model.input_names))).slow_gain()


def one_sided_valves(model: Model, point: SteadyState) -> list[int]:
    """Those that rest at an end of their range, and so can correct in one direction only."""
    return [
        valve
        for valve, (value, (low, high)) in enumerate(zip(point.values, model.input_ranges))
        if min(value - low, high - value) < _AT_AN_END * (high - low)
    ]


def advised_pairing(model: Model, point: SteadyState) -> Pairs | None:
    """(controlled output, valve) by the relative gains; without one-sided valves, if the others are enough."""
    gain, one_sided = _slow_gain(model, point), one_sided_valves(model, point)
    everything = list(range(gain.shape[1]))
    for valves in ([valve for valve in everything if valve not in one_sided], everything):
        if len(gain) <= len(valves) and (pairs := best_pairing(gain[:, valves])):
            return [(row, valves[column]) for row, column in pairs]
    return None


def ranked_pairings(model: Model, point: SteadyState) -> list[list[Pairs]]:
    """(output, valve): the advised pairing alone, and then the others, for a law that the first does not suit."""
    outputs, valves = model.controlled, range(len(model.input_names))
    advised = [(outputs[row], valve) for row, valve in advised_pairing(model, point) or ()]
    orders = itertools.permutations(valves, len(outputs)) if len(valves) <= 3 else [valves[: len(outputs)]]
    others = [pairs for order in orders if (pairs := list(zip(outputs, order))) != advised]
    return [[advised], others] if advised else [others]


def split_range(model: Model, point: SteadyState) -> SplitRange | None:
    """For one setpoint and two valves, of which one at least is one-sided."""
    if len(model.controlled) != 1 or len(model.input_names) != 2 or not one_sided_valves(model, point):
        return None
    shares = [(value - low) / (high - low) for value, (low, high) in zip(point.values, model.input_ranges)]
    opening = np.where(np.array(shares) <= 0.5, 1, -1)
    effects = _slow_gain(model, point)[0] * model.input_spans * opening
    if effects.prod() >= 0:
        return None
    change_over = float(np.clip(round(100 * -effects.min() / np.ptp(effects)), 1, 99))
    ends = [[change_over, 100.0 if effect > 0 else 0.0][::way] for effect, way in zip(effects, opening)]
    working = int(np.argmax([min(share, 1 - share) for share in shares]))
    slope = model.input_spans[working] / (ends[working][1] - ends[working][0])
    return SplitRange(dict(zip(model.input_names, ends)), model.input_names[working], slope)
