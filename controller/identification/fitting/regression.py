"""Least squares on whitened rows, in which gains are solved for and only the shapes are searched."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

from controller.identification.confidence import correlation_length
from controller.identification.fitting.algebra import inverse, left_by, orthonormal
from controller.identification.fitting.noise import Noise, Whitener
from controller.identification.fitting.responses import Rows, Shape, Source, free_motions, in_each_stretch

Shapes = dict[str, Shape]
_NEAR_ENOUGH = 3e-3  # of an output's spread: no linear model of a real plant is believed to be closer
_DAMPINGS = 0.02, 30.0


class Output:
    """One measurement's values, with the inputs that may explain them."""

    def __init__(self, inputs: Mapping[str, Source], rows: Rows, values: np.ndarray, interval: float) -> None:
        self.inputs, self.rows, self.values, self.interval = inputs, rows, values, interval
        self.span = max(float(rows.age.max()), 4 * interval)  # of the longest stretch
        self.levels = in_each_stretch([np.ones(len(rows))], rows)
        self.drifts = in_each_stretch([rows.age], rows)
        self.spread = float(left_by(np.array(self.levels), values).std())
        self.least_variance = (_NEAR_ENOUGH * self.spread) ** 2 + 1e-300
        self.negligible_variance = self.least_variance / 10  # no figure is added to explain less
        self.set_noise(Noise())

    def set_noise(self, noise: Noise) -> None:
        self.noise, self.whiten = noise, Whitener(noise, self.rows.is_first)

    def positions(self, name: str) -> np.ndarray:
        """The input at each row, less its first value in the stretch."""
        return self.inputs[name].columns(Shape(1e-6 * self.interval, 0.0), self.rows)[0]

    def watched(self, name: str) -> float:
        """The longest time for which a stretch goes on after a move of this input."""
        moves, rows = self.inputs[name].move_times, self.rows
        last = np.roll(rows.is_first, -1)
        first_moves = np.append(moves, np.inf)[np.searchsorted(moves, rows.beginning[last])]
        return max(float((rows.times[last] - first_moves).max()), self.interval)


class Trial(NamedTuple):
    shapes: Shapes
    factors: dict[str, np.ndarray]  # the gain, the gain times any lead, then the sizes of the path's free motions
    residuals: np.ndarray  # whitened

    @property
    def error(self) -> float:
        return float(self.residuals @ self.residuals)


