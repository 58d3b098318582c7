"""A gain near −1: a valve that is reversed, or a law whose moves as a whole do worse than hands off.

This reading needs no setpoint step. A load can pass for it only by copying the loop's own runaway, or for a moment at
its onset, and so the reading must also beat a load that steps.
"""

from collections.abc import Container, Iterator

import numpy as np

from controller.diagnostics.evidence import LEAST_MOVE, LEAST_SIZE, Evidence
from controller.diagnostics.finding import Finding, wrong_way
from controller.diagnostics.health import SURE
from controller.diagnostics.likelihood import BLOCKS, DELAYS, GAINS, costs_of
from controller.diagnostics.window import ROWS, Window

_LEAST_HARM = 0.02  # of a measurement's range
_BACKWARDS = np.s_[1 : len(DELAYS) - 1, abs(GAINS + 1) < 0.45]  # by dead time and gain
# By the rows in a block, how far a load's step must be beaten. Long blocks blur its moment.
_VALVE_MARGINS, _LAW_MARGINS = {1: 0.0, 3: SURE / 2}, dict.fromkeys((1, 3, 9, ROWS // BLOCKS), SURE / 2)
_PLAINLY = 1.5  # the worst error over the worst with hands off
_MOST_MEANT = 2.5  # the law's effect on the model, over the harm: with more, it is holding off a large load


def suspects(window: Window, rows: int, regulated: list[int]) -> Iterator[tuple[int | None, int]]:
    """The valves, and None for the law, whose moves would have done harm if they act backwards; each with a scale."""
    errors = window.errors(1)[0, regulated, None]
    for scale in _LAW_MARGINS if (np.abs(errors) > _LEAST_HARM).any() else ():
        if window.count % scale >= rows:
            continue
        # The tail of an older move looks like that of a load, whose onset the stretch has missed.
        lately = window.valves(BLOCKS * scale * 3 // 4 + int(window.lags[regulated, : window.valve_count].min()))
        moved = np.ptp(lately, axis=0) > LEAST_MOVE * np.array(window.plant.model.input_spans)
        first, last = window.expected(BLOCKS * scale)[[0, -1]][:, regulated, : window.valve_count]
        harmful = (np.abs(errors) - np.abs(errors + last - first) > _LEAST_HARM).any(axis=0)
        if scale in _VALVE_MARGINS:
            yield from ((valve, scale) for valve in np.flatnonzero(moved & harmful).tolist())
        if moved.sum() > 1:
            yield None, scale


def reversed_valve(
    window: Window, evidence: Evidence, valve: int, scale: int, ignored: Container[int]
) -> Finding | None:
    output = _answers_backwards(evidence.paths(valve, scale, ignored), _VALVE_MARGINS[scale])
    return None if output is None else wrong_way(window.plant.model, valve, output)


def harmful_law(window: Window, evidence: Evidence, scale: int, regulated: list[int]) -> Finding | None:
    """Each gain may be nearly right and their sum wrong, as when the model's determinant has the wrong sign."""
    valves = range(window.valve_count)
    measured, effects = (
        window.in_blocks(series(BLOCKS * scale)[:, regulated], BLOCKS, scale)
        for series in (window.measured, window.expected)
    )
    errors, changes = measured[-1] - window.setpoints(1)[0, regulated], measured[-1] - measured[0]
    worst, each = np.abs(errors).argmax(), (effects[-1] - effects[0])[:, valves]
    if not abs(errors[worst]) > _PLAINLY * np.abs(errors - changes).max() + _LEAST_HARM:
        return None
    meant = (window.effects.settled(window.valves(1)[0].tolist())[regulated] - effects[0])[:, valves].sum(axis=1)
    harm, is_sacrificed = abs(changes[worst]), each[worst].sum() * changes[worst] > 0
    is_blurred = scale > 1 and np.abs(np.diff(measured[:, worst])).max() > harm / 4
    if is_sacrificed or is_blurred or np.abs(meant).max() > _MOST_MEANT * harm:
        return None
    leaders = {
        regulated[it]: int(np.abs(each[it]).argmax())
        for it in np.argsort(-np.abs(changes))
        if abs(changes[it]) > harm / 4 and np.abs(each[it]).max() > LEAST_SIZE
    }
    if _answers_backwards(evidence.of(leaders, scale, jointly=True), _LAW_MARGINS[scale]) is None:
        return None
    name = window.plant.model.output_names[regulated[worst]]
    why = f"its moves take {name} further off than hands off would, so the model is wrong or a valve does not follow"
    return Finding(why, harmful_valves=tuple(valves))


def _answers_backwards(paths: dict[int, np.ndarray], margin: float) -> int | None:
    """The output that shows it best, if all together are sure."""
    costs = {output: costs_of(white).min(axis=0) for output, white in paths.items()}
    backwards = {output: it[_BACKWARDS].min() for output, it in costs.items()}
    odds = {output: it[:, GAINS >= 0].min() - backwards[output] for output, it in costs.items()}
    if sum(odds.values()) < 1.5 * SURE:
        return None
    upset = sum(costs_of(white, upset=True)[..., GAINS >= 0].min() for white in paths.values())
    return max(odds, key=odds.__getitem__) if upset - sum(backwards.values()) > margin else None
