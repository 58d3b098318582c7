"""Step responses of any form for all paths together: one linear problem, which needs no starting guess."""

from typing import NamedTuple

import numpy as np

from controller.identification.fitting.algebra import left_by
from controller.identification.fitting.noise import fit_noise
from controller.identification.fitting.regression import Output, Regression
from controller.identification.fitting.responses import Shape, in_each_stretch

_KNOTS = 22


class FirstEstimate(NamedTuple):
    effects: dict[str, np.ndarray]  # each input's share of the output
    residuals: np.ndarray
    figures: float  # how many it has in effect fitted


def any_start(output: Output) -> list[np.ndarray]:
    """Series that can stand for the level, the drift and the start of a plant of unknown lags."""
    fading = [np.exp(-output.rows.age / (share * output.span)) for share in (0.005, 0.015, 0.045, 0.135)]
    return [*output.levels, *output.drifts, *in_each_stretch(fading, output.rows)]


def _pieces(output: Output, name: str) -> np.ndarray:
    """Responses to ramps between knots, each scaled by how large it is likely to be. The last ramp never ends."""
    held, horizon = output.inputs[name], max(min(output.watched(name), output.span / 3), 3 * output.interval)
    knots = output.interval * np.unique(np.geomspace(1, horizon / output.interval + 1, _KNOTS).round() - 1)
    areas = np.array([held.columns(Shape(0.0, knot, integrating=True), output.rows)[0] for knot in knots])
    ramps = np.vstack([-np.diff(areas, axis=0) / np.diff(knots)[:, None], areas[-1] / output.span])
    likely = 0.3 / (1 + (knots / (0.15 * horizon)) ** 2)
    return ramps * (likely * output.spread / (np.ptp(output.positions(name)) or np.inf) * 3)[:, None]


def first_estimate(output: Output) -> FirstEstimate:
    """Also sets the output's noise."""
    pieces, given = {name: _pieces(output, name) for name in output.inputs}, any_start(output)
    columns, variance = np.vstack(list(pieces.values())), (0.05 * output.spread) ** 2
    for last in (False, False, True):
        regression = Regression(output, given)
        cleaned = regression.cleaned(columns)
        strengths, directions = np.linalg.eigh(cleaned @ cleaned.T)
        strengths = np.maximum(strengths, 0.0)
        for _ in range(3):
            sizes = directions @ (directions.T @ (cleaned @ regression.target) / (strengths + variance))
            figures = float((strengths / (strengths + variance)).sum()) + len(given)
            left = regression.target - sizes @ cleaned
            variance = max(float(left @ left) / max(len(left) - figures, 1), output.least_variance)
        residuals = left_by(np.array(given), output.values - sizes @ columns)
        if not last:
            output.set_noise(fit_noise(residuals, np.array(given), output.rows.is_first, output.least_variance))
    by_path = np.split(sizes, np.cumsum([len(it) for it in pieces.values()])[:-1])
    return FirstEstimate({name: it @ pieces[name] for name, it in zip(pieces, by_path)}, residuals, figures)
