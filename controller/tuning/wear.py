"""What a law does to the valves, which no margin shows: the moves that noise causes, and ringing."""

import math
from typing import NamedTuple

import numpy as np

from controller.linear.margins import LinearResponse
from controller.model.stepping import SampledPlant

MOST_RINGING = 0.15  # as when each move takes back a third of the one before
_MOST_MOVE, _MOST_SCATTER = 0.0025, 0.02  # of a valve's range
_HARMLESS_PACE = 10 / 3600  # ranges a second: ten strokes an hour are allowed, however few the samples
_MOST_RATE = 0.2  # of its `max_rate`: the rest is for control


class ValveNoise(NamedTuple):
    """Of one valve at rest, in its own units, with independent Gaussian noise on each reading."""

    scatter: float  # standard deviation
    travel_per_hour: float
    excess: float  # over 1, it is more than a valve should bear
    source: int  # the measurement that causes most of the travel


def valve_noise(response: LinearResponse, plant: SampledPlant) -> dict[int, ValveNoise]:
    outputs, found = list(response.moves), {}
    move_variances, variances = (
        np.array(list(response.moves.values())),
        np.sum(list(response.scatters.values()), axis=0),
    )
    for valve, (span, rate) in enumerate(zip(plant.model.input_spans, plant.valve_rates)):
        scatter, mean_move = math.sqrt(variances[valve]), math.sqrt(2 / math.pi * move_variances[:, valve].sum())
        if scatter:
            most_move = min(
                max(_MOST_MOVE, _HARMLESS_PACE * plant.sample_time) * span, _MOST_RATE * rate * plant.sample_time
            )
            found[valve] = ValveNoise(
                scatter,
                travel_per_hour=mean_move * 3600 / plant.sample_time,
                excess=max(scatter / (_MOST_SCATTER * span), mean_move / most_move),
                source=outputs[int(move_variances[:, valve].argmax())],
            )
    return found


def ringing_of(moves: np.ndarray) -> float:
    """The most that a valve travels to and fro from sample to sample, against the largest move of any valve."""
    first, second, third = moves[:-2], moves[1:-1], moves[2:]
    to_and_fro = np.abs([first, second, third]).min(axis=0) * ((first * second < 0) & (second * third < 0))
    return float(to_and_fro.sum(axis=0).max() / (np.abs(moves).max() or 1.0))
