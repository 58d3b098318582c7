"""Singular value thresholding: the law counts on no effect of a move whose sign the data leave open.

With V the open directions, each output that they leave unsure is predicted by G·(I − V·Vᵀ). So no error is a reason to
move along V. A valve's limit, or an output that is sure of V, can still be one.

A direction may be settled only because the gains' errors cancel along it. Those of the lags and dead times do not, so
its sign holds only at steady state. The target then uses it, and the plan merely follows the target there, slowly.
"""

import math
from collections.abc import Container, Sequence
from typing import NamedTuple

import numpy as np

from controller.linear.fitted_gains import Gains, fitted_gains
from controller.linear.open_directions import Direction, cure_of, finding_of, open_directions
from controller.model.process import Model
from controller.model.stepping import SampledPlant


class Threshold(NamedTuple):
    """Valves are in shares of their ranges."""

    directions: list[Direction]
    judged: list[int]  # the model's outputs in whose gains they were found
    dropped: np.ndarray  # for each planned output, the projection on the moves whose effect is not counted on
    of_setpoints: bool  # otherwise only the limits' rows leave them open

    @property
    def moves(self) -> np.ndarray:
        return np.array([it.valves for it in self.directions])

    def dropped_part(self, slopes: np.ndarray) -> np.ndarray:
        """Of gains, by output and valve; or of a plan's slopes, by interval and output, and by move and valve."""
        outputs, valves, _ = self.dropped.shape
        return (slopes.reshape(-1, outputs, slopes.shape[1] // valves, valves) @ self.dropped).reshape(slopes.shape)

    def warning(self, model: Model) -> str:
        finding, cure = finding_of(model, self.directions), cure_of(model, self.judged, self.directions)
        return f"{finding}. The law makes no such move for their sake, and may leave an offset; {cure}"


class Thresholds(NamedTuple):
    """None where every sign is settled."""

    target: Threshold | None = None
    plan: Threshold | None = None


def transient_gains(model: Model) -> Gains:
    """As sure as a plan can be of them. A level does not wait for a slow approach, so its errors may cancel."""
    gains = fitted_gains(model)
    return gains if any(path.integrating for path in model.file.paths) else gains.uncorrelated()


def thresholds_of(plant: SampledPlant, outputs: Sequence[int], held: Container[int] = ()) -> Thresholds:
    """For these planned outputs, without the `held` valves. One out of service counts too: the target spares it."""
    valves, regulated = [valve for valve in range(len(plant.limits)) if valve not in held], plant.model.controlled
    with_limited = sorted({*regulated, *plant.output_limits})

    def threshold(gains: Gains) -> Threshold | None:
        for judged in regulated, with_limited:
            if found := open_directions(gains, judged, valves):
                dropped = [_dropped(gains, output, found, valves, output in judged) for output in outputs]
                return Threshold(found, judged, np.array(dropped), judged is regulated)
        return None

    target, plan = threshold(fitted_gains(plant.model)), threshold(transient_gains(plant.model))
    return Thresholds(target, max(filter(None, [target, plan]), key=lambda it: len(it.directions), default=None))


def _dropped(gains: Gains, output: int, found: Sequence[Direction], valves: list[int], judged: bool) -> np.ndarray:
    row, identity = gains.matrix[output], np.eye(gains.matrix.shape[1])

    def is_unsure(move: np.ndarray) -> bool:
        return bool(gains.half_widths(move)[output] > abs(row @ move))

    if not (row.any() or gains.covariances[output].any()):  # its gains come from equations
        return 0 * identity
    dropped = sum((np.outer(it.valves, it.valves) for it in found if judged or is_unsure(it.valves)), 0 * identity)
    # An output that is unsure even of the best move left to it must not pull the others along.
    free = identity[valves].T @ identity[valves]
    return free if judged and is_unsure((free - dropped) @ row) else dropped


class SlowApproach:
    """Along the directions that a plan drops, the valves' target reaches it through the valves' slowest lag."""

    def __init__(self, plant: SampledPlant) -> None:
        model = plant.model
        paths = [path for path in model.file.paths if path.input in model.input_names]
        lag = max((max(path.time_constants, default=path.dead_time) for path in paths), default=0.0)
        self._left, self._spans = math.exp(-plant.sample_time / max(lag, plant.sample_time)), model.input_spans
        self._lagged: Sequence[float] | np.ndarray = plant.point.values[: len(self._spans)]

    def start(self, valves: Sequence[float]) -> None:
        self._lagged = list(valves)

    def valves(
        self, target: np.ndarray, threshold: Threshold | None, applied: Sequence[float], ticks: int
    ) -> np.ndarray:
        if threshold is None:
            self.start(applied)
            return target
        behind = (self._lagged - target) * self._left**ticks
        self._lagged = target + behind
        eased: np.ndarray = target + (behind / self._spans) @ threshold.moves.T @ threshold.moves * self._spans
        return eased
