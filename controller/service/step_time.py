"""Whether this machine can step a law well within the sample time."""

import contextlib
import statistics
import time
from collections.abc import Callable

from controller.laws.base import LAW_ERRORS
from controller.laws.registry import law_type
from controller.tuning.margins import ClosedLoop
from controller.unit.design import Design

_STEPS = 9
_UPSET = 0.05  # of each measurement's range
_MOST_SHARE = 0.5  # of the sample time; reading, writing and the other laws need the rest


def time_step(design: Design, name: str, clock: Callable[[], float] = time.thread_time) -> float:
    """The median of a few steps on the model, in seconds of the processor, so that a busy moment does not count.

    The setpoints change at each step, so that no step can reuse the work of the last.
    """
    plant, durations = design.plant, []
    closed = ClosedLoop(design.settings.laws[name], plant, plant.point)
    law, truth, sample = closed.law, closed.truth, closed.sample
    with contextlib.suppress(*LAW_ERRORS):
        law.track(sample)
        for count in range(1, _STEPS + 1):
            share = _UPSET * count / _STEPS
            sample.setpoints = [at + share * span for at, span in zip(plant.point.outputs, plant.model.output_spans)]
            sample.measurements = truth.readings
            began = clock()
            demands = law.step(sample).demands
            durations.append(clock() - began)
            sample.applied = [min(max(demand, low), high) for demand, (low, high) in zip(demands, plant.limits)]
            truth.advance([*sample.applied, *closed.others])
    return statistics.median(durations or [0.0])


def too_slow(design: Design, name: str) -> list[str]:
    """The finding with its cure, if there is one."""
    seconds, sample_time = time_step(design, name), design.settings.sample_time
    if seconds <= _MOST_SHARE * sample_time:
        return []
    return [
        f"laws.{name}: a step takes {1000 * seconds:.3g} ms on this machine, over {_MOST_SHARE:.0%} of the sample time "
        f"of {1000 * sample_time:g} ms; lengthen sample_time to {2000 * seconds / _MOST_SHARE:.0f} ms or more, "
        "simplify the model, or remove this law"
    ]


def slow_solvers(design: Design) -> list[str]:
    """Timing builds a law once more, so at the start only those that solve a problem each sample are timed."""
    solvers = [name for name, law in design.settings.laws.items() if law_type(law).solves]
    return [finding for name in solvers for finding in too_slow(design, name)]
