"""A blocking OPC UA session that knows nodes by name, and connects anew after its server was away."""

import asyncio
import contextlib
import math
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from asyncua import Client, ua

from controller.support.errors import BadInput, LoopwrightError, suggest

Result = TypeVar("Result")
_REPLY_S, _GOODBYE_S = 30.0, 1.0
_GONE = "BadSessionIdInvalid", "BadSessionClosed", "BadSecureChannelIdInvalid", "BadServerHalted", "BadTimeout"


class Unreachable(LoopwrightError):
    """The server does not answer now, though it may again."""


class Session:
    def __init__(self, kind: str, address: str, namespace: str, user: str | None = None, password: str = "") -> None:
        self.kind, self.address, self._uri, self._login = kind, address, namespace, (user, password)
        self.prefix = ""  # of every node's id
        self.connections = 0
        self._client: Any = None
        # In a thread of its own, so that the test may have an event loop or none.
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, name=f"loopwright {kind}", daemon=True)
        self._thread.start()

    def _run(self, work: Coroutine[Any, Any, Result]) -> Result:
        future = asyncio.run_coroutine_threadsafe(work, self._loop)
        try:
            return future.result()
        finally:
            future.cancel()  # after Ctrl-C

    async def _connect(self) -> None:
        client = self._client = Client(self.address, timeout=_REPLY_S, watchdog_intervall=3600)
        client.session_timeout = 600_000
        if self._login[0]:
            client.set_user(self._login[0])
            client.set_password(self._login[1])
        await client.connect()
        namespaces = await client.get_namespace_array()
        if self._uri not in namespaces:
            raise BadInput(f"{self.address} is not a {self.kind}: it has no namespace {self._uri}; check the address")
        self._namespace = namespaces.index(self._uri)
        self.connections += 1

    async def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client:
            with contextlib.suppress(Exception):
                await asyncio.wait_for(client.disconnect(), _GOODBYE_S)
            with contextlib.suppress(Exception):
                client.disconnect_socket()

    def _ask(self, request: Callable[[], Coroutine[Any, Any, Result]], repeatable: bool = True) -> Result:
        __tracebackhide__ = True
        was_connected = self._client is not None
        try:
            if not was_connected:
                self._run(self._connect())
            return self._run(request())
        except BaseException as error:
            if not was_connected or isinstance(error, Exception):
                self._run(self._disconnect())
            if not isinstance(error, OSError | ua.UaError):
                raise
            why = str(error) or type(error).__name__
            is_refusal = isinstance(error, ua.UaError) and type(error).__name__ not in _GONE
        if was_connected and repeatable:  # the connection may have been dropped long ago
            return self._ask(request)
        if is_refusal and not self.connections:
            raise LoopwrightError(
                f"the {self.kind} at {self.address} refused the session ({why}); it must allow a channel without "
                "encryption, and either this user or none"
            )
        raise Unreachable(f"the {self.kind} at {self.address} does not answer ({why})")

    def _node(self, name: str) -> Any:
        return self._client.get_node(ua.NodeId(self.prefix + name, self._namespace))

    def _value(self, name: str) -> Any:
        __tracebackhide__ = True
        value = self._ask(lambda: self._node(name).read_data_value(raise_on_bad_status=False))
        if value.StatusCode.name in ("BadNodeIdUnknown", "BadAttributeIdInvalid"):
            raise BadInput(f"the {self.kind} has no value {self.prefix}{name}; {suggest(name, self.names())}")
        return value

    def read(self, name: str) -> Any:
        """NaN if its status is not good."""
        __tracebackhide__ = True
        value = self._value(name)
        return value.Value.Value if value.StatusCode.is_good() else math.nan

    def write(self, name: str, value: Any) -> str:
        """The name of the status that the server answers."""
        data = ua.DataValue(ua.Variant(value), StatusCode=None)

        async def write() -> str:
            item = ua.WriteValue(self._node(name).nodeid, ua.AttributeIds.Value, Value=data)
            return str((await self._client.uaclient.write(ua.WriteParameters([item])))[0].name)

        return self._ask(write, repeatable=False)

    def range_of(self, name: str) -> tuple[float, float]:
        async def read() -> Any:
            return await (await self._node(name).get_child("0:EURange")).read_value()

        found = self._ask(read)
        return found.Low, found.High

    def names(self) -> list[str]:
        """Of all its values."""

        async def under(node: Any) -> list[str]:
            found = []
            for child in await node.get_children_descriptions():
                name = child.NodeId.Identifier
                if child.NodeId.NamespaceIndex == self._namespace and isinstance(name, str):
                    if child.NodeClass == ua.NodeClass.Variable:
                        found.append(name.removeprefix(self.prefix))
                    elif child.NodeClass == ua.NodeClass.Object and name.split(".")[1:] not in (["Alarms"], ["Tuning"]):
                        found += await under(self._client.get_node(child.NodeId))
            return found

        return self._ask(lambda: under(self._client.nodes.objects))

    def close(self) -> None:
        async def end() -> None:
            await self._disconnect()
            others = asyncio.all_tasks() - {asyncio.current_task()}
            for task in others:
                task.cancel()
            await asyncio.gather(*others, return_exceptions=True)

        try:
            self._run(end())
        finally:
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()
