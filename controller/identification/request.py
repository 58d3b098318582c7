"""What `identify` is asked for, and the way from there to a fit. The command and Python both take it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from controller.identification.fit import Fit
from controller.identification.knowledge import parse_known
from controller.identification.logarithms import fit_with_logs, suggestions
from controller.identification.parameter_fit import ParameterFit, fit_parameters
from controller.model.process import Model, load_model
from controller.records import Record
from controller.records.grid import Origin
from controller.records.options import ReadOptions
from controller.records.setpoints import read_with_setpoints
from controller.support.errors import BadInput, require_known, within


@dataclass(frozen=True)
class Request:
    inputs: Sequence[str]
    outputs: Sequence[str]
    disturbances: Sequence[str]
    setpoints: Sequence[str]
    logs: Sequence[str]
    known: Sequence[str]
    ranges: Mapping[str, tuple[float, float]]
    model: Model | Path | None  # whose `parameters` are fitted, in the place of paths
    parameters: Sequence[str]

    def __post_init__(self) -> None:
        if bool(self.model) != bool(self.parameters):
            raise BadInput("--model goes with --fit; give both, such as --model model.toml --fit UA,activity")
        if self.model and (self.logs or self.known):
            raise BadInput("--log and --known are for paths, and --model fits equations; leave one or the other out")

    def run(self, data: Sequence[Origin], options: ReadOptions) -> tuple[Record, Fit | ParameterFit]:
        record = read_with_setpoints(data, [*self.inputs, *self.disturbances], self.outputs, self.setpoints, options)
        statements, logs = parse_known(self.known, record.inputs, record.outputs), list(dict.fromkeys(self.logs))
        for name in logs:
            require_known(name, record.outputs, "output", "--log")
        for name in self.ranges:
            require_known(name, record.units, "signal", "--range")
        if self.model:
            model = load_model(self.model) if isinstance(self.model, Path) else self.model
            return record, fit_parameters(model, record, list(dict.fromkeys(self.parameters)))
        with within(", ".join(map(str, data))):
            fit = fit_with_logs(record, list(record.inputs)[len(self.inputs) :], logs, statements)
            fit.notes += suggestions(record, fit)
        return record, fit
