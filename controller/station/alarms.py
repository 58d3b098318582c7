"""Alarms, with ISA-18.2's four states: normal, unacknowledged, acknowledged, and returned but unacknowledged.

A shelved alarm still comes and goes, and is recorded, but asks for no acknowledgement until its time is up.
"""

import itertools
import secrets
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from controller.settings.station import AlarmSettings
from controller.support.reasons import Why, codes_of
from controller.unit.messages import Greeting, Mode, Quantity, Report, Snapshot, Status

URGENT, HIGH, LOW = 900, 700, 400  # OPC UA severities
_PRIORITIES = {URGENT: "urgent", HIGH: "important", LOW: "advisory"}
LONGEST_SHELF_S = 8 * 3600  # a shift
_SATURATED_SAMPLES = 100
_BREACH_NOISES, _BREACH_SHARE = 4.0, 0.002  # noise goes that far twice in a row in one sample of 10⁹
_SKIPS_WINDOW_S, _SKIPS_SHARE = 60.0, 0.01
_PLC_STOPPED = "The PLC's heartbeat stands still, so its values are frozen and not shown. Check that its program runs"


class Moment(NamedTuple):
    of_day: float  # only ever shown, since the machine's clock may be set
    elapsed: float  # seconds of the cycle's own count, which times every delay


@dataclass
class Alarm:
    name: str
    severity: int
    active: bool = False
    acknowledged: bool = True
    message: str = ""
    since: float = 0.0
    onset: float = 0.0  # when it last became active
    order: int = 0  # higher for a later `since`, even if the clock was set back between
    event_id: bytes = b""  # of its last change, so that nobody acknowledges what they have not seen
    comment: str = ""
    user: str = ""
    due_at: float | None = None
    returns_at: float | None = None  # from the shelf, on the monotonic clock

    @property
    def priority(self) -> str:
        return _PRIORITIES[self.severity]

    @property
    def shelved(self) -> bool:
        return self.returns_at is not None

    def shelved_for(self) -> float:
        return 0.0 if self.returns_at is None else max(self.returns_at - time.monotonic(), 0.0)

    @property
    def shown(self) -> bool:
        return self.active or not self.acknowledged


def _holder(status: Status) -> str:
    if status.actual:
        return "The valves stand still in Manual"
    return "The valves are not here" if Why.HELD_BY_OTHER in codes_of(status.reason) else "The PLC has the valves"


