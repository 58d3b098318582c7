"""How loops interact at steady state (Chen, chapters 4 and 5)."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from controller.linear.system import is_singular


def relative_gains(gain: np.ndarray) -> np.ndarray | None:
    """Bristol's array; for a matrix that is not square, Chang and Yu's form with the pseudo-inverse."""
    if is_singular(gain):
        return None
    inverse = np.linalg.inv(gain) if gain.shape[0] == gain.shape[1] else np.linalg.pinv(gain)
    return gain * inverse.T


def niederlinski(gain: np.ndarray) -> float | None:
    """Of the pairing on the diagonal."""
    if gain.shape[0] != gain.shape[1] or not np.diag(gain).all():
        return None
    return float(np.linalg.det(gain / np.diag(gain)))


def best_pairing(gain: np.ndarray) -> list[tuple[int, int]] | None:
    """(output, input) pairs on positive relative gains nearest to 1, with a positive Niederlinski index."""
    from scipy.optimize import linear_sum_assignment

    rga = relative_gains(gain)
    if rga is None:
        return None
    cost = np.where(rga > 1e-9, np.abs(np.log(np.maximum(rga, 1e-9))), 1e6)
    rows, columns = linear_sum_assignment(cost)
    # The cheapest assignment may fail the index; small plants can afford to look through the others.
    others = itertools.permutations(columns) if len(columns) <= 7 else [tuple(columns)]
    for order in sorted(map(list, others), key=lambda order: cost[rows, order].sum()):
        if cost[rows, order].max() < 1e6 and (niederlinski(gain[np.ix_(rows, order)]) or 0) > 0:
            return [(int(row), int(column)) for row, column in zip(rows, order)]
    return None


def decoupled_relative_gain(relative_gain: float, compensation: float, gain_error: float = 1.0) -> float:
    """λ of a 2×2 plant behind a simplified decoupler, if the true K₁₁ is `gain_error` times ours (eq. 5.131)."""
    r, e, d = 1 - 1 / relative_gain, compensation, gain_error
    direct = (d - r * e) * (1 - r * e)
    determinant = direct - r * (1 - e) * (1 - e * d)
    return direct / determinant if determinant else float("inf")


class Corner(NamedTuple):
    disturbances: list[float]
    inputs: list[float]  # that cancel them
    cost: float


def disturbance_corners(
    gain: np.ndarray,
    load_gain: np.ndarray,
    point: Sequence[float],
    input_ranges: Sequence[tuple[float, float]],
    box: Sequence[tuple[float, float]],
) -> Iterator[Corner]:
    """Lewin's Disturbance Cost: the norm of the range-scaled moves that cancel each corner of the disturbance box."""
    low, high = np.array(input_ranges).T
    input_spans = high - low
    inputs, nominal = np.array(point[: len(input_spans)]), np.array(point[len(input_spans) :][: len(box)])
    scaled = gain * input_spans
    sizes = np.abs(scaled).max(axis=1, keepdims=True)
    scaled, room = scaled / sizes, ((low - inputs) / input_spans, (high - inputs) / input_spans)
    for corner in itertools.product(*box):
        wanted = -(load_gain / sizes) @ (np.array(corner) - nominal)
        moves = np.linalg.pinv(scaled) @ wanted
        places = inputs + moves * input_spans
        if ((places < low) | (places > high)).any() and (bounded := _moves_within(scaled, wanted, room)) is not None:
            moves, places = bounded, (inputs + bounded * input_spans).clip(low, high)
        yield Corner(list(corner), places.tolist(), float(np.linalg.norm(moves)))


def _moves_within(gain: np.ndarray, wanted: np.ndarray, room: tuple[np.ndarray, np.ndarray]) -> np.ndarray | None:
    """The smallest moves inside `room` that have the wanted effect, if there are any."""
    from scipy.optimize import lsq_linear

    count = gain.shape[1]
    matrix, aim = np.vstack([1e5 * gain, np.eye(count)]), np.concatenate([1e5 * wanted, np.zeros(count)])
    moves = lsq_linear(matrix, aim, room, method="bvls").x
    return moves if np.abs(gain @ moves - wanted).max() < 1e-7 else None
