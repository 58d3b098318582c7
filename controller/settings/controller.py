"""controller.toml: one unit, its tags and its laws."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from controller.settings.fields import (
    MAX_COUNT,
    AnyPositive,
    Duration,
    FilePath,
    Label,
    Name,
    Number,
    PositiveDuration,
    Section,
    Version,
)
from controller.settings.laws import LawSettings, OwnLawSettings
from controller.settings.plc import DisturbanceSettings, MeasurementSettings, PlcSettings, PriceSettings, ValveSettings
from controller.settings.station import AlarmSettings, StationSettings
from controller.support.errors import suggest

ENV_PREFIX = "LOOPWRIGHT"
MAX_POINTS, MAX_PROFILES, MAX_PRICES = 1000, 100, 100


def _in_order(points: list[tuple[float, float]]) -> list[tuple[float, float]]:
    for (before, _), (time, _) in pairwise(points):
        if time < before:
            raise ValueError(f"{time:g} s comes after {before:g} s; give the times since the start, in rising order")
    return points


Points = Annotated[list[tuple[Duration, Number]], Field(min_length=1, max_length=MAX_POINTS), AfterValidator(_in_order)]


class SupervisorSettings(Section):
    enabled: bool = Field(True, description="Whether a law is stopped if it loses its loop or is misled.")
    oscillation: AnyPositive = Field(0.02, description="The smallest swing that counts, as a share of the range.")
    swings: int = Field(8, ge=4, le=MAX_COUNT, description="How many regular swings in a row make an oscillation.")
    runaway: AnyPositive = Field(0.25, description="A growing error beyond this share of the range stops the law.")


class RealtimeSettings(Section):
    priority: int | None = Field(None, ge=1, le=99, description="Linux's SCHED_FIFO priority for the cycle.")
    cpus: list[Annotated[int, Field(ge=0, lt=4096)]] = Field([], description="The cycle runs on these cores alone.")


class ControllerFile(Section):
    version: Version = 1
    name: Label = Field(description="First part of every station node id.")
    model: FilePath = Field(description="The model.toml. Paths are relative to this file.")
    operating_point: dict[Name, Number] = Field(
        {}, description="Inputs or outputs at which the laws are designed; by default the model's nominal inputs."
    )
    start: dict[Name, Number] = Field(
        {}, description="States at which the estimate begins, if the readings agree; for a batch, by default nominal."
    )
    sample_time: PositiveDuration = Field(description="Time between two cycles; at least 1 ms.")
    law: Label = Field(description="The law selected at start; by default the only one.")
    fallback_law: Label | None = Field(
        None, description="Takes over when a law is stopped. Absent: the valves go back to the PLC."
    )
    supervisor: SupervisorSettings = Field({}, validate_default=True, description="Watches the law in control.")
    start_mode: Literal["tracking", "manual", "auto"] = Field(
        "tracking", description="The mode selected at start, unless an operator last selected a lower one."
    )
    auto_resume: bool = Field(False, description="Return to the mode when a passing fault clears, unasked.")
    standby: bool = Field(False, description="Ask for the valves only when the other channel's controller has died.")
    transfer_time: Duration | None = Field(
        None, description="How long the valves take to blend into a law's demand; by default 20 samples."
    )
    request_time: PositiveDuration | None = Field(
        None,
        description="A selected mode that cannot start is given up after this time; by default the longest of 30 s, "
        "20 samples and 3 handshake timeouts.",
    )
    realtime: RealtimeSettings = Field(
        {}, validate_default=True, description="Priority and cores for the cycle, where the system permits."
    )
    pki: FilePath = Field("pki", validate_default=True, description="The folder of certificates.")
    plc: PlcSettings = Field(description="The link to the PLC.")
    station: StationSettings = Field({}, validate_default=True, description="What operators connect to.")
    measurements: dict[Name, MeasurementSettings] = Field(
        description="One for each controlled output of the model, and for any other that is measured."
    )
    valves: dict[Name, ValveSettings] = Field(description="One for each input of the model.")
    disturbances: dict[Name, DisturbanceSettings] = Field(
        {}, description="One for each disturbance of the model that is measured."
    )
    prices: dict[Name, PriceSettings] = Field(
        {},
        max_length=MAX_PRICES,
        description="Numbers that `minimise` and `maximise` may name; a number alone will do.",
    )
    profiles: dict[Label, Annotated[dict[Name, Points], Field(min_length=1)]] = Field(
        {},
        max_length=MAX_PROFILES,
        description='For each, and for each measurement: times and setpoints, as in `[["0 min", 25], ["45 min", 70]]`.',
    )
    alarms: dict[Name, AlarmSettings] = Field({}, description="For measurements and valves.")
    laws: dict[Label, LawSettings] = Field(
        min_length=1, description="The laws that operators can choose from. Without any, there is no Auto."
    )

    @model_validator(mode="before")
    @classmethod
    def _obvious_law(cls, tree: Any) -> Any:
        if isinstance(tree, dict) and not {"law", "laws"} & set(tree):
            return tree | {"law": "none", "laws": {"none": {"type": "none"}}}
        if isinstance(tree, dict) and isinstance(laws := tree.get("laws"), dict) and len(laws) == 1:
            return {"law": next(iter(laws))} | tree
        return tree

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.sample_time < 1e-3:
            raise ValueError('sample_time: it is under the limit of 1 ms; write "1 ms" or more')
        for key, law in (("law", self.law), ("fallback_law", self.fallback_law)):
            if law is not None and law not in self.laws:
                raise ValueError(f"{key}: there is no [laws.{law}]; {suggest(law, self.laws)}")
        handshake = self.plc.handshake
        if handshake is None and self.standby:
            raise ValueError("standby: it needs [plc.handshake] to learn that the other controller has died")
        if handshake is not None:
            if handshake.timeout < 3 * self.sample_time * (1 - 1e-9):
                raise ValueError(
                    f"plc.handshake.timeout: {handshake.timeout:g} s is under three samples; "
                    f"set it to {3 * self.sample_time:g} s or more, here and in the PLC"
                )
            for name, own in self.laws.items():
                if isinstance(own, OwnLawSettings) and (own.time_limit or 0) >= handshake.timeout:
                    raise ValueError(
                        f"laws.{name}.time_limit: the cycle waits that long; keep it under plc.handshake.timeout"
                    )
            for name, valve in self.valves.items():
                if valve.readback in (None, valve.node):
                    raise ValueError(f"valves.{name}.readback: a handshake needs the tag that the PLC really applies")
        self._written_tags_are_distinct()
        return self

    def _written_tags_are_distinct(self) -> None:
        owners = {signal.node: f"measurements.{name}.node" for name, signal in self.measurements.items()}
        written = {f"valves.{name}.node": valve.node for name, valve in self.valves.items()}
        written |= {
            f"measurements.{n}.setpoint_node": m.setpoint_node for n, m in self.measurements.items() if m.setpoint_node
        }
        if self.plc.handshake:
            tags = self.plc.handshake.model_dump(exclude={"timeout"}, exclude_none=True)
            written |= {f"plc.handshake.{key}": node for key, node in tags.items()}
        for key, node in written.items():
            if owners.setdefault(node, key) != key:
                raise ValueError(f"{key}: it is the same tag as {owners[node]}; give each its own")
