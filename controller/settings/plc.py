"""The [plc] table of controller.toml, and the tags."""

import re
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, SecretStr, field_validator, model_validator

from controller.settings.fields import (
    MAX_COUNT,
    MAX_UINT32,
    AnyNumber,
    AnyPositive,
    AnyRange,
    Duration,
    FilePath,
    NotNegative,
    Number,
    Positive,
    PositiveDuration,
    Range,
    Section,
    Span,
    check_endpoint,
)

Security = Literal["none", "sign", "sign_and_encrypt"]
Policy = Literal["best", "Basic256Sha256", "Aes128_Sha256_RsaOaep", "Aes256_Sha256_RsaPss", "Basic256", "Basic128Rsa15"]
OLD_POLICIES = "Basic256", "Basic128Rsa15"
_MAX_ENDPOINTS = 4
NODE_ID = re.compile(r"(?:ns=(?P<index>\d{1,5});|nsu=(?P<uri>[^;]+);)?(?P<id>s=.+|i=\d{1,10}|g=[-\dA-Fa-f]{36}|b=.+)")


def check_node_id(text: str) -> str:
    match = NODE_ID.fullmatch(text)
    if not match or int(match["index"] or 0) >= 2**16 or (match["id"][0] == "i" and int(match["id"][2:]) >= 2**32):
        raise ValueError(
            f"{text!r} is not a node id; write it like 'nsu=urn:my-plc;s=Tag' or 'ns=3;i=1001', "
            "or paste one from `loopwright browse`"
        )
    return text


NodeId = Annotated[str, AfterValidator(check_node_id)]


def _one_or_more_endpoints(value: Any) -> Any:
    listed = value if isinstance(value, list) else [value]
    if not all(isinstance(it, str) for it in listed) or not 1 <= len(set(listed)) == len(listed) <= _MAX_ENDPOINTS:
        raise ValueError(f'write "opc.tcp://HOST:PORT", or a list of up to {_MAX_ENDPOINTS} different such addresses')
    for text in listed:
        check_endpoint(text)
    return value


class HandshakeSettings(Section):
    request: NodeId = Field(description="Written: 1 while the controller wants the valves.")
    heartbeat: NodeId = Field(description="Written: counts each cycle while it asks.")
    state: NodeId = Field(description="Read: the PLC's answer.")
    plc_heartbeat: NodeId = Field(description="Read: counts each scan of the PLC.")
    mode: NodeId | None = Field(None, description="Written, for a standby: 2 while this controller is in Auto, else 1.")
    other_mode: NodeId | None = Field(None, description="Read by a standby: the other channel's `mode` tag.")
    timeout: PositiveDuration = Field(1.0, description="As set in the PLC; at least three samples.")


class PlcSettings(Section):
    endpoint: Annotated[str | list[str], BeforeValidator(_one_or_more_endpoints)] = Field(
        description="Address of the PLC's OPC UA server, or a list of them for a redundant pair."
    )
    security: Security = Field("sign_and_encrypt", description="Protection of the channel.")
    policy: Policy = Field("best", description="Security policy; `best` takes the strongest that the PLC offers.")
    allow_insecure: bool = Field(False, description="Allows the outdated policies `Basic256` and `Basic128Rsa15`.")
    server_certificate: FilePath | None = Field(
        None, description="Accept only this certificate from the PLC. Absent: any in the trust list."
    )
    username: str | None = Field(None, description="User at the PLC; absent: anonymous.")
    password: SecretStr | None = Field(None, description="Best given as `LOOPWRIGHT__plc__password`.")
    password_file: FilePath | None = Field(None, description="A file that holds the password.")
    user_certificate: FilePath | None = Field(None, description="Log in with this certificate in place of a name.")
    user_private_key: FilePath | None = Field(None, description="The private key of `user_certificate`.")
    timeout: PositiveDuration | None = Field(
        None,
        description="An answer that takes longer misses its cycle; by default 1.8 samples, kept between 150 ms and "
        "5 s. Each step of connecting may take this long, or 20 s if that is longer.",
    )
    min_service_level: int = Field(
        2, ge=0, le=255, description="A server under this `ServiceLevel` is not used. 0 ignores that and its `State`."
    )
    max_nodes_per_request: int | None = Field(
        None,
        ge=1,
        le=MAX_COUNT,
        description="The most in any one request, for a server that does not state its limits.",
    )
    channel_lifetime: PositiveDuration = Field(
        3600.0, le=MAX_UINT32 // 1000, description="How long each security token should last."
    )
    handshake: HandshakeSettings | None = Field(description='The four tags, or `"none"` for a server without them.')

    @property
    def endpoints(self) -> list[str]:
        return [self.endpoint] if isinstance(self.endpoint, str) else self.endpoint

    @model_validator(mode="before")
    @classmethod
    def _handshake_is_a_decision(cls, table: Any) -> Any:
        if isinstance(table, dict) and not any(str(key).lower().startswith("hand") for key in table):
            raise ValueError('add a [plc.handshake] table, or handshake = "none" for a server without one')
        return table

    @field_validator("handshake", mode="before")
    @classmethod
    def _none_as_text(cls, value: Any) -> Any:
        return None if value == "none" else value

    @model_validator(mode="after")
    def _one_identity(self) -> Self:
        if (self.username is None) != (self.password is None and self.password_file is None):
            raise ValueError("username goes with a password: set both, the password by LOOPWRIGHT__plc__password")
        if self.password and self.password_file:
            raise ValueError("password and password_file are both set; remove one")
        if (self.user_certificate is None) != (self.user_private_key is None):
            raise ValueError("user_certificate goes with user_private_key; set both")
        if self.username and self.user_certificate:
            raise ValueError("username and user_certificate are both set; remove one")
        if self.security == "none" and (self.username or self.user_certificate or self.server_certificate):
            raise ValueError(
                'with security = "none" nothing proves who answers, so a login or a pinned certificate would protect '
                'nothing; use security = "sign_and_encrypt"'
            )
        if self.policy in OLD_POLICIES and not self.allow_insecure:
            raise ValueError(f"policy {self.policy} is outdated; if the PLC has no other, add allow_insecure = true")
        return self


