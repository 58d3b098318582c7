"""Gains, lags, leads and dead times from a record, each with a verdict."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from controller.identification.fitting.arx import Arx
from controller.identification.fitting.brief_records import is_brief
from controller.identification.fitting.doubts import Doubts
from controller.identification.fitting.feedback import Feedback, Loop, find_feedback
from controller.identification.fitting.paths import FittedPath, Response, answer, fitted_paths, response
from controller.identification.fitting.regression import Output
from controller.identification.fitting.responses import HeldInput, Rows
from controller.identification.fitting.screening import a_row_earlier, answered_at_once, sound_rows
from controller.identification.fitting.search import Choice, search
from controller.identification.fitting.structure import forced_and_free
from controller.identification.fitting.verdicts import is_curved, judge
from controller.identification.knowledge import Known, collinear_offers, impose
from controller.records import Record
from controller.support.errors import BadInput

_MOST_STRETCHES = 30
_MOST_OFFERS = 3
_FAR_BEHIND = 2.0  # times an ARX fit's error: no slow load does that
_LOOP_NOTES = {
    Loop.SUSPECTED: "{valve} moves with {outputs} within a row. It is taken for the cause; if a controller moved it, "
    "these paths show that controller and must not be used",
    Loop.STIRRED: "{valve} follows {outputs}, so the record is closed loop; what else moved it shows the plant",
    Loop.CLOSED: "{valve} follows {outputs}, so the record is closed loop; give any setpoint's column with --setpoints",
}
_RESERVATIONS = {
    Loop.SUSPECTED: "the record may be closed loop; if it is, step the setpoint, or step the valve in Manual",
    Loop.CLOSED: "the record is closed loop, with no clear setpoint move; step the setpoint",
}
_UNSTABLE = (
    "{name} is unstable: left alone, its error grows e-fold every {growth:.3g} s, and no path can have that; write its "
    "equation as a state, and fit that with --model and --fit"
)
_UNEXPLAINED = (
    "{name} moves far more than its noise, but no linear path explains that; loads hide the inputs' effects, or the "
    "plant is not linear over this test; give the loads with --disturbances, or step on one side of where it runs"
)
_DISPUTED = "the record speaks against --known; check that statement, or leave it out"
_CURVED = "the plant is not linear over this test; make smaller steps, near where it is to run"
_SHARED = "a slow load can pass for a share of a mode; confirm a gain that matters with long steps of this input alone"
_MISFIT = "the plant has a response that these paths cannot follow; compare the curves in the report"


@dataclass
class Fit:
    paths: list[FittedPath] = field(default_factory=list)
    disturbances: tuple[str, ...] = ()
    logs: tuple[str, ...] = ()  # outputs whose paths, responses and drifts are of the logarithm; the rest is plain
    rests: dict[str, float] = field(default_factory=dict)  # each output at the inputs' first values
    drifts: dict[str, float] = field(default_factory=dict)  # per second there, of outputs that integrate
    simulated: dict[str, np.ndarray] = field(default_factory=dict)  # with the start and the drift that were fitted
    unseen_rmse: dict[str, float] = field(default_factory=dict)
    responses: dict[tuple[str, str], Response] = field(default_factory=dict)
    curved: list[str] = field(default_factory=list)  # the outputs that are clearly not linear in the inputs
    disputed: set[str] = field(default_factory=set)  # the outputs whose records speak against what is known
    unstable: dict[str, float] = field(default_factory=dict)  # the seconds in which each runs away e-fold
    notes: list[str] = field(default_factory=list)
    refusal: str = "the test moved too little to show any path; use larger or longer steps"  # if there are no paths


class _Fitted(NamedTuple):
    choice: Choice
    doubts: Doubts
    rows: np.ndarray  # of the record, that were used
    within_row: list[str]
    inputs: Mapping[str, HeldInput]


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
    fits = {name: _fit_output(fit, record, inputs, name, loops, known) for name in record.outputs}
    doubts = {name: it.doubts for name, it in fits.items() if it.doubts.inputs}
    if doubts:
        fit.disputed = impose(known, doubts, fit.notes) if known else set()
        fit.notes += itertools.islice(collinear_offers(doubts, valves), 0 if fit.disputed else _MOST_OFFERS)
    for name, it in fits.items():
        _simulate(fit, name, it, Rows(record.times, record.times[list(record.starts)]))
        _add_paths(fit, name, it, [source for source in inputs if source in it.doubts.inputs], loops, known)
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
        f"the record is closed loop: {valve} follows {', '.join(loop.signs)} and no setpoint's move shows, so it "
        f"cannot tell the plant from the controller; step the setpoint, or step {valve} in Manual; if a setpoint did "
        "move, give its column with --setpoints"
    )
    means = {name: np.full(len(values), np.nanmean(values)) for name, values in record.outputs.items()}
    return Fit(simulated=means, notes=[why], refusal=why)


def _fit_output(
    fit: Fit,
    record: Record,
    inputs: Mapping[str, HeldInput],
    name: str,
    loops: Mapping[str, Feedback],
    known: Sequence[Known],
) -> _Fitted:
    sound = sound_rows(name, record.outputs[name], fit.notes)
    rows, values = Rows(record.times[sound], record.times[list(record.starts)]), record.outputs[name][sound]
    idle, signs = [it.pair for it in known if it.is_no_effect], {it.pair: it.sign for it in known}
    inputs = {source: it for source, it in inputs.items() if (source, name) not in idle}
    if idle and not inputs:
        fit.refusal = "--known leaves no path to fit; leave a statement out"
    closed = [valve for valve, it in loops.items() if it.loop is not Loop.SUSPECTED]
    early = answered_at_once(inputs, [it for it in inputs if it not in closed], rows, values)
    inputs |= {source: a_row_earlier(record.times, record.inputs[source], record.starts) for source in early}
    interval = float(np.median(np.diff(rows.times)))
    if closed and (growth := Arx(inputs, rows, values, order=8, reach=8).runaway_time()):
        fit.unstable[name], fit.refusal, inputs = growth, _UNSTABLE.format(name=name, growth=growth), {}
        fit.notes.append(fit.refusal)
    while True:
        choice = search(Output(inputs, rows, values, interval), any(name in loops[it].signs for it in closed))
        doubts = Doubts(choice.output, choice.structure, choice.rival_gains)
        # The likeliest gain with the known sign is then 0.
        if not (
            wrong := [it for it, gain in zip(doubts.inputs, doubts.gains()[0]) if gain * signs.get((it, name), 0) < 0]
        ):
            break
        fit.notes.append(f"{', '.join(wrong)} to {name} is left out: the record shows the other sign than --known")
        inputs = {source: it for source, it in inputs.items() if source not in wrong}
    if inputs and not doubts.inputs and values.std() > 3 * np.diff(values, 2).std() / 6**0.5:  # than its white noise
        fit.refusal = _UNEXPLAINED.format(name=name)
    early = [it for it in early if it in doubts.inputs]
    fit.notes += [f"{name} answers {it} within one row; record faster to see its dead time" for it in early]
    fit.notes += _notes_on(name, choice, [source for source in inputs if source not in doubts.inputs])
    return _Fitted(choice, doubts, sound, early, inputs)


def _notes_on(name: str, choice: Choice, idle: Sequence[str]) -> Iterator[str]:
    if choice.structure.sharing:
        yield f"{name}: single paths fit poorly, so it gets a sum of {len(choice.structure.shapes)} mode(s)"
    if idle:
        ends = f"{', '.join(idle)} to {name} {'is' if len(idle) == 1 else 'are'}"
        yield f"{ends} left out: there is no effect, or too little to show above the noise"
    if choice.excess:
        yield f"{name}: step responses of free form leave {choice.excess:.2g} times less error than these paths"
    if choice.behind_arx:
        yield f"{name}: on unseen rows, a plain linear (ARX) fit has {choice.behind_arx:.2g} times less error"


def _add_paths(
    fit: Fit, name: str, fitted: _Fitted, sources: list[str], loops: Mapping[str, Feedback], known: Sequence[Known]
) -> None:
    choice, doubts = fitted.choice, fitted.doubts
    left = choice.output.values - fit.simulated[name][fitted.rows]
    fit.unseen_rmse[name] = max(doubts.unseen_rmse, float(left.std()) if name in fit.disputed else 0.0)
    misfit = _MISFIT if choice.excess or choice.behind_arx > _FAR_BEHIND else ""
    wrong_form = _DISPUTED if name in fit.disputed else _CURVED if name in fit.curved else misfit
    for source in sources:
        reservation = _RESERVATIONS.get(loops[source].loop, "") if source in loops else ""
        found = response(source, doubts, choice.output)
        if any(it.pair == (source, name) and it.sign for it in known):
            found = found._replace(gain_width=min(found.gain_width, 0.9 * abs(found.gain)))
        fit.responses[source, name], reservation = found, reservation or _SHARED * bool(choice.structure.sharing)
        verdict, advice = judge(source, found, choice.output, doubts, reservation, wrong_form)
        told = {"correlation": doubts.correlations(source), "within_row": source in fitted.within_row}
        paths = fitted_paths(source, name, doubts, choice.output.interval)
        fit.paths += [replace(it, verdict=verdict, advice=advice, **told) for it in paths]  # type: ignore[arg-type]


def _simulate(fit: Fit, name: str, fitted: _Fitted, rows: Rows) -> None:
    """At every row of the record. The level, the drift and the start are those that bring it closest."""
    (output, structure, *_), doubts, sound = fitted[:3]
    everywhere = Output(output.inputs, rows, np.zeros(len(rows)), output.interval)
    free, terms = (
        forced_and_free(structure, doubts.trial, everywhere)[1],
        {it: doubts.terms(it) for it in doubts.inputs},
    )
    forced = sum((answer(output.inputs[it], its, rows) for it, its in terms.items()), np.zeros(len(rows)))
    sizes = np.linalg.norm(free, axis=1) + 1e-300
    shares = np.linalg.lstsq((free.T / sizes)[sound], output.values - forced[sound], 1e-4)[0] / sizes
    fit.simulated[name], fit.rests[name] = forced + shares @ free, float(shares[0])
    bent = [answer(fitted.inputs[it].squared(), its, output.rows) for it, its in terms.items()]
    left = output.values - fit.simulated[name][sound]
    if terms and not is_brief(output, structure) and is_curved(output, left, bent):
        fit.curved.append(name)
    if any(shape.integrating for shape in structure.shapes.values()):
        fit.drifts[name] = float(shares[len(everywhere.levels)])
    elif structure.drifting:
        drift = float(shares[len(everywhere.levels)] * rows.age[rows.stretch == 0].max())
        fit.notes.append(f"{name} drifts by {drift:.2g} with no input to explain it; the fit allows for that")
    if structure.moving and structure.shapes:
        fit.notes.append(f"{name} does not begin at rest; the fit allows for that")
