"""A planned sequence of valve steps, sent to a running controller's station as an operator would."""

import asyncio
import time
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

import numpy as np

from controller.steptest.forecast import Ranges
from controller.steptest.plan import Plan, make_plan, pace_warnings
from controller.steptest.record import save_record
from controller.steptest.station import LOST, Station, Stopped
from controller.steptest.undo import PATIENCE_S, Undo
from controller.steptest.valves import HeldValves
from controller.steptest.view import View, outside_band, outside_levels
from controller.support.errors import BadInput, LoopwrightError
from controller.unit.design import Design
from controller.unit.messages import Mode
from controller.unit.watchdog import Watchdog

_STEERING_EVERY_S = 1.0


class StepTest:
    """With `slots`, the valves move together for that many eighths of a hold; along the `directions`, if given."""

    def __init__(
        self,
        design: Design,
        station: Station,
        steps: Ranges,
        bands: Ranges,
        hold: float,
        slots: int | None = None,
        directions: np.ndarray | None = None,
    ) -> None:
        self._design, self._station, self._valves = design, station, HeldValves(design, station)
        self._steps, self._bands, self._hold, self._slots = steps, bands, hold, slots
        self._directions = directions
        self.interrupted = False
        self.times: list[datetime] = []  # of the first and the last sample, by the station's clock

    async def run(self, enter_manual: bool, tell: Callable[[str], None]) -> None:
        """However it ends, the valves that are still ours go back, and whatever is not as it was found is told."""
        await self._station.open()
        self._period, no_history = await self._station.read("Cycle.Period", "Alarms.HistoryFailing.Active")
        if self._period is None or no_history:
            raise LoopwrightError(
                f"the station does not run unit {self._design.settings.name}, or its history is failing"
            )
        await self._check_steering()
        before = await self._find(enter_manual)
        plan = make_plan(self._steps, self._hold, self._slots, before.manual, self._directions)
        lines = plan.describe(self._design, self._bands, before.manual, before.measurements)
        for line in lines + pace_warnings(self._design, self._period):
            tell(line)
        found = await self._find(enter_manual)  # afresh, as planning takes a moment
        if self.interrupted:
            raise Stopped("it was interrupted before any valve was moved")
        if why := outside_band(self._bands, found.measurements) or self._outside_levels(found):
            raise Stopped(why)
        silence = Watchdog(self._design.settings, None).patience_samples * self._period
        undo = Undo(self._station, self._valves, self._period, silence, tell, lambda: self.interrupted)
        try:
            await self._take_the_valves(found.target)
            await self._step_through(plan, tell)
        except LOST:
            raise Stopped("the station went out of reach") from None
        finally:
            self.interrupted = False  # it takes another to end the waiting
            as_found = await undo.run(found, self._steps)
        if not as_found:
            raise Stopped("every step was made, but the unit is not left as it was found")

    async def _find(self, enter_manual: bool) -> View:
        found = await self._station.look()
        if found.target != Mode.Manual and not enter_manual:
            raise LoopwrightError("the unit is not in Manual; select Manual at the station, or give --enter-manual")
        return found

    async def _check_steering(self) -> None:
        """Manual values pass by the operators' limits and their word on service, and a test must not."""
        self._steering_checked_at = time.monotonic()
        names, leaves = (*self._steps, *self._bands), ("InService", "LowLimit", "HighLimit")
        values = iter(await self._station.read(*(f"{name}.{leaf}" for name in names for leaf in leaves)))
        for name, in_service, least, most in zip(names, values, values, values):
            if in_service is False:
                raise LoopwrightError(f"{name} is out of service; return it to service before the test")
            if name in self._steps and least is not None and most is not None:
                if not least <= self._steps[name][0] < self._steps[name][1] <= most:
                    raise BadInput(f"--step {name}: give levels within the operators' limits, {least:g} to {most:g}")

    async def _take_the_valves(self, before: int) -> None:
        if before != Mode.Manual:
            await self._station.select(Mode.Manual)
        give_up_at = time.monotonic() + PATIENCE_S + 20 * self._period
        while (view := await self._station.look()).actual != Mode.Manual:
            if self.interrupted or view.target != Mode.Manual or time.monotonic() > give_up_at:
                raise Stopped(f"the unit did not reach Manual: {view.reason}")
            await asyncio.sleep(0.05)
        if before == Mode.Auto:  # the law's last move is still on its way, and the Manual values will be where it ends
            await asyncio.sleep(max(3 * self._period, 0.1))
            if (view := await self._station.look()).target != Mode.Manual or view.actual != Mode.Manual:
                raise Stopped(f"the unit did not stay in Manual: {view.reason}")
        self._valves.take(view)
        if why := self._outside_levels(view):
            raise Stopped(why)

    def _outside_levels(self, view: View) -> str:
        start = self._valves.within_limits({name: view.manual[name] for name in self._steps})
        return outside_levels(self._steps, start)

    async def _step_through(self, plan: Plan, tell: Callable[[str], None]) -> None:
        speed = self._design.settings.sample_time / self._period
        self.times = [await self._station.now()] * 2
        until = time.monotonic()
        for number, move in enumerate(moves := plan.moves(self._valves.start), 1):
            await self._watch(before_a_move=True)
            levels = {name: level for name, level in move.levels.items() if level != self._valves.sent[name]}
            if refused := await self._valves.move(levels):
                raise Stopped(next(iter(refused.values())))
            tell(f"{number}/{len(moves)}: {move}")
            # Small delays come out of this step, so that they do not add up. After a stall no step is rushed.
            length, now = move.seconds / speed, time.monotonic()
            until = (until if now - until < length / 2 else now) + length
            while (left := until - time.monotonic()) > 0:
                await asyncio.sleep(min(left, max(self._period, 0.03), 0.5))
                self.times[1] = await self._station.now()
                await self._watch()

    async def _watch(self, before_a_move: bool = False) -> None:
        if before_a_move or time.monotonic() > self._steering_checked_at + _STEERING_EVERY_S:
            try:
                await self._check_steering()
            except LoopwrightError as error:
                raise Stopped(f"a limit or a service state has changed; {error}") from None
        view = await self._station.look()
        if why := self._valves.give_up_what_was_taken(view) or outside_band(self._bands, view.measurements):
            raise Stopped(why)
        if self.interrupted:
            raise Stopped("it was interrupted")

    async def save(self, path: Path) -> list[str]:
        """Returns what there is to say of the record."""
        return await save_record(path, self._design, self._station.node, self.times, self._period)
