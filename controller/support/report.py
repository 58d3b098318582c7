"""One self-contained HTML page of tables and plots."""

import json
import re
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from controller.support.outputs import Kind, head, open_output
from controller.support.wording import cell_text

COLOURS = "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"  # Okabe and Ito's, for any colour vision
_MAX_POINTS = 8000
_OPENING = '<!doctype html><html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
# How the pages of every release begin. The opening alone could be anyone's.
_SIGNATURE = re.compile(re.escape(_OPENING).encode() + rb"<title>[^<]*</title><style>\s*body \{ font: 15px/1\.45 ")
PAGE = Kind("a page that Loopwright wrote", lambda path: bool(_SIGNATURE.match(head(path))))
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; max-width: 70rem; margin: 1.5rem auto; padding: 0 1rem }
h1 { font-size: 1.4rem } h2 { font-size: 1.1rem; margin: 1.5rem 0 .4rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .2rem 1.4rem .2rem 0; border-bottom: 1px solid #ddd; text-align: left }
body { overflow-wrap: break-word } li { margin: .3rem 0 } .wide { overflow-x: auto }
.note { color: #555; font-size: .9rem; max-width: 48rem }
.answer { background: #f1f6fa; border-left: 4px solid #0072b2; padding: .6rem 1rem .6rem 1.8rem; font-size: 1.05rem }
.shares { display: flex; height: 1.6rem; margin: .6rem 0 .3rem } .shares, .key i { print-color-adjust: exact }
.key { display: inline-block; margin-right: 1.2rem }
.key i { display: inline-block; width: .8em; height: .8em; margin-right: .35em }
@media (max-width: 40rem) { table { font-size: .85rem } th, td { padding-right: .55rem } }
"""


def _thinned(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each stretch keeps its lowest and its highest point, so that no peak is lost."""
    if len(y) <= _MAX_POINTS:
        return x, y
    edges, known = np.linspace(0, len(y), _MAX_POINTS // 2 + 1).astype(int), np.nan_to_num(y)
    kept = {a + int(pick(known[a:b])) for a, b in zip(edges, edges[1:]) for pick in (np.argmin, np.argmax)}
    return x[sorted(kept)], y[sorted(kept)]


def _positions(x: np.ndarray) -> list[Any]:
    """Dates go as text, which a browser does not shift into its own time zone."""
    return list((np.datetime_as_string(x) if x.dtype.kind == "M" else x.round(6)).tolist())


class Plot:
    """Panels above each other, on one x axis."""

    def __init__(self, panels: Sequence[str], x_label: str, y_type: str = "linear") -> None:
        self.traces: list[dict[str, Any]] = []
        self.layout: dict[str, Any] = {
            "height": 110 + max(170 * len(panels), 260),
            "margin": {"l": 80, "r": 15, "t": 50, "b": 45},
            "grid": {"rows": len(panels), "columns": 1, "ygap": 0.1},
            "legend": {"orientation": "h", "y": 1, "yanchor": "bottom"},
            "xaxis": {"title": {"text": escape(x_label, False)}, "zeroline": False},
            "shapes": [],
            "annotations": [],
        }
        for number, label in enumerate(panels, start=1):
            axis = {"title": {"text": escape(label, False)}, "zeroline": False, "type": y_type, "exponentformat": "e"}
            self.layout[f"yaxis{number if number > 1 else ''}"] = axis

    def line(self, panel: int, name: str, x: np.ndarray, y: np.ndarray, colour: str, **style: Any) -> None:
        x, y = _thinned(x, y)
        name = escape(name, False)
        if x.dtype.kind == "M":
            self.layout["xaxis"]["type"] = "date"
        self.traces.append(
            {
                "x": _positions(x),
                "y": [float(f"{value:.7g}") if np.isfinite(value) else None for value in y.tolist()],
                "yaxis": f"y{panel + 1}",
                "name": name,
                "legendgroup": name,
                "showlegend": all(trace["name"] != name for trace in self.traces),
                "mode": "lines",
                "line": {"color": colour, "width": 1.3, **style},
            }
        )

    def show_range(self, panel: int, low: float, high: float) -> None:
        self.layout[f"yaxis{panel + 1 if panel else ''}"]["range"] = [low, high]

    def shade(self, ends: np.ndarray, name: str) -> None:
        """Behind all panels. The outline keeps the shortest stretch visible."""
        (x0, x1), name, colour = _positions(ends), escape(name, False), "#fbeccc"
        place = {"xref": "x", "x0": x0, "x1": x1, "yref": "paper", "y0": 0, "y1": 1, "layer": "below"}
        key = {"name": name, "showlegend": all(shape.get("name") != name for shape in self.layout["shapes"])}
        look = {"type": "rect", "fillcolor": colour, "line": {"color": colour, "width": 1}}
        self.layout["shapes"].append(look | place | key)

    def mark(self, x: float, label: str) -> None:
        place = {"xref": "x", "yref": "paper"}
        line = {"color": "#999", "width": 1, "dash": "dot"}
        self.layout["shapes"].append({"type": "line", "x0": x, "x1": x, "y0": 0, "y1": 1, "line": line, **place})
        text = {"text": escape(label, False), "showarrow": False, "xanchor": "left", "yanchor": "top"}
        self.layout["annotations"].append({"x": x, "y": 1, **text, **place})


class Page:
    def __init__(self, title: str) -> None:
        self._title, self._parts = title, list[str]()
        self._has_plots = False

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def note(self, text: str) -> None:
        self._parts.append(f'<p class="note">{escape(text)}</p>')

    def heading(self, title: str) -> None:
        self._parts.append(f"<h2>{escape(title)}</h2>")

    def answer(self, points: Iterable[str]) -> None:
        self._parts.append(f'<ul class="answer">{"".join(f"<li>{escape(point)}</li>" for point in points)}</ul>')

    def shares(self, parts: Sequence[tuple[str, float, str]]) -> None:
        """One bar, divided among parts that each have a label, a share of the whole and a colour."""
        bar = "".join(f'<div style="width: {share:.3%}; background: {colour}"></div>' for _, share, colour in parts)
        keys = (f'<span class="key"><i style="background: {it}"></i>{escape(label)}</span>' for label, _, it in parts)
        self._parts.append(f'<div class="shares">{bar}</div><div>{"".join(keys)}</div>')

    def table(self, title: str, headings: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        lines = [("th", headings), *(("td", row) for row in rows)]
        cells = ["".join(f"<{tag}>{escape(cell_text(cell))}</{tag}>" for cell in line) for tag, line in lines]
        self.heading(title)
        self._parts.append(f'<div class="wide"><table>{"".join(f"<tr>{line}</tr>" for line in cells)}</table></div>')

    def drawing(self, markup: str) -> None:
        """The caller has escaped any user's text in it."""
        self._parts.append(f'<div class="wide">{markup}</div>')

    def plot(self, plot: Plot) -> None:
        name, self._has_plots = f"plot{len(self._parts)}", True
        figure = {"data": plot.traces, "layout": plot.layout, "config": {"responsive": True, "displaylogo": False}}
        data = json.dumps(figure).replace("<", "\\u003c")
        self._parts.append(f'<div id="{name}"></div><script>Plotly.newPlot("{name}", {data})</script>')

    def write(self, path: Path) -> None:
        title = escape(self._title)
        top = f"{_OPENING}<title>{title}</title><style>{_STYLE}</style>"
        if self._has_plots:
            from plotly.offline import get_plotlyjs

            top += f"<script>{get_plotlyjs()}</script>"
        with open_output(path, PAGE) as file:
            file.write(f"{top}<h1>{title}</h1>{''.join(self._parts)}")
