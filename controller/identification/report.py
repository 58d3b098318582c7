"""A fit as tables and as a page."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from controller.identification.fit import Fit
from controller.identification.parameter_fit import ParameterFit
from controller.identification.step_matrix import path_unit, step_matrix
from controller.records import Record
from controller.support.report import COLOURS, Page, Plot
from controller.support.wording import significant, with_unit

Table = tuple[Sequence[str], list[list[Any]]]
TITLE = "Figures, with their 95 % intervals"


def _within(value: float, width: Any) -> str:
    return f"{significant(value, 4):g} ± {significant(width, 2):g}"


def gain_unit(fit: Fit, units: Mapping[str, str], source: str, output: str) -> str:
    """Such as `K per kg/s`. It is empty if the record has no units."""
    ramps = any(it.integrating for it in fit.paths if (it.input, it.output) == (source, output))
    above, below = path_unit(fit, units, output), units.get(source, "")
    step = below or f"unit of {source}" * bool(above)
    return " ".join(filter(None, [above, "per s" * ramps, step and f"per {step}"]))


def figures_table(fit: Fit | ParameterFit, units: Mapping[str, str] = {}) -> Table:
    if isinstance(fit, ParameterFit):
        figures = fit.parameters | {f"lag of valve {name} (s)": figure for name, figure in fit.lags.items()}
        figures |= {f"delay of {name} (s)": figure for name, figure in fit.delays.items()}
        return ("Figure", "Value"), [[name, _within(*figure)] for name, figure in figures.items()]
    rows = []
    for ends, response in fit.responses.items():
        path, *others = (it for it in fit.paths if (it.input, it.output) == ends)
        unit = gain_unit(fit, units, *ends)
        if others:
            gain = f"{_within(response.gain, response.gain_width)} {unit}".rstrip()
            rows.append([*ends, gain, f"a sum of {1 + len(others)} paths", None, None, path.verdict])
            continue
        doubt: Any = path.uncertainty
        gain = f"{_within(path.gain, doubt['gain'])} {unit}".rstrip()
        lags = ", ".join(map(_within, path.time_constants, doubt["time_constants"])) or None
        lags = f"{lags}, damping {_within(path.damping, doubt['damping'])}" if path.damping else lags
        lead = _within(path.lead, doubt["lead"]) if path.lead else None
        wait = _within(path.dead_time, doubt["dead_time"])
        rows.append([path.input, path.output, gain, lags, lead, wait, path.verdict])
    return ("Input", "Output", "Gain", "Lags (s)", "Lead (s)", "Dead time (s)", "Verdict"), rows


def advice(fit: Fit | ParameterFit) -> list[str]:
    """One line for all the inputs of an output that get the same."""
    inputs: dict[str, dict[str, None]] = {}
    for path in fit.paths if isinstance(fit, Fit) else ():
        if path.advice:
            inputs.setdefault(f"to {path.output}, {path.verdict}: {path.advice}", {})[path.input] = None
    return [f"{', '.join(names)} {words}" for words, names in inputs.items()]


def settings_to_write(fit: Fit | ParameterFit) -> list[str]:
    settings = fit.lag_settings() if isinstance(fit, ParameterFit) else {}
    return [f'For controller.toml: {key} = "{value}"' for key, value in settings.items()]


def rmse(record: Record, simulated: Mapping[str, np.ndarray]) -> dict[str, float]:
    return {name: float(np.sqrt(np.nanmean((seen - simulated[name]) ** 2))) for name, seen in record.outputs.items()}


def as_data(record: Record, fit: Fit | ParameterFit) -> dict[str, Any]:
    """For JSON."""
    told: dict[str, Any]
    if isinstance(fit, ParameterFit):
        told = {
            key: {name: {"value": value, "uncertainty": width} for name, (value, width) in getattr(fit, key).items()}
            for key in ("parameters", "delays", "lags")
        }
        told["settings"] = fit.lag_settings()
    else:
        told = {"unseen_rmse": fit.unseen_rmse}
    paths = [asdict(path) for path in fit.paths] if isinstance(fit, Fit) else []
    return {"paths": paths, "rmse": rmse(record, fit.simulated), **told, "notes": [*record.notes, *fit.notes]}


def error_lines(record: Record, fit: Fit | ParameterFit) -> Iterator[str]:
    unseen = fit.unseen_rmse if isinstance(fit, Fit) else {}
    for label, figures in ("RMSE", rmse(record, fit.simulated)), ("RMSE on unseen rows", unseen):
        if figures:
            listed = (f"{name} {error:.3g} {record.units[name]}".strip() for name, error in figures.items())
            yield f"{label}: {', '.join(listed)}"


def remarks(record: Record, fit: Fit | ParameterFit) -> list[str]:
    return advice(fit) + [f"note: {note}" for note in (*record.notes, *fit.notes)] + settings_to_write(fit)


def write_fit_page(path: Path, source: str, record: Record, fit: Fit | ParameterFit) -> None:
    page = Page(f"Model fitted to {source}")
    show_fit(page, record, fit)
    page.write(path)


def show_fit(page: Page, record: Record, fit: Fit | ParameterFit) -> None:
    labels = [with_unit(text, record.units[name]) for name in record.outputs for text in (name, "Residual")]
    plot = Plot([*labels, *(with_unit(name, record.units[name]) for name in record.inputs)], "Time (s)")
    for number, (name, seen) in enumerate(record.outputs.items()):
        known, simulated = np.isfinite(seen), fit.simulated[name]
        plot.line(2 * number, "record", record.times[known], seen[known], "#999")
        plot.line(2 * number, "model", record.times, simulated, COLOURS[0], width=2)
        plot.line(2 * number + 1, "record less model", record.times[known], (seen - simulated)[known], COLOURS[1])
    for panel, values in enumerate(record.inputs.values(), len(labels)):
        plot.line(panel, "input", record.times, values, "#222", shape="hv")
    page.table(TITLE, *figures_table(fit, record.units))
    for line in *advice(fit), *settings_to_write(fit):
        page.text(line)
    unseen = fit.unseen_rmse if isinstance(fit, Fit) else {}
    if isinstance(fit, Fit) and fit.paths:
        page.heading("Response to a step of 1 in each input, with its 95 % band")
        page.drawing(step_matrix(record, fit))
    errors = [(name, it, unseen.get(name), record.units[name]) for name, it in rmse(record, fit.simulated).items()]
    page.table("Root mean square errors", ("Output", "Fitted rows", "Unseen rows", "Unit"), errors)
    for note in (*record.notes, *fit.notes):
        page.text(f"Note: {note}.")
    page.heading("The record and the model")
    for start in record.starts[1:]:
        plot.mark(float(record.times[start]), "next stretch")
    page.plot(plot)
