"""Loopback ports that no other test takes, also when several run at once."""

import contextlib
import os
import socket
from collections.abc import Iterator

from controller.support.errors import LoopwrightError

_PORTS_PER_BLOCK = 50


def _own_ports() -> Iterator[int]:
    """Listening on a block's first port claims the block, since a port that was handed out may long stay unused."""
    with contextlib.ExitStack() as claims:
        for first in range(os.getpid() % 100 * 200 + 11000, 32000, _PORTS_PER_BLOCK):
            try:
                claims.enter_context(socket.create_server(("127.0.0.1", first)))
            except OSError:
                continue
            yield from range(first + 1, first + _PORTS_PER_BLOCK)


_ports = _own_ports()


def free_port() -> int:
    """Below the range that the system hands to outgoing connections, which could take it before the server does."""
    for port in _ports:
        with contextlib.suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port
    raise LoopwrightError("no loopback port under 32000 is left for this process; split the tests over several runs")


def free_endpoint() -> str:
    return f"opc.tcp://127.0.0.1:{free_port()}"
