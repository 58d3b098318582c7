"""Upsets the demo's simulator through its `Sim.*` nodes. A station has one only if the demo has started it."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

import structlog
from asyncua import Client, ua

from controller.station.history.database import JournalEntry
from controller.unit.messages import Load, Playground, Refused

log = structlog.get_logger()
SENSOR_FAULTS = "none", "bad", "frozen", "nan"
LONGEST_DRIFT_S = 3600
_NAMESPACE = "urn:plant-sim"
_LOAD, _FAULT, _STICTION = "Sim.Parameters.{}", "Sim.Sensors.{}.Fault", "Sim.Valves.{}.Stiction"
_NEVER_SLIPS = 1e30
_IN_FORCE, _SCRIPTED = "Sim.Upsets", "Sim.Scripted"
_TIMEOUT_S, _DRIFT_STEP_S, _LOOK_EVERY_S = 10.0, 0.1, 0.5


class Simulator:
    def __init__(self, client: Client, namespace: int) -> None:
        self._client, self._namespace = client, namespace

    def _nodes(self, names: Sequence[str]) -> list[Any]:
        return [self._client.get_node(ua.NodeId(name, self._namespace)) for name in names]

    async def read(self, *names: str) -> dict[str, Any]:
        """Of those that it has."""
        values = await self._client.read_values(self._nodes(names))
        return {name: value for name, value in zip(names, values) if value is not None}

    async def write(self, values: Mapping[str, Any]) -> None:
        plain = [ua.DataValue(ua.Variant(value), StatusCode=None) for value in values.values()]
        await self._client.write_values(self._nodes(list(values)), plain)


@asynccontextmanager
async def _connected(endpoint: str) -> AsyncIterator[Simulator]:
    try:
        async with Client(endpoint, timeout=_TIMEOUT_S, watchdog_intervall=_TIMEOUT_S) as client:
            yield Simulator(client, await client.get_namespace_index(_NAMESPACE))
    except (OSError, ValueError, ua.UaError) as error:
        raise Refused("unavailable", "the simulator does not answer; try again") from error


async def survey(endpoint: str, loads: Sequence[Load], sensors: Sequence[str], valves: Sequence[str]) -> Playground:
    """Those of the controller's signals that the simulator has too, and how they stand before anybody upsets them."""
    nodes = *(_LOAD.format(it.name) for it in loads), *map(_FAULT.format, sensors), *map(_STICTION.format, valves)
    async with _connected(endpoint) as simulator:
        found = await simulator.read(*nodes)
    return Playground(
        endpoint,
        [load._replace(nominal=found[node]) for load in loads if (node := _LOAD.format(load.name)) in found],
        [name for name in sensors if _FAULT.format(name) in found],
        [name for name in valves if _STICTION.format(name) in found],
        found,
    )


def _one_of(key: str, value: Any, choices: Sequence[str]) -> str:
    if value not in choices:
        raise Refused("out_of_range", f"{key} must be one of {', '.join(choices) or 'none that this plant has'}")
    return str(value)


def _between(key: str, value: Any, low: float, high: float) -> float:
    if type(value) not in (int, float):
        raise Refused("wrong_type", f"{key} must be a number")
    if not low <= value <= high:
        raise Refused("out_of_range", f"{key} must be from {low:g} to {high:g}")
    return float(value)


class Injector:
    def __init__(self, playground: Playground, note: Callable[[JournalEntry], None], is_new_run: bool) -> None:
        self._playground, self._loads = playground, {load.name: load for load in playground.loads}
        self._drifts: dict[str, asyncio.Task[None]] = {}
        self._one_at_a_time = asyncio.Lock()
        self.in_force: list[str] | None = None  # None while the simulator does not answer
        self._note, self._noted = note, 0 if is_new_run else None  # how many of the scenario's changes
        self._watching = asyncio.create_task(self._watch())

    async def _watch(self) -> None:
        while True:
            with suppress(Refused):
                async with _connected(self._playground.endpoint) as simulator:
                    while True:
                        self._take(await simulator.read(_IN_FORCE, _SCRIPTED))
                        await asyncio.sleep(_LOOK_EVERY_S)
            self.in_force = None
            await asyncio.sleep(_LOOK_EVERY_S)

    def _take(self, found: Mapping[str, list[str]]) -> None:
        self.in_force, scripted = found.get(_IN_FORCE, []), found.get(_SCRIPTED, [])
        for words in [] if self._noted is None else scripted[self._noted :]:
            log.info("the scenario changes the plant", what=words)
            self._note(JournalEntry(time.time(), "upset", "scenario", f"By the demo's script, {words}"))
        self._noted = len(scripted)

    def _values(self, order: Mapping[str, Any]) -> dict[str, Any]:
        """What each node is to hold in the end."""
        playground, name = self._playground, order.get("name")
        match _one_of("kind", order.get("kind"), ("load", "drift", "sensor", "valve", "clear")):
            case "load" | "drift":
                load = self._loads[_one_of("name", name, list(self._loads))]
                return {_LOAD.format(name): _between(load.name, order.get("value"), *load.range)}
            case "sensor":
                node = _FAULT.format(_one_of("name", name, playground.sensors))
                return {node: _one_of("fault", order.get("fault"), SENSOR_FAULTS)}
            case "valve":
                node = _STICTION.format(_one_of("name", name, playground.valves))
                if not isinstance(order.get("stuck"), bool):
                    raise Refused("wrong_type", "stuck must be true or false")
                return {node: _NEVER_SLIPS if order["stuck"] else playground.at_start[node]}
        return playground.at_start

    async def inject(self, order: Mapping[str, Any]) -> None:
        values, drifting = self._values(order), order["kind"] == "drift"
        seconds = _between("seconds", order.get("seconds"), 1, LONGEST_DRIFT_S) if drifting else 0.0
        async with self._one_at_a_time:
            for node in values.keys() & self._drifts.keys():
                self._drifts[node].cancel()
                await asyncio.wait([self._drifts.pop(node)])
            async with _connected(self._playground.endpoint) as simulator:
                if not drifting:
                    return await simulator.write(values)
                for node, start in (await simulator.read(*values)).items():
                    self._drifts[node] = asyncio.create_task(self._drift(node, start, values[node], seconds))

    async def _drift(self, node: str, start: float, end: float, seconds: float) -> None:
        began, share = time.monotonic(), 0.0
        try:
            async with _connected(self._playground.endpoint) as simulator:
                while share < 1:
                    await asyncio.sleep(_DRIFT_STEP_S)
                    share = min((time.monotonic() - began) / seconds, 1.0)
                    await simulator.write({node: (1 - share) * start + share * end})
        except Refused as refusal:
            log.warning("a drift has ended early", node=node, why=str(refusal))


def in_words(order: Mapping[str, Any]) -> str:
    """The new value of an order, for the audit. The order may be faulty."""
    match order.get("kind"):
        case "drift":
            return f"{order.get('value')} over {order.get('seconds')} s"
        case "valve":
            return "stuck" if order.get("stuck") else "free"
        case "sensor":
            return str(order.get("fault"))
    return str(order.get("value", ""))
