"""Every change by an operator passes here, whichever way it came: checked, applied, stored and recorded."""

import asyncio
import math
import time
from collections.abc import Coroutine, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import Any

import structlog

from controller.station.alarm_store import AlarmStore
from controller.station.alarms import LONGEST_SHELF_S, URGENT, Alarms
from controller.station.control import Control
from controller.station.history.database import JournalEntry
from controller.station.history.recorder import Recorder
from controller.station.injector import Injector, in_words
from controller.station.persistence import Persistence
from controller.station.users import Login, Role, Users
from controller.support.process import keep_until_done
from controller.unit.messages import Mode, Refused, Subject

log = structlog.get_logger()
_LONGEST_TEXT = 300
_INSISTENCE_S = 60.0
_ONLY_IN_THE_DEMO = "Only a simulated plant can be upset from here. Start one with `loopwright demo`."
_CONTROL_STOPPED = "The control process is not running, so nothing here moves a valve. Check its log and its machine"
_OF_THE_UNIT = "mode", "law", "profile", "profile_hold"  # and of no signal
_TEXTS, _FLAGS = ("law", "profile"), ("in_service", "insist", "profile_hold", "lab_confirm", "lab_withdraw")
PAGE, OPC_UA = "page", "OPC UA"  # the ways


def role_for(subject: str) -> Role:
    return "engineer" if subject in ("tuning", "insist", "price") else "operator"


