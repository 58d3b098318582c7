"""The [station] table of controller.toml."""

from typing import Literal, Self

from pydantic import Field, model_validator

from controller.settings.fields import Address, Endpoint, FilePath, Section, is_loopback
from controller.settings.plc import Security


class StationSettings(Section):
    endpoint: Endpoint = Field("opc.tcp://127.0.0.1:4840", description="The address that it tells clients.")
    bind: Address | None = Field(None, description="`host:port` to listen on; by default those of `endpoint`.")
    anonymous: Literal["none", "view", "operate"] = Field("none", description="What a client may do without a login.")
    security: Security | None = Field(
        None, description="The least that a channel must have; by default `none` on loopback, else `sign_and_encrypt`."
    )
    allow_insecure: bool = Field(False, description="Permits anonymous writing and plain channels beyond loopback.")
    users: FilePath = Field("users.toml", validate_default=True, description="The file that `loopwright user` keeps.")
    max_sessions: int = Field(20, ge=1, description="Clients at one time.")
    max_subscriptions: int = Field(10, ge=1, description="For each session.")
    max_monitored_items: int = Field(2000, ge=1, description="For each session.")
    max_nodes_per_request: int = Field(2500, ge=1, description="In one Read, Write, Browse or the like.")
    max_message_bytes: int = Field(1_000_000, ge=65_536, description="Of one request.")

    @property
    def listen_address(self) -> str:
        return self.bind or self.endpoint

    @property
    def least_security(self) -> Security:
        open_channel = is_loopback(self.listen_address) or self.allow_insecure
        return self.security or ("none" if open_channel else "sign_and_encrypt")

    @model_validator(mode="after")
    def _closed_beyond_loopback(self) -> Self:
        if not self.allow_insecure and not is_loopback(self.listen_address):
            if self.anonymous == "operate":
                raise ValueError(
                    'anonymous = "operate" beyond loopback would let anyone on the network move the valves; '
                    'use "view" and add users with `loopwright user add`, or set allow_insecure = true'
                )
            if self.security == "none":
                raise ValueError('security = "none" beyond loopback needs allow_insecure = true; or remove it')
        return self
