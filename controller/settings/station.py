"""The [station] and [alarms] tables of controller.toml."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from controller.settings.fields import (
    MAX_UINT32,
    Address,
    AnyNumber,
    AnyPositive,
    Duration,
    Endpoint,
    FilePath,
    NotNegative,
    Number,
    PositiveDuration,
    Section,
)
from controller.settings.plc import Security
from controller.support.addresses import Origin, is_loopback, parse_origin, split_address


class AlarmSettings(Section):
    high: AnyNumber | None = Field(None, description="For a measurement: alarm above this.")
    low: AnyNumber | None = Field(None, description="For a measurement: alarm below this.")
    deviation: AnyPositive | None = Field(
        None, description="For a measurement in Auto: alarm this far from its setpoint."
    )
    deadband: NotNegative | None = Field(
        None, description="An alarm clears this far inside its limit; by default 0.5 % of the range."
    )
    delay: Duration | None = Field(
        None, description="How long the cause must last; by default 0, or 100 samples for a valve."
    )
    saturation: bool = Field(True, description="For a valve: whether staying at a limit in Auto is an alarm.")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.high is not None and self.low is not None and self.low >= self.high:
            raise ValueError("low is not under high; swap them")
        return self


class HistorySettings(Section):
    max_age: PositiveDuration = Field(
        30 * 86400.0, description="How much recorded time is kept, of samples and events."
    )
    max_megabytes: Annotated[Number, Field(ge=1)] = Field(
        2000.0, description="Beyond this size, the oldest records are deleted."
    )


class StationSettings(Section):
    endpoint: Endpoint = Field(
        "opc.tcp://127.0.0.1:4840", description="The address by which clients reach the station."
    )
    bind: Address | None = Field(None, description="`host:port` to listen on; by default those of `endpoint`.")
    anonymous: Literal["none", "view", "operate"] = Field("none", description="What a client may do without a login.")
    security: Security | None = Field(
        None, description="The least that a channel must have; by default `none` on loopback, else `sign_and_encrypt`."
    )
    allow_insecure: bool = Field(False, description="Permits anonymous writing and plain channels beyond loopback.")
    http: Address | None = Field(None, description="`host:port` of the page, `/healthz` and `/metrics`; absent: none.")
    proxy: Annotated[str, AfterValidator(lambda text: parse_origin(text).text)] | None = Field(
        None, description="The page's address in the browser, if that is a reverse proxy's: `https://plant.example`."
    )
    tls_certificate: FilePath | None = Field(None, description="For the page; by default the controller's own.")
    tls_private_key: FilePath | None = Field(None, description="The RSA key of `tls_certificate`.")
    history: HistorySettings = Field({}, validate_default=True, description="How much is kept.")
    users: FilePath = Field("users.toml", validate_default=True, description="The file that `loopwright user` keeps.")
    max_sessions: int = Field(20, ge=1, le=MAX_UINT32, description="Clients at one time.")
    max_subscriptions: int = Field(10, ge=1, le=MAX_UINT32, description="The most that one session may have.")
    max_monitored_items: int = Field(2000, ge=1, le=MAX_UINT32, description="The most that one session may have.")
    max_nodes_per_request: int = Field(2500, ge=1, le=MAX_UINT32, description="In one Read, Write, Browse or the like.")
    max_message_bytes: int = Field(1_000_000, ge=65_536, le=MAX_UINT32, description="Of one request.")

    @property
    def listen_address(self) -> str:
        return self.bind or self.endpoint

    @property
    def least_security(self) -> Security:
        open_channel = is_loopback(self.listen_address) or self.allow_insecure
        return self.security or ("none" if open_channel else "sign_and_encrypt")

    @property
    def uses_tls(self) -> bool:
        return bool(self.http and (self.tls_certificate or not (is_loopback(self.http) or self.allow_insecure)))

    @property
    def proxy_origin(self) -> Origin | None:
        return parse_origin(self.proxy) if self.proxy else None

    @property
    def page(self) -> str:
        return f"http{'s' * self.uses_tls}://{self.http}/" if self.http else ""

    @model_validator(mode="after")
    def _closed_beyond_loopback(self) -> Self:
        if (self.tls_certificate is None) != (self.tls_private_key is None):
            raise ValueError("tls_certificate goes with tls_private_key; set both")
        if self.http and split_address(self.http)[1] == split_address(self.listen_address)[1]:
            raise ValueError("http has the port of the OPC UA server; give it another")
        if not self.allow_insecure and not is_loopback(self.listen_address):
            if self.anonymous == "operate":
                raise ValueError(
                    'anonymous = "operate" beyond loopback would let anyone on the network move the valves; '
                    'use "view" and add users with `loopwright user add`, or set allow_insecure = true'
                )
            if self.security == "none":
                raise ValueError('security = "none" beyond loopback needs allow_insecure = true; or remove it')
        return self