class PlcAlone(Section):
    plc: PlcSettings
    pki: FilePath


class Scaled(Section):
    raw_range: Span | None = Field(None, description="Tag values at the ends of `range`; absent: model units.")
    range: Range | None = Field(None, description="Model values that `raw_range` spans; by default the model's range.")

    @model_validator(mode="after")
    def _range_needs_raw_range(self) -> Self:
        if self.range and not self.raw_range:
            raise ValueError("range only scales a raw_range; add raw_range, or remove range")
        return self


class Instrument(Scaled):
    """A valve or a sensor, which the unit may be allowed to do without."""

    critical: bool = Field(True, description="`false`: it may leave service while the unit stays in Auto.")
    local: NodeId | None = Field(
        None, description="A tag that is true, or not 0, while it is in local or in the workshop."
    )

    @model_validator(mode="after")
    def _may_leave(self) -> Self:
        if self.local and self.critical:
            raise ValueError(
                "local takes it out of service; add critical = false, or withdraw the PLC's Permit instead"
            )
        return self


class Signal(Scaled):
    """A number read from the PLC each sample."""

    node: NodeId | None = Field(None, description="The tag. Required unless it is `inferred`.")
    valid_range: AnyRange | None = Field(
        None, description="Outside it the value is bad; by default the model's range, widened by its span each way."
    )
    max_age: PositiveDuration | None = Field(
        None, description="Bad when the server has not confirmed it for this long."
    )
    frozen_after: PositiveDuration | None = Field(None, description="Bad when the value stands still for this long.")
    max_jump: AnyPositive | None = Field(None, description="Bad when it moves more than this in one sample.")
    max_bad_samples: int = Field(
        3, ge=0, le=MAX_COUNT, description="Bad samples in a row to ride through before handing back."
    )


class DisturbanceSettings(Signal):
    node: NodeId = Field(description="The tag.")
    critical: bool = Field(True, description="`false`: while it is bad, Auto goes on with its last good value.")


class PriceSettings(Scaled):
    value: Number | None = Field(None, description="At start. With a `node` and no value, the cost waits for the tag.")
    node: NodeId | None = Field(None, description="A tag that holds it. Absent: an engineer may change it.")
    valid_range: AnyRange | None = Field(None, description="A price outside it is not taken.")
    unit: str = Field("", description="Shown beside it.")

    @model_validator(mode="before")
    @classmethod
    def _number_alone(cls, value: Any) -> Any:
        return value if isinstance(value, dict | cls) else {"value": value}

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.value is None and self.node is None:
            raise ValueError("give a value, or a node that holds it")
        if self.raw_range and not (self.range and self.node):
            raise ValueError("raw_range scales a node to a range; add both, or remove raw_range")
        if self.valid_range and self.value is not None and not self.valid_range[0] <= self.value <= self.valid_range[1]:
            raise ValueError(f"value {self.value:g} is outside valid_range; correct one of them")
        return self


class LabSettings(Section):
    tolerance: Positive | None = Field(
        None,
        description="A result further than this from its estimate waits for confirmation; by default 5 % of the range.",
    )
    gain: Annotated[Positive, Field(le=1)] = Field(0.7, description="The share of that difference which is taken.")
    blend_time: PositiveDuration | None = Field(
        None, description="How long a correction takes to come in; by default 60 samples."
    )
    max_age: PositiveDuration = Field(86400.0, description="An older sample is refused.")
    node: NodeId | None = Field(None, description="A tag with the latest result, in the model's units.")
    time_node: NodeId | None = Field(
        None, description="A tag with the time at which its sample was taken: a DateTime, or seconds since 1970."
    )
    delay: Duration | None = Field(
        None, description="In place of `time_node`: how old each sample is when `node` changes."
    )

    @model_validator(mode="after")
    def _one_time(self) -> Self:
        if (self.node is not None) != (self.time_node is not None) + (self.delay is not None):
            raise ValueError("node goes with either time_node or delay, which tell when its sample was taken")
        return self


