"""What the control process and the station say to each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from pathlib import Path
from typing import Any, Literal, NamedTuple

from controller.settings.station import AlarmSettings, StationSettings
from controller.settings.tuning import Tunable
from controller.signals.lab import LabStatus
from controller.support.errors import LoopwrightError

# `must_insist` is for a tuning value that is unstable on the model, or could not be checked.
Refusal = Literal["out_of_range", "must_insist", "wrong_type", "wrong_state", "not_permitted", "unavailable"]
Subject = Literal[
    "setpoint", "manual", "mode", "law", "tuning", "low_limit", "high_limit", "in_service",
    "price", "profile", "profile_hold", "lab", "lab_confirm", "lab_withdraw",
]  # fmt: skip


class Mode(IntEnum):
    Tracking = 0
    Manual = 1
    Auto = 2


class Refused(LoopwrightError):
    """An operator's change that was not made."""

    def __init__(self, kind: Refusal, why: str) -> None:
        super().__init__(why)
        self.kind = kind


class Quantity(NamedTuple):
    name: str
    description: str
    unit: str
    range: tuple[float, float]
    allowed: tuple[float, float] | None  # what an operator may write; None if it has no setpoint
    limits: tuple[float, float] | None = None  # the engineer's, inside which operators may move theirs
    critical: bool = True  # or else it may leave service


@dataclass(frozen=True)
class Description:
    """What does not change while the unit runs."""

    name: str
    title: str
    sample_time: float
    measurements: list[Quantity]  # one for each output of the model
    valves: list[Quantity]
    pairs: dict[str, dict[str, str]]  # for each law, the valve of each measurement
    estimates: list[Quantity]  # the description is the law that makes the estimate
    sensed: list[str] = field(default_factory=list)  # the measurements that have a tag, and the valves with a position
    enforced: dict[str, list[str]] = field(default_factory=dict)  # for each law, the measurements whose limits it keeps
    disturbances: list[Quantity] = field(default_factory=list)  # those that are measured
    ramped: list[str] = field(default_factory=list)  # the measurements with a `setpoint_rate` or in a profile
    profiles: dict[str, float] = field(default_factory=dict)  # each with its length in seconds
    labs: list[str] = field(default_factory=list)  # the measurements that lab results correct
    prices: list[Quantity] = field(default_factory=list)  # one that a tag holds is not `allowed`
    cost: str = ""  # the expression, if a law has one
    cost_is_gain: bool = False  # so more is better

    @property
    def limited(self) -> list[Quantity]:
        """Those whose limits may have a worth."""
        return [it for it in (*self.measurements, *self.valves) if it.limits and self.cost]


class ProfileStatus(NamedTuple):
    name: str = ""  # of the one that is under way
    words: str = "none has been started"
    held: bool = False


class Status(NamedTuple):
    """The part of a snapshot that seldom changes."""

    target: int
    actual: int
    reason: str
    law: str
    linked: bool
    handed_back: bool
    fell_back: bool
    bad_signals: dict[str, str]
    link_problem: str
    holding: bool  # a standby has taken over in Manual
    suspects: dict[str, str]  # instruments that stopped Auto, and why
    advice: Mapping[str, str] = {}  # for sensors that are far from what the file says
    given_way: Mapping[str, str] = {}  # measurements whose setpoint or limit cannot be met, and what stops it
    limits: Mapping[str, tuple[float, float]] = {}  # the operators', of every measurement and valve
    out_of_service: Mapping[str, str] = {}  # and why
    next_step: str = ""  # what follows from `reason`, and what to do
    fallback_reason: str = ""
    plc_problem: str = ""  # why its values are not shown, though its server answers
    plc_stopped: bool = False
    mismatches: Mapping[str, str] = {}  # measurements whose model is wrong, and how
    calmed: str = ""  # why the law is slower than it was designed
    wound_up: Mapping[str, str] = {}  # valves that cannot go one way, in words
    profile: ProfileStatus = ProfileStatus()
    labs: Mapping[str, LabStatus] = {}
    law_faults: Mapping[str, str] = {}  # laws that have been stopped, and no longer follow the plant

    @property
    def explanation(self) -> str:
        return f"{self.reason}. {self.next_step}" if self.next_step else self.reason


