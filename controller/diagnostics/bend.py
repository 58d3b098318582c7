"""Finds a valve that has run to a limit, and that a measurement does not answer.

In a closed loop a stuck valve looks just like a load that mirrors its command. But a load does not know when a valve
reaches its limit. That moment puts a bend in the valve's expected effect, and a working valve leaves the same bend in
the measurement. `Diagnosis` cannot stand in for this: a load is at work in every such stretch, and on a nonlinear plant
its estimate then says too little.
"""

import math
from typing import NamedTuple

import numpy as np

from controller.diagnostics.evidence import LEAST_MOVE, MOST_ASKED
from controller.diagnostics.finding import Finding, Moment, no_effect, silent_sensor
from controller.diagnostics.window import ROWS_PER_RESPONSE, Window
from controller.laws.base import Structure

# Shares of the measurement's range.
_LEAST_EFFECT, _LEAST_BEND, _LEAST_ERROR = 0.03, 0.004, 0.002
_WHOLE_STROKE = 0.9
_ABSENT, _PRESENT = 0.25, 0.4  # shares of the expected bend
_SMOOTH, _MODEL_ERROR = 0.01, 0.03  # of the measurement's own movement, and of the other valves' share in it
_QUICK_RUN, _LEAST_ERROR_IF_SLOW = 0.25, 0.02  # of the valve's range within a response time; of the measurement's
SURE_AFTER_ROWS = 32  # by then even a slow valve has followed


class Bend(NamedTuple):
    """One measurement's bend against the expected one."""

    gain: float
    doubt: float  # of the gain, from the noise and from what the gain leaves unexplained
    smooth: bool  # the measurement has no bend of its own
    large: bool  # the expected bend stands out from the model's errors
    sure: bool  # and a slow valve would have shown it too

    @property
    def absent(self) -> bool:
        return self.smooth and abs(self.gain) + self.doubt < _ABSENT

    @property
    def clear(self) -> bool:
        return self.large and abs(self.gain) > _PRESENT and self.doubt < abs(self.gain) / 4


class Witness(NamedTuple):
    """A measurement that can be asked."""

    patience: int  # rows to wait for it
    still: bool  # if so, its silence is for `Stillness` to judge


class Verdict(NamedTuple):
    finding: Finding | None  # none if the valve is seen to work
    sure: bool


