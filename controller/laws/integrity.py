"""Whether a law can hold the plant: as it is written, and with some valves and measurements out of service."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from controller.analysis.envelope import trouble_in_range
from controller.analysis.interaction import niederlinski, relative_gains
from controller.linear.system import LinearSystem, linearise
from controller.model.stepping import SampledPlant
from controller.support.errors import UnsuitableLaw

Pairs = Sequence[tuple[int, int]]
_UNSEEN = 1e-6  # of how strongly all the valves or measurements together touch a mode


@lru_cache(maxsize=4)  # the search is a good part of the start-up, and laws often share their pairs
def _trouble(plant: SampledPlant, pairs: Pairs, ranges: tuple[Any, ...], needs_stable: bool) -> str | None:
    return trouble_in_range(plant, list(pairs), dict(ranges), needs_stable)


def require_invertible(needs_stable: bool) -> Callable[..., list[str]]:
    def review(settings: Any, plant: SampledPlant, pairs: Pairs, ranges: Mapping[int, Any]) -> list[str]:
        box = plant, tuple(pairs), tuple(ranges.items())
        if _trouble(*box, True) and (trouble := _trouble(*box, needs_stable)):
            raise UnsuitableLaw(f"{settings.type} cannot run over its setpoint range: {trouble}")
        return []

    return review


def pairing_warnings(plant: SampledPlant, pairs: Pairs) -> list[str]:
    if len(pairs) < 2 or any(len(set(side)) < len(side) for side in zip(*pairs)):
        return []
    model = plant.model
    gain = linearise(model, plant.point).part(*zip(*pairs)).slow_gain()
    rga = relative_gains(gain)
    if rga is None:
        return ["the paired valves cannot set these measurements independently (a singular gain matrix)"]
    if np.diag(rga).min() > 0 and (niederlinski(gain) or 0) > 0:
        return []
    output, valve = pairs[int(np.diag(rga).round(6).argmin())]
    return [
        f"{model.output_names[output]} is paired with {model.input_names[valve]} at a relative gain of "
        f"{np.diag(rga).min():.4g} (Niederlinski index {niederlinski(gain) or 0:.3g}), so it is stable only while "
        "the other loops are closed and their valves have room to move"
    ]


def uncatchable(plant: SampledPlant, outputs: Sequence[int], valves: Sequence[int]) -> str:
    """By the eigenvector test of Popov, Belevitch and Hautus."""
    model, system = plant.model, linearise(plant.model, plant.point)
    moves = system.b[:, : len(plant.limits)] * model.input_spans
    for a, touches, left, verb in (
        (system.a.T, moves.T, valves, "no valve that is left can stop"),
        (system.a, system.c / np.array(model.output_spans)[:, None], outputs, "no measurement that is left shows"),
    ):
        roots, modes = np.linalg.eig(a)
        sizes = np.abs(touches @ modes[:, np.isin(roots, system.right_half_plane(roots))])
        if (sizes[list(left)].sum(axis=0) <= _UNSEEN * sizes.sum(axis=0)).any():
            return f"the plant is unstable, and {verb} it running away"
    return ""


def _what_is_left(plant: SampledPlant, pairs: Pairs) -> LinearSystem | str:
    if not pairs:
        return "no loop would be left"
    system = linearise(plant.model, plant.point)
    if system.right_half_plane(system.poles()):
        return "the plant is unstable, and may need every loop"
    return system.part(*zip(*pairs))


def _names(plant: SampledPlant, pairs: Pairs) -> str:
    return " and ".join(plant.model.output_names[output] for output, _ in pairs)


def uninvertible(plant: SampledPlant, pairs: Pairs) -> str:
    if isinstance(left := _what_is_left(plant, pairs), str):
        return left
    if left.right_half_plane(left.zeros()):
        return f"with the other loops open, {_names(plant, pairs)} first goes the wrong way and cannot be inverted"
    return ""


def reversed_loops(plant: SampledPlant, pairs: Pairs, gains: Sequence[float]) -> str:
    """By Niederlinski's condition, with the signs of the loops' `gains`."""
    if isinstance(left := _what_is_left(plant, pairs), str):
        return left
    if np.linalg.slogdet(left.slow_gain() * np.sign(gains))[0] <= 0:
        return f"with the other loops open, the gain of {_names(plant, pairs)} changes sign, and it would run away"
    return ""
