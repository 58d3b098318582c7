"""Who gives way when the server is full. A session may be silent for long, but not at another client's cost."""

import contextlib
import socket
import time
from typing import Any

import structlog

from controller.opcua.server.options import Host

log = structlog.get_logger()
LONGEST_SESSION_TIMEOUT_S = 86_400
_PLACE_KEPT_S = 600.0  # of silence
_PROBES = {"TCP_KEEPIDLE": 60, "TCP_KEEPINTVL": 15, "TCP_KEEPCNT": 4}  # a peer that is gone is noticed in two minutes


def probe_when_idle(transport: Any) -> None:
    """A client that loses power or its cable closes nothing. The probes also keep a firewall from forgetting it."""
    link = transport.get_extra_info("socket")
    with contextlib.suppress(OSError, AttributeError):  # not every system lets the times be set
        link.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
        for name, value in _PROBES.items():
            link.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


def _is_dormant(connection: Any) -> bool:
    return bool(time.monotonic() - connection.processor.session_last_activity > _PLACE_KEPT_S)


def _close(server: Host, connection: Any) -> None:
    server.connections.remove(connection)  # its place is needed before the loop's next turn
    connection.transport.abort()


def make_room_for_a_connection(server: Host) -> None:
    """The oldest without a session gives way (Part 4, OpenSecureChannel)."""
    if len(server.connections) >= server.iserver.max_connections:
        if unused := [it for it in server.connections if not it.processor.is_logged_in()]:
            _close(server, unused[0])


def has_room_for_a_session(server: Host, asking: Any) -> bool:
    others = [it for it in server.connections if it.processor is not asking and it.processor.has_session()]
    return len([it for it in others if not _is_dormant(it)]) < server.options.max_sessions


def close_surplus_sessions(server: Host) -> None:
    """After a login, so that a stranger displaces nobody. The longest silent goes first."""
    users = [it for it in server.connections if it.processor.is_logged_in()]
    dormant = sorted(filter(_is_dormant, users), key=lambda it: it.processor.session_last_activity)
    for connection in dormant[: max(len(users) - server.options.max_sessions, 0)]:
        log.warning("a silent session has made way for a new one; see max_sessions", client=connection.peer_name[0])
        _close(server, connection)
