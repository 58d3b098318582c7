"""For responses that no single path can follow, as in a unit with a recycle or with loops of its own.

There each input sets off the same few motions of the whole unit. So those are fitted once, and each input gets a share
of each. That takes far fewer figures than a richer form for every path would.
"""

from collections.abc import Sequence

import numpy as np

from controller.identification.fitting.doubts import Doubts
from controller.identification.fitting.regression import Output, Regression
from controller.identification.fitting.responses import Rows, Shape, Source
from controller.identification.fitting.structure import Structure, best_of

_MOST_MODES = 4
_WORTH_A_MODE = 0.95  # the error on unseen rows with it, over that without


class _Together:
    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources = sources
        self.move_times = np.unique(np.concatenate([it.move_times for it in sources]))

    def columns(self, shape: Shape, rows: Rows) -> list[np.ndarray]:
        return [column for source in self._sources for column in source.columns(shape, rows)]


def with_modes(output: Output, names: Sequence[str]) -> Output:
    """With white noise, and a further source for each mode: these inputs together."""
    together = _Together([output.inputs[name] for name in names])
    modes = {f"mode {number}": together for number in range(_MOST_MODES)}
    return Output({**output.inputs, **modes}, output.rows, output.values, output.interval)


def _with_one_more(output: Output, structure: Structure) -> list[Structure]:
    """With the best further lag, and with the best further pair."""
    whole, key = structure.regression(output), f"mode {len(structure.shapes)}"
    columns = [it for name, shape in structure.shapes.items() for it in whole.columns(name, shape)]
    rest = Regression(output, [*whole.given, *columns])
    lags = np.geomspace(output.interval / 2, output.span / 40, 9).tolist()
    kinds = (
        [Shape(lag, 0.0) for lag in lags],
        [Shape(lag, 0.0, it, has_lead=True) for lag in lags for it in (0.25, 0.7)],
    )
    found = (structure.shapes | {key: best_of(rest, key, kind, rest.target)} for kind in kinds)
    return [structure._replace(shapes=whole.refine(shapes, 12, longest=0.1).shapes) for shapes in found]


def fit_shared(plain: Output, start: Structure) -> Structure:
    """The modes are counted, and idle inputs left out, by the error on unseen rows."""
    names = tuple(plain.inputs)
    output, best, least = with_modes(plain, names), start._replace(shapes={}, sharing=names), np.inf
    richer = best
    for _ in range(_MOST_MODES):
        judged = [(Doubts(output, it).unseen_rmse, it) for it in _with_one_more(output, richer)]
        error, richer = min(judged, key=lambda pair: pair[0])
        if error < _WORTH_A_MODE * least:
            best, least = richer, error
    for name in names:
        if fewer := tuple(it for it in best.sharing if it != name):
            rival = best._replace(sharing=fewer)
            if (error := Doubts(with_modes(plain, fewer), rival).unseen_rmse) < least:
                best, least = rival, error
    return best
