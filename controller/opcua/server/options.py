"""A server's options, and what its connections and sessions need to know of it."""

from dataclasses import dataclass
from typing import Any, Protocol

from asyncua import ua
from asyncua.common.utils import ServiceError

from controller.opcua.pki import Pki
from controller.opcua.server.nodes import LiveNodes


@dataclass
class ServerOptions:
    """Where a server listens, and how much it lets in."""

    endpoint: str
    listen_address: str
    least_security: str = "none"
    pki: Pki | None = None
    max_sessions: int = 20
    max_subscriptions: int = 10
    max_monitored_items: int = 2000
    max_nodes_per_request: int = 1000
    max_message_bytes: int = 1_000_000

    def counted(self, items: list[Any] | None) -> list[Any]:
        if not items:
            raise ServiceError(ua.StatusCodes.BadNothingToDo)
        if len(items) > self.max_nodes_per_request:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        return items


class Host(Protocol):
    options: ServerOptions
    connections: list[Any]
    live: LiveNodes
    iserver: Any
    limits: Any
    policies: list[Any]

    def admit(self, channel: Any) -> None: ...
    def sessions(self) -> list[Any]: ...
    async def before_access(self, items: list[Any]) -> None: ...
    def read_one(self, item: Any, user: Any) -> Any: ...
    async def write_one(self, item: Any, user: Any) -> int: ...
    async def call_one(self, request: Any, session: Any) -> int: ...
    async def read_history(self, params: Any, node: Any) -> Any: ...
