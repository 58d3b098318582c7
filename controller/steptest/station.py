"""A session with a running controller's own station, as an operator has it."""

import contextlib
import sys
from collections.abc import Awaitable, Callable, Collection, Mapping
from datetime import datetime
from typing import Any

from asyncua import ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256

from controller.opcua.client import ChannelClient
from controller.opcua.limits import OperationLimits, worth_halving
from controller.opcua.pki import Pki
from controller.steptest.view import View
from controller.support.errors import LoopwrightError
from controller.unit.design import Design
from controller.unit.messages import Mode

LOST = OSError, TimeoutError, ua.UaError
UNANSWERED = ua.StatusCodes.BadNoCommunication  # the value may have been taken all the same


class Stopped(LoopwrightError):
    """The test cannot go on."""


def refusal(node: str, code: int) -> str:
    return f"the station refused the write to {node} ({ua.StatusCode(code).name}); it needs an operator"


class _StationClient(ChannelClient):
    """Reads and writes in as many requests as the station's limits call for."""

    async def connect(self) -> None:
        await super().connect()
        self.limits = OperationLimits(sys.maxsize)
        await self.limits.learn(lambda ids: self.read_attributes(list(map(self.get_node, ids))))

    async def read_attributes(self, nodes: list[Any]) -> list[Any]:
        return await self.limits.in_parts("Read", nodes, super().read_attributes)

    async def write_values(self, nodes: list[Any], values: list[float], raise_on_partial_error: bool) -> list[Any]:
        """A refused request gives its status to its own values only, since the earlier ones have been written."""
        write_values = super().write_values

        async def write(part: list[Any]) -> list[Any]:
            try:
                return list(await write_values(*zip(*part), raise_on_partial_error))
            except ua.UaStatusCodeError as error:
                if raise_on_partial_error or worth_halving(error, len(part)):
                    raise
                return [ua.StatusCode(error.code)] * len(part)

        return await self.limits.in_parts("Write", list(zip(nodes, values)), write)


async def connect(design: Design, user: str | None, password: str | None) -> Any:
    station, pki = design.settings.station, Pki(design.settings.pki)
    client = _StationClient(station.endpoint, timeout=30, watchdog_intervall=30)
    if station.least_security != "none":
        client.application_uri = pki.identity().uri
        own = str(pki.certificate_path)
        await client.set_security(SecurityPolicyBasic256Sha256, own, str(pki.key_path), server_certificate=own)
    if user:
        client.set_user(user)
        client.set_password(password or "")
    try:
        await client.connect()
    except (OSError, TimeoutError):
        raise LoopwrightError(f"no station answers at {station.endpoint}; start `loopwright run` first") from None
    except ua.UaError as error:
        raise LoopwrightError(
            f"the station refused the login ({type(error).__name__}); check --user and its password"
        ) from None
    return client


class Station:
    """Nodes go by names such as `F.PV`. `watched` are the measurements of a view."""

    def __init__(self, design: Design, log_in: Callable[[], Awaitable[Any]], watched: Collection[str]) -> None:
        self._design, self._log_in, self._watched = design, log_in, watched
        self._client: Any = None
        self.seen: dict[str, float] = {}  # each valve's last good reading

    async def open(self) -> None:
        self._client = await self._log_in()
        self._namespace = await self._client.get_namespace_index("urn:loopwright")

    async def reopen(self) -> None:
        await self.close()
        self._client = await self._log_in()

    async def close(self) -> None:
        with contextlib.suppress(Exception):
            await self._client.disconnect()

    def node(self, name: str) -> Any:
        return self._client.get_node(ua.NodeId(f"{self._design.settings.name}.{name}", self._namespace))

    async def read(self, *names: str) -> list[Any]:
        """A value that is not good is None."""
        values = await self._client.read_attributes([self.node(name) for name in names])
        return [it.Value.Value if it.StatusCode.is_good() else None for it in values]

    async def write(self, values: Mapping[str, float]) -> list[int]:
        """In one request if the station allows. Returns the status code of each."""
        nodes, numbers = [self.node(name) for name in values], [float(it) for it in values.values()]
        return [it.value for it in await self._client.write_values(nodes, numbers, raise_on_partial_error=False)]

    async def select(self, mode: Mode) -> None:
        (code,) = await self.write({"Mode.Target": mode})
        if code == UNANSWERED:
            raise ConnectionError
        if code:
            raise Stopped(refusal("Mode.Target", code))

    async def look(self) -> View:
        valves = self._design.model.input_names
        actual, target, reason, *values = await self.read(
            "Mode.Actual",
            "Mode.Target",
            "Mode.Reason",
            *(f"{name}.{leaf}" for leaf in ("Output", "Manual") for name in valves),
            *(f"{name}.PV" for name in self._watched),
        )
        if actual is None or target is None:
            raise ConnectionError
        rest = iter(values)
        outputs, manual, measurements = (dict(zip(names, rest)) for names in (valves, valves, self._watched))
        self.seen |= {name: value for name, value in outputs.items() if value is not None}
        return View(Mode(actual), Mode(target), reason, outputs, manual, measurements)

    async def now(self) -> datetime:
        moment: datetime = (await self.node("Cycle.Count").read_data_value(False)).ServerTimestamp
        return moment
