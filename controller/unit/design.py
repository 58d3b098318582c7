"""A controller.toml joined with its model, and checked against it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from controller.estimation.inferential import Inferential
from controller.laws.base import Law
from controller.laws.registry import build_law, law_type
from controller.model.batch import is_batch
from controller.model.frozen_time import frozen
from controller.model.history import check_delays
from controller.model.process import Model, load_model
from controller.model.start import batch_notice, hardest, starting_point, way_of
from controller.model.steady import SteadyState, adjustments, operating_point
from controller.model.stepping import SampledPlant
from controller.settings.controller import ENV_PREFIX, ControllerFile
from controller.settings.files import read_tree, validate
from controller.settings.laws import LawSettings, wants_tuning, with_stand_ins
from controller.support.errors import BadInput, UnsuitableLaw, require_known, within
from controller.tuning.filling import filled


@dataclass(frozen=True)
class Design:
    path: Path
    settings: ControllerFile
    plant: SampledPlant
    setpoints: list[float]  # for every output; one that is not controlled has its steady value
    tuned: tuple[str, ...] = ()  # the laws whose figures were left out of the file

    @property
    def model(self) -> Model:
        return self.plant.model

    def setpoint_range(self, name: str, law: str | None = None) -> tuple[float, float]:
        low, high = self.settings.measurements[name].setpoint_range or self.model.file.outputs[name].range
        narrower = self.settings.laws[law].setpoint_range.get(name, (low, high)) if law else (low, high)
        return max(low, narrower[0]), min(high, narrower[1])

    def inferentials(self) -> dict[int, Inferential]:
        """Of the measurements that have a formula."""
        tables, names, found = self.settings.measurements, self.model.output_names, {}
        sensed = [names.index(name) for name, sensor in tables.items() if sensor.node]
        for name, sensor in tables.items():
            if sensor.inferred and isinstance(sensor.inferred, str):
                with within(f"measurements.{name}.inferred"):
                    found[names.index(name)] = Inferential(sensor.inferred, self.plant, sensed)
        return found

    def build_law(self, name: str, settings: LawSettings | None = None) -> Law:
        with within(self.path), _designing(name):
            return build_law(settings or self.settings.laws[name], self.plant)

    def review(self, name: str, law: Law) -> list[str]:
        """Warnings about a law. Raises if it cannot hold the plant at some setpoint that it would accept."""
        settings, names, structure = self.settings.laws[name], self.model.output_names, law.structure
        ranges = {output: self.setpoint_range(names[output], name) for output in structure.regulated}
        try:
            warnings = [
                *structure.warnings,
                *law_type(settings).review(settings, frozen(self.plant), structure.pairs, ranges),
            ]
        except UnsuitableLaw as error:
            cure = f"narrow laws.{name}.setpoint_range, or use another law"
            raise UnsuitableLaw(f"{self.path}: laws.{name}: {error}; {cure}") from None
        if name in self.tuned:
            warnings.append("the figures left out are those of `loopwright tune`, and will follow the model")
        if limited := " and ".join(names[it] for it in self.plant.output_limits if it not in structure.enforced):
            warnings.append(f'the limits of {limited} are not enforced under this law; only type = "mpc" keeps them')
        adjusted = name == self.settings.law and (
            ("" if self.settings.start or self.settings.profiles else batch_notice(self.model))
            if is_batch(self.model)
            else adjustments(self.model, self.plant.point, self.settings.operating_point)
        )
        return [*([f"model: {adjusted}"] if adjusted else []), *(f"laws.{name}: {warning}" for warning in warnings)]


@contextmanager
def _designing(law: str) -> Iterator[None]:
    """An infinite slope is not refused beforehand, as a law that never uses it runs well."""
    with within(f"laws.{law}"):
        try:
            yield
        except np.linalg.LinAlgError:
            raise UnsuitableLaw(
                "it cannot be designed, as the model's slopes at the operating point are infinite or singular; "
                "look for a root of 0 or a division by 0 there, or move operating_point"
            ) from None


def load_design(path: Path | str, assignments: Sequence[str] = ()) -> Design:
    """Read a controller.toml and its model. `assignments` are `KEY=VALUE` texts, as for `--set`."""
    design, tree = load_untuned(Path(path), assignments)
    untuned = [name for name, table in tree.get("laws", {}).items() if wants_tuning(table)]
    if not untuned:
        return design
    with within(path):
        for name in untuned:
            with _designing(name):
                tree["laws"][name] = filled(name, tree["laws"][name], design.plant)
        return replace(design, settings=validate(ControllerFile, tree, Path(path).parent), tuned=tuple(untuned))


def load_untuned(path: Path, assignments: Sequence[str]) -> tuple[Design, dict[str, Any]]:
    """With the file's tables. A law that leaves out its figures is checked, but is not yet fit to run."""
    with within(path):
        tree = read_tree(path, ENV_PREFIX, assignments, ControllerFile)
        checked = dict(tree)
        if isinstance(tree.get("laws"), dict):
            checked["laws"] = {
                name: with_stand_ins(it) if wants_tuning(it) else it for name, it in tree["laws"].items()
            }
        settings = validate(ControllerFile, checked, path.parent)
    return make_design(path, settings), tree


