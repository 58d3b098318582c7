"""Trials as a page."""

import math
from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

import numpy as np

from controller.model.process import Model
from controller.support.report import COLOURS, Page, Plot
from controller.support.wording import with_unit
from plant_sim.results import score_table
from plant_sim.scenario import Scenario
from plant_sim.settings import ScenarioEvent
from plant_sim.trial import Trial


def _describe(event: ScenarioEvent) -> str:
    def leaves(place: str, value: object) -> list[str]:
        if isinstance(value, dict):
            return [leaf for key, inner in value.items() for leaf in leaves(f"{place}.{key}".lstrip("."), inner)]
        return [f"{place} = {value}"]

    return ", ".join(leaves("", event.model_dump(exclude_unset=True, exclude={"at"})))


def write_report(path: Path, trials: Sequence[Trial], model: Model, scenario: Scenario) -> None:
    longest, unit_s = max(trials, key=lambda trial: len(trial.times)), model.time_unit_s
    signals = {**model.file.outputs, **model.file.inputs}
    names, time_label = [*longest.outputs, *longest.limited, *longest.valves], with_unit("Time", model.file.time_unit)
    plot = Plot([with_unit(name, signals[name].unit) for name in names], time_label)
    for panel, setpoints in enumerate(longest.setpoints.values()):
        plot.line(panel, "setpoint", longest.times / unit_s, setpoints, "#222", dash="dash", shape="hv")
    for panel, name in enumerate(names):
        for limit in filter(math.isfinite, longest.limits.get(name, ())):
            plot.line(panel, "limit", longest.times[[0, -1]] / unit_s, np.full(2, limit), "#222", dash="dot")
    for trial, colour in zip(trials, cycle(COLOURS)):
        for panel, series in enumerate((*trial.outputs.values(), *trial.limited.values(), *trial.valves.values())):
            plot.line(panel, trial.law, trial.times / unit_s, series, colour)
    happenings = [(event.at, _describe(event)) for event in scenario.settings.events if event.at <= longest.times[-1]]
    happenings += [(time, f"{trial.law}: {note}") for trial in trials for time, note in trial.notes]
    rows = [(number, time / unit_s, text) for number, (time, text) in enumerate(sorted(happenings), start=1)]
    for number, time, _ in rows[:100]:
        plot.mark(time, str(number))
    page = Page(f"{model.file.name or 'Trial'}: {scenario.path.name}")
    page.plot(plot)
    page.table("Scores", *score_table(trials, model))
    page.text("Errors are of the true outputs, without the sensors' noise and delay.")
    for trial in trials:
        for remark in trial.remarks:
            page.text(f"{trial.law}: {remark}")
    if rows:
        page.table("Events", ("Mark", time_label, "What happened"), rows)
    page.write(path)
