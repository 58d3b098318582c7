"""What the engineer knows of the gains, as linear constraints on their estimates (restricted least squares)."""

import itertools
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from controller.identification.fitting.doubts import Doubts
from controller.support.errors import BadInput, require_known

Pair = tuple[str, str]  # an input and an output
_PAIR = r"\s*(\w+)\s*/\s*(\w+)\s*"
_STATEMENT = re.compile(rf"{_PAIR}=\s*(?:([+-])|([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{{1,2}})?)\s*(?:\*{_PAIR})?)\s*")
_DISPUTED = 1.5  # on the square of a shift, for an interval that reaches past it
_SIGNS = {"+": 1, "-": -1}


class Known(NamedTuple):
    """The gain of `pair` is `value`, or `value` times that of `of`; or it only has that `sign`."""

    text: str
    pair: Pair
    value: float = 0.0
    of: Pair | None = None
    sign: int = 0

    @property
    def is_no_effect(self) -> bool:
        return not (self.value or self.sign)


def parse_known(texts: Sequence[str], inputs: Collection[str], outputs: Collection[str]) -> list[Known]:
    found: dict[Pair, Known] = {}
    for text in texts:
        if not (match := _STATEMENT.fullmatch(text)):
            raise BadInput(f"--known {text}: write OUTPUT/INPUT=GAIN, such as T/Q=-2, T/Q=0, T/Q=+ or T/Q=0.5*T/F")
        output, source, sign, value, other_output, other_source = match.groups()
        for name, names, kind in (
            *((it, outputs, "output") for it in (output, other_output) if it),
            *((it, inputs, "input") for it in (source, other_source) if it),
        ):
            require_known(name, names, kind, f"--known {text}")
        pair, other = (source, output), (other_source, other_output) if other_output else None
        if pair in found or pair == other:
            raise BadInput(f"--known {text}: {output}/{source} is given twice; say one thing of each gain")
        found[pair] = Known(text, pair, float(value or 0), other, _SIGNS.get(sign, 0))
    return list(found.values())


def _joint(doubts: Mapping[str, Doubts]) -> tuple[list[Pair], np.ndarray, np.ndarray]:
    """The pairs, their gains and the covariance of those. The outputs' errors are independent."""
    pairs = [(source, output) for output, it in doubts.items() for source in it.inputs]
    gains, covariances = zip(*(it.gains() for it in doubts.values()))
    return pairs, np.concatenate(gains), block_diag(*covariances)


def impose(known: Sequence[Known], doubts: Mapping[str, Doubts], notes: list[str]) -> set[str]:
    """Moves the fits to the likeliest that meet the statements. Returns the outputs whose records speak against one.

    Their intervals then reach back to the record's own gains, so that no sign passes for settled.
    """
    (pairs, gains, covariance), disputed = _joint(doubts), set[str]()
    for it in (it for it in known if it.value):
        if missing := [pair for pair in (it.pair, it.of) if pair and pair not in pairs]:
            notes.append(
                f"{it.text} is not used: no path from {' to '.join(missing[0])} shows, so its lags are unknown"
            )
            continue
        row = np.eye(len(pairs))[pairs.index(it.pair)]
        row -= it.value * np.eye(len(pairs))[pairs.index(it.of)] if it.of else 0
        along, miss = covariance @ row, (0 if it.of else it.value) - row @ gains
        if (variance := row @ along) <= 1e-12 * (np.abs(row) @ np.abs(gains)) ** 2 * np.finfo(float).eps ** 0.5:
            notes.append(f"{it.text} is not used: the other statements leave it no freedom")
            continue
        shift = along * miss / variance
        gains = gains + shift
        if miss**2 > variance:
            notes.append(f"{it.text} is used, but the record speaks against it, so the intervals are wide; check it")
            disputed |= {pair[1] for pair in (it.pair, it.of) if pair}
            covariance = covariance + _DISPUTED * np.outer(shift, shift)
        else:
            covariance = covariance - np.outer(along, along) / variance
    for output, its in doubts.items():
        own = np.flatnonzero([pair[1] == output for pair in pairs])
        its.move_gains(gains[own], covariance[np.ix_(own, own)])
    return disputed


def collinear_offers(doubts: Mapping[str, Doubts], valves: Collection[str]) -> Iterator[str]:
    """For two valves whose clear effects on two outputs could be in one ratio, for all that the record shows."""
    pairs, gains, covariance = _joint(doubts)
    clear = {pair: n for n, pair in enumerate(pairs) if pair[0] in valves and gains[n] ** 2 > 4 * covariance[n, n]}
    for (u, v), outputs in itertools.product(itertools.combinations(valves, 2), itertools.combinations(doubts, 2)):
        if all((source, output) in clear for source in (u, v) for output in outputs):
            ratios, variances = [], []
            for places in ([clear[u, output], clear[v, output]] for output in outputs):
                ratios.append(gains[places[0]] / gains[places[1]])
                slopes = np.array([1, -ratios[-1]]) / gains[places[1]]
                variances.append(slopes @ covariance[np.ix_(places, places)] @ slopes + 1e-300)
            if (ratios[0] - ratios[1]) ** 2 < sum(variances) > (1e-5 * ratios[0]) ** 2:  # and is not exact yet
                ratio = np.average(ratios, weights=np.reciprocal(variances))
                flags = " ".join(f'--known "{it}/{u}={ratio:.4g}*{it}/{v}"' for it in outputs)
                yield f"{u} and {v} act on {' and '.join(outputs)} in nearly one ratio; to make it exact, add {flags}"
