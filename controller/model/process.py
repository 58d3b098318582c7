"""The compiled model: x' = f(x, values), y = h(x, values)."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import casadi as ca
import numpy as np

from controller.model.algebraic import solve_implicit
from controller.model.expressions import ROOT_FLOOR, compile_expression, compile_terms
from controller.model.kernel import Kernel
from controller.settings.fields import SECONDS_IN
from controller.settings.files import load
from controller.settings.model import LinearPath, ModelFile
from controller.support.errors import BadInput, require_known, within

_EMPTY = 1e-30


class Tap(NamedTuple):
    """A delayed copy of one of the values, which a linear path with dead time reads."""

    source: int
    dead_time: float


class Jacobians(NamedTuple):
    rates: np.ndarray
    outputs: np.ndarray
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray


class Model:
    """`values` are the inputs, then the disturbances, then the parameters.

    `delayed_rates` and `delayed_outputs` also read the `taps`; `rates` and `outputs` are the same without dead times.
    """

    def __init__(self, file: ModelFile) -> None:
        self.file = file
        self.time_unit_s = SECONDS_IN[file.time_unit]
        self.input_names = list(file.inputs)
        self.disturbance_names = list(file.disturbances)
        self.output_names = list(file.outputs)
        self.controlled = [index for index, output in enumerate(file.outputs.values()) if output.controlled]
        self.controlled_names = [self.output_names[index] for index in self.controlled]
        self.logarithmic = [name for name, output in file.outputs.items() if output.transform == "log"]
        signals = {**file.inputs, **file.disturbances}
        self.value_names = [*signals, *file.parameters]
        self.nominal_values = [*(signal.nominal for signal in signals.values()), *file.parameters.values()]
        self.input_ranges = [valve.range for valve in file.inputs.values()]
        self.input_spans = [high - low for low, high in self.input_ranges]
        self.output_spans = [output.range[1] - output.range[0] for output in file.outputs.values()]
        self.state_names = list(file.states)
        self.nominal_states = [state.nominal for state in file.states.values()]
        self.state_scales = [abs(nominal) or 1.0 for nominal in self.nominal_states]
        self.taps: list[Tap] = []
        self._compile()

    def _compile(self) -> None:
        file = self.file
        symbols = {name: ca.SX.sym(name) for name in (*self.state_names, *self.value_names)}
        unknowns = {name: ca.SX.sym(name) for name in file.algebraic}
        names = compile_terms(file.equations, symbols | unknowns | {ROOT_FLOOR: (floor := ca.SX.sym("floor"))})
        self._states, self._rates, self._taps = [symbols[name] for name in file.states], [], list[ca.SX]()
        for name, state in file.states.items():
            with within(f"states.{name}.rate"):
                self._rates.append(compile_expression(state.rate, names) / self.time_unit_s)
        outputs, exponents = {}, {name: ca.SX(0) for name in self.logarithmic}
        for name, output in file.outputs.items():
            with within(f"outputs.{name}.value"):
                outputs[name] = compile_expression(output.value or repr(output.nominal), names)
        for number, path in enumerate(file.paths):
            require_known(path.input, [*file.inputs, *file.disturbances], "input", f"paths.{number}.input")
            require_known(path.output, outputs, "output", f"paths.{number}.output")
            sums = exponents if path.output in exponents else outputs
            sums[path.output] += self._add_path(path, symbols[path.input])
        for name, exponent in exponents.items():
            outputs[name] *= ca.exp(exponent)
        self.states = _column(self._states)
        self.values = _column([symbols[name] for name in self.value_names])
        self.tap_values = _column(self._taps)
        self.delayed_rates, self.delayed_outputs = _column(self._rates), _column(list(outputs.values()))
        if unknowns:
            self._solve(unknowns, names)
        sources = _column([self.values[tap.source] for tap in self.taps])
        delayed = [self.delayed_rates, self.delayed_outputs]
        self.has_roots = bool(ca.depends_on(ca.vertcat(*delayed), floor))
        self.rates, self.outputs = ca.substitute(delayed, [self.tap_values, floor], [sources, ca.SX(-math.inf)])
        # A tank that drains as the root of its level runs empty in a finite time, and a step goes a little past that.
        self.delayed_rates, self.delayed_outputs = ca.substitute(delayed, [floor], [ca.SX(_EMPTY)])

    def _solve(self, unknowns: dict[str, ca.SX], names: dict[str, ca.SX]) -> None:
        zeros = []
        for name, it in self.file.algebraic.items():
            with within(f"algebraic.{name}.zero"):
                zeros.append(ca.substitute(compile_expression(it.zero, names), names[ROOT_FLOOR], ca.SX(-math.inf)))
        roots = solve_implicit(unknowns, _column(zeros), [it.nominal for it in self.file.algebraic.values()])
        self.algebraic_values = Kernel([self.states, self.values], [roots])
        for name, value in zip(unknowns, self.algebraic_values(*self.nominal_states, *self.nominal_values)):
            if not math.isfinite(value):
                raise BadInput(
                    f"algebraic.{name}: no root was found at the nominal states and inputs; check its zero, "
                    "or move its nominal nearer to the root"
                )
        self.delayed_rates, self.delayed_outputs = ca.substitute(
            [self.delayed_rates, self.delayed_outputs], [_column(list(unknowns.values()))], [roots]
        )

    def _add_path(self, path: LinearPath, signal: ca.SX) -> ca.SX:
        source = self.value_names.index(path.input)
        if path.dead_time:
            signal = ca.SX.sym("tap")
            self._taps.append(signal)
            self.taps.append(Tap(source, path.dead_time))
        signal, rate = path.gain * (signal - self.nominal_values[source]), ca.SX(0)
        stages = [ca.SX.sym("stage") for _ in range(path.order)]
        lags = [*path.time_constants[:1] * bool(path.damping), *path.time_constants]
        for stage, state in enumerate(stages, start=1):
            if path.damping and stage == 1:  # the pair's speed, times its lag
                rate = (signal - stages[1] - 2 * path.damping * state) / lags[0]
            elif path.damping and stage == 2:
                rate = signal / lags[1]
            else:
                rate = (signal - state) / lags[stage - 1] if stage <= len(lags) else signal / self.time_unit_s
            self._states.append(state)
            self._rates.append(rate)
            self.state_names.append(f"{path.input}>{path.output}.{stage}")
            self.nominal_states.append(0.0)
            self.state_scales.append(self.file.outputs[path.output].path_scale)
            signal = state
        return signal + path.lead * rate

    def add_parameters(
        self, names: list[str], symbols: list[ca.SX], rates: ca.SX, factors: ca.SX | float = 1.0
    ) -> None:
        """For a copy: further values, nominally 0, with their terms in the rates and factors on outputs."""
        self.value_names, self.nominal_values = [*self.value_names, *names], [*self.nominal_values, *[0.0] * len(names)]
        self.values = ca.vertcat(self.values, *symbols)
        self.outputs, self.delayed_outputs = self.outputs * factors, self.delayed_outputs * factors
        self.set_rates(self.rates + rates, self.delayed_rates + rates)

    def set_rates(self, rates: ca.SX, delayed_rates: ca.SX) -> None:
        """For a copy."""
        self.rates, self.delayed_rates = rates, delayed_rates
        for kernel in ("_derivatives", "_plain"):
            self.__dict__.pop(kernel, None)

    def uses(self, word: str) -> bool:
        """Whether any of its formulas has this word, such as `else` or `interp`."""
        file = self.file
        texts = (
            *file.equations.values(),
            *(it.rate for it in file.states.values()),
            *(it.zero for it in file.algebraic.values()),
            *(it.value or "" for it in file.outputs.values()),
        )
        return any(word in re.findall(r"\w+", text) for text in texts)

    def dead_times(self) -> dict[str, float]:
        return {f"paths.{number}.dead_time": path.dead_time for number, path in enumerate(self.file.paths)}

    def path_dead_time(self, output: int, source: int) -> float:
        ends = (self.value_names[source], self.output_names[output])
        return min((path.dead_time for path in self.file.paths if (path.input, path.output) == ends), default=0.0)

    def with_taps(self, values: Sequence[float]) -> list[float]:
        """The values followed by their taps, as they are at rest."""
        return [*values, *(values[tap.source] for tap in self.taps)]

    @cached_property
    def _derivatives(self) -> Kernel:
        both, variables = ca.vertcat(self.rates, self.outputs), ca.vertcat(self.states, self.values)
        return Kernel([variables], [both, ca.jacobian(both, variables)])

    @cached_property
    def _plain(self) -> Kernel:
        return Kernel([self.states, self.values], [self.rates, self.outputs])

    def rates_and_outputs(self, states: Sequence[float], values: Sequence[float]) -> list[np.ndarray]:
        return np.split(np.array(self._plain(*states, *values)), [len(states)])

    def jacobians(self, states: Sequence[float], values: Sequence[float]) -> Jacobians:
        """Rates and outputs with their derivatives; `b` and `d` have a column for each of the values."""
        n = len(states)
        table = np.array(self._derivatives(*states, *values)).reshape(-1, n + len(self.output_names)).T
        top, bottom = table[:n], table[n:]
        return Jacobians(
            top[:, 0], bottom[:, 0], top[:, 1 : n + 1], top[:, n + 1 :], bottom[:, 1 : n + 1], bottom[:, n + 1 :]
        )


def _column(items: Sequence[ca.SX]) -> ca.SX:
    return ca.vertcat(ca.SX(0, 1), *items)


def load_model(path: Path | str) -> Model:
    """Read and compile a model.toml."""
    file = load(ModelFile, Path(path))
    with within(path):
        return Model(file)
