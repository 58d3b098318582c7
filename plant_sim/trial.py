"""One law through one scenario, and its scores."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from controller.support.errors import BadInput, require_known
from controller.unit.design import Design
from controller.unit.messages import SensorFigures
from controller.unit.modes import State
from plant_sim.integrator import Diverged
from plant_sim.process.base import ProcessFailed
from plant_sim.remarks import Breaches, concessions, sensor_remarks
from plant_sim.rig import Rig
from plant_sim.scenario import Scenario

MAX_SAMPLES = 5_000_000
HANDS_OFF = "hands-off"


@dataclass
class Trial:
    """Each series has one value for each sample; `outputs` are the true ones."""

    law: str
    times: np.ndarray
    outputs: dict[str, np.ndarray]
    setpoints: dict[str, np.ndarray]
    valves: dict[str, np.ndarray]
    diverged: bool
    fell_back: bool
    ended_in_auto: bool
    notes: list[tuple[float, str]]  # hand-backs and fallbacks, with their times
    extremes: dict[str, tuple[float, float]]  # of every true output, controlled or not
    sensors: dict[str, SensorFigures] = dataclasses.field(default_factory=dict)  # as learnt by the end
    remarks: list[str] = dataclasses.field(default_factory=list)  # on instruments and on what gave way; none is a stop
    limited: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # outputs with limits and no setpoint
    limits: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)
    advice: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # if the scenario changes the mode
    readings: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # as measured; NaN while bad
    disturbances: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)  # the true ones
    process_failure: str = ""  # why a user's process ended the trial; it is among the notes too

    def _repr_html_(self) -> str:
        from controller.api.notebook import trends

        return trends(f"Trial of {self.law}", self.times, self.outputs | self.limited | self.valves, self.setpoints)

    def scores(self) -> dict[str, Any]:
        measurements = {}
        for name, output in self.outputs.items():
            error = output - self.setpoints[name]
            figures = {
                "iae": np.abs(error[:-1]) @ np.diff(self.times),
                "peak_error": np.abs(error).max(),
                "final_error": _final(error),
            }
            measurements[name] = {key: float(x) if math.isfinite(x) else None for key, x in figures.items()}
        return {
            "diverged": self.diverged,
            "ended_in_auto": self.ended_in_auto,
            "measurements": measurements,
            "outputs": {name: {"lowest": low, "highest": high} for name, (low, high) in self.extremes.items()},
            "valves": {
                name: {"travel": float(np.abs(np.diff(moves)).sum()), "final": _final(moves)}
                for name, moves in self.valves.items()
            },
            "notes": [{"time": time, "text": text} for time, text in self.notes],
            "sensors": {name: figures._asdict() for name, figures in self.sensors.items()},
            "remarks": self.remarks,
        }


def _final(series: np.ndarray) -> float:
    return float(series[-max(len(series) // 20, 1) :].mean())


def count_samples(design: Design, scenario: Scenario) -> int:
    duration = scenario.settings.duration
    if duration is None:
        raise BadInput(f'{scenario.path}: duration: a trial needs one; add it, such as duration = "600 s"')
    if duration / min(design.settings.sample_time, 20 * scenario.settings.scan_time) > MAX_SAMPLES:
        raise BadInput(
            f"{scenario.path}: duration: over the limit of {MAX_SAMPLES:,} samples or {20 * MAX_SAMPLES:,} scans; "
            "shorten it, or lengthen sample_time and scan_time"
        )
    if design.settings.sample_time > 20 * MAX_SAMPLES * scenario.settings.scan_time:
        raise BadInput(
            f"{design.path}: sample_time: it is over the limit of {20 * MAX_SAMPLES:,} times the scan_time of "
            f"{scenario.path}; shorten it, or lengthen scan_time"
        )
    return max(round(duration / design.settings.sample_time), 1)


def run_trial(
    design: Design,
    scenario: Scenario,
    law: str | None = None,
    progress: Callable[[int], None] | None = None,
    hands_off_at: float = math.inf,
) -> Trial:
    """One law through the scenario, from Auto. `progress` is told of each thousand samples.

    From the time `hands_off_at` on, the valves are held where they are.
    """
    settings, law = design.settings, law or design.settings.law
    require_known(law, settings.laws, "law", str(design.path))
    count = count_samples(design, scenario)
    design = dataclasses.replace(design, settings=settings.model_copy(update={"standby": False, "law": law}))
    rig = Rig(design, scenario, list(dict.fromkeys([law, settings.fallback_law or law])))
    with contextlib.closing(rig.plant.process):
        return _run(rig, design, count, progress, hands_off_at)


def _run(rig: Rig, design: Design, count: int, progress: Callable[[int], None] | None, hands_off_at: float) -> Trial:
    unit, plant, model, settings, scenario = rig.unit, rig.plant, design.model, design.settings, rig.plant.scenario
    rig.take_control()
    limits = {model.output_names[output]: ends for output, ends in design.plant.output_limits.items()}
    true_names = scenario.model.output_names
    shown = {name: true_names.index(name) for name in (*model.controlled_names, *limits) if name in true_names}
    ranges = [scenario.model.file.outputs[name].range for name in shown]
    bounds = [(index, 2 * low - high, 2 * high - low) for index, (low, high) in zip(shown.values(), ranges)]
    given_way: dict[tuple[str, str], list[float]] = {}  # the times, by measurement and cause
    rows: list[tuple[float, ...]] = []
    told, results = {name: lab.status.words for name, lab in unit.labs.items()}, list[str]()
    notes: list[tuple[float, str]] = []
    reason, failure, diverged, breaches = "", "", False, Breaches(design, true_names)
    advised, advice = any(event.mode for event in scenario.settings.events), list[Sequence[float]]()
    sensed, seen = [name for name, it in {**settings.measurements, **settings.disturbances}.items() if it.node], []
    try:
        for sample in range(count + 1):
            plant.begin_due_events()
            rows.append((*plant.outputs, *unit.ramps.working, *plant.plc.applied))
            seen.append([*(plant.good_reading(name) for name in sensed), *plant.loads])
            for index, low, high in bounds:
                if not low <= plant.outputs[index] <= high:
                    raise Diverged(f"{scenario.model.output_names[index]} ran away, far beyond its range")
            if sample < count:
                rig.sample(hands_off=plant.time >= hands_off_at - 1e-9)
            if (
                unit.reason != reason
                and unit.state is not State.RETURNING
                and (unit.handed_back or unit.fell_back or not unit.target)
            ):
                reason = unit.reason
                notes.append((plant.time, reason))
            if unit.state is State.AUTO and sample < count and plant.time <= hands_off_at:
                for concession in unit.manager.decision.given_way.items():
                    given_way.setdefault(concession, []).append(plant.time)
                for concession in unit.steering.wind_up.shown.items():
                    given_way.setdefault(concession, []).append(plant.time)
                if (profile := unit.ramps.programmer.status).words.startswith("waiting"):
                    given_way.setdefault((f"profile {profile.name}", profile.words), []).append(plant.time)
                if unit.calmed:
                    given_way.setdefault((unit.law, f"calmed itself, as {unit.calmed}"), []).append(plant.time)
            for name, why in unit.steering.availability.out.items() if sample < count else ():
                given_way.setdefault((name, f"out of service: {why}"), []).append(plant.time)
            for name, lab in unit.labs.items():
                if lab.status.words != told[name]:
                    told[name] = lab.status.words
                    results.append(f"{name}'s lab result at {plant.time:g} s: {told[name]}")
            breaches.take(plant.time, plant.outputs, unit.manager.constraints.output_limits)
            if advised:
                advice.append(unit.manager.advice or [math.nan] * len(model.input_names))
            if progress and sample % 1000 == 999:
                progress(1000)
    except Diverged as error:
        diverged, failure = True, str(error) if isinstance(error, ProcessFailed) else ""
        notes.append((plant.time, str(error)))
    outputs, setpoints, valves = np.split(np.array(rows).T, np.cumsum([len(plant.outputs), len(model.output_names)]))
    last = unit.snapshot()
    sensors = {name: figures for name, figures in zip(model.output_names, last.sensors) if figures}
    return Trial(
        law=settings.law,
        times=np.arange(len(rows)) * settings.sample_time,
        outputs={name: outputs[shown[name]] for name in model.controlled_names},
        setpoints={name: setpoints[index] for name, index in zip(model.controlled_names, model.controlled)},
        valves={name: valves[scenario.model.input_names.index(name)] for name in model.input_names},
        diverged=diverged or unit.law_failed,
        fell_back=unit.fell_back,
        ended_in_auto=unit.state is State.AUTO and hands_off_at > plant.time,
        notes=notes,
        extremes={name: (float(it.min()), float(it.max())) for name, it in zip(scenario.model.output_names, outputs)},
        sensors=sensors,
        remarks=[
            *sensor_remarks(last.status, sensors),
            *concessions(given_way, settings.sample_time),
            *breaches.remarks(),
            *results,
            *rig.refusals,
        ],
        limited={name: outputs[index] for name, index in shown.items() if name not in model.controlled_names},
        limits=limits,
        advice={f"{name}.Advice": it for name, it in zip(model.input_names, np.array(advice).T)},
        readings={f"{name}.PV": it for name, it in zip(sensed, np.array(seen).T)},
        disturbances=dict(zip(scenario.model.disturbance_names, np.array(seen).T[len(sensed) :])),
        process_failure=failure,
    )


def run_hands_off(design: Design, scenario: Scenario, progress: Callable[[int], None] | None = None) -> Trial:
    """The scenario with the valves held, under a name that no law of the design has."""
    name = HANDS_OFF
    while name in design.settings.laws:
        name += "_"
    return dataclasses.replace(run_trial(design, scenario, None, progress, hands_off_at=0.0), law=name)