def make_design(path: Path, settings: ControllerFile, model: Model | None = None) -> Design:
    model = model or load_model(settings.model)
    with within(path):
        _check_names(settings, model)
        _check_delays(settings, model)
        with within("operating_point" if settings.operating_point else f"model: {settings.model}"):
            point = operating_point(model, settings.operating_point)
        sensors = [settings.measurements.get(name) for name in model.output_names]
        start = starting_point(model, point, settings.start)
        limits = [_limits(name, settings, model) for name in model.input_names]
        first = start if start and is_batch(model) else point
        way = _way(settings, model, first, limits) if is_batch(model) else []
        plant = SampledPlant(
            model=model,
            point=hardest(model, way) if way and not settings.operating_point else point,
            sample_time=settings.sample_time,
            valve_delays=[settings.valves[name].delay for name in model.input_names],
            sensor_delays=[sensor.delay if sensor else 0.0 for sensor in sensors],
            limits=limits,
            noise={index: sensor.noise for index, sensor in enumerate(sensors) if sensor},
            measured_disturbances=list(settings.disturbances),
            valve_lags=[settings.valves[name].lag for name in model.input_names],
            valve_rates=[settings.valves[name].max_rate or math.inf for name in model.input_names],
            output_limits={
                index: (
                    -math.inf if it.low_limit is None else it.low_limit,
                    math.inf if it.high_limit is None else it.high_limit,
                )
                for index, it in enumerate(sensors)
                if it and (it.low_limit, it.high_limit) != (None, None)
            },
            start=start,
            way=way,
            prices={name: price.value for name, price in settings.prices.items()},
        )
        setpoints = [
            sensor.setpoint if sensor and sensor.setpoint is not None else steady
            for sensor, steady in zip(sensors, first.outputs)
        ]
        design = Design(path, settings, plant, setpoints)
        _check_setpoints(design)
        _check_profiles(design)
        design.inferentials()
    return design


def _way(
    settings: ControllerFile, model: Model, start: SteadyState, limits: Sequence[tuple[float, float]]
) -> list[SteadyState]:
    """Under each profile in turn, as if it began the batch."""
    profiles = (
        {model.output_names.index(name): it for name, it in lines.items()} for lines in settings.profiles.values()
    )
    return [point for lines in profiles for point in way_of(model, start, lines, limits)]


