"""A fit's paths and step responses in the terms of a model file, with their intervals."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from controller.identification.fitting.doubts import Doubts, Term
from controller.identification.fitting.regression import Output
from controller.identification.fitting.responses import Rows, Source, step_response


@dataclass
class FittedPath:
    """Times are in seconds. `uncertainty` has the half width of each figure's 95 % interval."""

    input: str
    output: str
    gain: float
    time_constants: list[float]
    lead: float
    integrating: bool
    dead_time: float
    uncertainty: dict[str, float | list[float]]
    damping: float | None = None
    verdict: str = ""
    advice: str = ""
    within_row: bool = False  # the record has each move in the row that already shows its effect
    correlation: dict[str, float] = field(default_factory=dict)  # of the whole gain's error with other inputs'


class Response(NamedTuple):
    """Of an output to a step of 1 in an input, through all the paths between them. Widths are half a 95 % band."""

    gain: float
    gain_width: float
    times: np.ndarray
    values: np.ndarray
    widths: np.ndarray


def fitted_paths(source: str, output: str, doubts: Doubts, interval: float) -> Iterator[FittedPath]:
    for number, (shape, _) in enumerate(terms := doubts.terms(source)):

        def figures(moved: list[Term], number: int = number, oscillates: bool = shape.oscillates) -> list[float]:
            at, factors = moved[number]
            lags = [at.lag] if oscillates else at._replace(damping=at.damping and max(at.damping, 1.0)).lags
            lead = factors[1] / (factors[0] or 1e-300) if at.has_lead else 0.0
            return [factors[0], lead, at.dead_time, at.damping, *lags]

        (gain, lead, wait, damping, *lags), widths = figures(terms), doubts.half_widths(source, figures).tolist()
        doubt = {"gain": widths[0], "time_constants": widths[4:], "lead": widths[1], "dead_time": widths[2]}
        path = FittedPath(source, output, gain, lags, lead, shape.integrating, wait * (wait > interval / 100), doubt)
        if shape.oscillates:
            path.damping, doubt["damping"] = damping, widths[3]
        yield path


def answer(source: Source, terms: list[Term], rows: Rows) -> np.ndarray:
    """Of an output to the moves of one input, from rest."""
    return np.sum([np.asarray(factors) @ np.array(source.columns(shape, rows)) for shape, factors in terms], axis=0)


def response(source: str, doubts: Doubts, output: Output) -> Response:
    """Over the same times for every input of one output."""
    shapes = doubts.trial.shapes.values()
    settled = max(it.dead_time + 5 * it.slowest + 0.1 * output.span * it.integrating for it in shapes)
    times = np.linspace(0, min(max(settled, 10 * output.interval), output.span), 160)

    def gain_and_curve(terms: list[Term]) -> np.ndarray:
        curve = sum(step_response(shape, factors, times) for shape, factors in terms)
        return np.append(sum(factors[0] for _, factors in terms), curve)

    values, widths = gain_and_curve(doubts.terms(source)), doubts.half_widths(source, gain_and_curve)
    return Response(float(values[0]), float(widths[0]), times, values[1:], widths[1:])
