"""Turns a sample's readings into what the laws may believe."""

import math
from collections.abc import Container, Sequence
from functools import partial

from controller.estimation.soft_sensor import SoftSensor
from controller.model.sample import MAX_CATCH_UP_TICKS, Sample
from controller.signals.advice import Adviser
from controller.signals.causes import Causes
from controller.signals.lab import Lab
from controller.signals.noise import NoiseEstimate
from controller.signals.position import Position
from controller.signals.validation import Readings, SignalCheck
from controller.support.reasons import Why
from controller.unit.design import Design
from controller.unit.messages import SensorFigures

_INFERENCE = "(inferred)"
_REVIEW_SAMPLES = 50


class Inputs:
    def __init__(self, design: Design) -> None:
        settings, model, plant = design.settings, design.model, design.plant
        self._names, sample_time, loads = model.output_names, settings.sample_time, model.file.disturbances
        self.checks = {
            model.output_names.index(name): SignalCheck(
                name, sensor, model.file.outputs[name].range, sample_time, settings.supervisor.enabled
            )
            for name, sensor in settings.measurements.items()
            if not sensor.inferred
        }
        self._loads = {
            model.disturbance_names.index(name): SignalCheck(name, tag, loads[name].range, sample_time, learns=False)
            for name, tag in settings.disturbances.items()
        }
        self._valve_names = model.input_names
        self.positions = {
            index: Position(name, settings.valves[name], model.input_ranges[index], sample_time)
            for index, name in enumerate(model.input_names)
            if settings.valves[name].position
        }
        self._causes, self._sample_time = Causes(plant), sample_time
        self.noise_estimates = {
            index: NoiseEstimate(
                plant.usual_noise(index),
                model.output_spans[index],
                check.activity.refresh,
                partial(self._causes.explained, index),
            )
            for index, check in self.checks.items()
        }
        self._sensors = [(index, check, self.noise_estimates[index]) for index, check in self.checks.items()]
        self._advisers = [
            Adviser(check.name, settings.measurements[check.name], estimate, sample_time)
            for _, check, estimate in self._sensors
        ]
        self._noise = [plant.usual_noise(index) for index in range(len(self._names))]
        tables = {model.output_names.index(name): sensor for name, sensor in settings.measurements.items()}
        inferred = [index for index, sensor in tables.items() if sensor.inferred is True]
        self._soft_sensor = SoftSensor(plant, inferred) if inferred else None
        self._formulas = design.inferentials()
        self.labs = {
            index: Lab(name, sensor, sensor.lab, model.file.outputs[name].range, sample_time)
            for (index, sensor), name in zip(tables.items(), settings.measurements)
            if sensor.lab
        }
        self._disturbances = plant.point.values[len(plant.limits) :][: len(loads)]
        self._everything: list[SignalCheck | Position] = [
            *self.checks.values(),
            *self._loads.values(),
            *self.positions.values(),
        ]
        self.measurements: list[float | None] = [None] * len(self._names)
        self.load_readings: Sequence[float | None] = (None,) * len(self._loads)
        self.bad: dict[str, str] = {}
        self._needed_loads = [it for it in self._loads.values() if settings.disturbances[it.name].critical]
        self.review()

    def review(self) -> None:
        """Renews what operators are told of the sensors."""
        figures: list[SensorFigures | None] = [None] * len(self._names)
        for index, estimate in self.noise_estimates.items():
            figures[index] = SensorFigures(
                estimate.noise, estimate.refresh.samples * self._sample_time, estimate.wild_count
            )
        self.figures, self._until_review = figures, _REVIEW_SAMPLES
        self.advice = {adviser.name: advice for adviser in self._advisers if (advice := adviser.advice())}

    def shown_positions(self) -> list[float | None]:
        positions = self.positions
        return (
            [positions[it].reading if it in positions else None for it in range(len(self._valve_names))]
            if positions
            else []
        )

    def begin_afresh(self) -> None:
        for estimate in self.noise_estimates.values():
            estimate.forget()
        if self._soft_sensor:
            self._soft_sensor.restart()

    def miss(self) -> None:
        """This sample has no readings."""
        self.measurements, self.load_readings = [None] * len(self._names), (None,) * len(self._loads)

    def forget(self) -> None:
        self.miss()
        for parts in (self.checks, self._loads, self.noise_estimates, self.positions):
            for part in parts.values():
                part.forget()

    def take(self, readings: Readings, applied: list[float], setpoints: list[float], ticks: int) -> Sample:
        if self._loads:
            self.load_readings = [check.take(readings.signals[check.name], ticks) for check in self._loads.values()]
            for index, value in zip(self._loads, self.load_readings):
                if value is not None:
                    self._disturbances[index] = value
        self._causes.recent.append(applied + self._disturbances)
        measurements, stale, aside = self._measure(readings, ticks)
        positions = self._locate(readings, applied, ticks) if self.positions else ()
        self._until_review -= 1
        if self._until_review <= 0:
            self.review()
        self.bad = {part.name: part.problem for part in self._everything if part.problem}
        if self._soft_sensor:
            self._soft_sensor.fill(measurements, [*applied, *self._disturbances], min(ticks, MAX_CATCH_UP_TICKS), stale)
            if not all(math.isfinite(value) for value in measurements if value is not None):
                self._soft_sensor.restart()
                self.bad[_INFERENCE] = "the model that infers a measurement has diverged"
                measurements = [value if index in self.checks else None for index, value in enumerate(measurements)]
        if self._formulas or self.labs:
            self._infer_and_correct(measurements, stale, [*applied, *self._disturbances], readings, ticks)
        self.measurements = measurements
        if aside:  # operators see the last value that was believed
            self.measurements = [self._believed(n) if n in aside else it for n, it in enumerate(measurements)]
        return Sample(
            setpoints, measurements, applied, self._disturbances, ticks, frozenset(stale), self._noise, positions
        )

    def _believed(self, index: int) -> float:
        return self.noise_estimates[index].believed + (self.labs[index].bias if index in self.labs else 0.0)

    def _infer_and_correct(
        self, measurements: list[float | None], stale: list[int], values: list[float], readings: Readings, ticks: int
    ) -> None:
        """The formulas read the sensors as the lab has corrected them."""
        for index, lab in self.labs.items():
            if index not in self._formulas:
                measurements[index] = lab.take(measurements[index], ticks)
        for index, formula in self._formulas.items():
            if (value := formula(measurements, values)) is not None and math.isnan(value):
                value, self.bad[_INFERENCE] = None, f"the formula of {self._names[index]} has no value here"
            measurements[index] = self.labs[index].take(value, ticks) if index in self.labs else value
            stale += [index] * all(it in stale for it in formula.needs)
        for lab in self.labs.values():
            lab.read_tags(readings.others)
            if lab.problem:
                self.bad[f"{lab.name}.Lab"] = lab.problem

    def _measure(self, readings: Readings, ticks: int) -> tuple[list[float | None], list[int], list[int]]:
        """The measurements, those of them that are stale, and those that are set aside."""
        measurements: list[float | None] = [None] * len(self._names)
        stale, aside = [], []
        for index, check, estimate in self._sensors:
            reading, wild_before = readings.signals[check.name], estimate.wild_count
            value = check.take(reading, ticks)
            if value is None:
                if isinstance(reading, str) or not check.implausible:
                    if check.lost:
                        estimate.forget()
                elif estimate.bears(reading, ticks) and estimate.refresh.samples > 1:
                    check.ride_through()  # one false report of a slow tag lasts many samples
            elif estimate.is_wild(value, ticks):
                aside.append(index)
            else:
                measurements[index], self._noise[index] = value, estimate.noise
                if estimate.held or (check.analyser and check.activity.still_for):
                    stale.append(index)
                if estimate.wild_count != wild_before:
                    self._until_review = 0
        return measurements, stale, aside

    def _locate(self, readings: Readings, applied: list[float], ticks: int) -> list[float | None]:
        found: list[float | None] = [None] * len(applied)
        for index, position in self.positions.items():
            reading = readings.positions.get(self._valve_names[index], "it was not read")
            found[index] = position.take(reading, applied[index], ticks)
        return found

    def signal_problem(self, needs: Container[int], riding_through: bool, out: Container[str] = ()) -> str:
        """Why a law that needs these outputs cannot go on; or, when not `riding_through`, why it should not begin."""
        named = {source for index, formula in self._formulas.items() if index in needs for source in formula.needs}
        needed = [it for index, it in self.checks.items() if index in needs or index in named or self._soft_sensor]
        for check in (*needed, *self._needed_loads):
            if check.problem and check.name not in out and (check.lost or not riding_through):
                return Why.BAD_MEASUREMENT(name=check.name, problem=check.problem)
        return self.bad.get(_INFERENCE, "")
