"""A plain word on each path, and what would make it better."""

import math
from collections.abc import Sequence

import numpy as np

from controller.identification.confidence import correlation_length
from controller.identification.fitting.algebra import left_by
from controller.identification.fitting.doubts import Doubts
from controller.identification.fitting.paths import Response
from controller.identification.fitting.regression import Output
from controller.identification.fitting.responses import HeldInput
from controller.support.wording import significant

_GOOD, ROUGH = 0.1, 0.35  # of the gain: the widest 95 % interval of each verdict
_ALIKE = 0.9  # a correlation


def is_curved(output: Output, left: np.ndarray, bent: Sequence[np.ndarray]) -> bool:
    """Ramsey's RESET test: whether powers of the fit, and the `bent` series, explain much of what is `left`."""
    fitted = (output.values - left - output.values.mean()) / output.spread
    straight = np.array([*output.levels, *output.drifts, fitted])
    curved = np.vstack([straight, fitted**2, fitted**3, *bent])
    before, after = (left_by(it, left).var() for it in (straight, curved))
    # A slow load can follow any curve, so the evidence is weighed as the rows are.
    white = [left_by(output.whiten(it), output.whiten(left)) for it in (straight, curved)]
    evidence = len(left) / correlation_length(white[1]) * math.log(white[0].var() / (white[1].var() + 1e-300) + 1e-300)
    return bool(after < 0.7 * before > (0.03 * output.spread) ** 2 and evidence > 10 * (2 + len(bent)))


def judge(
    name: str, response: Response, output: Output, doubts: Doubts, reservation: str, wrong_form: str
) -> tuple[str, str]:
    """With a `reservation`, no path is good. With a `wrong_form`, more signal would not help, so none is asked for."""
    shapes, gain = [shape for shape, _ in doubts.terms(name)], abs(response.gain) + 1e-300
    doubt = max(response.gain_width, doubts.gain_shift(name)) / gain
    integrates = any(shape.integrating for shape in shapes)
    settling = max(shape.dead_time + 4 * shape.slowest for shape in shapes)
    longer = f"hold each step for {significant(settling, 2):g} s or more"
    if max(shape.dead_time + 2 * shape.slowest for shape in shapes) > output.watched(name):
        return "test again", f"the record ends long before this path settles; {longer}"
    if len(shapes) == 1 and (twin := _moves_as_it_arrives(name, shapes[0].dead_time, output)):
        return (
            "test again",
            f"this late answer may be {twin}'s, whose steps repeat its own; step them in another pattern",
        )
    if doubts.begins_moving and _is_one_sine(output.rows.times, output.positions(name)):
        return "test again", "one sine cannot tell a gain from a lag and a dead time; make steps, both long and short"
    peak, notch = np.abs(response.values).max(), notch_of(output.values)
    coarseness = notch / (peak * np.ptp(output.positions(name)) + 1e-300)
    if not integrates and coarseness > 2 * _GOOD:
        return (
            "rough" if coarseness <= ROUGH else "test again",
            f"the sensor reads in steps of {notch:.3g}; make the valve's {_larger(coarseness / 2)}",
        )
    if wrong_form:
        return "rough" if doubt <= ROUGH else "test again", wrong_form
    if not integrates and doubt > ROUGH and (1 + doubt) * gain < 0.5 * peak:
        return "rough", "most of its effect passes, and what lasts is unsure; if that matters, hold the steps longer"
    if not doubt <= _GOOD:
        verdict = "rough" if doubt <= ROUGH else "test again"
        if other := next((it for it, share in doubts.correlations(name).items() if abs(share) > _ALIKE), None):
            return verdict, f"its effect is hard to tell from that of {other}; move them at different times"
        if not integrates and _longest_hold(output, name) < 0.75 * settling:
            return verdict, f"no step lasts until it settles; {longer}"
        return verdict, f"the test moved too little; make the {_larger(doubt)}, or make more of them"
    if not integrates and _creeps_after_one_step(name, output, doubts) > _GOOD * gain:
        return "rough", "after its one step the output creeps on, by a drift or by a slow effect; step back too"
    wait_doubt = float(doubts.half_widths(name, lambda terms: terms[0][0].dead_time))
    if len(shapes) == 1 and wait_doubt > max((shapes[0].dead_time + shapes[0].slowest) / 3, 3 * output.interval):
        return "rough", "its lag and its dead time are unsure; make sharp steps, both long and short"
    if reservation:
        return "rough", reservation
    if doubts.unseen_rmse > 0.6 * output.spread:
        return "rough", "most of what the output does is unexplained; look for a load to give with --disturbances"
    return "good", ""


def _moves_as_it_arrives(name: str, dead_time: float, output: Output) -> str:
    """An input that is like this one after its dead time, and unlike it before."""
    times, own = output.rows.times, output.positions(name)
    late = np.interp(times - dead_time, times, own)
    for other in (it for it, source in output.inputs.items() if it != name and isinstance(source, HeldInput)):
        with np.errstate(all="ignore"):
            now, then = np.abs(np.corrcoef([output.positions(other), own, late])[0, 1:])
        if then > _ALIKE > 2 * now:
            return other
    return ""


def _larger(doubt: float) -> str:
    return f"steps {math.ceil(min(doubt / _GOOD, 99))} times as large"


def notch_of(values: np.ndarray) -> float:
    """The least change that the sensor can show; 0 if noise carries it over the notches, which averages them out."""
    levels = np.unique(values)
    return float(np.diff(levels).min()) if len(levels) > 1 and np.mean(np.diff(values) == 0) > 0.8 else 0.0


def _is_one_sine(times: np.ndarray, positions: np.ndarray) -> bool:
    """A square wave has 81 % of its power in one sine, and a triangle 98.6 %."""
    even = np.interp(np.linspace(times[0], times[-1], len(times)), times, positions)
    peak = np.abs(np.fft.rfft(even - even.mean(), 16 * len(even))).argmax()
    angles = 2 * np.pi * peak / 16 * np.arange(len(even)) / len(even)
    sine = np.array([np.ones(len(even)), np.sin(angles), np.cos(angles)])
    return bool(peak >= 32 and left_by(sine, even).var() < 0.01 * even.var())


def _longest_hold(output: Output, name: str) -> float:
    """The longest time that the input spends on one side of its mean, after its first move."""
    positions, times = output.positions(name), output.rows.times
    above = positions > positions.mean()
    return float(np.diff(np.append(times[1:][above[1:] != above[:-1]], times[-1])).max(initial=0.0))


def _creeps_after_one_step(name: str, output: Output, doubts: Doubts) -> float:
    """By how much, for a step of 1; 0 if the input moves again."""
    moves, times = output.inputs[name].move_times, output.rows.times
    left = doubts.unexplained[(times >= moves[0]) & (output.rows.beginning <= moves[0])]
    if len(moves) > 1 or len(left) < 2:
        return 0.0
    return float(abs(np.polyfit(np.linspace(0, 1, len(left)), left, 1)[0]) / (np.ptp(output.positions(name)) or np.inf))
