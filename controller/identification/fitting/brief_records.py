"""A record that lasts only a few lags shows no steady state, so its gains are extrapolated.

There a drift, an unknown start or a noise model soaks up whatever a linear path cannot follow, and the gain goes with
it. So the plainest fit that comes close is preferred, unless the careful one is sure of the gain and leaves only
white noise.
"""

from collections.abc import Collection

import numpy as np

from controller.identification.confidence import correlation_length
from controller.identification.fitting.doubts import Doubts
from controller.identification.fitting.first_estimate import FirstEstimate
from controller.identification.fitting.regression import Output
from controller.identification.fitting.responses import Shape
from controller.identification.fitting.starts import begins_flat
from controller.identification.fitting.structure import Structure, choose, plain_residuals, within_the_record
from controller.identification.fitting.verdicts import ROUGH

_BRIEF = 8  # lags
_CLOSE = 0.1  # of the output's spread
_NEGLIGIBLE = 0.02  # likewise: an error that earns no further figure
_EARNED = 1.3  # times less error


def _lasts_a_few(output: Output, shape: Shape) -> bool:
    return bool(_BRIEF * shape.slowest >= output.rows.age[np.roll(output.rows.is_first, -1)].sum())


def is_brief(output: Output, careful: Structure) -> bool:
    """Then each fifth of it shows what no other does, and there are no rows to spare for judging a fit."""
    return bool(careful.shapes) and all(_lasts_a_few(output, shape) for shape in careful.shapes.values())


def _is_doubtful(output: Output, careful: Structure, doubts: Doubts, main: str) -> bool:
    shape = careful.shapes[main]
    gain, width = doubts.trial.factors[main][0], doubts.half_widths(main, lambda terms: terms[0][1][0])
    unsure = bool(width > ROUGH * abs(gain))
    if shape.integrating:
        return unsure
    return _lasts_a_few(output, shape) and (unsure or correlation_length(plain_residuals(output, careful)) >= 3)


def plain_fit(output: Output, names: Collection[str], first: FirstEstimate) -> tuple[float, Structure]:
    """With its error. An unknown start can stand in for much of a slow response, so it has to earn its place."""
    fits = []
    for moving in (False,) if begins_flat(output) else (False, True):
        plain = Output({name: output.inputs[name] for name in names}, output.rows, output.values, output.interval)
        plain.negligible_variance = (_NEGLIGIBLE * plain.spread) ** 2
        found = within_the_record(plain, choose(plain, first, Structure({}, False, moving), learn_noise=False))
        fits.append((float(plain_residuals(plain, found).std()), found))
    return min(fits, key=lambda it: (it[0] + _NEGLIGIBLE * output.spread) * (_EARNED if it[1].moving else 1))


def plainer(output: Output, careful: Structure, doubts: Doubts, first: FirstEstimate) -> Structure | None:
    main = max(careful.shapes, key=lambda name: first.effects[name].std(), default=None)
    if main is None or not _is_doubtful(output, careful, doubts, main):
        return None
    for names in dict.fromkeys([(main,), tuple(output.inputs)]):
        error, structure = plain_fit(output, names, first)
        if error < _CLOSE * output.spread:
            return structure
    return None
