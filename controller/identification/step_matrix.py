"""The fitted step responses as a table of small drawings: an output in each row, an input in each column."""

from collections.abc import Mapping
from html import escape

import numpy as np

from controller.identification.fit import Fit
from controller.identification.fitting.paths import Response
from controller.records import Record
from controller.support.report import COLOURS
from controller.support.wording import significant, with_unit

_WIDTH, _HEIGHT, _TEXT = 150, 80, 16  # pixels
_COLOURS = {"good": COLOURS[0], "rough": COLOURS[4], "test again": COLOURS[1]}


def _drawing(curve: Response, verdict: str) -> str:
    """A band far wider than the curve is cut off, so that the curve stays visible."""
    reach = np.minimum(curve.widths, np.abs(curve.values).max())
    upper, lower = curve.values + reach, curve.values - reach
    top, bottom = max(upper.max(), 0.0), min(lower.min(), 0.0)

    def points(times: np.ndarray, values: np.ndarray) -> str:
        across, down = times / curve.times[-1] * _WIDTH, 2 + (top - values) / (top - bottom or 1.0) * (_HEIGHT - 4)
        return " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(across, down))

    colour, band = _COLOURS[verdict], f"{points(curve.times, upper)} {points(curve.times[::-1], lower[::-1])}"
    return (
        f'<svg width="{_WIDTH}" height="{_HEIGHT + 2 * _TEXT}" font-size="12" role="img">'
        f'<polygon points="{band}" fill="{colour}" opacity=".25"/>'
        f'<polyline points="{points(curve.times[[0, -1]], np.zeros(2))}" stroke="#999"/>'
        f'<polyline points="{points(curve.times, curve.values)}" stroke="{colour}" stroke-width="2" fill="none"/>'
        f'<text y="{_HEIGHT + _TEXT - 3}">{curve.values[-1]:.3g} after {significant(curve.times[-1], 3):g} s</text>'
        f'<text y="{_HEIGHT + 2 * _TEXT - 3}" font-weight="bold">{verdict}</text></svg>'
    )


def path_unit(fit: Fit, units: Mapping[str, str], name: str) -> str:
    """Of what the paths act on."""
    unit = units.get(name, "")
    return f"ln({unit or name})" if name in fit.logs else unit


def step_matrix(record: Record, fit: Fit) -> str:
    def heading(name: str) -> str:
        return f"<th>{escape(with_unit(name, path_unit(fit, record.units, name)))}</th>"

    drawings = {(it.input, it.output): _drawing(fit.responses[it.input, it.output], it.verdict) for it in fit.paths}
    rows = ["<th></th>" + "".join(map(heading, record.inputs))]
    for output in record.outputs:
        cells = (drawings.get((source, output), "no effect seen") for source in record.inputs)
        rows.append(heading(output) + "".join(f"<td>{cell}</td>" for cell in cells))
    return f"<table>{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
