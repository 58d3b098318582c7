"""Gains, lags, leads and dead times from a record, each with a verdict."""

import itertools
from collections.abc import Collection, Sequence

import numpy as np

from controller.identification.fit import Fit
from controller.identification.fitting.feedback import Feedback, Loop, find_feedback
from controller.identification.fitting.responses import HeldInput, Rows
from controller.identification.knowledge import Known, collinear_offers, impose
from controller.identification.output_fit import add_paths, fit_output, simulate
from controller.records import Record
from controller.support.errors import BadInput

_MOST_STRETCHES = 30
_MOST_OFFERS = 3
_LOOP_NOTES = {
    Loop.SUSPECTED: "{valve} moves with {outputs} within a row. It is taken for the cause; if a controller moved it, "
    "these paths show that controller and must not be used",
    Loop.STIRRED: "{valve} follows {outputs}, so the record is closed loop; what else moved it shows the plant",
    Loop.CLOSED: "{valve} follows {outputs}, so the record is closed loop; give any setpoint's column with --setpoints",
}


def fit_linear(record: Record, disturbances: Collection[str] = (), known: Sequence[Known] = ()) -> Fit:
    """`disturbances` names those of the record's inputs that are no valves."""
    if len(record.starts) > _MOST_STRETCHES:
        raise BadInput(
            f"has {len(record.starts)} stretches, over the limit of {_MOST_STRETCHES}; choose some with --from and --to"
        )
    fit = Fit(disturbances=tuple(disturbances))
    inputs = _moving_inputs(record, fit.notes)
    for output, values in record.outputs.items():
        if (count := np.isfinite(values).sum()) < 10 * (len(record.starts) + len(inputs)):
            raise BadInput(f"{output} has {count} values, too few to fit; record for longer")
    valves = [name for name in inputs if name not in disturbances]
    found = (find_feedback(record.times, record.inputs[it], record.outputs, record.setpoints.values()) for it in valves)
    loops = {name: it for name, it in zip(valves, found) if it}
    for name, it in loops.items():
        if it.loop is Loop.BLIND:
            return _closed_loop(record, name, it)
        fit.notes.append(_LOOP_NOTES[it.loop].format(valve=name, outputs=", ".join(it.signs)))
    fits = {name: fit_output(fit, record, inputs, name, loops, known) for name in record.outputs}
    doubts = {name: it.doubts for name, it in fits.items() if it.doubts.inputs}
    if doubts:
        fit.disputed = impose(known, doubts, fit.notes) if known else set()
        fit.notes += itertools.islice(collinear_offers(doubts, valves), 0 if fit.disputed else _MOST_OFFERS)
    for name, fitted in fits.items():
        simulate(fit, name, fitted, Rows(record.times, record.times[list(record.starts)]))
        add_paths(fit, name, fitted, [source for source in inputs if source in fitted.doubts.inputs], loops, known)
    for name, it in loops.items():
        if it.loop is Loop.CLOSED and not _shows_a_plant(fit, name, it):
            return _closed_loop(record, name, it)
    return fit


def _moving_inputs(record: Record, notes: list[str]) -> dict[str, HeldInput]:
    held = {name: HeldInput(record.times, values, record.starts) for name, values in record.inputs.items()}
    inputs = {name: it for name, it in held.items() if len(it.move_times)}
    notes += [f"{name} never moves in this record, so nothing can be told of it" for name in held if name not in inputs]
    for first, second in itertools.combinations(inputs, 2):
        if abs(np.corrcoef(record.inputs[first], record.inputs[second])[0, 1]) > 0.999:
            raise BadInput(
                f"{first} and {second} move together, so their effects cannot be told apart; step one at a time"
            )
    return inputs


def _shows_a_plant(fit: Fit, valve: str, feedback: Feedback) -> bool:
    """A controller works against the plant's gain. A path with the controller's own sign is that, seen backwards."""
    found = ((fit.responses.get((valve, output)), sign) for output, sign in feedback.signs.items())
    return bool(fit.unstable) or any(it and it.gain * sign < -it.gain_width for it, sign in found)


def _closed_loop(record: Record, valve: str, loop: Feedback) -> Fit:
    why = (
        f"the record is closed loop: {valve} follows {', '.join(loop.signs)} and no setpoint's move shows, which "
        f"identify needs to tell the plant from the controller; step the setpoint, or step {valve} in Manual; if a "
        "setpoint did move, give its column with --setpoints"
    )
    means = {name: np.full(len(values), np.nanmean(values)) for name, values in record.outputs.items()}
    return Fit(simulated=means, notes=[why], refusal=why)
