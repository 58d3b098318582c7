"""What the watch reports, and the moments that it refers to."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from controller.diagnostics.window import Window
from controller.model.process import Model


class Moment(NamedTuple):
    """Means over a few rows of the trail."""

    valves: np.ndarray
    measured: np.ndarray
    expected: np.ndarray
    unstable: bool

    @classmethod
    def of(cls, window: Window, ago: int, rows: int) -> "Moment":
        """The rows that end `ago` rows before the newest, or else the oldest that there are."""
        rows, length = max(min(rows, window.count - ago), 1), ago + rows
        valves, measured, expected = (
            series(length)[:rows].sum(axis=0) / rows for series in (window.valves, window.measured, window.expected)
        )
        return cls(valves, measured, expected, window.effects.unstable)


@dataclass(frozen=True)
class Finding:
    why: str
    suspects: tuple[str, ...] = ()  # the instruments to look at; none if the law is to blame
    dead_valve: int | None = None  # its moves did not do what the model says
    dead_sensors: dict[int, Moment] = field(default_factory=dict)  # and when each last told the truth
    harmful_valves: tuple[int, ...] = ()  # they go back whatever the model says of the others
    stands_at: float | None = None  # the dead valve, by its position tag
    mean_valves: tuple[float, ...] = ()  # over the last period of an oscillation


def no_effect(model: Model, valve: int, output: int, position_follows: bool) -> Finding:
    name, sensor = model.input_names[valve], model.output_names[output]
    if position_follows:
        why = f"measurement {sensor} does not answer a large move of {name}, though its position follows"
        return Finding(f"{why}; check the sensor, and the valve's line", (sensor,), valve)
    return Finding(f"valve {name} has no effect: {sensor} does not answer its moves", (name,), valve)


def silent_sensor(model: Model, valve: int, output: int, last_true: Moment) -> Finding:
    sensor = model.output_names[output]
    why = f"measurement {sensor} does not answer a large move of {model.input_names[valve]}, though others do"
    return Finding(why, (sensor,), None, {output: last_true})
