"""How far a fit can be trusted: its intervals, and how it does on rows that it was not fitted to."""

import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.special import stdtrit

from controller.identification.confidence import correlation_length
from controller.identification.fitting.algebra import inverse
from controller.identification.fitting.regression import Output, at_coordinates, coordinates
from controller.identification.fitting.responses import Shape
from controller.identification.fitting.structure import Structure, linearised, unexplained

Term = tuple[Shape, list[float]]  # with its gain, and its gain times any lead
FOLDS, _BLOCKS = 5, 20


def _among(series: np.ndarray, others: list[np.ndarray]) -> bool:
    return any(series is other for other in others)


class Doubts:
    def __init__(self, output: Output, structure: Structure, rival_gains: Mapping[str, float] | None = None) -> None:
        """`rival_gains` are those of another fit that the record cannot rule out; the intervals reach them."""
        regression, self.begins_moving = structure.regression(output), structure.moving
        self.trial = trial = regression.solve(structure.shapes)
        by_path = linearised(regression, trial, coarse=True)
        count = sum(map(len, by_path.values()))
        self._figures = np.zeros(count)  # in the order of the series: each shape's factors, then its coordinates
        self._slots: dict[str, list[tuple[Shape, list[int], list[int]]]] = {name: [] for name in structure.inputs}
        for (key, shape), end in zip(trial.shapes.items(), itertools.accumulate(map(len, by_path.values()))):
            own, each = list(range(end - len(by_path[key]), end)), 1 + shape.has_lead
            self._figures[own] = [*trial.factors[key], *coordinates(shape)]
            for number, name in enumerate(structure.sharing or [key]):
                self._slots[name].append((shape, own[number * each :][:each], own[len(trial.factors[key]) :]))
        series = np.array([*itertools.chain(*by_path.values()), *regression.given])
        white, left = output.whiten(series), unexplained(regression, trial)
        self.unexplained = left
        self._series, self._white, self.inputs = series, white, structure.inputs
        self._hold_out(np.array(regression.given))
        is_lasting = any(shape.integrating for shape in trial.shapes.values())
        self._is_kept = [True] * count + [is_lasting or not _among(it, output.drifts) for it in regression.given]
        self._shares = np.append(np.zeros(count), np.linalg.lstsq(white[count:].T, output.whiten(left))[0])

        # A drift that was not shown may be there all the same.
        drifts = [it for it in output.drifts if not _among(it, regression.given)]
        white = np.vstack([white, *map(output.whiten, drifts)])
        if structure.moving:  # until the dead times are over, the output still answers moves that were not recorded
            wait = max((shape.dead_time for shape in trial.shapes.values()), default=0.0)
            white *= output.rows.age > min(wait + 2 * output.interval, output.span / 5)
        length = correlation_length(trial.residuals)
        freedom = max(len(left) - len(white), 1)
        variance = trial.error / freedom * length * stdtrit(min(max(freedom / length, 3), 30), 0.975) ** 2
        self._covariance = variance * inverse(white @ white.T)[:count, :count]  # scaled to the 95 % intervals
        for name, rival in (rival_gains or {}).items():
            if name in self._slots:
                along, weights = self._covariance @ self._gain_weights(name), self._gain_weights(name)
                lacking = max((rival - weights @ self._figures) ** 2 - along @ weights, 0)
                self._covariance += np.outer(along, along) * lacking / ((along @ weights) ** 2 + 1e-300)

    def _gain_weights(self, name: str) -> np.ndarray:
        return np.isin(np.arange(len(self._figures)), [factors[0] for _, factors, _ in self._slots[name]]) * 1.0

    def _refits(self, folds: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each fold, its rows, and the first-order shift of all the figures when it is left out."""
        white, products = self._white, self._white @ self._white.T
        for out in (folds == fold for fold in range(FOLDS)):
            # What only the rows left out can tell, such as how the record began, stays as it was.
            kept = products - 0.999 * white[:, out] @ white[:, out].T
            yield out, inverse(kept) @ (white[:, ~out] @ self.trial.residuals[~out])

    def _hold_out(self, given: np.ndarray) -> None:
        """A fifth of the rows is four blocks, spread out."""
        errors, self._shifts = self.unexplained.copy(), []
        for out, shift in self._refits(np.arange(len(errors)) * _BLOCKS // len(errors) % FOLDS):
            moved = self.unexplained - shift @ self._series
            errors[out] = (moved - np.linalg.lstsq(given[:, ~out].T, moved[~out])[0] @ given)[out]
            self._shifts.append(shift[: len(self._figures)])
        self.unseen_rmse = float(np.sqrt(np.mean(errors**2)))

    def unseen_errors(self, folds: np.ndarray) -> np.ndarray:
        """Of the model as it would be written, which has no drift."""
        errors = self.unexplained.copy()
        for out, shift in self._refits(folds):
            errors[out] -= ((self._shares + shift) * self._is_kept) @ self._series[:, out]
        return errors

    def gains(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the `inputs`, and their covariance, which is scaled to the 95 % intervals."""
        weights = self._all_gain_weights()
        return weights @ self._figures, weights @ self._covariance @ weights.T

    def _all_gain_weights(self) -> np.ndarray:
        return np.array([self._gain_weights(it) for it in self.inputs]).reshape(len(self.inputs), len(self._figures))

    def move_gains(self, gains: np.ndarray, covariance: np.ndarray) -> None:
        """The lags and dead times follow as their errors go with the gains', unless that is too far to foresee."""
        now, before = self.gains()
        follow = self._covariance @ self._all_gain_weights().T @ inverse(before, 1e-13)
        if (np.abs(gains - now) > 2 * np.sqrt(np.abs(np.diag(before)))).any():
            follow = np.linalg.pinv(self._all_gain_weights())
        self._figures = self._figures + follow @ (gains - now)
        self._covariance = self._covariance - follow @ (before - covariance) @ follow.T

    def gain_shift(self, name: str) -> float:
        """The most that leaving out a fifth of the rows changes it."""
        return float(np.abs(self._shifts @ self._gain_weights(name)).max())

    def correlations(self, name: str) -> dict[str, float]:
        """Of the error of this input's gain with each other's. Near 1 or −1, one can stand in for the other."""
        products = self.gains()[1]
        sizes, own = np.sqrt(np.abs(np.diag(products))) + 1e-150, list(self._slots).index(name)
        shares = np.clip(products[own] / sizes / sizes[own], -1, 1).tolist()
        return {other: share for other, share in zip(self._slots, shares) if other != name}

    def terms(self, name: str, shift: Any = 0.0) -> list[Term]:
        """The paths from this input, with all the figures shifted so."""
        found, at = [], self._figures + shift
        for shape, factors, place in self._slots[name]:
            logs = np.clip(at[place[:-1]], self._figures[place[:-1]] - 5, self._figures[place[:-1]] + 5)
            found.append((at_coordinates(shape, np.append(logs, at[place[-1]])), at[factors].tolist()))
        return found

    def half_widths(self, name: str, figures: Callable[[list[Term]], Any]) -> np.ndarray:
        """Of the 95 % intervals of any figures that follow from this input's paths."""
        slots = [slot for _, factors, place in self._slots[name] for slot in (*factors, *place)]
        covariance = self._covariance[np.ix_(slots, slots)]
        sizes = np.sqrt(np.abs(np.diag(covariance))) + 1e-150
        strengths, directions = np.linalg.eigh(covariance / sizes / sizes[:, None])
        axes = np.zeros((len(slots), len(self._figures)))
        axes[:, slots] = directions.T * np.sqrt(np.maximum(strengths, 0))[:, None] * sizes
        ends = np.array([figures(self.terms(name, side * axis)) for axis in axes for side in (1, -1)])
        return np.sqrt(((ends - figures(self.terms(name))) ** 2).sum(axis=0) / 2)
