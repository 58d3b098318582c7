"""plant.toml: the true plant, its instruments, its PLC and what happens to them."""

from typing import Literal, Self

from pydantic import Field, model_validator

from controller.settings.fields import (
    MAX_NUMBER,
    Address,
    AnyNumber,
    AnyPositive,
    Duration,
    DurationRange,
    Endpoint,
    FilePath,
    Name,
    NotNegative,
    Number,
    Positive,
    PositiveDuration,
    Section,
    Span,
    Version,
)
from plant_sim.sweep_ranges import SweepTable

ENV_PREFIX = "PLANT_SIM"
_MAX_INT32 = 2**31 - 1  # the type of the whole numbers under Sim
Fault = Literal["none", "bad", "frozen", "nan"]


class InstrumentSettings(Section):
    delay: Duration = Field(0.0, description="True dead time.")
    delay_range: DurationRange | None = Field(None, description="The dead time wanders within this band.")
    wander_time: PositiveDuration = Field(60.0, description="How long it takes to reach each new random value.")
    local: bool = Field(False, description="Its `Local` tag is true, and a valve takes no command from the PLC.")

    def delays(self, place: str) -> dict[str, float]:
        """The times for which its past is kept, by key."""
        if self.delay_range and self.delay_range[1] > self.delay:
            return {f"{place}.delay_range": self.delay_range[1]}
        return {f"{place}.delay": self.delay}


class SensorSettings(InstrumentSettings):
    noise: NotNegative = Field(0.0, description="Standard deviation of each reading.")
    bias: Number = Field(0.0, description="Added to each reading.")
    quantisation: NotNegative = Field(0.0, description="Readings are rounded to multiples of this.")
    report_every: Duration = Field(0.0, description="An analyser: the reading changes only this often.")
    fault: Fault = Field("none", description="Bad status, a stuck value, or NaN.")

    def delays(self, place: str) -> dict[str, float]:
        return super().delays(place) | {f"{place}.report_every": self.report_every}


class ValveSettings(InstrumentSettings):
    lag: Duration = Field(0.0, description="First-order time constant.")
    max_rate: AnyPositive | None = Field(None, description="Fastest move, in model units per second.")
    bias: Number = Field(0.0, description="Added to what reaches the process, as a load.")
    stiction: NotNegative = Field(0.0, description="It sticks until the demand is this far away, then jumps there.")
    floor: Number = Field(-MAX_NUMBER, description="The loop under the valve saturates here, and sets `CannotLower`.")
    ceiling: Number = Field(
        MAX_NUMBER, description="As `floor`, for `CannotRaise`. One beyond the valve's range frees it."
    )
    position_noise: NotNegative = Field(0.0, description="Standard deviation of its position feedback.")
    position_bias: Number = Field(0.0, description="Added to its position feedback: a calibration offset.")
    position_fault: Fault = Field("none", description="Of its position feedback, as a sensor's `fault`.")


class Variation(Section):
    size: Positive = Field(description="Largest share by which it strays from its value, such as 0.2.")
    every: PositiveDuration = Field(description="How often a new value is drawn.")


class Fallback(Section):
    kind: Literal["hold", "preset", "pi"] = Field("hold", description="What the PLC does while nobody holds the valve.")
    value: Number | None = Field(None, description="The preset, or the PI's setpoint (absent: where it finds it).")
    measurement: Name | None = Field(None, description="What the PI controls.")
    gain: Number = Field(0.0, description="Of the PI, in model units.")
    integral_time: PositiveDuration = Field(60.0, description="Of the PI.")

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.kind == "preset" and self.value is None:
            raise ValueError("a preset needs a value; add one")
        if self.kind == "pi" and not (self.measurement and self.gain):
            raise ValueError("a PI needs a measurement and a gain; add them")
        return self


class PlcBehaviour(Section):
    permit: bool = Field(True, description="Whether the PLC allows remote control.")
    running: bool = Field(True, description="`false`: the CPU is stopped, and its tags stand still.")
    reply_delay: Duration = Field(0.0, description="Added to every Read and Write.")
    ignore_writes: bool = Field(False, description="Commands are answered Good and not stored.")
    refuse_writes: bool = Field(False, description="Commands are refused.")
    refuse_timestamps: bool = Field(False, description="Writes that carry a timestamp are refused.")
    namespace_shift: int = Field(0, ge=0, le=50, description="Raises the namespace index, from the next (re)start.")
    max_nodes_per_request: int = Field(
        1000, ge=1, le=_MAX_INT32, description="In one Read or Write, from the next (re)start."
    )
    max_sessions: int = Field(20, ge=1, le=_MAX_INT32, description="Clients at one time, from the next (re)start.")
    first_id: int = Field(
        0, ge=0, le=10**9, description="Above 0, the tags' ids are numbers counted from this, from the next (re)start."
    )
    service_level: int = Field(255, ge=0, le=255, description="The server's `ServiceLevel`; 1 means no data.")
    server_state: int = Field(0, ge=0, le=7, description="The server's `State`; 0 is Running, 3 Suspended.")
    poll_time: Duration = Field(0.0, description="A gateway: reads come from a cache, and writes queue, for this long.")
    subscribed_only: bool = Field(False, description="A tag is refreshed only while some client subscribes to it.")
    device_off: bool = Field(False, description="The gateway is up and the PLC behind it is not: every tag is Bad.")
    device_timeout: Duration = Field(
        1.0, description="With `device_off`: how long the gateway takes to answer Bad, for each tag."
    )


