"""Whether the plant stays stable and minimum phase over a box of setpoints."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from controller.linear.system import describe_root, linearise
from controller.model.steady import SteadyState, solve_steady, walk_to, within_ranges
from controller.model.stepping import SampledPlant

_STEPS = 8


def trouble_in_range(
    plant: SampledPlant, pairs: Sequence[tuple[int, int]], ranges: Mapping[int, tuple[float, float]], needs_stable: bool
) -> str | None:
    """The first bad steady state on the way from the operating point to the box's corners and faces.

    A path ends where a valve reaches its limit, since no setpoint takes the plant beyond that.
    """
    model = plant.model
    outputs, valves = [output for output, _ in pairs], [valve for _, valve in pairs]
    box = np.array([ranges[output] for output in outputs])
    start = np.clip([plant.point.outputs[output] for output in outputs], box[:, 0], box[:, 1])

    def name(aims: Iterable[float]) -> str:
        return ", ".join(f"{model.output_names[output]} = {aim:.5g}" for output, aim in zip(outputs, aims))

    def judge(point: SteadyState) -> str | None:
        system = linearise(model, point).part(outputs, valves)
        inputs = ", ".join(f"{model.input_names[valve]} = {point.values[valve]:.5g}" for valve in valves)
        place = f"at {name([point.outputs[output] for output in outputs])} ({inputs}) the plant is"
        if needs_stable and (poles := system.right_half_plane(system.poles())):
            return f"{place} unstable, with a pole at {describe_root(poles[0], model)}"
        if zeros := system.right_half_plane(system.zeros()):
            return f"{place} not minimum phase, with a zero at {describe_root(zeros[0], model)}"
        return None

    home = walk_to(model, plant.point, plant.point.values, dict(zip(outputs, start)), valves)
    if home is None:
        return f"the plant has no steady state at {name(start)}"
    if trouble := judge(home):
        return trouble
    for end in _ends(box, start):
        point, share, stride = home, 0.0, 1 / _STEPS
        while share < 1 and within_ranges(point.values, plant.limits):
            aims = start + min(share + stride, 1.0) * (end - start)
            found = solve_steady(model, point.values, point.states, dict(zip(outputs, aims)), valves)
            no_gain = f"the plant's gain vanishes near {name(aims)}, beyond which it has no steady state"
            trouble = judge(found) if found else no_gain
            if trouble and not (found and within_ranges(found.values, plant.limits)) and stride > 1e-4:
                stride /= 2  # a valve's limit may come first
            elif trouble:
                return trouble
            elif found:
                point, share = found, share + stride
    return None


def _ends(box: np.ndarray, start: np.ndarray) -> Iterator[np.ndarray]:
    corners = itertools.product(*box) if len(box) <= 4 else box.T
    yield from map(np.array, corners)
    for axis, end in itertools.product(range(len(box)) if len(box) > 1 else (), (0, 1)):
        yield np.where(np.arange(len(box)) == axis, box[:, end], start)
