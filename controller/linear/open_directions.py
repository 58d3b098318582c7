"""The directions of a gain matrix whose sign the data leave open, and the test that would settle them.

With G = Σ σ·u·vᵀ, a move v of the valves moves the outputs by σ·u. Rows err independently, so the interval of σ has the
half-width √(Σᵢ uᵢ²·vᵀCᵢv). If that exceeds σ, the plant may answer the other way: the determinant may have either sign,
and no law with integral action is safe there. Valves are in shares of their ranges. Each row is divided by the size of
its own error, as in weighted total least squares, so the outputs' units do not matter.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from controller.linear.fitted_gains import Gains, fitted_gains, lasting_paths
from controller.model.process import Model

_EXACT = 1e-3  # of a row's size: stands for the error of one that has none
_ROUNDING = 2e-5  # of the strongest direction: what a file's digits leave of a pair that was made collinear
_SLIGHT = 0.05  # of a direction's largest part: a smaller one goes unnamed
_MOST_RATIO = 30.0  # of a test's moves. At 45, two valves correlate by 0.999 and a fit cannot tell them apart
_USUAL_STEP, _LARGEST_STEP = 0.01, 0.1  # of a valve's range, either way
_SWING = 0.1  # of an output's range: what each direction of a test may do to it
_GROWTH = 4.0  # the least factor on the last test's moves along an open direction
_BAND = 2.5  # on the most that the model expects of a test, which leaves room for noise and loads


class Direction(NamedTuple):
    valves: np.ndarray  # v
    outputs: np.ndarray  # u
    gain: float  # σ
    half_width: float

    @property
    def is_open(self) -> bool:
        return self.half_width > self.gain


def directions(gains: Gains) -> list[Direction]:
    """The strongest first."""
    if not gains.matrix.size:
        return []
    errors = np.sqrt(np.trace(gains.covariances, axis1=1, axis2=2))
    sizes = np.maximum(errors, _EXACT * np.linalg.norm(gains.matrix, axis=1)).clip(1e-150)
    left, strengths, right = np.linalg.svd(gains.matrix / sizes[:, None], full_matrices=False)
    least = _ROUNDING * float(strengths[0]) * bool(errors.any())
    return [
        Direction(v, u, float(gain), max(float(np.linalg.norm(u * gains.half_widths(v) / sizes)), least))
        for u, gain, v in zip(left.T, strengths, right)
    ]


def open_directions(gains: Gains, outputs: Sequence[int], valves: Sequence[int] | None = None) -> list[Direction]:
    """Of that part of the matrix. Their vectors have a place for every valve and output."""
    rows = [output for output in outputs if gains.matrix[output].any() or gains.covariances[output].any()]
    to_outputs, to_valves = (np.eye(count) for count in gains.matrix.shape)
    columns = list(range(len(to_valves)) if valves is None else valves)
    return [
        it._replace(valves=it.valves @ to_valves[columns], outputs=it.outputs @ to_outputs[rows])
        for it in (directions(gains.part(rows, columns)) if rows and columns else ())
        if it.is_open
    ]


def _reaches(gains: Gains, moves: np.ndarray) -> np.ndarray:
    """By move and output: the most that the intervals allow it to do."""
    return np.array([np.abs(gains.matrix @ move) + gains.half_widths(move) for move in moves])


def balanced_moves(model: Model, outputs: Sequence[int], valves: Sequence[int]) -> np.ndarray:
    """A row for each direction of these valves, in shares of their ranges; the strongest first.

    Each is as long as may move an output by its whole range, so a weak direction gets the large moves that it needs.
    """
    gains = fitted_gains(model).part(outputs, valves)
    known = np.array([it.valves for it in directions(gains)])
    units = np.vstack([known, np.linalg.svd(known)[2][len(known) :]])  # and those of spare valves
    units *= np.sign(units[range(len(units)), np.abs(units).argmax(axis=1)])[:, None]
    described = [model.file.outputs[model.output_names[output]] for output in outputs]
    slopes = [(it.nominal or 1.0) if it.transform else 1.0 for it in described]
    reaches = (_reaches(gains, units) * slopes / np.take(model.output_spans, outputs)).max(axis=1).clip(1e-150)
    moves: np.ndarray = units / reaches.clip(reaches.max() / _MOST_RATIO)[:, None]
    return moves[np.argsort(-reaches, kind="stable")]


def _named(names: Sequence[str], parts: np.ndarray) -> list[str]:
    return [name for name, part in zip(names, np.abs(parts)) if part > _SLIGHT * np.abs(parts).max()]


def finding_of(model: Model, found: Sequence[Direction]) -> str:
    """What is open, in words."""
    outputs = _named(model.output_names, np.linalg.norm([it.outputs for it in found], axis=0))
    told = []
    for direction in found:
        valves, move = _named(model.input_names, direction.valves), direction.valves * model.input_spans
        parts = [move[model.input_names.index(name)] for name in valves]
        ratio = " to ".join(f"{part / parts[0]:.3g}" for part in parts)
        told.append(valves[0] if len(valves) == 1 else f"{' and '.join(valves)} together, in the ratio {ratio},")
    what = "determinant of the gains" if len(model.input_names) > 1 and len(model.controlled) > 1 else "gain"
    return (
        f"the intervals allow either sign of the {what}: "
        f"the data leave open which way a move of {' or of '.join(told)} takes {' and '.join(outputs)}"
    )


def _flag(flag: str, name: str, ends: np.ndarray) -> str:
    decimals = max(2 - int(np.floor(np.log10(max(ends[1] - ends[0], 1e-12)))), 0)
    return f"--{flag} {name}={ends[0]:.{decimals}f}:{ends[1]:.{decimals}f}"


def settling_command(model: Model, outputs: Sequence[int], found: Sequence[Direction]) -> str:
    """About the nominal point. A band is left to the reader where the model cannot foresee one."""
    gains, inputs, spans = fitted_gains(model), list(model.file.inputs.values()), np.array(model.input_spans)
    ranges, nominal = np.array(model.input_ranges), np.array([it.nominal for it in inputs])
    valves = np.flatnonzero(gains.matrix[list(outputs)].any(axis=0) | np.any([it.valves for it in found], axis=0))
    moves = balanced_moves(model, outputs, valves.tolist()) @ np.eye(len(inputs))[valves]
    tested = [np.ptp(it.tested) / 2 / span if it.tested else _USUAL_STEP for it, span in zip(inputs, spans)]
    needed = [_GROWTH * np.abs(it.valves) @ tested / np.abs(moves @ it.valves).max() for it in found]
    moves *= min(max(_SWING, *needed), _LARGEST_STEP / np.abs(moves).sum(axis=0).max())
    levels = (nominal[:, None] + np.outer(np.abs(moves).sum(axis=0) * spans, [-1, 1])).clip(*ranges.T[:, :, None])
    flags = [_flag("step", model.input_names[valve], levels[valve]) for valve in valves]
    swings = _BAND * _reaches(gains, moves).sum(axis=0)
    for (name, output), swing in zip(model.file.outputs.items(), np.outer(swings, [-1, 1])):
        if not output.controlled:
            continue
        if output.nominal is None or not swing.any() or any(it.integrating for it in lasting_paths(model, name)):
            flags.append(f"--band {name}=LOW:HIGH")
        else:
            ends = output.nominal * np.exp(swing.clip(max=50)) if output.transform else output.nominal + swing
            flags.append(_flag("band", name, ends.clip(*output.range)))
    return f"loopwright steptest controller.toml {'--directions ' * (len(valves) > 1)}{' '.join(flags)} -o settle.csv"


def cure_of(model: Model, outputs: Sequence[int], found: Sequence[Direction]) -> str:
    return (
        f"to settle it, make larger moves that way, with bands that the plant can bear: "
        f"`{settling_command(model, outputs, found)}`; then identify from all the records"
    )


def warning_of(model: Model) -> str:
    """Of the gains from the valves to the controlled outputs. Empty if every sign is settled."""
    found = open_directions(fitted_gains(model), model.controlled)
    return f"{finding_of(model, found)}; {cure_of(model, model.controlled, found)}" if found else ""
