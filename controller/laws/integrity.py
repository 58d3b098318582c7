"""Whether what is left of a law can hold the plant, once some valves and measurements are out of service.

Each answer is a reason for the operator, or empty. All are judged at the operating point.
"""

from collections.abc import Sequence

import numpy as np

from controller.linear.system import LinearSystem, linearise
from controller.model.stepping import SampledPlant

Pairs = Sequence[tuple[int, int]]
_UNSEEN = 1e-6  # of how strongly all the valves or measurements together touch a mode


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