class MeasurementSettings(Instrument, Signal):
    delay: Duration = Field(0.0, description="Dead time of the sensor.")
    noise: Positive | None = Field(None, description="Standard deviation of a reading; by default 0.2 % of the range.")
    analyser: bool = Field(
        False, description="It reports only now and then, so an unchanged value is not a new reading."
    )
    setpoint: Number | None = Field(None, description="At start; by default the steady state of the operating point.")
    setpoint_range: Range | None = Field(
        None, description="The setpoints that operators may enter; by default the model's range."
    )
    setpoint_node: NodeId | None = Field(None, description="A PLC tag that holds the setpoint, scaled like `node`.")
    setpoint_rate: Positive | None = Field(None, description="A new setpoint is approached at this rate, per second.")
    holdback: Positive | None = Field(None, description="A profile waits while this measurement is further behind.")
    lab: LabSettings | None = Field(None, description="Lab results correct it; `true` takes the defaults.")
    low_limit: AnyNumber | None = Field(None, description="`mpc` keeps it above this, before any setpoint.")
    high_limit: AnyNumber | None = Field(None, description="`mpc` keeps it under this, before any setpoint.")
    inferred: bool | str = Field(
        False,
        union_mode="left_to_right",
        description="No sensor: `true` computes it from the model, and a formula from the other signals that it names.",
    )

    @field_validator("setpoint_rate", mode="before")
    @classmethod
    def _per_second(cls, value: Any) -> Any:
        if isinstance(value, str) and "/" in value:
            raise ValueError(f"found {value!r:.60}; write a plain number per second, such as 0.0167 for 1 a minute")
        return value

    @field_validator("lab", mode="before")
    @classmethod
    def _yes_or_no(cls, value: Any) -> Any:
        return ({} if value else None) if isinstance(value, bool) else value

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if bool(self.inferred) == (self.node is not None):
            raise ValueError("give either node (the tag) or inferred, which is true or a formula")
        if self.inferred and self.local:
            raise ValueError("an inferred measurement has no sensor to be in local; remove local")
        if self.low_limit is not None and self.high_limit is not None and self.low_limit >= self.high_limit:
            raise ValueError(f"low_limit ({self.low_limit:g}) is not under high_limit ({self.high_limit:g}); swap them")
        return self


class ValveSettings(Instrument):
    node: NodeId = Field(description="The command tag.")
    readback: NodeId | None = Field(None, description="What the PLC sends to the valve; needed with a handshake.")
    position: NodeId | None = Field(None, description="Position feedback: where the valve really is.")
    position_raw_range: Span | None = Field(None, description="As `raw_range`, for `position`; by default the same.")
    cannot_raise: NodeId | None = Field(
        None, description="A tag that is true, or not 0, while the loop under it cannot follow a higher value."
    )
    cannot_lower: NodeId | None = Field(None, description="As `cannot_raise`, for a lower value, in the model's units.")
    delay: Duration = Field(0.0, description="Dead time between the command and the process.")
    lag: Duration = Field(0.0, description="Time constant with which the valve follows its command.")
    limits: Range | None = Field(None, description="Never commanded outside these; by default the model's range.")
    max_rate: AnyPositive | None = Field(None, description="Fastest move, in model units per second.")
    deadband: NotNegative = Field(0.0, description="In Auto, smaller moves than this are withheld; in model units.")
    max_age: PositiveDuration | None = Field(None, description="As for a measurement, of the readback.")
    readback_tolerance: AnyPositive | None = Field(
        None, description="Allowed gap between command and readback; by default 0.1 % of the range, or one count."
    )
    readback_time: PositiveDuration | None = Field(
        None, description="How long a larger gap may last before handing back; by default 5 s or ten samples."
    )

    @model_validator(mode="after")
    def _position_is_its_own_tag(self) -> Self:
        flags = [it for it in (self.cannot_raise, self.cannot_lower) if it]
        if {self.node, self.readback, self.position} & set(flags):
            raise ValueError(
                "cannot_raise and cannot_lower are status tags; name those, and not the valve's own values"
            )
        if self.position_raw_range and not self.position:
            raise ValueError("position_raw_range only scales a position; add position, or remove position_raw_range")
        if self.position and self.position in (self.node, self.readback):
            raise ValueError("position is the command's own tag or its readback; name the valve's feedback, or none")
        return self
