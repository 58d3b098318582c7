"""The files that `identify` writes."""

import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from controller.commissioning.starter import entry
from controller.identification.fit import Fit
from controller.identification.fitting.paths import FittedPath
from controller.identification.parameter_fit import ParameterFit, lag_key
from controller.records import Record
from controller.settings.controller import ControllerFile
from controller.settings.files import load, read_toml
from controller.settings.model import ModelFile
from controller.support.errors import BadInput
from controller.support.outputs import Kind
from controller.support.wording import significant

Ranges = Mapping[str, tuple[float, float]]
_FEWEST_REPORTS = 20
_NEGLIGIBLE = 0.05  # of 1 − |r|: leaving it out changes no combination's interval by more than about 3 %


def _guessed_range(values: np.ndarray, unit: str) -> tuple[float, float]:
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    if unit == "%" and 0 <= low <= high <= 100:
        return 0.0, 100.0
    span = high - low or abs(high) or 1.0
    return _rounded(max(low - span, 0.0) if low >= 0 else low - span, values), _rounded(high + span, values)


def _rounded(value: float, values: np.ndarray) -> float:
    """To six digits, or to more where the signal varies only in its last ones."""
    spread = float(np.nanmax(values) - np.nanmin(values))
    digits = 4 + math.ceil(math.log10(abs(value) / spread)) if value and spread else 6
    return significant(value, max(6, min(digits, 16)))


def guessed_valves(record: Record, fit: Fit, ranges: Ranges) -> list[str]:
    """Those whose whole travel is not stated now. The range in an earlier model may itself have been a guess."""
    return [
        name
        for name, it in record.inputs.items()
        if name not in (*ranges, *fit.disturbances) and _guessed_range(it, record.units[name]) != (0, 100)
    ]


def scales_valves(settings: Path) -> bool:
    """Whether a simulator for this controller.toml is to have its valves' tags in percent."""
    try:
        return any(valve.raw_range for valve in load(ControllerFile, settings).valves.values())
    except BadInput:
        return True


def is_model(path: Path) -> bool:
    """It need not be a valid one: no other file of ours has these tables."""
    try:
        return {"inputs", "outputs"} <= read_toml(path).keys()
    except BadInput:
        return False


MODEL = Kind("a model", is_model)


def _known_signals(path: Path) -> dict[str, dict[str, Any]]:
    """Ranges scale the PLC's tags, so those of the model that is being replaced must live on."""
    if not path.is_file():  # a pipe would never answer
        return {}
    try:
        old = load(ModelFile, path)
    except BadInput:
        return {}
    signals = {**old.inputs, **old.disturbances, **old.outputs}
    return {
        name: it.model_dump(include={"description", "unit", "range", "controlled"}, exclude_defaults=True)
        for name, it in signals.items()
    }


def _nominals(record: Record, fit: Fit) -> dict[str, float]:
    """A steady state of the fitted paths."""
    # A test that starts from a closed valve says most about the middle of its travel.
    moves = {
        name: 0.0 if it.min() < it[0] < it.max() else float(it.mean() - it[0]) for name, it in record.inputs.items()
    }
    if fit.drifts:
        slopes = {(path.output, path.input): path.gain for path in fit.paths if path.integrating}
        spans = np.array([np.ptp(it) * (name not in fit.disturbances) for name, it in record.inputs.items()])
        matrix = np.array([[slopes.get((output, name), 0.0) for name in moves] for output in fit.drifts]) * spans
        moves = dict(zip(moves, (spans * np.linalg.lstsq(matrix, -np.array(list(fit.drifts.values())))[0]).tolist()))
    nominals = fit.rests | {name: float(record.inputs[name][0]) + move for name, move in moves.items()}
    for path in fit.paths:
        change = 0.0 if path.integrating else path.gain * moves[path.input]
        if path.output in fit.logs:
            nominals[path.output] *= math.exp(change)
        else:
            nominals[path.output] += change
    for name in fit.drifts:  # an integrator rests at any level, so one that was seen is taken
        seen = record.outputs[name]
        nominals[name] = float(np.clip(nominals[name], np.nanmin(seen), np.nanmax(seen)))
    return nominals


