"""Outputs whose logarithm is linear in the inputs, as a composition's often is."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from controller.identification.fit import Fit
from controller.identification.knowledge import Known
from controller.identification.linear_fit import fit_linear
from controller.records import Record
from controller.support.errors import BadInput

_WIDE = 1.5  # the largest value over the least: within that, a logarithm is all but a straight line
_MUCH_BETTER = 0.7  # of the error


def fit_with_logs(record: Record, loads: Collection[str], logs: Sequence[str], known: Sequence[Known] = ()) -> Fit:
    for name in logs:
        if (least := np.nanmin(record.outputs[name])) <= 0:
            raise BadInput(
                f"--log {name}: it falls to {least:g}, which has no logarithm; leave those rows or --log out"
            )
    outputs = {name: np.log(it) if name in logs else it for name, it in record.outputs.items()}
    fit = fit_linear(replace(record, outputs=outputs), loads, known)
    fit.logs = tuple(logs)
    for name in logs:
        fit.simulated[name] = np.exp(fit.simulated[name])
        if name in fit.rests:
            fit.rests[name] = float(np.exp(fit.rests[name]))
        if name in fit.unseen_rmse:
            fit.unseen_rmse[name] *= float(np.sqrt(np.nanmean(record.outputs[name] ** 2)))
    return fit


def suggestions(record: Record, fit: Fit) -> Iterator[str]:
    """Tries the logarithm of each output that the paths leave a curve in."""
    for name in (it for it in fit.curved if it not in fit.logs):
        values = record.outputs[name]
        if 0 < _WIDE * np.nanmin(values) < np.nanmax(values):
            rival = fit_with_logs(replace(record, outputs={name: values}), fit.disturbances, [name])
            ours, its = (np.nanstd(values - it.simulated[name]) for it in (fit, rival))
            if its < _MUCH_BETTER * ours:
                yield f"the logarithm of {name} fits with {ours / its:.2g} times less error; add --log {name}"
