"""Named parameters of a nonlinear model from a record, with lags of valves and a dead time for each measurement."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np
from scipy.optimize import OptimizeResult, least_squares

from controller.identification.confidence import half_widths
from controller.model.integration import fastest_rate, runge_kutta_step, stiff_step
from controller.model.process import Model
from controller.model.steady import design_point, walk_to
from controller.model.stepping import lag_shares
from controller.records import Record
from controller.support.errors import BadInput, LoopwrightError, require_known

_MAX_STEPS = 2_000_000
_EVERY_LAG = "valves.lag"
_MOST_PARTS = 30  # of a row; a model that needs more takes implicit steps
_LEAST_LAG_S = 1e-12
_FIRST_ROWS = 5
_WORTH_FREEING = 1.1  # times less error, for which a stretch is taken not to start at rest


def lag_key(valve: str) -> str:
    return f"valves.{valve}.lag"


@dataclass
class ParameterFit:
    """Each figure comes with the half width of its 95 % interval."""

    parameters: dict[str, tuple[float, float]]
    delays: dict[str, tuple[float, float]]
    simulated: dict[str, np.ndarray]
    notes: list[str]
    lags: dict[str, tuple[float, float]]  # by valve

    def lag_settings(self) -> dict[str, str]:
        """For controller.toml. A lag whose interval reaches zero is left out."""
        return {lag_key(valve): f"{lag:.3g} s" for valve, (lag, width) in self.lags.items() if lag > width}


class _Simulation:
    """One stretch, from the steady state of its first inputs. The valves in `lagging` have a first-order lag."""

    def __init__(self, model: Model, record: Record, stretch: slice, lagging: Sequence[str]) -> None:
        self._lagging = [model.value_names.index(name) for name in lagging]
        self._model, self._home = model, design_point(model)
        self.row_times = record.times[stretch]
        intervals = np.diff(self.row_times)
        parts = np.ceil(intervals * max(fastest_rate(model, self._home), 1e-12) * 3).astype(int)
        most_steps = _MAX_STEPS * len(self.row_times) / len(record.times)
        stiff = bool(parts.mean() > _MOST_PARTS or parts.sum() > most_steps)
        if stiff:
            parts = np.ceil(intervals / np.median(intervals) * 1.5).astype(int)
        if parts.sum() > most_steps:
            raise BadInput("the record is too long to fit a model of equations to; cut it with --from and --to")
        rows = np.repeat(np.arange(len(parts)), parts)
        self._steps = (intervals / parts)[rows]
        self.times = self.row_times[0] + np.concatenate([[0.0], np.cumsum(self._steps)])
        self.values = np.tile(np.array(model.nominal_values)[:, None], len(rows))
        for name, series in record.inputs.items():
            self.values[model.value_names.index(name)] = series[stretch][rows]
        self._run = _one_step(model, self._lagging, stiff).mapaccum(len(rows))
        self._measure = ca.Function("measure", [model.states, model.values], [model.outputs])
        self.state_scales = np.where(self._home.states, np.abs(self._home.states), 1.0)

    def outputs(self, lags: np.ndarray, from_rest: np.ndarray | None) -> np.ndarray:
        """`from_rest` is how far the states start from the steady state, in parts of their usual size."""
        rest = walk_to(self._model, self._home, self.values[:, 0].tolist())
        if rest is None:
            return np.full((len(self._home.outputs), len(self.times)), np.nan)
        states = np.array(rest.states) + (0 if from_rest is None else from_rest * self.state_scales)
        in_lags = self._steps / np.maximum(lags, _LEAST_LAG_S)[:, None]
        start = [*states, *self.values[self._lagging, 0]]
        outputs = self._run(start, self.values, np.vstack([self._steps, in_lags]))[1]
        return np.column_stack([self._measure(states, self.values[:, 0]).full(), outputs.full()])


def _stretches(record: Record) -> list[slice]:
    return [slice(start, end) for start, end in pairwise([*record.starts, len(record.times)])]


def _not_at_rest(record: Record, simulated: dict[str, np.ndarray]) -> list[int]:
    """The stretches whose first rows are much further from the model than the rest of them."""
    found = []
    for number, stretch in enumerate(_stretches(record)):
        misses = [(seen - simulated[name])[stretch] for name, seen in record.outputs.items()]
        misses = [miss[np.isfinite(miss)] for miss in misses]
        if any(len(miss) and abs(miss[:_FIRST_ROWS].mean()) > 3 * np.median(np.abs(miss)) for miss in misses):
            found.append(number)
    return found


def _one_step(model: Model, lagging: Sequence[int], stiff: bool) -> ca.Function:
    """The valves are solved exactly, so that a short lag needs no short steps; the process gets their mean position."""
    states, positions = model.states, ca.SX.sym("positions", len(lagging))
    lengths = ca.SX.sym("lengths", 1 + len(lagging))  # of the step: in seconds, then in each valve's lags
    during, after, moved = ca.SX(model.values), ca.SX(model.values), []
    for number, slot in enumerate(lagging):
        gap, (left, mean_left) = positions[number] - model.values[slot], lag_shares(lengths[1 + number], ca.expm1)
        during[slot] += gap * mean_left
        after[slot] += gap * left
        moved.append(after[slot])
    integrate = stiff_step if stiff else runge_kutta_step
    later = integrate(states, ca.substitute(model.rates, model.values, during), lengths[0])
    outputs = ca.substitute(model.outputs, ca.vertcat(states, model.values), ca.vertcat(later, after))
    given = [ca.vertcat(states, positions), model.values, lengths]
    return ca.Function("once", given, [ca.vertcat(later, *moved), outputs])


def _parameters_and_valves(model: Model, record: Record, asked: Sequence[str]) -> tuple[list[str], list[str]]:
    parameters = [name for name in model.value_names[len(model.input_names) :] if name not in record.inputs]
    for name in asked:
        known = [*parameters, _EVERY_LAG, *map(lag_key, model.input_names)]
        require_known(name, known, "valve's lag named" if "." in name else "parameter", "--fit")
    # A valve's last row in a stretch moves nothing that was recorded.
    recorded = {name: record.inputs[name] for name in model.input_names if name in record.inputs}
    moved = [name for name, values in recorded.items() if any(np.ptp(values[rows][:-1]) for rows in _stretches(record))]
    for valve in model.input_names:
        if lag_key(valve) in asked and valve not in moved:
            raise BadInput(f"--fit {lag_key(valve)}: no move of {valve} is among --inputs; give a record with one")
    if _EVERY_LAG in asked and not moved:
        raise BadInput(f"--fit {_EVERY_LAG}: no move of a valve is among --inputs; give a record with one")
    valves = [valve for valve in moved if _EVERY_LAG in asked or lag_key(valve) in asked]
    return [name for name in asked if name in parameters], valves


def _lag_notes(lags: dict[str, tuple[float, float]]) -> list[str]:
    notes = []
    for valve, (lag, width) in lags.items():
        if not lag > width:
            notes.append(f"{lag_key(valve)}: the record cannot tell it from no lag, so there is none to write")
        elif width > 0.2 * lag:
            notes.append(f"{lag_key(valve)}: it is not known within a fifth; step more often, or record faster")
    return notes


def fit_parameters(model: Model, record: Record, asked: Sequence[str]) -> ParameterFit:
    """`asked` holds names of parameters, `valves.NAME.lag`, or `valves.lag` for each valve that moves."""
    if model.taps:
        raise BadInput(
            "--model: it has paths with dead time, which --fit does not take; leave out --model to fit paths"
        )
    for name in record.inputs:
        require_known(name, [*model.input_names, *model.disturbance_names], "input of the model named", "--inputs")
    for name in record.outputs:
        require_known(name, model.output_names, "output of the model named", "--outputs")
    names, valves = _parameters_and_valves(model, record, asked)
    simulations = [_Simulation(model, record, stretch, valves) for stretch in _stretches(record)]
    slots, count = [model.value_names.index(name) for name in names], len(names) + len(valves) + len(record.outputs)
    lags_at, delays_at = slice(len(slots), len(slots) + len(valves)), slice(len(slots) + len(valves), count)
    first, interval = np.array(model.nominal_values)[slots], float(np.median(np.diff(record.times)))
    scales = np.array([*np.where(first, np.abs(first), 1.0), *[10 * interval] * (len(valves) + len(record.outputs))])

    def simulate(vector: np.ndarray, moving: Sequence[int]) -> dict[str, np.ndarray]:
        """The vector ends with the first states of the stretches in `moving`."""
        figures, made = vector[:count] * scales, {name: list[np.ndarray]() for name in record.outputs}
        from_rest = dict(zip(moving, np.split(vector[count:], len(moving) or 1)))
        for number, simulation in enumerate(simulations):
            simulation.values[slots] = figures[: len(slots), None]
            outputs = simulation.outputs(figures[lags_at], from_rest.get(number))
            for name, delay in zip(record.outputs, figures[delays_at]):
                series = outputs[model.output_names.index(name)]
                made[name].append(np.interp(simulation.row_times - delay, simulation.times, series))
        return {name: np.concatenate(parts) for name, parts in made.items()}

    def errors(vector: np.ndarray, weights: Sequence[float], moving: Sequence[int]) -> list[np.ndarray]:
        pairs = zip(record.outputs.values(), simulate(vector, moving).values(), weights)
        return [((seen - made) * weight)[np.isfinite(seen)] for seen, made, weight in pairs]

    def solve(vector: np.ndarray, weights: list[float], moving: Sequence[int]) -> tuple[OptimizeResult, list[float]]:
        low = np.full(len(vector), -np.inf)
        low[len(slots) : count] = 0.0
        for _ in range(2):  # the second time, each output is weighed by its own noise
            found = least_squares(
                # The slight pull towards rest settles the states that no output shows.
                lambda x, w: np.nan_to_num(np.concatenate([*errors(x, w, moving), x[count:]]), nan=1e6),
                vector,
                bounds=(low, np.inf),
                args=[weights],
                max_nfev=60,
            )
            vector = found.x
            weights = [it / (float(error.std()) or 1.0) for it, error in zip(weights, errors(vector, weights, moving))]
        return found, weights

    # A lag starts well above zero, where it would look the same as a dead time.
    vector = np.array([*first / scales[: len(slots)], *[0.3] * len(valves), *[0.1] * len(record.outputs)])
    weights = [1 / (float(np.nanstd(seen)) or 1.0) for seen in record.outputs.values()]
    if not np.isfinite(np.concatenate(errors(vector, weights, ()))).all():
        raise LoopwrightError("the model has no finite answer to these inputs; check their units, and its parameters")
    found, weights = solve(vector, weights, ())
    if moving := _not_at_rest(record, simulate(found.x, ())):
        at_rest = np.zeros(len(moving) * model.states.numel())
        freed, freed_weights = solve(np.concatenate([found.x, at_rest]), weights, moving)
        if np.prod(np.divide(freed_weights, weights)) > _WORTH_FREEING:
            found = freed
        else:
            moving = []
    widths = half_widths(found.jac, found.fun)[:count]
    figures = list(zip((found.x[:count] * scales).tolist(), (widths * scales).tolist()))
    notes = [
        f"{name}: the test moved too little to tell it within a fifth, or from the others; fit fewer, or step more"
        for name, (value, width) in zip(names, figures)
        if not (math.isfinite(width) and width < 0.2 * abs(value))
    ]
    absent = [name for name in model.input_names if name not in record.inputs]
    notes += [f"{name} is not in the record, and was taken as nominal" for name in absent]
    if moving:
        notes.append(f"{len(moving)} stretch(es) did not start at rest, so their first states were fitted too")
    lags, delays = dict(zip(valves, figures[lags_at])), dict(zip(record.outputs, figures[delays_at]))
    return ParameterFit(dict(zip(names, figures)), delays, simulate(found.x, moving), notes + _lag_notes(lags), lags)
