"""The unit's tags on one session: that they are the right ones, and what their values are worth."""

import asyncio
import itertools
import time
from collections.abc import Sequence
from typing import Any

import structlog
from asyncua import ua

from controller.opcua.pki import expiry_warning
from controller.plc.age import Age
from controller.plc.errors import bearing_a_busy_server
from controller.plc.link.identity import Survey, TagMemory, survey
from controller.plc.link.subscription import Subscription
from controller.plc.link.wire import Raw, Waits, Wire
from controller.plc.security import policy_name
from controller.plc.session import Session
from controller.plc.tags import Tag, TagSet
from controller.settings.plc import OLD_POLICIES
from controller.signals.validation import Reading
from controller.support.errors import Late, LinkDown, LoopwrightError
from controller.support.system import command_line
from controller.unit.design import Design

log = structlog.get_logger()
_TIME = ua.VariantType.DateTime.value
_STALE_IDS = (ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadNodeIdInvalid)
_VERIFY_EVERY_S, _VERIFY_ALL_EVERY = 2.0, 5
_UNWATCHED_AGE_S, _UNWATCHED_AGE_SAMPLES = 5.0, 5
_TRIES = 3


class WrongSpeed(LoopwrightError):
    pass


class BadStatus(str):
    """A reading that the server itself calls bad."""

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)  # the station gets plain text, and need not import the link


def _and_more(problems: list[str]) -> str:
    return problems[0] + f" (`loopwright check` lists {len(problems) - 1} more)" * (len(problems) > 1)


def all_bad(readings: Sequence[Reading]) -> str:
    if len(readings) < 2 or not all(isinstance(it, BadStatus) for it in readings):
        return ""
    return (
        f"the server is up, but says of every tag that {readings[0]}; the device behind it is off or out of its reach"
    )


