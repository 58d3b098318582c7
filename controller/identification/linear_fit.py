"""Gains, lags, leads and dead times from a record, each with a verdict."""

import itertools
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from controller.identification.fitting.doubts import Doubts
from controller.identification.fitting.feedback import Feedback, find_feedback
from controller.identification.fitting.paths import FittedPath, Response, fitted_paths, response
from controller.identification.fitting.regression import Output
from controller.identification.fitting.responses import HeldInput, Rows
from controller.identification.fitting.screening import a_row_earlier, answered_at_once, sound_rows
from controller.identification.fitting.search import Choice, search
from controller.identification.fitting.structure import Structure, forced_and_free
from controller.identification.fitting.verdicts import judge
from controller.records import Record
from controller.support.errors import BadInput

_MOST_STRETCHES = 30
_CLOSED_LOOP = "the record is closed loop, with no clear setpoint move; step the setpoint"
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
    notes: list[str] = field(default_factory=list)
    refusal: str = "the test moved too little to show any path; use larger or longer steps"  # if there are no paths


def fit_linear(record: Record, disturbances: Collection[str] = ()) -> Fit:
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
    loops = {
        name: found
        for name in inputs
        if name not in disturbances and (found := find_feedback(record.times, record.inputs[name], record.outputs))
    }
    blind = [name for name, loop in loops.items() if loop.wholly]
    if not blind:
        for output in record.outputs:
            _fit_output(fit, record, inputs, output, loops)
        blind = [name for name, loop in loops.items() if _shows_no_plant(fit, name, loop)]
    if blind:
        return _closed_loop(record, blind[0], loops[blind[0]])
    fit.notes += [
        f"{name} follows {', '.join(loop.signs)}, so the record is closed loop; what else moved it shows the plant"
        for name, loop in loops.items()
    ]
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


def _shows_no_plant(fit: Fit, valve: str, loop: Feedback) -> bool:
    """A controller works against the plant's gain. A path with the controller's own sign is that, seen backwards."""
    found = ((fit.responses.get((valve, output)), sign) for output, sign in loop.signs.items())
    return not loop.stirred and not any(it and it.gain * sign < -5 * it.gain_width for it, sign in found)


def _closed_loop(record: Record, valve: str, loop: Feedback) -> Fit:
    why = (
        f"the record is closed loop: {valve} follows {', '.join(loop.signs)} and no setpoint moves, so it cannot tell "
        f"the plant from the controller; step the setpoint, or step {valve} in Manual"
    )
    means = {name: np.full(len(values), np.nanmean(values)) for name, values in record.outputs.items()}
    return Fit(simulated=means, notes=[why], refusal=why)


def _fit_output(
    fit: Fit, record: Record, inputs: Mapping[str, HeldInput], name: str, loops: Mapping[str, Feedback]
) -> None:
    times, values, beginnings = record.times, record.outputs[name], record.times[list(record.starts)]
    known = sound_rows(name, values, fit.notes)
    for source in answered_at_once({it: record.inputs[it] for it in inputs if it not in loops}, values, known):
        inputs = {**inputs, source: a_row_earlier(times, record.inputs[source], record.starts)}
        fit.notes.append(f"{name} answers {source} within one row; record faster to see its lag and dead time")
    interval = float(np.median(np.diff(times[known])))
    choice = search(Output(inputs, Rows(times[known], beginnings), values[known], interval), closed_loop=bool(loops))
    structure = choice.structure
    if structure.sharing:
        fit.notes.append(f"{name}: single paths fit poorly, so its inputs share {len(structure.shapes)} mode(s)")
    if idle := [source for source in inputs if source not in structure.inputs]:
        ends = f"{', '.join(idle)} to {name} {'is' if len(idle) == 1 else 'are'}"
        fit.notes.append(f"{ends} left out: there is no effect, or too little to show above the noise")
    _simulate(fit, name, choice.output, structure, Rows(times, beginnings), known)
    if choice.excess:
        fit.notes.append(
            f"{name}: step responses of free form leave {choice.excess:.2g} times less error than these paths"
        )
    _add_paths(fit, name, choice, [source for source in inputs if source in structure.inputs], loops)


def _add_paths(fit: Fit, name: str, choice: Choice, sources: list[str], loops: Mapping[str, Feedback]) -> None:
    output, doubts = choice.output, Doubts(choice.output, choice.structure, choice.rival_gains)
    fit.unseen_rmse[name] = doubts.unseen_rmse
    of_all = _MISFIT if choice.excess else _SHARED if choice.structure.sharing else ""
    for source in sources:
        reservation = _CLOSED_LOOP if source in loops and not loops[source].stirred else of_all
        found = fit.responses[source, name] = response(source, doubts, output)
        verdict, advice = judge(source, found, output, doubts, reservation)
        paths = fitted_paths(source, name, doubts, output.interval)
        fit.paths += [
            replace(it, verdict=verdict, advice=advice, correlation=doubts.correlations(source)) for it in paths
        ]


def _simulate(fit: Fit, name: str, output: Output, structure: Structure, rows: Rows, known: np.ndarray) -> None:
    """At every row of the record. The level, the drift and the start are those that bring it closest."""
    everywhere = Output(output.inputs, rows, np.zeros(len(rows)), output.interval)
    forced, free = forced_and_free(structure, structure.solved(output), everywhere)
    sizes = np.linalg.norm(free, axis=1) + 1e-300
    shares = np.linalg.lstsq((free.T / sizes)[known], output.values - forced[known], 1e-4)[0] / sizes
    fit.simulated[name], fit.rests[name] = forced + shares @ free, float(shares[0])
    if any(shape.integrating for shape in structure.shapes.values()):
        fit.drifts[name] = float(shares[len(everywhere.levels)])
    elif structure.drifting:
        drift = float(shares[len(everywhere.levels)] * rows.age[rows.stretch == 0].max())
        fit.notes.append(f"{name} drifts by {drift:.2g} with no input to explain it; the fit allows for that")
    if structure.moving and structure.shapes:
        fit.notes.append(f"{name} does not begin at rest; the fit allows for that")
