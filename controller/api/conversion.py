"""Linear models to and from python-control, which has neither dead times nor units of time."""

import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from controller.api.arguments import (
    File,
    Names,
    as_model,
    as_number,
    as_numbers,
    as_ranges,
    as_texts,
    require_choice,
    wrong,
)
from controller.api.delayed import linearise_with_taps
from controller.api.realisation import as_path, formula, joined
from controller.linear.system import LinearSystem, Rational
from controller.model.process import Model
from controller.model.steady import operating_point
from controller.settings.fields import SECONDS_IN
from controller.settings.files import validate
from controller.settings.model import ModelFile
from controller.support.errors import BadInput, LoopwrightError, require_known, within

_TIME_UNITS = "s", "min", "h"
_HIGHEST_PADE = 10  # beyond it, the coefficients span too many decades
DeadTimes = float | Mapping[tuple[str, str], float]


def _control() -> Any:
    try:
        import control  # type: ignore[import-untyped]
    except ImportError:
        raise LoopwrightError("python-control is not installed; run `pip install control`") from None
    return control


def to_control(
    model: Model | File, *, at: Mapping[str, float] | None = None, pade: int | None = None, time_unit: str = "s"
) -> Any:
    """A control.StateSpace from the inputs, then the disturbances, to the outputs, as deviations from a steady state.

    `at` chooses that state, as for `analyze`. A model with dead times needs `pade`: the order of the approximation
    of each, or 0 to leave them out.
    """
    control, loaded, wanted = _control(), as_model(model), as_numbers(at, "at")
    require_choice(time_unit, _TIME_UNITS, "time_unit")
    if pade is None and loaded.taps:
        raise BadInput(
            "the model has dead times, and python-control has none; give the order of their Padé approximation, "
            "such as pade=3, or pade=0 to leave them out"
        )
    if pade is not None and (
        isinstance(pade, bool) or not isinstance(pade, Integral) or not 0 <= pade <= _HIGHEST_PADE
    ):
        raise wrong("pade", pade, f"give a whole number from 0 to {_HIGHEST_PADE}")
    with within("at" if wanted else "model"):
        system, taps = linearise_with_taps(loaded, operating_point(loaded, wanted))
    if not all(np.isfinite(it).all() for it in (system.a, system.b, system.c, system.d)):
        raise BadInput("the equations have no finite slope at the steady state; move off it with at=")
    sources = [*loaded.input_names, *loaded.disturbance_names]
    delays = [_pade(control, tap.dead_time, pade or 0) for tap in taps]
    a, b, c, d = (block_diag(*(getattr(delay, key) for delay in delays)) for key in "abcd")
    fan, seconds = np.eye(len(sources))[[tap.source for tap in taps]], SECONDS_IN[time_unit]
    states = [re.sub(r"\W", "_", name) for name in loaded.state_names] + [f"pade[{it}]" for it in range(len(a))]
    return control.ss(
        np.block([[system.a, system.b @ c], [np.zeros((len(a), len(system.a))), a]]) * seconds,
        np.vstack([system.b @ d, b]) @ fan * seconds,
        np.hstack([system.c, system.d @ c]),
        system.d @ d @ fan,
        dt=0,
        inputs=sources,
        outputs=loaded.output_names,
        # The paths of a sum have the same names for their states.
        states=[f"{name}[{number}]" if states.count(name) > 1 else name for number, name in enumerate(states)],
    )


def _pade(control: Any, dead_time: float, order: int) -> LinearSystem:
    if not (dead_time and order):
        return Rational(1.0).realised()
    unit = _rational(*control.pade(1.0, order)).realised()  # stretched afterwards, which keeps it well scaled
    return LinearSystem(unit.a / dead_time, unit.b / dead_time, unit.c, unit.d)


def _rational(above: Any, below: Any) -> Rational:
    above, below = (np.trim_zeros(np.asarray(it, float), "f") for it in (above, below))
    if not len(above):
        return Rational(0.0)
    return Rational(above[0] / below[0], tuple(np.roots(above))) * Rational(1.0, (), tuple(np.roots(below)))


