"""The choice between the careful, the plain and the shared fit of one output."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from controller.identification.fitting.brief_records import plainer
from controller.identification.fitting.doubts import Doubts
from controller.identification.fitting.first_estimate import FirstEstimate, first_estimate
from controller.identification.fitting.regression import Output, Regression
from controller.identification.fitting.shared_modes import shared_if_better, with_modes
from controller.identification.fitting.starts import careful_structure
from controller.identification.fitting.structure import Structure, plain_residuals, renew_noise, within_the_record

_SEARCH_ROWS = 2500  # the kinds of the paths are chosen on this many rows, and then fitted to all


class Choice(NamedTuple):
    output: Output  # with the noise and the inputs that go with the structure
    structure: Structure
    excess: float = 0.0  # the paths' error over the first estimate's, or 0 if it is no worse to speak of
    rival_gains: Mapping[str, float] | None = None


def search(whole: Output, closed_loop: bool) -> Choice:
    if not whole.inputs or whole.spread <= 1e-12 * np.abs(whole.values).max():
        return Choice(whole, Structure({}, False, False))
    every = len(whole.rows) // _SEARCH_ROWS + 1
    sample = Output(whole.inputs, whole.rows.thinned(every), whole.values[::every], whole.interval)
    first = first_estimate(sample)
    structure, rival_gains = careful_structure(sample, first), None
    careful, excess = Doubts(sample, structure), _excess_error(sample, structure, first)
    if plain := plainer(sample, structure, careful, first):
        structure, rival_gains = plain, {name: factors[0] for name, factors in careful.trial.factors.items()}
    elif not closed_loop and (shared := shared_if_better(sample, structure, careful.unseen_rmse, bool(excess))):
        excess = _excess_error(with_modes(sample, shared.sharing), shared, first)
        return Choice(with_modes(whole, shared.sharing), shared, excess)
    else:
        renew_noise(whole, structure._replace(drifting=True), sample.noise if every == 1 else None)
    return Choice(whole, within_the_record(whole, structure.refined(whole)), excess, rival_gains)


def _excess_error(output: Output, structure: Structure, first: FirstEstimate) -> float:
    trial, rows = structure.solved(output), len(output.rows)
    freedom = max(rows - first.figures, 1)
    white = Regression(output, [*output.levels, *output.drifts]).cleaned(first.residuals)
    ours, theirs = plain_residuals(output, structure).var(), first.residuals.var() * rows / freedom
    worse = trial.error / rows > 1.1 * (white @ white) / freedom and ours > 1.5 * theirs + (0.03 * output.spread) ** 2
    return math.sqrt(ours / (theirs + 1e-300)) if worse else 0.0