class Regression:
    """The series in `given` take whatever share of the output they can. With `moving`, paths begin away from rest."""

    def __init__(self, output: Output, given: Sequence[np.ndarray], moving: bool = False) -> None:
        self.output, self.given, self.moving = output, list(given), moving
        self._basis = orthonormal(output.whiten(np.array(given)))
        self.target = self.cleaned(output.values)

    def cleaned(self, series: np.ndarray) -> np.ndarray:
        white = self.output.whiten(series)
        return white - (white @ self._basis.T) @ self._basis

    def columns(self, name: str, shape: Shape) -> list[np.ndarray]:
        rows = self.output.rows
        return self.output.inputs[name].columns(shape, rows) + (free_motions(shape, rows) if self.moving else [])

    def solve(self, shapes: Shapes) -> Trial:
        return self._solve(shapes)[0]

    def _solve(self, shapes: Shapes) -> tuple[Trial, np.ndarray, np.ndarray]:
        """Also returns the cleaned columns, and the inverse of their products."""
        columns = [self.columns(name, shape) for name, shape in shapes.items()]
        cleaned = self.cleaned(np.array([it for own in columns for it in own]).reshape(-1, len(self.target)))
        solver = inverse(cleaned @ cleaned.T, 1e-7)
        factors = solver @ (cleaned @ self.target)
        by_path = np.split(factors, np.cumsum([len(own) for own in columns], dtype=int)[:-1])
        return Trial(shapes, dict(zip(shapes, by_path)), self.target - factors @ cleaned), cleaned, solver

    def slopes(self, name: str, shape: Shape, factors: np.ndarray, coarse: bool = False) -> Iterator[np.ndarray]:
        """Of the path's response, by each of `coordinates(shape)`. Coarse ones pass over the samples' kinks."""

        def response(at: np.ndarray) -> np.ndarray:
            return factors @ np.array(self.columns(name, at_coordinates(shape, at)))

        place = np.array(coordinates(shape))
        steps = np.diag([*[1e-4] * (len(place) - 1), self.output.interval * (0.5 if coarse else 1e-3)])
        if shape.oscillates:
            steps[1] *= -1  # its free motions would change their meaning at a damping of 1
        here = response(place)
        for step in steps[:-1]:
            yield (response(place + step) - here) / step.sum()
        before = response(place - steps[-1]) if coarse else here
        yield (response(place + steps[-1]) - before) / (steps[-1].sum() * (1 + coarse))

    def refine(self, shapes: Shapes, steps: int = 25, longest: float = 2.0, plain: bool = False) -> Trial:
        """`longest` bounds the lags, in lengths of the record. With `plain`, no pair of lags begins to oscillate."""
        if not shapes:
            return self.solve(shapes)
        output, bounds, scales = self.output, [], []
        for name, shape in shapes.items():
            lags = math.log(output.interval / (10 if shape.damping else 4)), math.log(longest * output.span)
            dampings = (1.0 if plain and not shape.oscillates else _DAMPINGS[0], _DAMPINGS[1])
            own = [lags] * bool(shape.lag) + [tuple(np.log(dampings))] * bool(shape.damping)
            bounds += [*own, (0.0, 0.7 * output.watched(name))]
            scales += [*[1.0] * len(own), max(min(shape.lag, 3 * shape.dead_time), output.interval)]
        cuts = np.cumsum([len(coordinates(shape)) for shape in shapes.values()])[:-1]
        size = math.sqrt(self.target @ self.target) + 1e-300
        last: dict[bytes, tuple[Trial, np.ndarray, np.ndarray]] = {}

        def solved(vector: np.ndarray) -> tuple[Trial, np.ndarray, np.ndarray]:
            if (key := vector.tobytes()) not in last:
                places = np.split(vector * scales, cuts)
                last.clear()
                last[key] = self._solve({name: at_coordinates(shapes[name], at) for name, at in zip(shapes, places)})
            return last[key]

        def jacobian(vector: np.ndarray) -> np.ndarray:
            """Kaufman's, for variable projection."""
            trial, cleaned, solver = solved(vector)
            raw = [it for name in shapes for it in self.slopes(name, trial.shapes[name], trial.factors[name])]
            slopes = self.cleaned(np.array(raw))
            return ((slopes @ cleaned.T) @ solver @ cleaned - slopes).T * scales / size

        low, high = np.array(bounds).T / scales
        start = np.array([it for shape in shapes.values() for it in coordinates(shape)]) / scales
        start = np.clip(start, low + np.minimum(1e-3, (high - low) / 4), high - 1e-6)
        # From a start of 1 in each coordinate, the first trust region is about one unit in each.
        found = least_squares(
            lambda x: solved(x + start - 1)[0].residuals / size,
            np.ones(len(start)),
            lambda x: jacobian(x + start - 1),
            (low - start + 1, high - start + 1),
            ftol=0.05 / len(self.target),
            gtol=1e-14,
            max_nfev=steps,
        )
        return solved(found.x + start - 1)[0]

    def evidence(self, simple: Trial, rich: Trial) -> float:
        """The likelihood ratio statistic. Rows that whitening has left correlated count as fewer."""
        rows = max(len(self.target) / correlation_length(min(simple, rich, key=lambda it: it.error).residuals), 10)
        floor = self.output.negligible_variance * len(self.target)
        return rows * math.log((simple.error + floor) / (rich.error + floor))


def coordinates(shape: Shape) -> list[float]:
    return [math.log(it) for it in (shape.lag, shape.damping) if it] + [shape.dead_time]


def at_coordinates(shape: Shape, place: np.ndarray) -> Shape:
    lag, damping = math.exp(place[0]) if shape.lag else 0.0, math.exp(place[1]) if shape.damping else 0.0
    return shape._replace(lag=lag, damping=damping, dead_time=float(place[-1]))
