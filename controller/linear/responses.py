"""Step responses over many decades of time, and what counts as an integrator."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from controller.linear.system import LinearSystem

DOUBLINGS = 24
HUGE = 1e100  # a mode that runs away is held here, lest it spoil the paths that it is no part of
ENDLESS = 1e9  # samples: a longer time constant is an integrator's


def doubling(system: LinearSystem, sample_time: float, count: int = DOUBLINGS) -> Iterator[LinearSystem]:
    """The system sampled at 1, 2, 4... times the sample time."""
    held = system.sampled(sample_time)
    a, b = held.a, held.b
    for _ in range(count):
        yield LinearSystem(a, b, system.c, system.d)
        if a.any():
            a, b = (a @ a).clip(-HUGE, HUGE), (a @ b + b).clip(-HUGE, HUGE)
            a[np.abs(a) < 1 / HUGE] = 0.0  # subnormal numbers are slow


def peak_responses(system: LinearSystem, sample_time: float) -> np.ndarray:
    """After 1, 2, 4... samples: the largest size so far, by output and input."""
    return np.maximum.accumulate([np.abs(it.c @ it.b + it.d) for it in doubling(system, sample_time)])


def at_origin(root: Any, sample_time: float) -> Any:
    return abs(root) * sample_time * ENDLESS < 1


def keeps_rising(size: np.ndarray, at_twice_the_time: np.ndarray) -> np.ndarray:
    """An integrator's response doubles, and a lag's has stopped. One that is under a third of the way counts too."""
    return at_twice_the_time > 1.7 * size
