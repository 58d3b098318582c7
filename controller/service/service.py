"""The control process: read, check, step, limit, write."""

import asyncio
import contextlib
import gc
import sys

import structlog

from controller.plc.link.link import Link
from controller.service.clock import Clock, stretched_timeout
from controller.service.operators import Operators
from controller.service.realtime import claim_processor
from controller.service.step_time import slow_solvers
from controller.support.errors import LinkDown
from controller.support.reasons import Why, codes_of
from controller.unit.cycle import run_cycle
from controller.unit.design import Design
from controller.unit.messages import Mode, Snapshot, Status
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

    async def run(self, operators: Operators | None = None) -> None:
        """Until `clock.stop()`. However it ends, the valves are given back."""
        for warning in (*self.warnings, *claim_processor(self.unit.design.settings.realtime)):
            log.warning(warning)
        if operators:
            (self.link.memory.keep_in if operators.folder.own else self.link.memory.read_from)(operators.folder.path)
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
        finally:
            await self._give_back()
            for job in jobs:
                job.cancel()
            outcomes = await asyncio.gather(*jobs, return_exceptions=True)
            await self.link.session.close()
            if operators:
                operators.report(self.snapshot, is_last=True)
                await operators.station.stop()
        for outcome in outcomes:
            if isinstance(outcome, Exception):
                raise outcome

    async def _cycle(self, ticks: int) -> None:
        await run_cycle(self.unit, self.link, ticks, self.clock.cycle_done)
        self._publish()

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
        commands = self.unit.fault(Why.SHUT_DOWN())
        with contextlib.suppress(LinkDown):
            await self.link.write(commands)
        self._publish()


def _log_change(before: Status, now: Status) -> None:
    if now.bad_signals != before.bad_signals:
        log.warning("bad signals", signals=now.bad_signals)
    for law, why in now.law_faults.items() - before.law_faults.items():
        log.error("a law is stopped", law=law, why=why)
    for name, advice in now.advice.items():
        if codes_of(advice) - codes_of(before.advice.get(name, "")):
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
        modes = {"actual": Mode(now.actual).name, "target": Mode(now.target).name}
        tell("mode", **modes, law=now.law, reason=now.reason, **({"next": now.next_step} if now.next_step else {}))
