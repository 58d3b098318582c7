"""What the watch reports, and the moments that it refers to."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from controller.diagnostics.window import Window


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
    mean_valves: tuple[float, ...] = ()  # over the last period of an oscillation