def find_bend(window: Window, output: int, valve: int, before: int, after: int) -> Bend | None:
    """Over the rows around a moment, apart from a smooth course and the other valves' effects."""
    rows = before + after
    measured, effects = window.measured(rows)[:, output], window.expected(rows)[:, output]
    effects = effects - effects.mean(axis=0)
    sizes = np.ptp(effects, axis=0)
    if len(measured) < rows or np.isnan(measured).any() or sizes[valve] < _LEAST_EFFECT:
        return None
    others = effects[:, [it for it, size in enumerate(sizes) if it != valve and size > sizes[valve] / 50]]
    course = np.hstack([np.vander(np.linspace(-1, 1, rows), 3 if after > 24 else 2), others])
    spread = max(after // 2, 1)
    sluggish = np.convolve(np.pad(effects[:, valve], (spread - 1, 0), "edge"), np.ones(spread) / spread, "valid")
    series = np.column_stack([measured - measured.mean(), effects[:, valve], sluggish])
    weights = np.linalg.lstsq(course, series, rcond=1e-9)[0]
    found, due, late = (series - course @ weights).T
    # Valves that move together can stand in for each other, but only with gains that the model does not allow.
    smooth = course[:, : course.shape[1] - others.shape[1]]
    by_others = others @ weights[smooth.shape[1] :, 0].clip(0.5, 2)
    rest = series[:, 0] - by_others
    rest -= smooth @ np.linalg.lstsq(smooth, rest)[0]
    if (size := due.std()) < sizes[valve] / 200:
        return None
    gain = float(found @ due / (due @ due))
    noise = np.sort(np.abs(np.diff(measured, 2)))[rows // 2 - 1] / 1.65  # the standard deviation, from the median
    misfit = math.sqrt(max((found - gain * due).var() - noise**2, 0.0))
    return Bend(
        gain,
        doubt=(misfit + 3 * noise / math.sqrt(rows)) / size,
        smooth=rest.std() <= 1.3 * noise + _SMOOTH * np.ptp(measured) + _MODEL_ERROR * np.ptp(by_others),
        large=size > _LEAST_BEND,
        sure=after >= SURE_AFTER_ROWS and size > _LEAST_BEND and late.std() > _LEAST_BEND / 2,
    )


def unanswered(
    window: Window,
    valve: int,
    ago: int,
    law: Structure,
    witnesses: dict[int, Witness],
    well: Moment,
    seen_to_follow: bool,
) -> Verdict | None:
    """For the valve's reaching a limit that many rows ago. None if nothing can be told."""
    model, errors, bends = window.plant.model, np.abs(window.errors(8).mean(axis=0)), dict[int, list[Bend]]()
    travel = window.valves(ago + max(ago // 2, ROWS_PER_RESPONSE))[:, valve] / model.input_spans[valve]
    # A slow load may well end just where the valve does. That leaves a small error, or on an integrator a steady one.
    slow = np.ptp(travel[-ago - ROWS_PER_RESPONSE :]) < _QUICK_RUN
    outputs = [it for it in law.regulated if errors[it] > (_LEAST_ERROR_IF_SLOW if slow else _LEAST_ERROR)]
    if slow:
        grown = errors - np.abs(window.errors(ago + 8)[:8].mean(axis=0))
        outputs = [it for it in outputs if grown[it] > _LEAST_ERROR_IF_SLOW or not window.effects.integrating[it]]
    if not outputs:
        return Verdict(None, False)
    if np.ptp(travel[-ago - ago // 2 :]) < LEAST_MOVE:
        return None
    own = [output for output, its_valve in law.pairs if its_valve == valve and output in law.regulated] or outputs
    sizes = np.ptp(window.expected(2 * ago)[:, :, valve], axis=0)
    for output in sorted(witnesses, key=lambda output: (output not in own, -sizes[output]))[:MOST_ASKED]:
        if (after := ago - window.lags[output, valve]) > witnesses[output].patience:
            lengths = {max(after // share, 3) for share in (1, 2, 4)}
            bends[output] = list(filter(None, (find_bend(window, output, valve, before, after) for before in lengths)))
    verdicts = []
    thrown = np.ptp(travel) > _WHOLE_STROKE  # a slow valve is still on its way from the other end
    it_works = any(bend.clear and bend.gain > 0 for its in bends.values() for bend in its)
    for output in sorted(filter(bends.get, outputs), key=lambda output: output not in own):
        its = bends[output]
        if witnesses[output].still or _recovering(window, output, ago):
            continue
        if any(bend.absent and (bend.sure or not thrown) for bend in its) and not any(map(_answers, its)):
            finding = (
                silent_sensor(model, valve, output, well)
                if it_works
                else no_effect(model, valve, output, seen_to_follow)
            )
            verdicts.append(Verdict(finding, output in own and any(bend.absent and bend.sure for bend in its)))
    answered = any(_answers(bend) for its in bends.values() for bend in its)
    answered |= all(_recovering(window, output, ago) for output in own)
    return max(verdicts, key=lambda verdict: verdict.sure, default=Verdict(None, False) if answered else None)


def _answers(bend: Bend) -> bool:
    return bend.gain - bend.doubt > _ABSENT


def _recovering(window: Window, output: int, ago: int) -> bool:
    """A valve that is far slower than the file says leaves no bend, but it does bring the measurement back."""
    errors = np.abs(window.errors(ago - 1)[:, output])
    return bool(errors[-4:].mean() < 0.9 * errors[:4].mean() - _LEAST_ERROR)
