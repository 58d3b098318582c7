"""The fit of one output: its paths, their verdicts, and its simulation."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from controller.identification.fit import Fit
from controller.identification.fitting.arx import Arx
from controller.identification.fitting.brief_records import is_brief
from controller.identification.fitting.doubts import Doubts
from controller.identification.fitting.feedback import Feedback, Loop
from controller.identification.fitting.paths import answer, fitted_paths, response
from controller.identification.fitting.regression import Output
from controller.identification.fitting.responses import HeldInput, Rows
from controller.identification.fitting.screening import a_row_earlier, answered_at_once, sound_rows
from controller.identification.fitting.search import Choice, search
from controller.identification.fitting.structure import forced_and_free
from controller.identification.fitting.verdicts import is_curved, judge
from controller.identification.knowledge import Known
from controller.records import Record

_FAR_BEHIND = 2.0  # times an ARX fit's error: no slow load does that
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


class Fitted(NamedTuple):
    choice: Choice
    doubts: Doubts
    rows: np.ndarray  # of the record, that were used
    within_row: list[str]
    inputs: Mapping[str, HeldInput]


def fit_output(
    fit: Fit,
    record: Record,
    inputs: Mapping[str, HeldInput],
    name: str,
    loops: Mapping[str, Feedback],
    known: Sequence[Known],
) -> Fitted:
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
        fit.refusal, inputs = _UNSTABLE.format(name=name, growth=growth), {}
        fit.unstable.append(name)
        fit.notes.append(fit.refusal)
    while True:
        choice = search(Output(inputs, rows, values, interval), any(name in loops[it].signs for it in closed))
        doubts = Doubts(choice.output, choice.structure, choice.rival_gains)
        # The likeliest gain with the known sign is then 0.
        wrong = [it for it, gain in zip(doubts.inputs, doubts.gains()[0]) if gain * signs.get((it, name), 0) < 0]
        if not wrong:
            break
        fit.notes.append(f"{', '.join(wrong)} to {name} is left out: the record shows the other sign than --known")
        inputs = {source: it for source, it in inputs.items() if source not in wrong}
    if inputs and not doubts.inputs and values.std() > 3 * np.diff(values, 2).std() / 6**0.5:  # than its white noise
        fit.refusal = _UNEXPLAINED.format(name=name)
    early = [it for it in early if it in doubts.inputs]
    fit.notes += [f"{name} answers {it} within one row; record faster to see its dead time" for it in early]
    fit.notes += _notes_on(name, choice, [source for source in inputs if source not in doubts.inputs])
    return Fitted(choice, doubts, sound, early, inputs)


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


def add_paths(
    fit: Fit, name: str, fitted: Fitted, sources: list[str], loops: Mapping[str, Feedback], known: Sequence[Known]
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
        for path in fitted_paths(source, name, doubts, choice.output.interval):
            path.verdict, path.advice, path.correlation = verdict, advice, doubts.correlations(source)
            path.within_row = source in fitted.within_row
            fit.paths.append(path)


def simulate(fit: Fit, name: str, fitted: Fitted, rows: Rows) -> None:
    """At every row of the record. The level, the drift and the start are those that bring it closest."""
    output, structure, doubts, sound = fitted.choice.output, fitted.choice.structure, fitted.doubts, fitted.rows
    everywhere = Output(output.inputs, rows, np.zeros(len(rows)), output.interval)
    free = forced_and_free(structure, doubts.trial, everywhere)[1]
    terms = {it: doubts.terms(it) for it in doubts.inputs}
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
