"""A user's process joined with the model that names its signals."""

from collections.abc import Sequence
from pathlib import Path

from controller.model.process import Model
from controller.model.steady import SteadyState
from controller.settings.model import ModelFile
from controller.support.errors import BadInput, require_known, within
from plant_sim.process.base import Process, Source
from plant_sim.process.fmu import FmuProcess
from plant_sim.process.fmu_file import FmuFile
from plant_sim.process.python import PythonProcess
from plant_sim.settings import PlantFile


def source_of(path: Path, settings: PlantFile) -> Source | None:
    if settings.process is None:
        return None
    return Source(path, path.parent.absolute(), settings.process, settings.process_names, settings.start)


def open_process(source: Source, model: Model, values: Sequence[float], scan_time: float) -> Process:
    with within(source.key):
        return (FmuProcess if source.is_fmu else PythonProcess)(source, model, values, scan_time)


def signals_only(source: Source, file: ModelFile, settings: PlantFile) -> Model:
    """The model without its dynamics, and without the parameters that only its own equations have."""
    parameters = file.parameters
    if source.is_fmu:
        with within(source.key):
            fmu = FmuFile(source)
        used = {*source.names, *settings.operating_point, *settings.variations, *settings.sweep}
        used |= {name for event in settings.events for name in event.set}
        parameters = {name: value for name, value in parameters.items() if name in used or fmu.has(name)}
    blank = {"value": None, "nominal": 0.0, "transform": None}
    outputs = {name: output.model_copy(update=blank) for name, output in file.outputs.items()}
    no_dynamics: dict[str, object] = {"equations": {}, "algebraic": {}, "states": {}, "paths": []}
    return Model(file.model_copy(update={**no_dynamics, "parameters": parameters, "outputs": outputs}))


def first_point(source: Source, model: Model, settings: PlantFile) -> SteadyState:
    """It is started once, so that what is wrong with it is told before any long work."""
    for name in source.names:
        require_known(name, [*model.value_names, *model.output_names, *source.start], "signal", "process_names")
    own_names = [source.own_name(name) for name in model.value_names]
    for name in source.names:
        if name in model.value_names and own_names.count(source.names[name]) > 1:
            raise BadInput(f"process_names.{name}: '{source.names[name]}' would be set twice; give each its own name")
    for name in source.start:
        if name in model.value_names:
            raise BadInput(f"start.{name}: this is no state; write operating_point.{name}")
    values = dict(zip(model.value_names, model.nominal_values))
    for name, value in settings.operating_point.items():
        if name in model.output_names:
            raise BadInput(f"operating_point.{name}: a process is not solved for an output; give inputs, or use start")
        require_known(name, values, "input, disturbance or parameter", "operating_point")
        values[name] = value
    process = open_process(source, model, list(values.values()), settings.scan_time)
    process.close()
    _check_fixed(process.fixed, settings)
    return SteadyState([], list(values.values()), list(process.outputs))


def _check_fixed(fixed: frozenset[str], settings: PlantFile) -> None:
    changes = [("variations", name) for name in settings.variations]
    for number, event in enumerate(settings.events):
        changes += [(f"events.{number}.set", name) for name in event.set if event.at or event.over]
    for key, name in changes:
        if name in fixed:
            raise BadInput(
                f"{key}.{name}: the FMU fixes this at its start; export it as a tunable parameter or as an input, "
                "or set it in operating_point"
            )
