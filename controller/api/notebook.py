"""A page as the output of a notebook's cell.

Its plots are SVG: plotly's script would add megabytes to each output, and notebooks often refuse to run scripts.
"""

import math
from collections.abc import Iterator, Mapping
from html import escape
from typing import Any

import numpy as np

from controller.support.report import COLOURS, Page, Plot

_WIDTH, _PANEL, _GAP, _LEFT, _TOP, _BOTTOM = 720, 100, 30, 70, 44, 12  # pixels
_RIGHT = _WIDTH - 20
_DASHES = {"dash": "6 4", "dot": "2 3"}
_STYLE = (
    ".loopwright h2 { font-size: 1.05em; margin: 1em 0 .3em } .loopwright .wide { overflow-x: auto } "
    ".loopwright td, .loopwright th { text-align: left; padding: .2em .7em } .loopwright table { margin-left: 0 } "
    ".loopwright svg { background: #fff; color: #222; font-family: sans-serif }"
)


class Cell(Page):
    def plot(self, plot: Plot) -> None:
        self.drawing(_svg(plot))

    def code(self, text: str) -> None:
        self.drawing(f"<pre>{escape(text)}</pre>")

    def html(self) -> str:
        # The two classes keep MathJax from reading a unit such as $/h as a formula.
        return (
            f'<div class="loopwright tex2jax_ignore mathjax_ignore"><style>{_STYLE}</style>'
            f"<b>{escape(self._title)}</b>{''.join(self._parts)}</div>"
        )


def trends(
    title: str, times: np.ndarray, signals: Mapping[str, np.ndarray], setpoints: Mapping[str, np.ndarray]
) -> str:
    """A panel for each signal, over seconds."""
    plot, cell = Plot(list(signals), "Time (s)"), Cell(title)
    for panel, (name, values) in enumerate(signals.items()):
        if name in setpoints:
            plot.line(panel, "setpoint", times, setpoints[name], "#222", dash="dash", shape="hv")
        plot.line(panel, "value", times, values, COLOURS[0])
    cell.plot(plot)
    return cell.html()


class _Axis:
    """From values to pixels."""

    def __init__(self, traces: list[dict[str, Any]], key: str, start: float, end: float) -> None:
        values = [value for trace in traces for value in trace[key] if value is not None]
        low, high = min(values, default=0.0), max(values, default=0.0)
        room = 0.05 * (high - low) * (key == "y") if high > low else 0.05 * abs(high) or 1.0
        self._low, self._high, self._start, self._end = low - room, high + room, start, end

    def __call__(self, value: Any) -> Any:
        return self._start + (value - self._low) / (self._high - self._low) * (self._end - self._start)

    def ticks(self, most: int) -> list[float]:
        least = (self._high - self._low) / most
        decade = 10.0 ** math.floor(math.log10(least))
        step = next(decade * factor for factor in (1, 2, 5, 10, 20) if decade * factor >= least)
        return [step * count for count in range(math.ceil(self._low / step), math.floor(self._high / step) + 1)]


def _text(x: float, y: float, markup: str, anchor: str = "start", colour: str = "#222") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{colour}">{markup}</text>'


def _svg(plot: Plot) -> str:
    """`Plot` has escaped its names and labels."""
    labels = [axis["title"]["text"] for key, axis in plot.layout.items() if key.startswith("yaxis")]
    across, bottom = _Axis(plot.traces, "x", _LEFT, _RIGHT), _TOP + len(labels) * (_PANEL + _GAP) - _GAP
    keys = {trace["name"]: trace["line"]["color"] for trace in plot.traces}
    legend = "".join(f'<tspan dx="14" fill="{colour}">― {name}</tspan>' for name, colour in keys.items())
    parts = [_text(_RIGHT, 16, legend, "end")]
    for number, label in enumerate(labels):
        traces = [trace for trace in plot.traces if trace["yaxis"] == f"y{number + 1}"]
        parts += _panel(label, traces, across, _TOP + number * (_PANEL + _GAP))
    for mark in plot.layout["annotations"]:
        x = across(mark["x"])
        parts.append(f'<path d="M{x:.0f} {_TOP}V{bottom}" stroke="#999" stroke-dasharray="2 3"/>')
        parts.append(_text(x + 3, _TOP + 12, mark["text"]))
    parts += [_text(across(tick), bottom + 15, f"{tick:.7g}", "middle") for tick in across.ticks(9)]
    parts.append(_text((_LEFT + _RIGHT) / 2, bottom + 32, plot.layout["xaxis"]["title"]["text"], "middle"))
    size = f'width="{_WIDTH}" height="{bottom + _GAP + _BOTTOM}"'
    return f'<svg {size} font-size="12" role="img">{"".join(parts)}</svg>'


def _panel(label: str, traces: list[dict[str, Any]], across: _Axis, top: int) -> Iterator[str]:
    up = _Axis(traces, "y", top + _PANEL, top)
    yield _text(_LEFT, top - 6, label)
    for tick in up.ticks(5):
        yield f'<path d="M{_LEFT} {up(tick):.0f}H{_RIGHT}" stroke="#e5e5e5"/>'
        yield _text(_LEFT - 5, up(tick) + 4, f"{tick:.7g}", "end")
    yield f'<rect x="{_LEFT}" y="{top}" width="{_RIGHT - _LEFT}" height="{_PANEL}" fill="none" stroke="#bbb"/>'
    for trace in traces:
        line, x, y = trace["line"], across(np.array(trace["x"], float)), up(np.array(trace["y"], float))
        if line.get("shape") == "hv":
            x, y = x.repeat(2)[1:], y.repeat(2)[:-1]
        yield (
            f'<path d="{_outline(x, y)}" fill="none" stroke="{line["color"]}" stroke-width="{line["width"]}" '
            f'stroke-dasharray="{_DASHES.get(line.get("dash"), "none")}"/>'
        )


def _outline(x: np.ndarray, y: np.ndarray) -> str:
    """Each column of pixels keeps its first, lowest, highest and last point, which draws the same line."""
    steps, pen = [], "M"
    for column in np.split(np.arange(len(x)), np.flatnonzero(np.diff(x.round())) + 1):
        known = column[np.isfinite(y[column])]
        for row in sorted({*known[[0, y[known].argmin(), y[known].argmax(), -1]]}) if len(known) else ():
            steps.append(f"{pen}{x[row]:.1f} {y[row]:.1f}")
            pen = "L"
        pen = pen if len(known) else "M"
    return "".join(steps)
