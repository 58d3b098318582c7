"""A plant.toml joined with its model, and checked against it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from controller.model.batch import is_batch
from controller.model.history import MAX_KEPT, check_delays
from controller.model.process import Model, load_model
from controller.model.start import starting_point
from controller.model.steady import SteadyState, operating_point
from controller.settings.files import load
from controller.settings.model import ModelFile
from controller.support.errors import BadInput, require_known, within
from plant_sim.process.base import Process, Source
from plant_sim.process.equations import Equations
from plant_sim.process.own import first_point, open_process, signals_only, source_of
from plant_sim.settings import ENV_PREFIX, PlantFile, ScenarioEvent


@dataclass(frozen=True)
class Scenario:
    path: Path
    settings: PlantFile
    model: Model
    point: SteadyState  # where it begins
    source: Source | None = None  # of a user's process; the model then has no dynamics

    @property
    def begins_at_rest(self) -> bool:
        return not (self.settings.start or is_batch(self.model))

    def new_process(self) -> Process:
        if self.source is None:
            return Equations(self.model, self.point, self.settings.scan_time)
        with within(self.path):
            return open_process(self.source, self.model, self.point.values, self.settings.scan_time)


def load_scenario(path: Path | str, assignments: Sequence[str] = ()) -> Scenario:
    """Read a plant.toml and its model. `assignments` are `KEY=VALUE` texts, as for `--set`."""
    settings = load(PlantFile, Path(path), ENV_PREFIX, assignments)
    if source := source_of(Path(path), settings):
        return _with_own_process(source, settings)
    model = load_model(settings.model)
    with within(path):
        _check(settings, model)
        _check_delays(settings, model)
        with within("operating_point" if settings.operating_point else f"model: {settings.model}"):
            point = operating_point(model, settings.operating_point)
        return Scenario(Path(path), settings, model, starting_point(model, point, settings.start) or point)


def _with_own_process(source: Source, settings: PlantFile) -> Scenario:
    file = load(ModelFile, settings.model)
    with within(source.file):
        model = signals_only(source, file, settings)
        _check(settings, model)
        _check_delays(settings, model)
        return Scenario(source.file, settings, model, first_point(source, model, settings), source)


def _check_delays(settings: PlantFile, model: Model) -> None:
    delays = {f"model: {settings.model}: {key}": time for key, time in model.dead_times().items()}
    check_delays(delays, settings.scan_time, "scan_time")
    parts: list[tuple[str, PlantFile | ScenarioEvent]] = [("", settings)]
    parts += [(f"events.{number}.", event) for number, event in enumerate(settings.events)]
    longest: dict[tuple[str, str], dict[str, float]] = {}  # an instrument keeps the room that it once needed
    for place, part in parts:
        for table in ("sensors", "valves"):
            for name, instrument in getattr(part, table).items():
                own = instrument.delays(f"{place}{table}.{name}")
                if sum(own.values()) > sum(longest.get((table, name), {}).values()):
                    longest[table, name] = own
    for own in longest.values():
        delays |= own
    check_delays(delays, settings.scan_time, "scan_time", MAX_KEPT)


def _check(settings: PlantFile, model: Model) -> None:
    if settings.scan_time < 1e-4:
        raise BadInput('scan_time: it is under the limit of 0.1 ms; write "0.1 ms" or more')
    sensors, settable = [*model.output_names, *model.disturbance_names], model.value_names[len(model.input_names) :]

    def known(key: str, names: Iterable[str], among: list[str], kind: str) -> None:
        for name in names:
            require_known(name, among, kind, key)

    known("sensors", settings.sensors, sensors, "output or disturbance")
    known("valves", settings.valves, model.input_names, "input")
    for number, event in enumerate(settings.events):
        known(f"events.{number}.sensors", event.sensors, sensors, "output or disturbance")
        known(f"events.{number}.valves", event.valves, model.input_names, "input")
        known(f"events.{number}.setpoint", event.setpoint, model.controlled_names, "controlled output")
        known(f"events.{number}.manual", event.manual, model.input_names, "input")
        for key in ("low_limit", "high_limit", "in_service", "lab", "lab_confirm", "lab_withdraw"):
            known(f"events.{number}.{key}", getattr(event, key), [*model.output_names, *model.input_names], "signal")
        known(f"events.{number}.set", event.set, settable, "parameter or disturbance")
    for place, valves in [
        ("", settings.valves),
        *((f"events.{n}.", it.valves) for n, it in enumerate(settings.events)),
    ]:
        for name, valve in valves.items():
            if valve.floor > valve.ceiling:
                raise BadInput(
                    f"{place}valves.{name}: floor ({valve.floor:g}) is over ceiling ({valve.ceiling:g}); swap them"
                )
    known("variations", settings.variations, settable, "parameter or disturbance")
    known("plc.fallback", settings.plc.fallback, model.input_names, "input")
    measured = [rule.measurement for rule in settings.plc.fallback.values() if rule.measurement]
    known("plc.fallback", measured, model.output_names, "output")