def model_text(record: Record, fit: Fit, ranges: Ranges, target: Path | None = None) -> str:
    known, nominals = _known_signals(target) if target else {}, _nominals(record, fit)
    for name, unit in record.units.items():
        if unit and known.get(name, {}).get("unit", unit) != unit:
            raise BadInput(
                f"{name} is in {unit}, but in {known[name]['unit']} in {target}; convert it, or write elsewhere"
            )
    text = "# Fitted to a record. Check each range: those of the inputs are the valves' whole travel.\n"
    text += 'version = 1\nname = "Identified plant"\n'
    valves = {name: values for name, values in record.inputs.items() if name not in fit.disturbances}
    loads = {name: record.inputs[name] for name in fit.disturbances}
    for table, signals in ("inputs", valves), ("disturbances", loads), ("outputs", record.outputs):
        text += f"\n[{table}]\n" * bool(signals)
        for name, values in signals.items():
            unit = record.units[name]
            fields = {"unit": unit, "range": _guessed_range(values, unit), **known.get(name, {})}
            fields |= {"range": ranges[name]} if name in ranges else {}
            low, high = fields["range"]
            if table != "outputs" and not all(low <= it <= high for it in (values.min(), values.max(), nominals[name])):
                raise BadInput(f"{name} works outside its range {[low, high]}; give --range {name}=LOW:HIGH")
            if table == "inputs" and np.ptp(values):
                fields["tested"] = _rounded(values.min(), values), _rounded(values.max(), values)
            fields |= {"transform": "log"} if name in fit.logs else {}
            text += entry(name, nominal=_rounded(nominals[name], values), **fields)
    return text + "".join(_path_text(fit, path) for path in fit.paths)


def _path_text(fit: Fit, path: FittedPath) -> str:
    keys: dict[str, Any] = {"input": path.input, "output": path.output, "gain": significant(path.gain)}
    keys["time_constants"] = [f"{lag:.5g} s" for lag in path.time_constants]
    keys |= {"damping": significant(path.damping, 4)} if path.damping else {}
    keys |= {key: f"{value:.5g} s" for key in ("lead", "dead_time") if (value := getattr(path, key))}
    keys |= {"integrating": True} if path.integrating else {}
    text = f"\n[[paths]]\n{tomlkit.dumps(keys)}"
    if path is not next(it for it in fit.paths if (it.input, it.output) == (path.input, path.output)):
        return text
    if math.isfinite(width := fit.responses[path.input, path.output].gain_width):
        text += tomlkit.dumps({"uncertainty": significant(width, 4)})
    if correlations := _correlations(fit, path):
        text += entry("correlation", **correlations)
    return text + tomlkit.dumps({"verdict": path.verdict})


def _correlations(fit: Fit, path: FittedPath) -> dict[str, float]:
    """What is known of a difference of two gains lies in 1 − |r|, so the output's least one sets the digits of all."""
    shares = [abs(r) for it in fit.paths if it.output == path.output for r in it.correlation.values() if abs(r) <= 1]
    least = max(1 - max(shares, default=0.0), 1e-12)
    places = 2 - math.floor(math.log10(least))
    return {name: round(r, places) for name, r in path.correlation.items() if abs(r) > _NEGLIGIBLE * least}


def refitted_text(text: str, fit: ParameterFit) -> str:
    """A model.toml with the figures that were fitted."""
    document: Any = tomlkit.parse(text)
    for name, (value, _) in fit.parameters.items():
        if name in document.get("parameters", {}):
            document["parameters"][name] = significant(value)
        else:
            document["disturbances"][name]["nominal"] = significant(value)
    return _with_lags(tomlkit.dumps(document), fit)


def _with_lags(text: str, fit: ParameterFit) -> str:
    """A lag is a key of controller.toml, so the model carries it as a comment, in place of an earlier fit's."""
    lead, newline = "# Fitted with this model, for controller.toml: ", "\r\n" if "\r\n" in text else "\n"
    for valve in fit.lags:
        text = re.sub(rf"(?m)^{re.escape(lead + lag_key(valve))} = .*\n", "", text)
    return "".join(f'{lead}{key} = "{value}"{newline}' for key, value in fit.lag_settings().items()) + text


def measured_noise(record: Record, fit: Fit | ParameterFit) -> dict[str, float]:
    return {name: _noise(values, fit.simulated[name]) for name, values in record.outputs.items()}


def _noise(values: np.ndarray, simulated: np.ndarray) -> float:
    """From the differences of successive errors, in which a slow misfit hardly shows.

    An analyser's report stands for several rows, and counts once.
    """
    known = np.isfinite(values)
    errors, news = (values - simulated)[known], np.flatnonzero(np.diff(values[known])) + 1
    is_held = len(news) > _FEWEST_REPORTS and np.quantile(np.diff(news), 0.1) >= 2
    deviation = float(np.diff(errors[news] if is_held else errors).std()) / math.sqrt(2)
    return significant(max(deviation, 1e-4 * float(np.ptp(simulated)), 1e-12), 2)


def sample_time(record: Record, fit: Fit) -> float:
    """A twentieth of the quickest lag that the record showed, and no quicker than the record."""
    quickest = min(min(path.time_constants, default=0.0) + path.dead_time for path in fit.paths)
    return max(quickest / 20, float(np.median(np.diff(record.times))))
