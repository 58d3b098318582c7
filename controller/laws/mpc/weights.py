"""The horizon and the weights that follow from each output's closed-loop time."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from controller.laws.mpc.blocking import Blocking, make_blocking
from controller.laws.mpc.dynamics import Dynamics
from controller.model.stepping import SampledPlant

_LAST_MOVE, _HORIZON = 3.0, 8.0  # in closed-loop times
_ZEROS_IN_HORIZON, _GROWTHS_IN_HORIZON = 4.0, 0.8
_MOVES, _INTERVALS, _LINEAR_INTERVALS = 7, 8, 24
_PULL, _LAST_PULL = 0.03, 0.3  # toward the steady-state target, against the cost of moving
_EXCESS = 300.0  # an output beyond its limit, against the same error from a setpoint
_LONG_TIME = 20  # horizons


class Weights(NamedTuple):
    """Valves are in shares of their ranges, and outputs are those of `Dynamics.outputs`."""

    blocking: Blocking
    errors: np.ndarray  # by interval and output
    excesses: np.ndarray  # likewise; 0 until a valve can have answered
    moves: np.ndarray  # by move and valve
    stays: np.ndarray  # likewise: of a valve's standing elsewhere for as long as the move lasts
    long_time: float  # seconds, after which the plant counts as settled

    @property
    def pulls(self) -> np.ndarray:
        return self.stays * np.r_[[_PULL] * (len(self.stays) - 1), _LAST_PULL][:, None]


def size_blocking(plant: SampledPlant, dynamics: Dynamics, slowest: float, lag: float) -> Blocking:
    last_move, span, foresight = _LAST_MOVE * slowest + lag / 2, _HORIZON * slowest + lag, dynamics.foresight
    # It must see beyond an inverse response, or it would take the first answer for the last.
    last_move, span = max(last_move, _ZEROS_IN_HORIZON / 2 * foresight), max(span, _ZEROS_IN_HORIZON * foresight)
    if growth := dynamics.growth:  # what runs away by itself cannot be foretold for long
        span = min(
            span, max(_GROWTHS_IN_HORIZON / growth, 4 * slowest, _ZEROS_IN_HORIZON * foresight * dynamics.linear)
        )
        last_move = min(last_move, 0.5 * span)
    horizon = span + (dynamics.waits[dynamics.planned] + 2 * np.array(plant.valve_lags)).max()
    intervals = _LINEAR_INTERVALS if dynamics.linear else _INTERVALS
    limited = [it for it in dynamics.outputs if dynamics.linear and it in plant.output_limits]
    waits = sorted({round(it / plant.sample_time) for it in _first_answers(plant, dynamics, limited) if it < np.inf})
    return make_blocking(last_move / plant.sample_time, horizon / plant.sample_time, _MOVES, intervals, waits)


def _first_answers(plant: SampledPlant, dynamics: Dynamics, outputs: Sequence[int]) -> np.ndarray:
    return np.where(dynamics.sizes[:, : len(plant.limits)] > 0, dynamics.waits, np.inf).min(axis=1)[list(outputs)]


def weigh(
    plant: SampledPlant, dynamics: Dynamics, times: np.ndarray, factors: Mapping[str, float], lag: float = 0.0
) -> Weights:
    """Each error counts as the valve move that would end it in its own time, so that every loop has that time.

    `factors` are the user's weights, and `lag` is the longest that a valve may be found to have.
    """
    model, outputs, step = plant.model, dynamics.outputs, plant.sample_time
    slowest = float(times[dynamics.planned].max())
    blocking = size_blocking(plant, dynamics, slowest, lag)
    importance = np.array([factors.get(model.output_names[output], 1.0) for output in outputs])
    if (held := np.isin(outputs, model.controlled)).sum() > 1:  # a setpoint gains at the others' cost, not the margins'
        importance[held] /= max(importance[held].max(), 1.0)
    costs = np.array([factors.get(name, 1.0) for name in model.input_names]) ** 2
    reaches = np.linalg.norm(dynamics.reaches(times)[outputs], axis=1)
    errors = blocking.lengths[:, None] * (importance * step / (reaches * times[outputs])) ** 2
    pace = float(times[model.controlled or dynamics.planned].max())  # a slow limit must not hold up the way to a cost
    first_answers = _first_answers(plant, dynamics, outputs)
    return Weights(
        blocking,
        errors,
        excesses=_EXCESS * errors * (blocking.ends[:, None] * step > first_answers + step / 2),
        moves=costs / blocking.spacings[:, None],
        stays=np.diff(blocking.moves, append=blocking.ends[-1])[:, None] * costs * (step / pace) ** 2,
        long_time=_LONG_TIME * int(blocking.ends[-1]) * step,
    )
