"""The choice among fits of one output, by one criterion: their errors on fifths of the record that they did not see."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from controller.identification.fitting.arx import Arx
from controller.identification.fitting.brief_records import is_brief, plain_fit, plainer
from controller.identification.fitting.doubts import FOLDS, Doubts
from controller.identification.fitting.first_estimate import FirstEstimate, first_estimate
from controller.identification.fitting.regression import Output, Regression
from controller.identification.fitting.shared_modes import fit_shared, with_modes
from controller.identification.fitting.starts import careful_structure
from controller.identification.fitting.structure import Structure, plain_residuals, renew_noise, within_the_record
from controller.identification.fitting.verdicts import notch_of

_SEARCH_ROWS = 2500  # the kinds of the paths are chosen on this many rows, and then fitted to all
_WORTH_IT = 1.2  # times less error
_NEGLIGIBLE = 0.03  # of the output's spread
_QUICK_PIECES = 4  # of a fold: a slow load changes little within one
_ARX_SIZES = (1, 2), (4, 4), (4, 16)  # order and reach


class Choice(NamedTuple):
    output: Output  # with the noise and the inputs that go with the structure
    structure: Structure
    excess: float = 0.0  # the paths' error over the first estimate's, or 0 if it is no worse to speak of
    rival_gains: Mapping[str, float] | None = None
    behind_arx: float = 0.0  # likewise over a plain linear fit's, on unseen rows


class Criterion:
    """Cross-validation on unbroken folds, so that a fit cannot follow a slow load into the rows that it did not see."""

    def __init__(self, output: Output, pieces: int = 1) -> None:
        piece = np.arange(len(output.rows)) * FOLDS * pieces // len(output.rows)
        self._output, self.folds, self._groups = output, piece // pieces, piece + FOLDS * pieces * output.rows.stretch

    def of(self, errors: np.ndarray) -> np.ndarray:
        """By fold. Each piece has its own level, and the sensor's noise is taken off: no model follows either."""
        errors = np.clip(np.nan_to_num(errors / self._output.spread, nan=1e3), -1e3, 1e3)
        errors = errors - (np.bincount(self._groups, errors) / np.bincount(self._groups).clip(1))[self._groups]
        parts = (errors[self.folds == fold] for fold in range(FOLDS))
        noise = min(np.diff(errors).var() / 2, np.diff(self._output.values, 2).var() / 6 / self._output.spread**2)
        noise = max(noise, (notch_of(self._output.values) / self._output.spread) ** 2 / 12)
        return np.sqrt([max(it.var() - noise, 0.0) + _NEGLIGIBLE**2 for it in parts])

    def of_arx(self) -> np.ndarray:
        """The best of a few sizes."""
        output, scores = self._output, list[np.ndarray]()
        for order, reach in _ARX_SIZES:
            if not scores or 10 * reach * len(output.inputs) < len(output.rows):
                arx, errors = Arx(output.inputs, output.rows, output.values, (), order, reach), output.values.copy()
                for out in (self.folds == fold for fold in range(FOLDS)):
                    errors[out] = arx.fit(~out).simulation_errors()[out]
                scores.append(self.of(errors))
        return min(scores, key=np.prod)


def is_clearly_less(rival: np.ndarray, incumbent: np.ndarray) -> bool:
    """Whether its errors by fold are less by enough to be worth it, and two standard errors clear of chance."""
    gains = np.log(incumbent / rival)
    return bool(gains.mean() > max(math.log(_WORTH_IT), 2 * gains.std(ddof=1) / math.sqrt(len(gains))))


def search(whole: Output, closed_loop: bool) -> Choice:
    if not whole.inputs or whole.spread <= 1e-12 * np.abs(whole.values).max():
        return Choice(whole, Structure({}, False, False))
    every = len(whole.rows) // _SEARCH_ROWS + 1
    sample = Output(whole.inputs, whole.rows.thinned(every), whole.values[::every], whole.interval)
    first = first_estimate(sample)
    structure = careful_structure(sample, first)
    doubts, criterion, excess = Doubts(sample, structure), Criterion(sample), _excess_error(sample, structure, first)
    careful_gains = {name: factors[0] for name, factors in doubts.trial.factors.items()}
    if plain := plainer(sample, structure, doubts, first):
        return Choice(whole, within_the_record(whole, plain.refined(whole)), excess, careful_gains)
    if closed_loop and not structure.shapes:  # a controller needs a path, though a slow load can pass for it
        plain = plain_fit(sample, whole.inputs, first)[1]
        return Choice(whole, plain.refined(whole), rival_gains=dict.fromkeys(plain.shapes, 0.0))
    errors, linear, best = doubts.unseen_errors(criterion.folds), criterion.of_arx(), None
    judges = criterion, Criterion(sample, _QUICK_PIECES)  # a rival that wins only by the first is following a slow load

    def is_beaten(rival_errors: np.ndarray) -> bool:
        return all(is_clearly_less(judge.of(rival_errors), judge.of(errors)) for judge in judges)

    # The rivals weigh all rows alike, which only an open loop allows.
    if is_beaten(0 * errors) and not (closed_loop or is_brief(sample, structure)):
        for output, rival in _rivals(sample, structure):
            if is_beaten(its := Doubts(output, rival).unseen_errors(criterion.folds)):
                errors, best, excess = its, rival, _excess_error(output, rival, first)
    least = criterion.of(errors)
    behind = ratio if (ratio := float(np.median(least / linear))) > _WORTH_IT else 0.0  # said even if it may be chance
    if best and best.sharing:
        return Choice(with_modes(whole, best.sharing), best, excess, behind_arx=behind)
    if not best:
        renew_noise(whole, structure._replace(drifting=True), sample.noise if every == 1 else None)
    return Choice(whole, within_the_record(whole, (best or structure).refined(whole)), excess, None, behind)


def _rivals(sample: Output, careful: Structure) -> Iterator[tuple[Output, Structure]]:
    """The same paths by plain least squares, and modes that the inputs share."""
    white, start = Output(sample.inputs, sample.rows, sample.values, sample.interval), careful._replace(drifting=False)
    yield white, within_the_record(white, start.refined(white))
    shared = fit_shared(white, careful)
    yield with_modes(sample, shared.sharing), shared


def _excess_error(output: Output, structure: Structure, first: FirstEstimate) -> float:
    trial, rows = structure.solved(output), len(output.rows)
    freedom = max(rows - first.figures, 1)
    white = Regression(output, [*output.levels, *output.drifts]).cleaned(first.residuals)
    ours, theirs = plain_residuals(output, structure).var(), first.residuals.var() * rows / freedom
    worse = trial.error / rows > 1.1 * (white @ white) / freedom and ours > 1.5 * theirs + (0.03 * output.spread) ** 2
    return math.sqrt(ours / (theirs + 1e-300)) if worse else 0.0
