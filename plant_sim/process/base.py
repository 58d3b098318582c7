"""What the plant asks of a process, and where a user's own is found."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from plant_sim.integrator import Diverged


class ProcessFailed(Diverged):
    """A user's process could not take a step."""


class Source(NamedTuple):
    """The keys of a plant.toml that describe a user's process. It can be sent to a worker."""

    file: Path
    folder: Path  # absolute, since a worker may run elsewhere
    text: str
    names: dict[str, str]
    start: dict[str, float]

    @property
    def is_fmu(self) -> bool:
        return self.text.lower().endswith(".fmu")

    @property
    def key(self) -> str:
        return f"process: {self.text}"

    def own_name(self, name: str) -> str:
        return self.names.get(name, name)

    def failure(self, time: float, complaint: str) -> ProcessFailed:
        return ProcessFailed(f"{self.file}: {self.key}: in the step from {time:g} s: {complaint}")


class Process(ABC):
    """It stands at time 0 once constructed. Values and outputs are in the model's order."""

    outputs: Sequence[float]
    states: Sequence[float] = ()  # if it shows them
    fixed: frozenset[str] = frozenset()  # the values that cannot change after time 0

    @abstractmethod
    def advance(self, values: Sequence[float]) -> None:
        """One scan, with these values held."""

    def close(self) -> None:  # noqa: B027
        """Give back what it holds. It may be called twice."""


def not_finite(names: Sequence[str], outputs: Sequence[float]) -> str:
    """A complaint about the first such output; empty if there is none."""
    for name, value in zip(names, outputs):
        if not math.isfinite(value):
            return f"the output '{name}' is {value}; check its equations at these inputs, or shorten scan_time"
    return ""
