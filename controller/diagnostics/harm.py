"""A gain near −1: a valve that is reversed, or a law whose moves as a whole do worse than hands off.

This reading needs no setpoint step. A load can pass for it only at its onset, or by growing as the loop's own runaway
would. So the reading must also beat a load that steps, or that surges.
"""

from collections.abc import Container, Iterator

import numpy as np

from controller.diagnostics.evidence import LEAP, LEAST_MOVE, LEAST_SIZE, Evidence
from controller.diagnostics.finding import Finding, Moment
from controller.diagnostics.health import SURE
from controller.diagnostics.likelihood import BLOCKS, DELAYS, GAINS, STEPS, STEPS_AND_SURGES, costs_of
from controller.diagnostics.window import ROWS, Window

_LEAST_HARM = 0.02  # of a measurement's range
_BACKWARDS = np.s_[1 : len(DELAYS) - 1, abs(GAINS + 1) < 0.45]  # by dead time and gain
# By the rows in a block, how far a load's step must be beaten. Long blocks blur its moment.
_VALVE_MARGINS = {1: 0.0, 3: SURE / 2}
_LAW_SCALES = 1, 3, 9, ROWS // BLOCKS
_PLAINLY = 1.5  # the worst error over the worst with hands off
_ROUNDABOUT = 1.5  # a valve's travel over its net move
_MOST_MEANT = 1.5  # the law's effect on the model, over an output's change: with much more, it is holding off a load


def suspects(window: Window, rows: int, regulated: list[int]) -> Iterator[tuple[int | None, int]]:
    """The valves, and None for the law, whose moves would have done harm if they act backwards; each with a scale."""
    errors = window.errors(1)[0, regulated, None]
    for scale in _LAW_SCALES if (np.abs(errors) > _LEAST_HARM).any() else ():
        if window.count % scale >= rows:
            continue
        # The tail of an older move looks like that of a load, whose onset the stretch has missed.
        lately = window.valves(BLOCKS * scale * 3 // 4 + int(window.lags[regulated, : window.valve_count].min()))
        moved = np.ptp(lately, axis=0) > LEAST_MOVE * np.array(window.plant.model.input_spans)
        first, last = window.expected(BLOCKS * scale)[[0, -1]][:, regulated, : window.valve_count]
        harmful = (np.abs(errors) - np.abs(errors + last - first) > _LEAST_HARM).any(axis=0)
        if scale in _VALVE_MARGINS:
            yield from ((valve, scale) for valve in np.flatnonzero(moved & harmful).tolist())
        if moved.any():
            yield None, scale


class Harm:
    def __init__(self, window: Window, evidence: Evidence) -> None:
        self._window, self._evidence, self._model = window, evidence, window.plant.model
        self.proven: set[int] = set()  # the valves that have been seen to act the right way in this spell of Auto

    def reversed_valve(self, valve: int, scale: int, ignored: Container[int]) -> Finding | None:
        """A valve is reversed by a mistake made outside Auto, so one that has worked since takes far more proof."""
        paths = self._evidence.paths(valve, scale, ignored)
        odds, cost = _odds_of_backwards(paths)
        if sum(odds.values()) < -SURE:
            self.proven.add(valve)
        upsets, margin = (STEPS_AND_SURGES, 2 * SURE) if valve in self.proven else (STEPS, _VALVE_MARGINS[scale])
        if not _is_sure(paths, odds, cost + margin, upsets):
            return None
        name, output = self._model.input_names[valve], self._model.output_names[max(odds, key=odds.__getitem__)]
        why = f"valve {name} moves {output} the wrong way; check its raw_range"
        return Finding(why, (name,), valve, harmful_valves=tuple(range(self._window.valve_count)))

    def harmful_law(self, scale: int, regulated: list[int], well: Moment) -> Finding | None:
        """Each gain may be nearly right and their sum wrong, as when the model's determinant has the wrong sign."""
        window, valves = self._window, range(self._window.valve_count)
        measured, effects = (
            window.in_blocks(series(BLOCKS * scale)[:, regulated], BLOCKS, scale)
            for series in (window.measured, window.expected)
        )
        errors, changes = measured[-1] - window.setpoints(1)[0, regulated], measured[-1] - measured[0]
        worst, each = np.abs(errors).argmax(), (effects[-1] - effects[0])[:, valves]
        if not abs(errors[worst]) > _PLAINLY * np.abs(errors - changes).max() + _LEAST_HARM:
            return None
        meant = (window.effects.settled(window.valves(1)[0].tolist()) - well.expected)[regulated][:, valves].sum(axis=1)
        harm, is_sacrificed = abs(changes[worst]), each[worst].sum() * changes[worst] > 0
        if is_sacrificed or (np.abs(meant) > _MOST_MEANT * np.abs(changes) + harm).any():
            return None
        if not _is_a_drift(window, int(np.abs(each[worst]).argmax()), scale):
            return None
        leaders = {
            regulated[it]: int(np.abs(each[it]).argmax())
            for it in np.argsort(-np.abs(changes))
            if abs(changes[it]) > harm / 4 and np.abs(each[it]).max() > LEAST_SIZE
        }
        paths = self._evidence.of(leaders, scale, jointly=True)
        odds, cost = _odds_of_backwards(paths)
        if regulated[worst] not in paths or not _is_sure(paths, odds, cost + SURE, STEPS_AND_SURGES):
            return None
        why = f"its moves take {self._model.output_names[regulated[worst]]} further off than hands off would"
        return Finding(f"{why}, so the model is wrong or a valve does not follow", harmful_valves=tuple(valves))


def _is_a_drift(window: Window, valve: int, scale: int) -> bool:
    """A valve that leaps has the effect of a load's step, and one that goes to and fro follows loads that wander."""
    course = window.in_blocks(window.valves(2 * BLOCKS * scale), 2 * BLOCKS, scale)[:, valve]
    moves, whole = np.abs(course[2:] - course[:-2]), abs(course[-1] - course[0])  # a block's edge may split a leap
    return bool(moves.max() < LEAP * whole and moves[::2].sum() < _ROUNDABOUT * whole)


def _odds_of_backwards(paths: dict[int, np.ndarray]) -> tuple[dict[int, float], float]:
    """By output, the log-likelihood ratio to the best gain from 0 up; and the cost of acting backwards on them all."""
    costs = {output: costs_of(white).min(axis=0) for output, white in paths.items()}
    odds = {output: it[:, GAINS >= 0].min() - it[_BACKWARDS].min() for output, it in costs.items()}
    return odds, sum(it[_BACKWARDS].min() for it in costs.values())


def _is_sure(paths: dict[int, np.ndarray], odds: dict[int, float], bar: float, upsets: int) -> bool:
    """Whether the odds are high, and a load with an upset costs more than `bar`."""
    with_upsets = (costs_of(white, upsets=upsets)[..., GAINS >= 0].min() for white in paths.values())
    return sum(odds.values()) > 1.5 * SURE and bool(sum(with_upsets) > bar)