def _check_names(settings: ControllerFile, model: Model) -> None:
    for table, kind, known, needed in (
        ("measurements", "output", model.output_names, model.controlled_names),
        ("valves", "input", model.input_names, model.input_names),
        ("disturbances", "disturbance", model.disturbance_names, []),
    ):
        for name in getattr(settings, table):
            require_known(name, known, f"{kind} of the model named", f"{table}.{name}")
        for name in needed:
            if name not in getattr(settings, table):
                raise BadInput(f"{table}.{name}: the model has this {kind}; add [{table}.{name}] with its node")
    for name in {*model.output_names, *model.input_names} & {"Alarms", "Estimates", "Law", "Laws", "Tuning"}:
        raise BadInput(f"model: the station has a node of its own named {name}; rename that signal")
    for name, alarm in settings.alarms.items():
        require_known(name, [*settings.measurements, *settings.valves], "measurement or valve", "alarms")
        if name in settings.valves and alarm.model_fields_set - {"saturation", "delay"}:
            raise BadInput(f"alarms.{name}: a valve takes saturation and delay alone; remove the other keys")
        if alarm.deviation and name not in model.controlled_names:
            raise BadInput(f"alarms.{name}.deviation: {name} has no setpoint; remove it")
    for name in settings.prices.keys() & {*model.output_names, *model.input_names}:
        raise BadInput(f"prices.{name}: a cost could not tell it from the signal {name}; rename it, as in {name}_price")
    for profile, lines in settings.profiles.items():
        for name in lines:
            require_known(name, model.controlled_names, "controlled measurement", f"profiles.{profile}")
    for name, sensor in settings.measurements.items():
        keys = sensor.setpoint_node, sensor.setpoint_range, sensor.setpoint_rate, sensor.holdback
        has_setpoint = sensor.setpoint is not None or any(keys)
        if has_setpoint and name not in model.controlled_names:
            raise BadInput(f"measurements.{name}: the model says controlled = false; remove its setpoint keys")


def _delays_in(part: Any, place: str) -> Iterator[tuple[str, float]]:
    if isinstance(part, BaseModel | dict | list):
        for key, value in enumerate(part) if isinstance(part, list) else dict(part).items():
            if key in ("delay", "dead_time") and isinstance(value, float):
                yield f"{place}.{key}", value
            yield from _delays_in(value, f"{place}.{key}")


def _check_delays(settings: ControllerFile, model: Model) -> None:
    delays = {f"model: {settings.model}: {key}": time for key, time in model.dead_times().items()}
    for table in ("measurements", "valves", "laws"):
        delays.update(_delays_in(getattr(settings, table), table))
    check_delays(delays, settings.sample_time, "sample_time")


def _limits(name: str, settings: ControllerFile, model: Model) -> tuple[float, float]:
    valve, whole = settings.valves[name], model.file.inputs[name].range
    low, high = max(whole[0], (valve.range or whole)[0]), min(whole[1], (valve.range or whole)[1])
    limits = valve.limits or (low, high)
    if not low <= limits[0] < limits[1] <= high:
        raise BadInput(f"valves.{name}.limits: they reach outside the valve's range [{low:g}, {high:g}]; narrow them")
    if valve.deadband > (most := (limits[1] - limits[0]) / 4):
        raise BadInput(
            f"valves.{name}.deadband: it is over a quarter of the valve's travel; write {most:g} or less, "
            "in model units"
        )
    return limits


def _check_profiles(design: Design) -> None:
    for profile, lines in design.settings.profiles.items():
        for name, points in lines.items():
            low, high = design.setpoint_range(name)
            if design.settings.measurements[name].setpoint_node:
                raise BadInput(f"profiles.{profile}.{name}: a tag in the PLC rules this setpoint; remove setpoint_node")
            for _, value in points:
                if not low <= value <= high:
                    raise BadInput(
                        f"profiles.{profile}.{name}: {value:g} is outside its setpoints' range [{low:g}, {high:g}]; "
                        "move it inside, or widen setpoint_range"
                    )


def _check_setpoints(design: Design) -> None:
    model, settings = design.model, design.settings
    for law, table in settings.laws.items():
        for name in table.setpoint_range:
            key = f"laws.{law}.setpoint_range"
            require_known(name, model.controlled_names, "controlled measurement", key)
            low, high = design.setpoint_range(name, law)
            if low > high:
                raise BadInput(f"{key}.{name}: it lies outside measurements.{name}.setpoint_range; move it inside")
    for index, name in zip(model.controlled, model.controlled_names):
        low, high = design.setpoint_range(name, settings.law)
        if not low <= design.setpoints[index] <= high:
            raise BadInput(
                f"measurements.{name}.setpoint: {design.setpoints[index]:.6g} is outside the range "
                f"[{low:g}, {high:g}] that law {settings.law} allows; set a setpoint inside it, or widen setpoint_range"
            )