class SensorFigures(NamedTuple):
    """What has been learnt of a sensor since the start."""

    noise: float
    refresh_interval: float  # seconds
    wild_readings: int


class Snapshot(NamedTuple):
    measurements: Sequence[float | None]
    predicted: Sequence[float]
    setpoints: Sequence[float]
    valves: Sequence[float | None]
    manual: Sequence[float]
    estimates: Sequence[float]
    status: Status
    sensors: Sequence[SensorFigures | None] = ()  # None for an output without a tag
    positions: Sequence[float | None] = ()  # empty if no valve has such a tag
    next_valves: Sequence[float | None] = ()  # the selected law's advice; in Auto, its commands
    steady_measurements: Sequence[float | None] = ()  # where that law expects them to settle
    steady_valves: Sequence[float | None] = ()
    disturbances: Sequence[float | None] = ()  # those that are measured; None while one is bad
    model_health: Sequence[float | None] = ()  # of each output, in percent; None until a setpoint's step has tested it
    working_setpoints: Sequence[float] = ()  # on their way to `setpoints`
    profile_time: float = 0.0  # seconds
    lab_biases: Sequence[float] = ()  # for each of `Description.labs`
    prices: Sequence[float | None] = ()
    cost: float | None = None
    worths: Mapping[str, float] | None = None  # as in a law's `Decision`; None unless it is following its cost

    def working_setpoint(self, index: int) -> float:
        return (self.working_setpoints or self.setpoints)[index]


class Plan(NamedTuple):
    """What a predictive law foresees. Times are in seconds of the plant from the last sample."""

    times: list[float]
    measurements: dict[str, list[float]]
    move_times: list[float]
    valves: dict[str, list[float]]  # each value is kept until the next
    setpoints: Mapping[str, list[tuple[float, float]]] = {}  # those that are on the move, under any law


class Stored(NamedTuple):
    value: float | str
    file: float | str | None  # what controller.toml said at the time
    meaning: str | None = None  # its unit and scaling then; None if that was not noted


class Caption(NamedTuple):
    """How a number of a law is shown."""

    law: str
    group: str  # its loop; empty for the law as a whole
    label: str
    unit: str
    description: str


class Load(NamedTuple):
    name: str
    description: str
    unit: str
    nominal: float
    range: tuple[float, float]


class Playground(NamedTuple):
    """The simulator that the demo has started, and what may be upset in it."""

    endpoint: str
    loads: list[Load]
    sensors: list[str]
    valves: list[str]
    at_start: dict[str, Any]  # by the simulator's node
    forgetful: bool = False  # its state folder is a temporary one


@dataclass(frozen=True)
class Greeting:
    """The first message to a new station."""

    description: Description
    settings: StationSettings
    pki: Path
    alarms: dict[str, AlarmSettings]
    state_dir: Path | None
    state_problem: str
    kept: dict[str, Stored]
    tuning: dict[str, Tunable]
    period: float  # of the cycle, on the clock
    log_level: int
    snapshot: Snapshot
    captions: dict[str, Caption]  # with the keys of `tuning`
    playground: Playground | None = None  # only in the demo
    defaults: Mapping[str, float | str] = field(default_factory=dict)  # what the file gives, with the keys of `kept`
    dropped: Sequence[str] = ()  # stored changes that no longer apply, and why
    others_dir: Path | None = None  # a state folder that can only be read
    run: str = ""  # tells one start of the control process from another


class CycleHealth(NamedTuple):
    cycles: int
    skipped: int
    lateness_p99: float
    duration_p99: float


class Report(NamedTuple):
    """The cycles since the last report, each with its time of day."""

    samples: list[tuple[float, Snapshot]]
    health: CycleHealth
    plan: Plan | None = None  # now and then; an empty one if the law has none
    is_last: bool = False  # the control process is ending in good order
    kept: dict[str, Stored] | None = None  # if that has changed by itself, as while a profile runs


class Change(NamedTuple):
    number: int
    subject: Subject
    name: str
    value: Any
    lapses_at: float  # on the monotonic clock, which both processes share
    insisted: bool = False  # a tuning value is taken even if the loop is unstable with it on the model


class Answer(NamedTuple):
    number: int
    refusal: Refusal | None
    why: str
    snapshot: Snapshot
    kept: dict[str, Stored]
