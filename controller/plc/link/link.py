"""The link to the PLC: connects in the background, and reads and writes for the cycle."""

import asyncio
import math
import time
from collections.abc import Coroutine
from typing import Any

import structlog

from controller.opcua.pki import Pki
from controller.plc.errors import bearing_a_busy_server, may_pass
from controller.plc.link.connection import Connection, WrongSpeed, all_bad
from controller.plc.link.identity import TagMemory
from controller.plc.link.redundancy import HEALTHY, degraded, open_best, read_health
from controller.plc.link.wire import Waits
from controller.plc.security import Credentials
from controller.plc.session import Session
from controller.plc.tags import Tag, TagSet
from controller.signals.validation import Readings
from controller.support.errors import Late, LinkDown
from controller.unit.cycle import NewConnection
from controller.unit.design import Design
from controller.unit.messages import Mode
from controller.unit.unit import Writes

log = structlog.get_logger()
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.05, 1.0
_HEALTH_EVERY_S = 0.25, 2.0
_PARTNER_EVERY_S = 3.0
_FIRST_ATTEMPT_S = _STALL_S = 1.0
_NEW_TYPE_OR_ID = "BadTypeMismatch", "BadNodeIdUnknown", "BadNodeIdInvalid"


async def _race(*jobs: Coroutine[Any, Any, Any]) -> None:
    """Until the first of them ends."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done = (await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED))[0]
        for error in filter(None, [task.exception() for task in tasks if task in done]):
            raise error
    finally:
        for task in tasks:
            task.cancel()


def _resolution(tag: Tag) -> float:
    return abs(tag.gain) if tag.whole else 0.0


class Link:
    def __init__(self, design: Design, speed: float = 1.0, patience: float = 0.0) -> None:
        """A session is given up when no cycle has been served in time for `patience` seconds."""
        settings = design.settings
        self._design, self._settings, self._speed = design, settings.plc, speed
        self._period = settings.sample_time / speed
        self.credentials = Credentials(settings.plc, Pki(settings.pki))
        self.tags = TagSet(design)
        self.memory = TagMemory()
        allowed = settings.plc.timeout or min(max(1.8 * self._period, 0.15 if speed == 1 else 1.0), 5.0)
        self.waits = Waits(min(allowed, patience or allowed), max(allowed, patience))
        self.session = Session(settings.plc, self.credentials)
        self.why = "connecting to the PLC"
        self.connection: Connection | None = None
        self._told_of: Connection | None = None
        self._write_by = math.inf  # after that, the last readings are too old to act on
        self._dropped = asyncio.Event()
        self._attached = asyncio.Event()
        self._served_at = self._good_at = 0.0
        self._level, self._shunned = HEALTHY, ""  # the server's ServiceLevel, and an endpoint that has just failed us
        self._was_slow = self._must_resolve = self._given_up = False

    def new_connection(self, session: Session, waits: Waits | None = None) -> Connection:
        return Connection(self._design, session, self.tags, self.memory, waits or self.waits, self._speed)

    async def maintain(self) -> None:
        """Runs until cancelled. Only a server at another speed ends it."""
        pause = _FIRST_RETRY_S
        while True:
            began, at_least, self._given_up = time.monotonic(), 0.0, False
            try:
                self.session, self._level = await self._open(self._settings.endpoints, self._shunned)
                self._shunned = self.session.endpoint
                watches = self.session.keep_alive(), self._heed_health(self.session), self._heed_partners(self.session)
                await _race(self._use(self.session), *watches)
            except WrongSpeed:
                await self.session.close()
                raise
            except Exception as error:
                down = self.session.explain(error)
                at_least, self._was_slow = down.retry_after, self._was_slow or isinstance(error, TimeoutError | Late)
                if not self._given_up:  # or else this is only the echo of that
                    self.drop(str(down))
                self.session.abort()
            pause = _FIRST_RETRY_S if time.monotonic() - began > 5 else min(2 * pause, _LONGEST_RETRY_S)
            await asyncio.sleep(max(pause, at_least))

    async def first_attempt(self) -> None:
        """So that the first cycle need not find the link missing, and wait a whole sample for it."""
        await _race(self._attached.wait(), self._dropped.wait(), asyncio.sleep(_FIRST_ATTEMPT_S))

    async def _open(self, endpoints: list[str], shunned: str = "") -> tuple[Session, int]:
        sessions = [Session(self._settings, self.credentials, endpoint=endpoint) for endpoint in endpoints]
        return await open_best(sessions, self._settings.min_service_level, shunned)

    async def _use(self, session: Session) -> None:
        connection = self.new_connection(session)
        await connection.require_same_speed()
        while self._was_slow and (why := await connection.find_dead_device()):
            if len(self._settings.endpoints) > 1:
                raise LinkDown(why, 1.0)
            self.drop(why)  # the session is kept: the gateway is well, and may have few to spare
            await asyncio.sleep(_LONGEST_RETRY_S)
            await session.learn_namespaces()
        warnings = await connection.prepare()
        if self._was_slow and (why := await connection.find_too_slow()):
            raise LinkDown(why, _LONGEST_RETRY_S)
        self.connection, self._shunned = connection, ""
        self._served_at = self._good_at = time.monotonic()
        self._was_slow = self._must_resolve = False
        self._dropped.clear()
        self._attached.set()
        log.info("connected to the PLC", endpoint=session.endpoint, security=self._settings.security)
        for warning in warnings:
            log.warning(warning)
        await _race(self._dropped.wait(), connection.subscription.keep(), connection.keep_verifying())

    async def _heed_health(self, session: Session) -> None:
        """Ends by raising, when the server says that it is unfit."""
        took, warned = 0.0, not self._settings.min_service_level
        while True:
            # A slow server is asked less often, since its time is the cycle's.
            await asyncio.sleep(min(max(self._period, 10 * took, _HEALTH_EVERY_S[0]), _HEALTH_EVERY_S[1]))
            began = time.monotonic()
            with bearing_a_busy_server():
                self._level, problem = await read_health(session, self._settings.min_service_level)
                if problem:
                    raise LinkDown(problem)
            took = time.monotonic() - began
            if self._level < HEALTHY and not warned:
                log.warning(degraded(session, self._level))
            warned = self._level < HEALTHY or not self._settings.min_service_level

    async def _heed_partners(self, session: Session) -> None:
        """Ends by raising, when the server is degraded and a partner is fitter."""
        partners = [endpoint for endpoint in self._settings.endpoints if endpoint != session.endpoint]
        while True:
            await asyncio.sleep(_PARTNER_EVERY_S)
            if partners and self._level < HEALTHY and await self._best_level(partners) > self._level:
                raise LinkDown(f"{degraded(session, self._level)}, and its partner is fitter")

    async def _best_level(self, endpoints: list[str]) -> int:
        try:
            session, level = await self._open(endpoints)
        except LinkDown:
            return 0
        session.abort()
        return level

    def drop(self, why: str) -> None:
        if why != self.why or self.connection:
            log.warning("no link to the PLC", why=why)
        if self.connection:
            self._given_up = True
            self.session.abort()
        self.connection, self.why = None, why
        self._dropped.set()

    def _failed(self, error: Exception) -> LinkDown:
        if self.connection and (isinstance(error, Late) or may_pass(error)):
            if time.monotonic() - self._served_at < self.waits.patience:
                return Late(str(self.session.explain(error)))
            self._was_slow, self._shunned = True, self.session.endpoint
        if self.connection:
            self.drop(str(self.session.explain(error)))
        return LinkDown(self.why)

    def new_connection_since(self) -> NewConnection | None:
        if self.connection is self._told_of:
            return None
        self._told_of, tags = self.connection, self.tags
        if self.connection is None:
            return NewConnection(self.why)
        valves = [max(map(_resolution, both)) for both in zip(tags.commands, tags.readbacks)]
        return NewConnection(self.why, valves, {name: _resolution(tag) for name, tag in tags.setpoints.items()})

    async def read(self) -> Readings:
        if self._must_resolve and self.connection:
            self.drop("the PLC refused a write, so a tag's type or id may have changed")
        if self.connection is None:
            raise LinkDown(self.why)
        tags, began = self.tags, time.monotonic()
        try:
            readings = await self.connection.read()
        except Exception as error:
            raise self._failed(error) from None
        self._served_at, values = time.monotonic(), iter(readings)
        if not isinstance(readings[-1], str) or not (why := all_bad(readings)):
            self._good_at = self._served_at
        elif len(self._settings.endpoints) > 1 and self._served_at - self._good_at > self.waits.patience:
            self._shunned = self.session.endpoint
            raise self._failed(LinkDown(why))
        self._write_by = began + 2 * self.waits.timeout + _STALL_S
        signals = dict(zip(tags.signals, values))
        valves = [next(values) for _ in tags.readbacks]
        positions = {name: tag.problem or next(values) for name, tag in tags.positions.items()}
        setpoints = dict(zip(tags.setpoints, values))
        local = dict(zip(tags.local, values))
        others = dict(zip(tags.others, values))
        for key, stamp in list(others.items()):
            if tags.others[key].stamp and not isinstance(stamp, str):  # the unit has no clock
                others[key.removesuffix("time_node") + "age"] = (time.time() - stamp) * self._speed
        other_mode = next(values) if tags.other_mode else None
        return Readings(signals, valves, list(values), setpoints, other_mode, positions, local, others)

    async def _send(self, items: list[tuple[Tag, float]]) -> list[tuple[Tag, str]]:
        if self.connection is None:
            raise LinkDown(self.why)
        try:
            refused = await self.connection.wire.write(items)
        except Exception as error:
            raise self._failed(error) from None
        if refused and any(status in _NEW_TYPE_OR_ID for _, status in refused):
            self._must_resolve = True
        return refused

    async def write(self, commands: Writes, in_auto: bool = False) -> str:
        """Why the valves or the handshake were refused, if they were."""
        if time.monotonic() > self._write_by:
            self.drop("the controller itself stalled between reading and writing")
        self._write_by = math.inf
        tags, mode = self.tags, Mode.Auto if in_auto else Mode.Manual
        items: list[tuple[Tag, float]] = [(tag, mode.value) for tag in tags.mode if commands.valves]
        items += zip(tags.commands, commands.valves or ())
        items += [(tag, value) for tag, value in zip(tags.handshake, commands[1:]) if value is not None]
        refused = await self._send(items)
        return "".join(f"the PLC refused the write to {tag.key} ({status})" for tag, status in refused[:1])

    async def write_setpoint(self, name: str, value: float) -> str:
        """The status that it was refused with, if it was. In a request of its own, so that it holds nothing back."""
        return "".join(status for _, status in await self._send([(self.tags.setpoints[name], value)]))
