"""What every law takes and offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from controller.model.stepping import SampledPlant
from controller.support.errors import BadInput, require_known

# After a longer gap a law starts afresh from the present values instead of replaying the time it missed.
MAX_CATCH_UP_TICKS = 200


class LawFailed(Exception):
    """The law has no demand that it can stand behind."""


class LawGaveUp(LawFailed):
    """It has done no harm, so another law may go on from here."""


@dataclass(slots=True)
class Sample:
    """Setpoints and measurements follow the model's outputs; a measurement that is bad or absent is None."""

    setpoints: Sequence[float]
    measurements: Sequence[float | None]
    applied: Sequence[float]  # what the valves really got since the last sample
    disturbances: Sequence[float]  # the last good value of those that are measured; the others are nominal
    ticks: int = 1
    stale: frozenset[int] = frozenset()  # measurements that only repeat their last report
    noise: Sequence[float] = ()  # of each measurement, as learnt so far
    positions: Sequence[float | None] = ()  # of each valve, None if absent or bad; empty if no valve has such a tag


class Constraints(NamedTuple):
    """What the operators and the instruments leave to a law."""

    valve_limits: Sequence[tuple[float, float]]
    output_limits: Mapping[int, tuple[float, float]]  # for those that have any; the other end may be infinite
    held: frozenset[int] = frozenset()  # valves that are out of service
    ignored: frozenset[int] = frozenset()  # measurements that are


class Duties(NamedTuple):
    """The part of a law's work that is in service, for those who judge it."""

    needs: set[int]
    pairs: list[tuple[int, int]]
    regulated: list[int]
    given_way: Mapping[str, str]
    prediction_error: Callable[[int, float], float]


class Targets(NamedTuple):
    """Where a law expects the plant to settle. What it cannot tell is left out."""

    outputs: Mapping[int, float]
    valves: Mapping[int, float]


class Outlook(NamedTuple):
    """A plan, with times in seconds from now. A valve keeps each value until the next."""

    times: list[float]
    outputs: Mapping[int, list[float]]
    move_times: list[float]
    valves: Mapping[int, list[float]]


class Law(ABC):
    continues_from_applied = False  # its demands are moves from where the valves are, so it needs no fading transfer

    def __init__(self, plant: SampledPlant) -> None:
        self.plant = plant
        self.needs: set[int] = set()  # outputs that it cannot do without
        self.pairs: list[tuple[int, int]] = []  # (output, valve) of each loop that moves a valve itself
        self.regulated: list[int] = []  # outputs that it brings to the operator's setpoints
        self.predicted: Sequence[float] = list(plant.point.outputs)  # outputs without their dead times
        self.estimated: dict[str, str] = {}  # what it estimates beside the states, with the unit
        self.warnings: list[str] = []
        self.given_way: dict[str, str] = {}  # measurements whose setpoint or limit cannot be met, and what stops it
        self.enforced: list[int] = []  # outputs whose limits it keeps
        self.constraints = Constraints(plant.limits, plant.output_limits)
        self.idle: frozenset[int] = frozenset()  # valves that it leaves alone in that room
        self.anchor: Sequence[float] = ()  # where the valves should be, as far as the ignored measurements go
        self._verdicts: dict[tuple[frozenset[int], frozenset[int]], str] = {}

    @abstractmethod
    def step(self, sample: Sample) -> Sequence[float]:
        """Valve demands, before limits."""

    @abstractmethod
    def track(self, sample: Sample) -> None:
        """Follow the plant while something else has the valves."""

    @abstractmethod
    def restart(self) -> None:
        """Forget the past; the next sample is taken as a plant at rest."""

    def advise(self, sample: Sample) -> Sequence[float]:
        """In place of `track`: also what it would ask for, if it were given the valves now. Empty if nothing."""
        return self.step(sample)

    def set_constraints(self, constraints: Constraints) -> None:
        self.constraints = constraints
        self.idle = constraints.held | {valve for output, valve in self.pairs if output in constraints.ignored}

    def duties(self) -> "Law | Duties":
        if not (self.constraints.held or self.constraints.ignored):
            return self
        pairs, unattended = self._pairs_without(self.idle, self.constraints.ignored), self._unattended()
        regulated = [output for output in self.regulated if output not in unattended]
        return Duties(self.needs - self.constraints.ignored, pairs, regulated, self.given_way, self.prediction_error)

    def _unattended(self) -> set[int]:
        return {*self.constraints.ignored, *(output for output, valve in self.pairs if valve in self.idle)}

    def cannot_do_without(self, held: frozenset[int], ignored: frozenset[int]) -> str:
        """Why it would not be sound with these valves and measurements out of service. Empty if it would."""
        if (held, ignored) not in self._verdicts:
            self._verdicts[held, ignored] = self._judge_without(held, ignored)
        return self._verdicts[held, ignored]

    def _judge_without(self, held: frozenset[int], ignored: frozenset[int]) -> str:
        return ""

    def _pairs_without(self, held: frozenset[int], ignored: frozenset[int]) -> list[tuple[int, int]]:
        return [(output, valve) for output, valve in self.pairs if output not in ignored and valve not in held]

    def targets(self, setpoints: Sequence[float]) -> Targets:
        """After a step, or advice."""
        return Targets({output: setpoints[output] for output in self.duties().regulated}, {})

    def outlook(self) -> Outlook | None:
        return None

    def estimates(self) -> Sequence[float]:
        """The present values of `estimated`."""
        return ()

    def prediction_error(self, output: int, control_error: float) -> float:
        """The measurement less what the law expected. A law without a model expects the setpoint."""
        return control_error

    def inherit(self, old: "Law") -> None:  # noqa: B027
        """Keep what the same law, differently tuned, has learnt about the plant."""

    def _measured(self, name: str, key: str) -> int:
        names = self.plant.model.output_names
        require_known(name, names, "measurement", key)
        if names.index(name) not in self.plant.noise:
            raise BadInput(f"{key}: {name} is not measured; add [measurements.{name}]")
        self.needs.add(names.index(name))
        return names.index(name)

    def _valve(self, name: str, key: str) -> int:
        require_known(name, self.plant.model.input_names, "valve", key)
        return self.plant.model.input_names.index(name)


AtWork = Law | Duties