class PlcSettings(PlcBehaviour):
    handshake: bool = Field(True, description="`false`: channel A's commands always reach the valves.")
    valves_in_percent: bool = Field(True, description="`false`: float tags of valves are in the model's units.")
    tag_type: Literal["float", "double", "int16"] = Field(
        "float", description="The data type of the measurements' and valves' tags."
    )
    raw_range: Span = Field((0.0, 27648.0), description="With `int16`: the counts that span each signal's range.")
    fallback: dict[Name, Fallback] = Field({}, description="For each valve; by default it is held.")


class LabResult(Section):
    value: Number = Field(description="What the lab has found.")
    age: Duration = Field(description="How long ago its sample was taken.")


class ScenarioEvent(Section):
    at: Duration = Field(description="Plant time since the start.")
    over: Duration = Field(0.0, description="Numbers and setpoints drift linearly to their new values over this time.")
    setpoint: dict[Name, Number] = Field({}, description="An operator's new setpoint.")
    low_limit: dict[Name, AnyNumber] = Field({}, description="An operator's new low limit on a measurement or a valve.")
    high_limit: dict[Name, AnyNumber] = Field({}, description="As `low_limit`, for the high limit.")
    in_service: dict[Name, bool] = Field(
        {}, description="An operator takes an instrument out of service, or returns it."
    )
    mode: Literal["tracking", "manual", "auto"] | None = Field(None, description="An operator selects this mode.")
    manual: dict[Name, Number] = Field({}, description="An operator's value for a valve in Manual or out of service.")
    prices: dict[Name, Number] = Field({}, description="New prices, in their tags or from an engineer.")
    profile: str | None = Field(None, description="An operator starts this profile; an empty name ends it.")
    profile_hold: bool | None = Field(None, description="An operator holds the profile, or resumes it.")
    lab: dict[Name, LabResult] = Field({}, description="An operator enters a lab result for a measurement.")
    lab_confirm: list[Name] = Field([], description="An operator confirms the doubtful result of these measurements.")
    lab_withdraw: list[Name] = Field([], description="An operator withdraws their last result.")
    set: dict[Name, AnyNumber] = Field({}, description="New values of parameters and disturbances.")
    sensors: dict[Name, SensorSettings] = Field(
        {}, description="Changes to sensors; keys that are left out stay as they are."
    )
    valves: dict[Name, ValveSettings] = Field({}, description="Changes to valves, in the same way.")
    plc: PlcBehaviour | None = Field(None, description="Changes to the PLC, in the same way.")
    stall: Duration = Field(0.0, description="The server answers nothing for this long.")
    late_write: Duration = Field(
        0.0, description="As `stall`, but it begins with the next Write, which is carried out at its end."
    )
    drop_connections: bool = Field(False, description="The server closes every connection.")
    restart: Duration = Field(0.0, description="The server is gone for this long, and comes back new.")


class PlantFile(Section):
    version: Version = 1
    model: FilePath = Field(description="The true plant's model.toml.")
    process: str | None = Field(
        None,
        description="What is simulated in place of the model's equations: `plant.fmu` or `module:Class`. It runs code.",
    )
    process_names: dict[Name, str] = Field({}, description="The process's own names, where the model's differ.")
    operating_point: dict[Name, Number] = Field({}, description="Inputs, outputs or parameters at the start.")
    start: dict[Name, Number] = Field({}, description="States at which the plant begins, and not at rest.")
    prices: dict[Name, Number] = Field({}, description="The PLC's tags `Prices.NAME`, at the start.")
    endpoint: Endpoint = Field(
        "opc.tcp://127.0.0.1:4841", description="The address by which clients reach the simulator."
    )
    bind: Address | None = Field(None, description="`host:port` to listen on; by default those of `endpoint`.")
    scan_time: PositiveDuration = Field(0.02, description="Time between two scans of the simulated PLC.")
    handshake_timeout: PositiveDuration = Field(1.0, description="How long a heartbeat may stand still.")
    seed: int = Field(1, ge=0, le=2**128, description="The same seed gives the same noise and variation.")
    duration: PositiveDuration | None = Field(
        None, description="The length of a trial. `serve` runs until it is stopped."
    )
    demo_speed: Positive = Field(1.0, description="The speed at which `loopwright demo` runs this plant.")
    sensors: dict[Name, SensorSettings] = Field({}, description="For outputs and disturbances; absent: ideal.")
    valves: dict[Name, ValveSettings] = Field({}, description="How each valve lags and sticks; absent: ideal.")
    variations: dict[Name, Variation] = Field({}, description="Random variation of parameters and disturbances.")
    plc: PlcSettings = Field({}, validate_default=True, description="How the PLC behaves.")
    events: list[ScenarioEvent] = Field([], description="The scenario.")
    sweep: SweepTable = Field({}, description="For `plant-sim sweep`: ranges of factors or values, as for `--vary`.")

    @model_validator(mode="after")
    def _names_a_process(self) -> Self:
        if self.process is None and self.process_names:
            raise ValueError("process_names: there is no process; add the key process, or remove this table")
        if self.process is not None and not (self.process.lower().endswith(".fmu") or ":" in self.process):
            raise ValueError(f'process: found {self.process!r:.60}; write such as "plant.fmu" or "module:Class"')
        return self