class Commands:
    def __init__(self, control: Control) -> None:
        self.control, settings = control, control.greeting.settings
        playground = control.greeting.playground
        self.users = Users(settings.users, settings.anonymous, "engineer" if playground else "operator")
        self.alarms, self.recorder = Alarms(control.greeting), Recorder(control.greeting)
        self._alarm_store = store = AlarmStore(self.alarms, control.greeting)
        self.recorder.note_start(store.is_new_run, self.alarms.all.values())
        self.alarms.listeners.append(self.recorder.note_alarm)
        store.begin()
        self.persistence = Persistence(control)
        self.injector = playground and Injector(playground, self.recorder.note, store.is_new_run)
        self._was_stale = False
        self._insisting: dict[Login, float] = {}  # until when
        self.tuning_refusal = ""  # of the last tuning write, since OPC UA answers a write with a code alone
        control.listeners += [self.recorder.take, self.alarms.take, self.persistence.take]

    def log_in(self, name: str | None, password: str | None, way: str) -> Login | None:
        """Takes a tenth of a second. A name that is no user's is not recorded, since it may be a mistyped password."""
        login = self.users.log_in(name, password)
        if name is not None:
            known = name if self.users.has(name) else "(unknown)"
            self.note_login(known, way, "logged in" if login else "was refused a login")
        return login

    def note_login(self, name: str, way: str, what_happened: str) -> None:
        self.recorder.note(JournalEntry(time.time(), "login", f"login {name}", what_happened, way=way))

    def present(self, subject: Subject, name: str) -> Any:
        snapshot, description = self.control.snapshot, self.control.greeting.description
        if subject in ("mode", "law"):
            return snapshot.status.target if subject == "mode" else snapshot.status.law
        if subject == "tuning":
            return self.control.tuning.get(name)
        if subject in ("profile", "profile_hold"):
            profile = snapshot.status.profile
            return (profile.name if subject == "profile" else profile.held) if description.profiles else None
        if subject.startswith("lab"):
            return snapshot.status.labs[name].words if name in snapshot.status.labs else None
        if subject == "price":
            prices = (it for price, it in zip(description.prices, snapshot.prices) if price.name == name)
            return next(("" if it is None else it for it in prices), None)
        if subject in ("low_limit", "high_limit", "in_service"):
            if (limits := snapshot.status.limits.get(name)) is None:
                return None
            in_service = name not in snapshot.status.out_of_service
            return in_service if subject == "in_service" else limits[subject == "high_limit"]
        values = snapshot.setpoints if subject == "setpoint" else snapshot.manual
        quantities = description.measurements if subject == "setpoint" else description.valves
        return next((value for quantity, value in zip(quantities, values) if quantity.name == name), None)

    def why_not(self, login: Login, subject: str) -> str:
        """Why this user may not change that, and what to do about it; empty if they may."""
        if subject == "inject" and not self.injector:
            return _ONLY_IN_THE_DEMO
        if self.users.may(login, role := role_for(subject)):
            return ""
        who = f"{login.name} has the role {self.users.role(login)}" if login.password_hash else "you are not logged in"
        return f"This needs the role {role}, and {who}. Log in as an {role}; `loopwright user add` makes one."

    @contextmanager
    def _audited(
        self, login: Login, way: str, subject: str, name: str, old: Any, new: Any, remark: str = ""
    ) -> Iterator[None]:
        if subject == "mode":
            old, new = (Mode(int(it)).name if it in (0, 1, 2) else it for it in (old, new))
        if subject == "lab":
            new = _result_in_words(new)
        texts = f"{subject} {name}".strip(), login.name, way, "" if old is None else old, new
        what, *about = (str(text)[:_LONGEST_TEXT].encode(errors="replace").decode() for text in texts)
        logged = dict(zip(("what", "user", "way", "old", "new"), (what, *about)))
        try:
            if not self.users.may(login, role_for(subject)):
                raise Refused("not_permitted", f"this needs the role {role_for(subject)}")
            yield
        except Refused as refusal:
            log.warning("change refused", **logged, why=str(refusal))
            self.recorder.note(JournalEntry(time.time(), "refused", what, str(refusal), *about))
            raise
        log.info("change accepted", **logged, **({"remark": remark} if remark else {}))
        self.recorder.note(JournalEntry(time.time(), "change", what, remark, *about))

    def insists(self, login: Login | None = None) -> bool:
        """Without a login, whether anybody does."""
        return any(time.monotonic() < until for who, until in self._insisting.items() if login in (None, who))

    def insist(self, login: Login, way: str, value: Any) -> None:
        """For this user's next tuning write."""
        with self._audited(login, way, "insist", "", self.insists(login), value):
            self._insisting[login] = time.monotonic() + _INSISTENCE_S if _typed("insist", value) else 0.0

    async def change(
        self, login: Login, way: str, subject: Subject, name: str, value: Any, insisted: bool = False
    ) -> None:
        insisted = subject == "tuning" and (insisted or self.insists(login))
        if subject == "tuning":
            self._insisting.pop(login, None)
        await _see_through(self._change(login, way, subject, name, value, insisted))

    async def _change(self, login: Login, way: str, subject: Subject, name: str, value: Any, insisted: bool) -> None:
        old, kept = self.present(subject, name), self.control.kept
        with self._audited(login, way, subject, name, old, value, "insisted" if insisted else ""):
            if old is None:
                raise Refused(
                    "out_of_range", f"there is no {subject}" + f" for {name!r:.70}" * (subject not in _OF_THE_UNIT)
                )
            if subject == "tuning":
                await self._retune(way, name, value, insisted)
            else:
                await self.control.change(subject, "" if subject in _OF_THE_UNIT else name, _typed(subject, value))
        if subject != "manual" or self.control.kept != kept:
            await self.persistence.store()
            self.alarms.set("NotStored", self.persistence.problem)

    async def _retune(self, way: str, name: str, value: Any, insisted: bool) -> None:
        try:
            await self.control.change("tuning", name, _typed("tuning", value), insisted)
        except Refused as refusal:
            self.tuning_refusal = str(refusal)
            if refusal.kind != "must_insist":
                raise
            why, unit = f"{refusal}; to have it all the same, insist", self.control.greeting.description.name
            self.tuning_refusal = f"{why}: write true to {unit}.Tuning.Insist, then the value again"
            raise Refused(refusal.kind, f"{why} by confirming" if way == PAGE else self.tuning_refusal) from None
        self.tuning_refusal = ""

    def acknowledge(self, login: Login, way: str, name: str, comment: str = "") -> None:
        with self._audited(login, way, "acknowledge", name, None, comment):
            if name not in self.alarms.all or self.alarms.all[name].acknowledged:
                raise Refused("wrong_state", "there is nothing to acknowledge")
            self.alarms.acknowledge(self.alarms.all[name], login.name, comment[:_LONGEST_TEXT])

    def acknowledge_together(self, login: Login, way: str, names: Sequence[str], seen: float = math.inf) -> None:
        """Passes over those that somebody else has just acknowledged. An unknown name refuses them all.

        It also passes over one that has arisen anew since the list that the user has `seen`, by its highest `order`.
        """
        known = self.alarms.all
        unknown = [name for name in names if name not in known]
        shown = [known[name] for name in dict.fromkeys(names) if name in known]
        waiting = unknown[:1] or [it.name for it in shown if not (it.acknowledged or (it.active and it.order > seen))]
        for name in waiting or ["all"]:  # with none waiting, one refusal is audited
            self.acknowledge(login, way, name)

    def shelve(self, login: Login, way: str, name: str, seconds: Any) -> None:
        """0 takes it off the shelf."""
        alarm = self.alarms.all.get(name)
        left = math.ceil(alarm.shelved_for()) if alarm and alarm.shelved else None
        with self._audited(login, way, "shelve", name, left, seconds):
            if alarm is None:
                raise Refused("out_of_range", f"there is no alarm {name!r:.70}")
            if not 0 <= _number(seconds) <= LONGEST_SHELF_S:
                most = f"{LONGEST_SHELF_S} s ({LONGEST_SHELF_S / 3600:g} h)"
                raise Refused("out_of_range", f"an alarm is shelved for at most {most}; 0 brings it back")
            if seconds and alarm.severity == URGENT:
                raise Refused("wrong_state", f"{name} is urgent and cannot be shelved; acknowledge it instead")
            if seconds:
                self.alarms.shelve(alarm, login.name, seconds)
            elif alarm.shelved:
                self.alarms.unshelve(alarm, login.name)

    async def inject(self, login: Login, way: str, order: Mapping[str, Any]) -> None:
        await _see_through(self._inject(login, way, order))

    async def _inject(self, login: Login, way: str, order: Mapping[str, Any]) -> None:
        with self._audited(login, way, "inject", f"{order['kind']} {order['name']}", None, in_words(order)):
            if not self.injector:
                raise Refused("not_permitted", _ONLY_IN_THE_DEMO)
            await self.injector.inject(order)

    def _end_shelving(self) -> None:
        for alarm in self.alarms.all.values():
            if alarm.shelved and not alarm.shelved_for():
                self.alarms.unshelve(alarm)
                log.info("an alarm is back from the shelf", name=alarm.name)
                what = f"shelve {alarm.name}"
                self.recorder.note(JournalEntry(time.time(), "change", what, "its time is up", new="0"))

    def review(self) -> None:
        """The alarms that no sample brings, and those that come back from the shelf."""
        self.recorder.watch_clock()
        self._end_shelving()
        if ended := self.control.pipe.closed.is_set():
            self._alarm_store.end()
        # After a stall of the station's own, the reports are there to be read before the next review.
        was_stale, self._was_stale = self._was_stale, self.control.stale
        if ended or was_stale or not self._was_stale:
            self.alarms.set("ControlStopped", _CONTROL_STOPPED if self._was_stale else "")
        self.alarms.set("NotStored", self.persistence.problem)
        self.alarms.set("HistoryFailing", self.recorder.problem())
        self.alarms.set("UsersUnreadable", self.users.problem())


