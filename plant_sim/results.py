"""Trials as tables."""

import csv
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from controller.model.process import Model
from controller.support.outputs import Kind, head, open_output
from plant_sim.trial import Trial

SAMPLES = Kind("a trial's samples", lambda path: head(path).startswith(b"law,time_s,"))


def score_table(trials: Sequence[Trial], model: Model) -> tuple[list[str], list[list[Any]]]:
    """Headings and rows, with a column for each law."""
    scores, rows = [trial.scores() for trial in trials], list[list[Any]]()
    for name in trials[0].outputs:
        unit = model.file.outputs[name].unit
        for key, label in (("iae", "IAE"), ("peak_error", "Peak error"), ("final_error", "Final error")):
            in_unit = "·".join(filter(None, (unit, "s"))) if key == "iae" else unit
            rows.append([f"{label} of {name}", in_unit, *(score["measurements"][name][key] for score in scores)])
    for name in trials[0].valves:
        for key, label in (("travel", "Travel"), ("final", "Final value")):
            rows.append(
                [f"{label} of {name}", model.file.inputs[name].unit, *(it["valves"][name][key] for it in scores)]
            )
    for name in trials[0].extremes:
        unit = model.file.outputs[name].unit if name in model.file.outputs else ""
        rows += [
            [f"{key.title()} {name}", unit, *(it["outputs"][name][key] for it in scores)]
            for key in ("lowest", "highest")
        ]
    rows.append(["Ended in Auto", "", *("yes" if trial.ended_in_auto else "no" for trial in trials)])
    rows.append(["Diverged", "", *("yes" if trial.diverged else "no" for trial in trials)])
    return ["Score", "Unit", *(trial.law for trial in trials)], rows


def write_csv(path: Path, trials: Sequence[Trial]) -> None:
    first = trials[0]
    with open_output(path, SAMPLES) as file:
        writer = csv.writer(file)
        setpoints = [f"{name}.Setpoint" for name in first.setpoints]
        rest = *first.valves, *first.limited, *first.advice, *first.readings, *first.disturbances
        writer.writerow(["law", "time_s", *first.outputs, *setpoints, *rest])
        for trial in trials:
            tables = [trial.outputs, trial.setpoints, trial.valves, trial.limited, trial.advice]
            tables += [trial.readings, trial.disturbances]
            columns = trial.times.round(9), *(column for table in tables for column in table.values())
            writer.writerows((trial.law, *row) for row in zip(*(column.tolist() for column in columns)))
