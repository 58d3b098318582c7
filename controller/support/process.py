"""What each of our long-running processes needs from the operating system."""

import asyncio
import contextlib
import errno
import os
import signal
import socket
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from controller.support.addresses import split_address
from controller.support.errors import LoopwrightError
from controller.support.logs import quiet_libraries
from controller.support.stop_signals import call_on_stop, left_to_loop
from controller.support.system import IS_POSIX

Result = TypeVar("Result")
_under_way: set[asyncio.Task[Any]] = set()


def run_loop(main: Coroutine[Any, Any, Result]) -> Result:
    with left_to_loop():
        quiet_libraries()
        try:
            import uvloop
        except ImportError:
            return asyncio.run(main)
        return uvloop.run(main)


def keep_until_done(task: asyncio.Task[Result]) -> asyncio.Task[Result]:
    """An event loop holds its tasks only weakly."""
    _under_way.add(task)
    task.add_done_callback(_under_way.discard)
    return task


def on_stop_signal(stop: Callable[[], None], *more: signal.Signals) -> None:
    """Within `run_loop`. Not by the loop's own handlers, since it puts the defaults back when it closes."""
    loop = asyncio.get_running_loop()
    call_on_stop(lambda: loop.is_closed() or loop.call_soon_threadsafe(stop), *more)


def on_parent_exit(stop: Callable[[], None]) -> None:
    """The parent holds our standard input open, so its death shows there even after `kill -9`."""
    loop = asyncio.get_running_loop()

    def readable() -> None:
        if not os.read(0, 1024):
            loop.remove_reader(0)
            stop()

    def read_to_end() -> None:
        with contextlib.suppress(OSError):
            while os.read(0, 1024):
                pass
        with contextlib.suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(stop)

    if IS_POSIX:
        loop.add_reader(0, readable)
    else:  # Windows's event loop cannot watch an inherited pipe
        threading.Thread(target=read_to_end, name="parent", daemon=True).start()


def require_free_port(address: str, key: str) -> None:
    host, port = split_address(address)
    try:
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        socket.create_server((host, port), family=family).close()
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            why = f"port {port} on {host} is in use; stop the program that has it, or choose another port"
        else:
            reason = os.strerror(error.errno) if error.errno and error.errno > 0 else "unknown host"
            why = f"cannot listen on {host}:{port} ({reason}); use an address of this machine, or set bind"
        raise LoopwrightError(f"{key}: {why}") from None


def free_port(preferred: int) -> int:
    try:
        server = socket.create_server(("127.0.0.1", preferred))
    except OSError:
        server = socket.create_server(("127.0.0.1", 0))
    with server:
        return int(server.getsockname()[1])