async def _see_through(change: Coroutine[Any, Any, None]) -> None:
    """Even if the client goes, since the change may have been applied by then."""
    await asyncio.shield(keep_until_done(asyncio.create_task(change)))


def _typed(subject: str, value: Any) -> Any:
    if subject in _TEXTS and not isinstance(value, str):
        raise Refused("wrong_type", f"write the {subject}'s name as text")
    if subject in _FLAGS and not isinstance(value, bool):
        raise Refused("wrong_type", "write true or false")
    if subject.startswith("lab_") and not value:
        raise Refused("out_of_range", "write true; false does nothing")
    if subject == "lab":
        if not isinstance(value, list | tuple) or len(value) != 2:
            raise Refused("wrong_type", "give the result, and its sample's time in seconds since 1970")
        if value[1] is None:
            raise Refused("wrong_state", "give the time at which the sample was taken, before its result")
        return _number(value[0]), _number(value[1])
    return value if subject in (*_TEXTS, *_FLAGS) else _number(value)


def _result_in_words(result: Any) -> Any:
    if isinstance(result, tuple) and result[1] is None:
        return f"{result[0]}, with no sample time"
    with suppress(Refused, ValueError, OverflowError, OSError):
        value, sampled_at = _typed("lab", result)
        return f"{value:g}, sampled at {datetime.fromtimestamp(sampled_at, UTC):%Y-%m-%d %H:%M:%S} UTC"
    return result


def _number(value: Any) -> float:
    if type(value) not in (int, float):
        raise Refused("wrong_type", "write a single number")
    if not (abs(value) < 1e300 and math.isfinite(value)):
        raise Refused("out_of_range", "write a finite number")
    return float(value)