class Alarms:
    def __init__(self, greeting: Greeting) -> None:
        self._unit, self._period = greeting.description, greeting.period
        self._speed = self._unit.sample_time / greeting.period
        self._settings = {
            it.name: greeting.alarms.get(it.name, AlarmSettings())
            for it in (*self._unit.measurements, *self._unit.valves)
        }
        severities = dict.fromkeys(("ControlStopped", "LinkLost", "PlcStopped", "HandedBack", "StandbyHolding"), URGENT)
        severities |= dict.fromkeys(("Fallback", "LawFailed", "BadTag", "UsersUnreadable", "ChangesDropped"), HIGH)
        severities |= dict.fromkeys(
            ("SkippedCycles", "NotStored", "HistoryFailing", "CertificateExpiring", "Calmed"), LOW
        )
        for name in (measurement.name for measurement in self._unit.measurements):
            kinds = [kind for kind in ("high", "low", "deviation") if getattr(self._settings[name], kind) is not None]
            severities |= {f"{name}.{kind}": HIGH for kind in ("BadSignal", "BeyondLimit", *map(str.title, kinds))}
        self._sensors = [it.name for it in self._unit.measurements if it.name in self._unit.sensed]
        severities |= {f"{name}.{kind}": LOW for name in self._sensors for kind in ("NotAsConfigured", "ModelWrong")}
        severities |= {f"{valve.name}.Saturated": LOW for valve in self._unit.valves}
        severities |= {f"{name}.Suspect": HIGH for name in self._settings}
        self._spare = [it.name for it in (*self._unit.measurements, *self._unit.valves) if not it.critical]
        severities |= {f"{name}.OutOfService": HIGH for name in self._spare}
        severities |= {f"{name}.LabDoubtful": LOW for name in self._unit.labs}
        self.all = {name: Alarm(name, severity) for name, severity in severities.items()}
        self.listeners: list[Callable[[Alarm], None]] = []
        self._skips_from: tuple[float, int] | None = None
        self._elapsed: float | None = None  # at the last sample
        self._order = itertools.count(1)

    def set(self, name: str, message: str, now: Moment | None = None, delay: float = 0.0) -> None:
        """Active while there is a message, once there has been one for `delay` seconds of plant time."""
        alarm, now = self.all[name], now or Moment(time.time(), self._elapsed or 0.0)
        if not message:
            alarm.due_at = None
        elif alarm.due_at is None:
            alarm.due_at = now.elapsed + delay / self._speed
        active = alarm.due_at is not None and (alarm.active or now.elapsed >= alarm.due_at)
        if active != alarm.active:
            alarm.active, alarm.since, alarm.user, alarm.comment = active, now.of_day, "", ""
            alarm.order = next(self._order)
            if active:
                alarm.acknowledged, alarm.message, alarm.onset = alarm.shelved, message, now.of_day
            self._changed(alarm)
        elif active:
            alarm.message = message

    def acknowledge(self, alarm: Alarm, user: str, comment: str) -> None:
        if alarm.name == "ChangesDropped":  # it tells of one moment, so nothing else could end it
            self.set(alarm.name, "")
        alarm.acknowledged, alarm.user, alarm.comment = True, user, comment
        self._changed(alarm)

    def restore(self, name: str, fields: Mapping[str, Any], shelved_for: float | None) -> None:
        """As it was before a restart. One that is active stays so until it is judged; if urgent, it calls anew."""
        alarm = self.all[name] = Alarm(name, self.all[name].severity, order=next(self._order), **fields)
        alarm.event_id = secrets.token_bytes(16)
        if alarm.severity == URGENT:
            alarm.acknowledged &= not alarm.active
        elif shelved_for is not None:
            alarm.returns_at = time.monotonic() + min(shelved_for, LONGEST_SHELF_S)

    def shelve(self, alarm: Alarm, user: str, seconds: float) -> None:
        alarm.returns_at = time.monotonic() + seconds
        self.acknowledge(alarm, user, "")

    def unshelve(self, alarm: Alarm, user: str = "") -> None:
        """One that is active asks for attention anew."""
        alarm.returns_at, alarm.acknowledged, alarm.user, alarm.comment = None, not alarm.active, user, ""
        self._changed(alarm)

    def _changed(self, alarm: Alarm) -> None:
        alarm.event_id = secrets.token_bytes(16)
        for listener in self.listeners:
            listener(alarm)

    def _moments(self, report: Report) -> list[Moment]:
        """The count of periods is that of the last sample. The others came straight after the report before."""
        last, count = (report.health.cycles + report.health.skipped) * self._period, len(report.samples)
        before = last - count * self._period if self._elapsed is None else self._elapsed
        self._elapsed = last
        elapsed = [*(min(before + number * self._period, last) for number in range(1, count)), last]
        return [Moment(of_day, seconds) for (of_day, _), seconds in zip(report.samples, elapsed)]

    def take(self, report: Report) -> None:
        for now, (_, snapshot) in zip(self._moments(report), report.samples):
            self._judge_status(snapshot, now)
            for index, measurement in enumerate(self._unit.measurements):
                self._judge_limits(measurement, snapshot, index, now)
            status = snapshot.status
            for valve, position in zip(self._unit.valves, snapshot.valves):
                with_the_law = status.actual == Mode.Auto and valve.name not in status.out_of_service
                limits = status.limits.get(valve.name) or valve.allowed or valve.range
                self._judge_valve(valve, position if with_the_law else None, limits, status.wound_up, now)
        self._judge_skips(now, report.health.skipped)

    def _judge_status(self, snapshot: Snapshot, now: Moment) -> None:
        status, bad = snapshot.status, dict(snapshot.status.bad_signals)
        self.set("LinkLost", status.link_problem, now, 0.0 if status.handed_back else 2 * self._speed)
        if status.plc_stopped or (status.linked and not status.plc_problem):
            self.set("PlcStopped", _PLC_STOPPED if status.plc_stopped else "", now)
        self.set("HandedBack", f"{_holder(status)}: {status.explanation}" if status.handed_back else "", now)
        self.set("Fallback", (status.fallback_reason or f"{status.law} took over") if status.fell_back else "", now)
        self.set("StandbyHolding", status.explanation if status.holding else "", now)
        for name in self._settings:
            self.set(f"{name}.Suspect", status.suspects.get(name, ""), now)
        for name in self._spare:
            why = status.out_of_service.get(name)
            self.set(f"{name}.OutOfService", f"{name} is out of service: {why}" if why else "", now)
        for name in self._sensors:
            self.set(f"{name}.NotAsConfigured", status.advice.get(name, ""), now)
            how = status.mismatches.get(name)
            self.set(f"{name}.ModelWrong", f"{how}. Check the valve, then fit the model anew" if how else "", now)
        for name, lab in status.labs.items():
            self.set(f"{name}.LabDoubtful", f"The lab result for {name} is not in use: {lab.words}" * lab.doubtful, now)
        self.set("LawFailed", "; ".join(f"Law {law} is stopped: {why}" for law, why in status.law_faults.items()), now)
        self.set("Calmed", status.calmed, now)
        if not status.linked or status.plc_stopped:  # without a reading, an alarm stays as it is
            return
        for name in (measurement.name for measurement in self._unit.measurements):
            self.set(f"{name}.BadSignal", f"{name} is bad: {bad.pop(name)}" if name in bad else "", now)
        self.set("BadTag", "; ".join(f"{name}: {why}" for name, why in bad.items()), now)

    def _judge_limits(self, measurement: Quantity, snapshot: Snapshot, index: int, now: Moment) -> None:
        name, value = measurement.name, snapshot.measurements[index]
        settings = self._settings[name]
        if name in snapshot.status.out_of_service:
            for kind in ("High", "Low", "Deviation", "BeyondLimit"):
                if f"{name}.{kind}" in self.all:
                    self.set(f"{name}.{kind}", "", now)
            return
        if value is None:  # without a reading, an alarm stays as it is
            return
        self._judge_breach(measurement, snapshot, index, value, now)
        deviation = abs(value - snapshot.working_setpoint(index)) if snapshot.status.actual == Mode.Auto else 0.0
        span = measurement.range[1] - measurement.range[0]
        for kind, limit, seen, sign, words in (
            ("High", settings.high, value, 1, "above"),
            ("Low", settings.low, value, -1, "below"),
            ("Deviation", settings.deviation, deviation, 1, "off its setpoint by more than"),
        ):
            if limit is not None:
                deadband = span / 200 if settings.deadband is None else settings.deadband
                deadband = min(deadband, limit / 2) if kind == "Deviation" else deadband
                beyond = sign * (seen - limit) > -deadband * self.all[f"{name}.{kind}"].active
                message = f"{name} is {words} {limit:g} {measurement.unit}".rstrip() if beyond else ""
                self.set(f"{name}.{kind}", message, now, settings.delay or 0.0)

    def _judge_breach(self, measurement: Quantity, snapshot: Snapshot, index: int, value: float, now: Moment) -> None:
        """A law may hold a measurement right at its limit, so noise is allowed for. An end of the range is no limit."""
        name, (bottom, top), sensor = measurement.name, measurement.range, snapshot.sensors and snapshot.sensors[index]
        (low, high), alarm = snapshot.status.limits.get(name, (bottom, top)), f"{name}.BeyondLimit"
        slack = max(_BREACH_NOISES * sensor.noise if sensor else 0.0, _BREACH_SHARE * (top - bottom))
        slack *= 0.25 if self.all[alarm].active else 1.0
        breach = ""
        if high != top and value > high + slack:
            breach = f"{name} is above its high limit of {high:g} {measurement.unit}"
        elif low != bottom and value < low - slack:
            breach = f"{name} is below its low limit of {low:g} {measurement.unit}"
        self.set(alarm, breach.rstrip(), now, self._unit.sample_time)

    def _judge_valve(
        self,
        valve: Quantity,
        position: float | None,
        limits: tuple[float, float],
        wound_up: Mapping[str, str],
        now: Moment,
    ) -> None:
        settings, name, (low, high) = self._settings[valve.name], f"{valve.name}.Saturated", limits
        near = (high - low) * (0.02 if self.all[name].active else 0.001)
        why = wound_up.get(valve.name)
        stuck = settings.saturation and position is not None and (why or not low + near < position < high - near)
        delay = _SATURATED_SAMPLES * self._unit.sample_time if settings.delay is None else settings.delay
        self.set(name, f"{valve.name} {why or 'stays at its limit'}" if stuck else "", now, delay)

    def _judge_skips(self, now: Moment, skipped: int) -> None:
        began, before = self._skips_from = self._skips_from or (now.elapsed, skipped)
        if skipped - before > max(_SKIPS_SHARE * _SKIPS_WINDOW_S / self._period, 2):
            self.set("SkippedCycles", "Cycles are being skipped; the machine or the PLC is too slow", now)
            self._skips_from = now.elapsed, skipped
        elif now.elapsed - began > _SKIPS_WINDOW_S:
            self.set("SkippedCycles", "", now)
            self._skips_from = now.elapsed, skipped
