"""The end of a step test, however it came: the valves and the mode go back, and what does not is told."""

import asyncio
import contextlib
import time
from collections.abc import Callable, Collection

from controller.steptest.station import LOST, Station, Stopped
from controller.steptest.valves import HeldValves
from controller.steptest.view import View, mode_left
from controller.support.errors import LoopwrightError
from controller.unit.messages import Mode

PATIENCE_S = 40.0  # for a station to come back, or Manual to be reached
_ANSWER_S = 3.0  # and five cycles: for a valve or a mode to show that it follows
_TRIES = 4  # with a station that keeps going away


class Undo:
    """`silence` is how long the unit bears with a PLC that has stopped. An interrupt ends the waiting."""

    def __init__(
        self,
        station: Station,
        valves: HeldValves,
        period: float,
        silence: float,
        tell: Callable[[str], None],
        interrupted: Callable[[], bool],
    ) -> None:
        self._station, self._valves, self._tell, self._interrupted = station, valves, tell, interrupted
        self._period, self._silence, self._answer_time = period, silence, _ANSWER_S + 5 * period

    async def run(self, found: View, stepped: Collection[str]) -> bool:
        """Whether all is as it was found."""
        astray: list[str] | None = None
        for _ in range(_TRIES):
            try:
                if astray is None:
                    astray = self._valves.astray((await self._return_the_valves(stepped)).outputs)
                    for line in astray:
                        self._tell(line)
                left = await (self._station.look() if astray else self._return_the_mode(found.target))
            except LOST:
                self._tell("Waiting for the station; Ctrl-C gives up")
                if not await self._regain():
                    break
            else:
                if (left.actual, left.target) != (found.actual, found.target):
                    self._tell(mode_left(found, left))
                return not astray and left.actual in (found.actual, found.target)
        for line in self._valves.astray({}) if astray is None else ():
            self._tell(line)
        self._tell(f"The unit's mode is not known; it was found in {found.actual.name}. Look at it now")
        return False

    async def _regain(self) -> bool:
        """A station that has died is back within seconds, with the unit still in Manual."""
        give_up_at = time.monotonic() + PATIENCE_S
        while time.monotonic() < give_up_at and not self._interrupted():
            with contextlib.suppress(LoopwrightError, *LOST):
                await self._station.reopen()
                await self._station.look()
                return True
            await asyncio.sleep(0.5)
        return False

    async def _return_the_valves(self, stepped: Collection[str]) -> View:
        """Waits for as long as any of them moves: a rate limit holds them back, and Tracking would leave them there."""
        view = await self._station.look()
        if not self._valves.start:  # Manual was not reached
            return view
        if view.resuming and self._valves.sent:
            view = await self._await_manual(view)
        self._valves.give_up_what_was_taken(view)
        homes = self._valves.start | await self._nearest_allowed(stepped)
        away = [name for name, aim in self._valves.aims.items() if aim != self._valves.start[name]]
        for name, why in (await self._valves.move({name: homes[name] for name in away})).items():
            self._tell(f"{name} cannot be returned: {why}")
            self._valves.give_up(name)
        waiting_for: dict[str, float | None] = {}
        moved_at = time.monotonic()
        sure_at = moved_at + (1.5 * self._silence if away else 0.0)
        while True:
            await asyncio.sleep(max(2 * self._period, 0.03))  # a move shows only after a cycle
            view, before = await self._station.look(), waiting_for
            self._valves.give_up_what_was_taken(view)
            waiting_for = {it: view.outputs[it] for it, aim in self._valves.aims.items() if view.outputs[it] != aim}
            # An output is only the command. A silent PLC has not taken it, and shows that by ending Manual.
            if not waiting_for and view.blind and not self._interrupted() and time.monotonic() < sure_at:
                continue
            if waiting_for != before:
                moved_at = time.monotonic()
            if not waiting_for or self._interrupted() or time.monotonic() > moved_at + self._answer_time:
                return view
            if not before:
                self._tell(f"Waiting for {', '.join(waiting_for)} to be back; Ctrl-C gives up")

    async def _await_manual(self, view: View) -> View:
        """With `auto_resume`, Manual comes back by itself after a passing fault, with the valves at their steps."""
        give_up_at = time.monotonic() + PATIENCE_S
        self._tell("Waiting for Manual to resume; Ctrl-C gives up")
        while view.resuming and time.monotonic() < give_up_at and not self._interrupted():
            await asyncio.sleep(0.05)
            view = await self._station.look()
        if view.resuming:  # a Manual value would now count as an operator's request for the valves
            self._valves.give_up_all()
            self._tell("If Manual resumes, the valves stay at their steps and nothing watches the bands")
        return view

    async def _nearest_allowed(self, stepped: Collection[str]) -> dict[str, float]:
        """To each stepped valve's start, which an operator's new limit may exclude."""
        ends = iter(await self._station.read(*(f"{name}.{side}Limit" for name in stepped for side in ("Low", "High"))))
        return {
            name: min(max(self._valves.start[name], least), most)
            for name, least, most in zip(stepped, ends, ends)
            if least is not None and most is not None
        }

    async def _return_the_mode(self, mode: Mode) -> View:
        view = await self._station.look()
        if view.target == Mode.Manual != mode and not self._valves.operator_came:
            try:
                await self._station.select(mode)
            except Stopped as error:
                self._tell(f"{mode.name} cannot be selected: {error}")
        give_up_at = time.monotonic() + self._answer_time
        while (view := await self._station.look()).actual != view.target and time.monotonic() < give_up_at:
            await asyncio.sleep(0.05)
        return view