def from_control(
    system: Any,
    *,
    dead_times: DeadTimes = 0.0,
    time_unit: str = "s",
    nominal: Mapping[str, float] | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    disturbances: Names = (),
) -> Model:
    """A Model from a continuous control.TransferFunction or StateSpace, with its signals' names.

    `dead_times` is one for all paths, or a dict by (output, input); like the system, they are in `time_unit`.
    The system acts on deviations from `nominal`. `disturbances` names the inputs that are no valves.
    """
    control = _control()
    require_choice(time_unit, _TIME_UNITS, "time_unit")
    if not isinstance(system, control.TransferFunction | control.StateSpace):
        raise wrong("system", system, "give a control.TransferFunction or a control.StateSpace")
    if system.isdtime(strict=True):
        raise BadInput("system: it is discrete, and a model is continuous; give the system from before it was sampled")
    inputs, outputs = _names(system.input_labels, system.ninputs), _names(system.output_labels, system.noutputs)
    loads, spans, given = as_texts(disturbances, "disturbances"), as_ranges(ranges), as_numbers(nominal, "nominal")
    for name in loads:
        require_known(name, inputs, "input", "disturbances")
    for name in (*spans, *given):
        require_known(name, [*inputs, *outputs], "signal", "ranges" if name in spans else "nominal")
    rests = {name: given.get(name, sum(spans.get(name, ())) / 2) for name in (*inputs, *outputs)}
    paths, rest = _split(system, _dead_times(dead_times, inputs, outputs), inputs, outputs, time_unit)
    prefix = next(it for it in ("x" + "_" * n for n in range(99)) if not any(name.startswith(it) for name in rests))
    states = [f"{prefix}{number}" for number in range(len(rest.a))]
    terms = [*states, *(f"({name} - {rests[name]!r})" if rests[name] else name for name in inputs)]
    tree: dict[str, Any] = {"time_unit": time_unit, "paths": paths, "inputs": {}, "disturbances": {}, "outputs": {}}
    rates = np.hstack([rest.a, rest.b])
    tree["states"] = {name: {"rate": formula(row, terms), "nominal": 0.0} for name, row in zip(states, rates)}
    for name in inputs:
        spans.setdefault(name, (rests[name] - 1, rests[name] + 1))
        tree["disturbances" if name in loads else "inputs"][name] = {"nominal": rests[name], "range": spans[name]}
    moves = {name: (spans[name][1] - spans[name][0]) / 2 for name in inputs}
    for name, row, gains in zip(outputs, np.hstack([rest.c, rest.d]), _sizes(rest)):
        reach = sum(abs(path["gain"]) * moves[path["input"]] for path in paths if path["output"] == name)
        reach = float(reach + gains @ list(moves.values())) or 1.0
        value = {"value": formula(row, terms, rests[name])} if row.any() else {"nominal": rests[name]}
        tree["outputs"][name] = {"range": spans.get(name, (rests[name] - reach, rests[name] + reach)), **value}
    with within("system"):
        return Model(validate(ModelFile, tree))


def _names(labels: list[str], count: int) -> list[str]:
    names = [re.sub(r"\[(\d+)\]$", r"\1", label) for label in labels]
    if len(set(names)) < count:
        raise BadInput(f"system: two signals have the same name among {', '.join(labels)}; give each its own")
    return names


def _dead_times(given: Any, inputs: list[str], outputs: list[str]) -> np.ndarray:
    times = np.zeros((len(outputs), len(inputs)))
    if not isinstance(given, Mapping):
        times[:] = as_number(given, "dead_times")
    for ends, time in given.items() if isinstance(given, Mapping) else ():
        if not (isinstance(ends, tuple) and len(ends) == 2):
            raise wrong("dead_times", ends, f"give each by output and input, such as {{{(outputs[0], inputs[0])}: 2}}")
        require_known(str(ends[0]), outputs, "output", "dead_times")
        require_known(str(ends[1]), inputs, "input", "dead_times")
        times[outputs.index(ends[0]), inputs.index(ends[1])] = as_number(time, f"dead_times: {ends}")
    if (times < 0).any():
        raise wrong("dead_times", float(times.min()), "give 0 or more")
    return times


def _split(
    system: Any, dead_times: np.ndarray, inputs: list[str], outputs: list[str], unit: str
) -> tuple[list[dict[str, Any]], LinearSystem]:
    """Paths, which alone can have a dead time, and the system of all that is left."""
    whole = None
    if hasattr(system, "A"):
        whole = LinearSystem(*(arrays := [np.array(getattr(system, key), float) for key in "ABCD"]))
    else:
        arrays = [it for row in (*system.num, *system.den) for it in row]
    if not all(np.isfinite(it).all() for it in arrays):
        raise BadInput("system: some of its coefficients are not finite; check how it was made")
    if whole and not dead_times.any():
        return [], whole
    paths, others = [], {}
    for (y, u), dead_time in np.ndenumerate(dead_times):
        function = whole.part([y], [u]).determinant() if whole else _rational(system.num[y][u], system.den[y][u])
        place = f"system: the path from {inputs[u]} to {outputs[y]}"
        if not function.gain:
            continue
        if not function.proper:
            raise BadInput(f"{place} is improper, with more zeros than poles; add the lags that the plant has")
        if path := as_path(function, unit):
            paths.append(
                {"input": inputs[u], "output": outputs[y], "dead_time": f"{float(dead_time)!r} {unit}", **path}
            )
        elif dead_time:
            raise BadInput(
                f"{place} cannot have a dead time, which needs a stable path of up to six lags, one oscillating pair, "
                f"one integrator and one zero other than 0; give it to tune as valves.{inputs[u]}.delay or "
                f"measurements.{outputs[y]}.delay, or multiply the system by a control.pade"
            )
        else:
            others[y, u] = function
    return paths, joined(others, len(outputs), len(inputs))


def _sizes(system: LinearSystem) -> np.ndarray:
    """Of its gains, roughly: at rest or about the slowest pole, since a gain at rest may be 0 or infinite."""
    poles = np.abs(system.poles())
    slowest = min(poles[poles > 1e-9 * poles.max(initial=0.0)], default=1.0)
    at_rest = system.gain() if len(poles) else None
    return np.maximum(np.abs(system.response((0.3 + 0.7j) * slowest)), 0.0 if at_rest is None else np.abs(at_rest))
