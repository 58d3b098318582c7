"""A sample time that suits a plant, and how long it takes to settle."""

import numpy as np

from controller.analysis.operability import Operability
from controller.linear.responses import keeps_rising
from controller.linear.system import LinearSystem
from controller.model.batch import is_batch

_ROUND_TIMES = 0.01, 0.02, 0.05, 0.1, 0.2, 0.5, 1, 2, 5, 10, 20, 30, 60, 120, 300, 600, 1200, 1800, 3600
_SAMPLES_TO_A_RESPONSE = 20
_FOR_RAMPS = 3  # a batch must turn the corners of its profile
_RESPONSES_TO_SETTLE = 6
_SAMPLES_TO_SETTLE = 100, 1000
_FREQUENCIES = np.logspace(-7, 3, 101)  # rad/s


def choose_timing(found: Operability, fitted_sample: float = 0.0) -> tuple[float, float]:
    """The sample time and the settling time, in seconds."""
    system, dead_times = found.valve_paths, found.dead_times
    lags = _lags(system, found)
    runaways = [1 / abs(pole) for pole in system.right_half_plane(system.poles())]
    responses = [lag + min(dead_times, default=0.0) for lag in lags] or [time for time in dead_times if time]
    # A plant with no dynamics at all is sampled once a second.
    quickest = min([*responses, *runaways], default=_SAMPLES_TO_A_RESPONSE)
    wanted = fitted_sample or quickest / _SAMPLES_TO_A_RESPONSE / (_FOR_RAMPS if is_batch(found.model) else 1)
    sample_time = max((time for time in _ROUND_TIMES if time <= 1.05 * wanted), default=_ROUND_TIMES[0])
    inverse = [1 / abs(zero) for zero in found.system.right_half_plane(found.zeros)] if found.zeros is not None else []
    slowest = max(lags, default=0.0) + max(inverse, default=0.0) + 2 * max(dead_times, default=0.0)
    samples = np.clip(_RESPONSES_TO_SETTLE * slowest / sample_time, *_SAMPLES_TO_SETTLE)
    return sample_time, sample_time * round(float(samples), -1)


def _lags(system: LinearSystem, found: Operability) -> list[float]:
    """One over the bandwidth of each output that has dynamics, so that a fast state that hardly shows does not count.

    For a level it is the time in which a whole stroke of a valve would take it through its range.
    """
    model = found.model
    spans = np.array(model.output_spans)[model.controlled or slice(None)]
    responses = np.array([system.response(1j * frequency) - system.d for frequency in _FREQUENCIES * (1 + 1e-6j)])
    lags = []
    for sizes in (np.abs(responses) * model.input_spans).max(axis=2).T / spans[:, None]:
        if sizes.max() > 1e-12:
            integrates = keeps_rising(sizes[3], sizes[0])  # an octave apart
            lags.append(float(1 / _FREQUENCIES[sizes >= min(0.7 * sizes.max(), 1 if integrates else np.inf)].max()))
    return lags
