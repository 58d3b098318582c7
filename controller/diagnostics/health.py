"""What all the stretches so far say of each path: its gain and dead time against the model's, with intervals."""

from collections.abc import Sequence

import numpy as np

from controller.diagnostics.likelihood import DELAYS, GAINS
from controller.model.process import Model
from controller.support.reasons import Why

SURE = 10.0  # a log-likelihood ratio: a true value loses by so much once in e¹⁰, or 22,000, tries
_RIGHT_GAINS = (GAINS > 0.8) & (GAINS < 1.25)
_BORNE_GAINS = (GAINS >= 0.7) & (GAINS <= 1.4)  # `mpc` is sized for these, and for any but the longest dead time
_LATE = len(DELAYS) - 1  # among the candidates for the dead time
_LIKENESS = 100 * GAINS.clip(0, 1) / GAINS.clip(1)  # in percent: 50 for half the gain, and for twice
_MOST = 0.8 * SURE  # that one step counts against any value: a load may have come with it, so a second must agree
_MEMORY = 0.88  # of the evidence so far, at each new step


class Health:
    def __init__(self, model: Model) -> None:
        self._model = model
        self._costs: dict[tuple[int, int], np.ndarray] = {}  # by output and valve, then by being late and by gain
        # These two are replaced, never changed, since snapshots share them.
        self.mismatches: dict[str, str] = {}  # by measurement, of its worst path
        self.percentages: Sequence[float | None] = [None] * len(model.output_names)  # None until a step has tested it
        self.is_livelier = False  # the plant than its model, somewhere: a law is then nearer to swinging than meant

    def add(self, output: int, valve: int, costs: np.ndarray) -> bool:
        """False for a stretch that cannot choose among half the gain, the gain and twice: it is left out."""
        by_delay = costs.min(axis=0) - costs.min()
        # Two steps need not agree closely: an analyser's phase shifts the dead time, and the operating point the gain.
        news = np.array([np.delete(by_delay, _LATE, axis=0).min(axis=0), by_delay[_LATE]]).clip(max=_MOST)
        beside = np.pad(news, ((0, 0), (1, 1)), "edge")
        news = np.where(_BORNE_GAINS, news, np.minimum(news, np.minimum(beside[:, 2:], beside[:, :-2]) + 1))
        if np.sort(news.min(axis=0)[np.isin(GAINS, (0.5, 1, 2))])[1] <= SURE / 2:
            return False
        kept = self._costs.get((output, valve), 0.0) * _MEMORY + news
        self._costs[output, valve] = kept - kept.min()
        self._judge(output)
        return True

    def _judge(self, output: int) -> None:
        paths = {valve: costs for (its_output, valve), costs in self._costs.items() if its_output == output}
        name, worst = self._model.output_names[output], max(paths, key=lambda valve: _against_the_model(paths[valve]))
        others = {key: words for key, words in self.mismatches.items() if key != name}
        is_wrong = _against_the_model(paths[worst]) > (SURE / 2 if name in self.mismatches else SURE)
        if is_wrong:
            others[name] = _in_words(paths[worst], self._model.input_names[worst], name)
        self.mismatches = others
        self.is_livelier = bool(others) and any(
            _against_the_model(it) > SURE / 2 and GAINS[it.min(axis=0).argmin()] > 0.6 for it in self._costs.values()
        )
        ruled_out = SURE / 2 if is_wrong else SURE
        least = min(float(_LIKENESS[it.min(axis=0) <= ruled_out].max()) for it in paths.values())
        self.percentages = [*self.percentages[:output], least, *self.percentages[output + 1 :]]


def _against_the_model(costs: np.ndarray) -> float:
    """0 if the likeliest gain and dead time are ones that a law bears."""
    return float(costs[0, _RIGHT_GAINS].min()) if costs[0, _BORNE_GAINS].min() > 0 else 0.0


def _in_words(costs: np.ndarray, valve: str, output: str) -> str:
    best = costs.min(axis=0).argmin()
    gain, open_gains = GAINS[best], GAINS[costs.min(axis=0) < SURE / 2]
    if _BORNE_GAINS[best]:
        return Why.ACTS_LATER(valve=valve, name=output)
    if gain <= 0.2:
        return (Why.ACTS_BACKWARDS if open_gains[-1] < 0 else Why.HARDLY_ACTS)(valve=valve, name=output)
    factor = {0.5: "half", 2: "twice"}.get(gain, f"{gain:g} times")
    # The interval reaches to the nearest gains that are ruled out.
    low, high = GAINS[np.clip(np.searchsorted(GAINS, open_gains[[0, -1]]) + [-1, 1], 0, len(GAINS) - 1)]
    return Why.OTHER_GAIN(valve=valve, name=output, factor=factor, low=low, high=high)
