"""The control process: read, check, step, limit, write."""

import asyncio
import contextlib
import gc
import sys
import time

import structlog

from controller.plc.errors import Late, LinkDown
from controller.plc.link.link import Link
from controller.service.clock import Clock, stretched_timeout
from controller.service.operators import Operators
from controller.service.realtime import claim_processor
from controller.service.step_time import slow_solvers
from controller.unit.design import Design
from controller.unit.messages import Mode, Snapshot, Status
from controller.unit.modes import State
from controller.unit.unit import Unit

log = structlog.get_logger()
NO_HANDSHAKE = (
    'with handshake = "none" the PLC cannot tell when this controller dies, and the valves stay as last written'
)


class Service:
    def __init__(self, design: Design, speed: float = 1.0) -> None:
        settings, handshake = design.settings, design.settings.plc.handshake
        self.unit = Unit(design, timeout=stretched_timeout(handshake.timeout, speed) if handshake else None)
        self.warnings = [warning for name, law in self.unit.laws.items() for warning in design.review(name, law)]
        self.warnings += slow_solvers(design)
        self.warnings += [] if handshake else [NO_HANDSHAKE]
        self.link = Link(design, speed, self.unit.watchdog.patience_samples * settings.sample_time / speed)
        self.clock = Clock(settings.sample_time / speed)
        self.snapshot: Snapshot = self.unit.snapshot()
        self._connection: object = None

    async def run(self, operators: Operators | None = None) -> None:
        """Until `clock.stop()`. However it ends, the valves are given back."""
        for warning in (*self.warnings, *claim_processor(self.unit.design.settings.realtime)):
            log.warning(warning)
        if operators and operators.folder:
            self.link.memory.keep_in(operators.folder)
        jobs = [asyncio.create_task(self.link.maintain())]
        jobs += [asyncio.create_task(operators.station.maintain())] if operators else []
        for job in jobs:
            job.add_done_callback(lambda _: self.clock.stop())
        sys.setswitchinterval(2e-4)  # a law that is being rebuilt in a thread gives way to the cycle this soon
        gc.freeze()  # a full collection of the libraries' objects would take many cycles
        gc.enable()
        try:
            await self.link.first_attempt()
            while ticks := await self.clock.wait():
                await self._cycle(ticks)
                if operators:
                    operators.report(self.snapshot)
                self.unit.anticipate()
        finally:
            await self._give_back()
            for job in jobs:
                job.cancel()
            outcomes = await asyncio.gather(*jobs, return_exceptions=True)
            await self.link.session.close()
            if operators:
                operators.report(self.snapshot, at_once=True)
                await operators.station.stop()
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome

    async def _cycle(self, ticks: int) -> None:
        unit, link = self.unit, self.link
        try:
            if link.connection is not self._connection:
                self._new_connection()
            readings = await link.read()
            commands, ticks = unit.step(readings, ticks), 0
            if time.monotonic() - self.clock.woke_at > 2 * link.waits.timeout + 1.0:
                link.drop("the controller itself stalled between reading and writing")
            if refusal := await link.write(commands, unit.state is State.AUTO):
                await link.write(unit.fault(refusal))
            for name in list(unit.setpoints.to_write):
                if status := await link.write_setpoint(name, unit.setpoints.to_write.pop(name)):
                    unit.setpoints.give_up(name, f"it answered {status}")
            self.clock.cycle_done()
            unit.follow()
        except Late as late:
            unit.follow()
            if ticks:
                unit.miss(str(late), ticks)
        except LinkDown as down:
            unit.lose_link(str(down), ticks)
        self._publish()

    def _new_connection(self) -> None:
        if self._connection and self.unit.linked:  # it broke between two cycles, perhaps to come back at once
            self.unit.lose_link(self.link.why, 0)
        self._connection, tags = self.link.connection, self.link.tags
        for valve, *both in zip(self.unit.valves, tags.commands, tags.readbacks) if self._connection else ():
            valve.tolerance = max([valve.tolerance, *(1.001 * abs(tag.gain) for tag in both if tag.whole)])
        for name, tag in tags.setpoints.items() if self._connection else ():
            if tag.whole:
                self.unit.setpoints.tolerances[name] = 1.001 * abs(tag.gain)

    def _publish(self) -> None:
        before, self.snapshot = self.snapshot, self.unit.snapshot()
        if self.snapshot.status is not before.status:
            _log_change(before.status, self.snapshot.status)
        if self.snapshot.sensors is not before.sensors:
            for name, old, new in zip(self.unit.design.model.output_names, before.sensors, self.snapshot.sensors):
                # Each time the count doubles, so that a bad wire cannot flood the log.
                if old and new and new.wild_readings.bit_length() > old.wild_readings.bit_length():
                    log.warning("a wild reading was set aside", measurement=name, so_far=new.wild_readings)

    async def _give_back(self) -> None:
        commands = self.unit.fault("the controller was stopped")
        with contextlib.suppress(LinkDown):
            await self.link.write(commands)
        self._publish()


def _log_change(before: Status, now: Status) -> None:
    if now.bad_signals != before.bad_signals:
        log.warning("bad signals", signals=now.bad_signals)
    for name, advice in now.advice.items():
        if name not in before.advice or advice.count(";") > before.advice[name].count(";"):
            log.warning(advice)
    for name in sorted(now.given_way.keys() - before.given_way.keys()):
        log.warning("giving way", measurement=name, why=now.given_way[name])
    for name in sorted(before.given_way.keys() - now.given_way.keys()):
        log.info("no longer giving way", measurement=name)
    for name in sorted(now.out_of_service.keys() - before.out_of_service.keys()):
        log.warning("out of service", name=name, why=now.out_of_service[name])
    for name in sorted(before.out_of_service.keys() - now.out_of_service.keys()):
        log.info("back in service", name=name)
    if now[:4] != before[:4]:
        tell = log.warning if now.handed_back or now.fell_back or now.holding else log.info
        tell("mode", actual=Mode(now.actual).name, target=Mode(now.target).name, law=now.law, reason=now.reason)