class Connection:
    def __init__(
        self, design: Design, session: Session, tags: TagSet, memory: TagMemory, waits: Waits, speed: float
    ) -> None:
        self._design, self._session, self._tags, self._memory = design, session, tags, memory
        self._waits, self._timeout, self._speed = waits, waits.timeout, speed
        self._refusal = ""
        self._named: list[Any] = []
        self._forms: list[int | str] = []  # of the last Read
        self._verified: set[tuple[int, int | str]] = set()  # each form that is known to be harmless, with its place

    async def require_same_speed(self) -> None:
        session, theirs = self._session, 1.0
        if "urn:plant-sim" in session.namespaces:
            (value,) = await session.read([ua.NodeId("Sim.Speed", session.namespaces.index("urn:plant-sim"))])
            theirs = value.Value.Value if value.StatusCode.is_good() else 1.0
        if theirs != self._speed:
            raise WrongSpeed(
                f"--speed is {self._speed:g}, but the server at {session.endpoint} runs at speed {theirs:g}; "
                "only the simulator can run faster, and both must be given the same speed"
            )

    async def find_dead_device(self) -> str:
        """One tag at a time, since a gateway waits out its device's timeout for each."""
        wasted = 0.0
        for tag in sorted(self._tags.locate(self._session), key=lambda tag: bool(tag.limits)):
            if tag.optional:
                continue
            began = time.monotonic()
            (value,) = await self._session.read([tag.node_id])
            if value.StatusCode.is_good() or value.StatusCode.value in _STALE_IDS:
                continue
            wasted += time.monotonic() - began
            if wasted > self._timeout and time.monotonic() - began > 2 * await self._round_trip():
                return (
                    f"the server is up, but is slow to say of {tag.key} that its status is {value.StatusCode.name}; "
                    "if it is a gateway, the device behind it is off or out of its reach"
                )
        return ""

    async def _round_trip(self) -> float:
        began = time.monotonic()
        await self._session.read([ua.NodeId(ua.ObjectIds.Server_ServerStatus_State)])
        return time.monotonic() - began

    async def find_too_slow(self) -> str:
        for _ in range(_TRIES):
            began = time.monotonic()
            await self._session.read([tag.node_id for tag in self.polled])
            if time.monotonic() - began < self._timeout:
                return ""
        cure = "lengthen sample_time or plc.timeout, or lighten its load"
        return f"the server is up, but takes over {self._timeout * 1000:.0f} ms for each Read; {cure}"

    async def prepare(self) -> list[str]:
        """Returns the warnings."""
        unusable, found = await self._tags.resolve(self._session), await self.survey()
        await self._require_unchanged(found)
        if needed := [tag for tag in unusable if not tag.optional]:
            raise LinkDown(_and_more([f"{tag.key} = {tag.node}: {tag.problem}" for tag in needed]))
        return [f"{tag.key} = {tag.node} is left out: {tag.problem}" for tag in unusable] + await self.attach(found)

    async def survey(self) -> Survey:
        return await survey(self._session, [tag for tag in self._tags.everything if not tag.problem])

    def cure_for_differences(self) -> str:
        accept = ["loopwright", "accept", str(self._design.path)]
        accept += ["--state-dir", str(self._memory.path.parent)] if self._memory.path else []
        return f"correct the id in the file or, if it is still the same signal, run `{command_line(*accept)}`"

    async def _require_unchanged(self, found: Survey) -> None:
        memory, endpoint = self._memory, self._session.endpoint
        if memory.differences(endpoint, found.identities):
            await memory.reread()
        if differences := memory.differences(endpoint, found.identities):
            raise LinkDown(f"{_and_more(differences)}; nothing is written; {self.cure_for_differences()}", 2.0)
        memory.remember(endpoint, found.identities)

    async def attach(self, found: Survey) -> list[str]:
        """To the usable tags. Returns the warnings."""
        session, tags = self._session, self._tags
        self.polled = [tag for tag in tags.polled if not tag.problem]
        self._named = list(found.movable)
        forms = [*found.movable.values(), *(tag.kind and tag.kind.value for tag in self.polled)]
        self._verified = set(enumerate(forms))
        written = [tag for tag in tags.everything if tag.limits and not tag.problem]
        self.wire = Wire(session, self.polled, written, self._named, self._waits)
        period = self._design.settings.sample_time / self._speed
        self.subscription = Subscription(session, [tag.node_id for tag in self.polled], period)
        await self.subscription.subscribe()
        warnings = [self._heed_subscription()]
        values = *tags.signals.values(), *tags.readbacks, *tags.positions.values()
        await self.subscription.wake([tag.node_id for tag in values if not tag.problem])
        if session.server_certificate and (warning := expiry_warning(session.server_certificate)):
            warnings.append(f"the PLC's certificate {warning}")
        if (policy := policy_name(session.client.security_policy.URI)) in OLD_POLICIES:
            warnings.append(f"the channel's policy, {policy}, is outdated; enable a newer one in the PLC if it has any")
        return list(filter(None, warnings))

    def _heed_subscription(self) -> str:
        """Without one, a measurement is believed only while the server confirms it. Returns a warning."""
        self._refusal, endpoint, self._ages = self.subscription.refusal, self._session.endpoint, dict[str, Age]()
        unwatched = max(_UNWATCHED_AGE_S, _UNWATCHED_AGE_SAMPLES * self._design.settings.sample_time)
        for tag in self.polled:
            if limit := tag.max_age or (self._refusal and tag in self._tags.signals.values() and unwatched):
                self._ages[tag.key] = tag.ages[endpoint] = Age(limit / self._speed, tag.ages.get(endpoint))
        self.wire.ask_for_stamps(bool(self._ages))
        return self._refusal and f"{self._refusal}, so a measurement is bad when it is {unwatched:g} s old"

    async def keep_verifying(self) -> None:
        """For a change that each cycle's Read does not show. Ends by raising."""
        session, written = self._session, [tag for tag in self._tags.everything if tag.limits]
        nodes, spaces, types = [tag.node_id for tag in written], session.namespaces, None
        for turn in itertools.count(1):
            await asyncio.sleep(_VERIFY_EVERY_S)
            with bearing_a_busy_server():
                await session.learn_namespaces()
                if session.namespaces[: len(spaces)] != spaces:
                    raise LinkDown("the server's namespaces have changed")
                declared = [it.Value for it in await session.read(nodes, ua.AttributeIds.DataType)]
                if self._named and turn % _VERIFY_ALL_EVERY == 0:
                    await self._require_unchanged(await self.survey())
                elif self._named or declared != types:
                    await self._require_unchanged(await survey(session, written))
                types = declared

    async def read(self) -> list[Reading]:
        """Of the polled tags. A download need not end the session, so a new name or type is looked into first."""
        if self.subscription.refusal != self._refusal and (warning := self._heed_subscription()):
            log.warning(warning)
        raws = await self.wire.read()
        if (forms := [raw[4] for raw in raws]) != self._forms:
            if news := {(place, form) for place, form in enumerate(forms) if form} - self._verified:
                await self._require_unchanged(await self.survey())
                self._verified |= news
                raise Late("the PLC's tags were being checked anew")
            self._forms = forms
        return self.readings(raws)

    def readings(self, raws: list[Raw]) -> list[Reading]:
        return list(map(self._reading, self.polled, raws[len(self._named) :]))

    def _reading(self, tag: Tag, raw: Raw) -> Reading:
        value, status, source, server, form = raw
        if status >> 30:
            if status in _STALE_IDS and not tag.optional:
                raise LinkDown(f"{tag.key} has vanished from the PLC")
            return BadStatus(f"its status is {ua.StatusCode(status).name}")
        if value is None or (isinstance(value, bool) and not tag.flag) or (form == _TIME and not tag.stamp):
            return "it is not a number"
        if tag.key in self._ages:
            if not (source or server):
                if tag.max_age:
                    return "it has no timestamp for max_age to judge"
            elif self._ages[tag.key].too_old(value, source, server, self.wire.answered_at, time.monotonic()):
                return f"it is older than {tag.max_age:g} s" if tag.max_age else f"it is old, and {self._refusal}"
        return tag.offset + tag.gain * value
