"""What a law is, and what it returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, Self

from controller.linear.margins import LinearResponse
from controller.model.sample import Constraints, Sample
from controller.model.stepping import SampledPlant
from controller.support.errors import BadInput, require_known


class LawFailed(Exception):
    """The law has no demand that it can stand behind."""


class LawGaveUp(LawFailed):
    """It has done no harm, so another law may go on from here."""


LAW_ERRORS = LawFailed, ArithmeticError, ValueError


class Cost(Protocol):
    text: str
    is_gain: bool  # so more is better

    def value(
        self, valves: Sequence[float], outputs: Sequence[float | None], prices: Sequence[float | None]
    ) -> float | None:
        """None if something that it names is missing."""


class Structure(NamedTuple):
    """What a law says of itself, once."""

    needs: frozenset[int]  # outputs that it cannot do without
    regulated: list[int] = []  # outputs that it brings to the operator's setpoints
    pairs: Sequence[tuple[int, int]] = ()  # (output, valve) of each loop that moves a valve itself
    multivariable: bool = False  # any valve may serve any output, and `pairs` are only for show
    incremental: bool = False  # its demands are moves from where the valves are
    enforced: Sequence[int] = ()  # outputs whose limits it keeps
    yielding: Sequence[int] = ()  # outputs that are meant to give way to another
    estimated: Mapping[str, str] = {}  # what it estimates beside the states, with the unit
    warm_up: int = 1  # samples of tracking in which it settles
    sized: Mapping[str, Any] = {}  # what it has worked out for itself, for `tune` to show
    response: LinearResponse | None = None  # if it knows that; otherwise margins are found by running it
    warnings: Sequence[str] = ()
    calms: bool = False  # it heeds `Sample.caution`
    cost: Cost | None = None  # that it optimises
    look_ahead: float = 0.0  # seconds of `Sample.preview` that it acts on

    def idle(self, constraints: Constraints) -> frozenset[int]:
        """The valves that it leaves alone."""
        blind = () if self.multivariable else (valve for output, valve in self.pairs if output in constraints.ignored)
        return constraints.held.union(blind)

    def within(self, constraints: Constraints) -> "Structure":
        """The part of it that is in service."""
        idle, ignored = self.idle(constraints), constraints.ignored
        unattended = ignored.union(() if self.multivariable else (y for y, valve in self.pairs if valve in idle))
        return self._replace(
            needs=self.needs.union(constraints.output_limits.keys() & self.enforced) - ignored,
            regulated=[output for output in self.regulated if output not in unattended],
            pairs=pairs_without(self.pairs, idle, ignored),
        )


class Trajectory(NamedTuple):
    """A plan, with times in seconds from now. A valve keeps each value until the next."""

    times: list[float]
    outputs: Mapping[int, list[float]]
    move_times: list[float]
    valves: Mapping[int, list[float]]


class Decision(NamedTuple):
    """What a law makes of one sample. Whatever it cannot tell is left out."""

    demands: Sequence[float] = ()  # for every valve, before limits
    predicted: Sequence[float] = ()  # every output without its dead time
    innovations: Mapping[int, float] = {}  # a measurement less what the law's model expected of it
    estimates: Sequence[float] = ()  # the values of `Structure.estimated`
    steady_outputs: Mapping[int, float] = {}  # where the plant is to settle, if not simply at its setpoints
    steady_valves: Mapping[int, float] = {}
    given_way: Mapping[str, str] = {}  # measurements whose setpoint or limit cannot be met, and what stops it
    trajectory: Callable[[], Trajectory] | None = None  # made only when somebody looks
    worths: Mapping[str, float] = {}  # for each limit that binds: what the cost would gain, were it one unit higher
    fault: str = ""  # why it has stopped following the plant


class Law(ABC):
    """It gets each sample once, through `step` or `track`. It believes `applied`, and never its own demands."""

    structure: Structure

    @abstractmethod
    def step(self, sample: Sample) -> Decision:
        """With demands; for a sample that is only `advising`, there may be none."""

    @abstractmethod
    def track(self, sample: Sample) -> Decision:
        """Follow the plant while something else has the valves."""

    @abstractmethod
    def restart(self) -> None:
        """Forget the past; the next sample is taken as a plant at rest."""

    def inherit(self, old: Self) -> None:  # noqa: B027
        """Optional: keep what the same law, differently tuned, has learnt about the plant."""

    def objection(self, held: frozenset[int], ignored: frozenset[int]) -> str:
        """Optional: why it would not be sound with these valves and measurements out of service."""
        return ""


def pairs_without(
    pairs: Sequence[tuple[int, int]], held: frozenset[int], ignored: frozenset[int]
) -> list[tuple[int, int]]:
    return [(output, valve) for output, valve in pairs if output not in ignored and valve not in held]


def measured_output(plant: SampledPlant, name: str, key: str) -> int:
    names = plant.model.output_names
    require_known(name, names, "measurement", key)
    if names.index(name) not in plant.noise:
        raise BadInput(f"{key}: {name} is not measured; add [measurements.{name}]")
    return names.index(name)


def valve_index(plant: SampledPlant, name: str, key: str) -> int:
    require_known(name, plant.model.input_names, "valve", key)
    return plant.model.input_names.index(name)


def after_the_first(plant: SampledPlant, priority: Sequence[str]) -> list[int]:
    return [output for output, name in enumerate(plant.model.output_names) if priority and name != priority[0]]
