"""A planned sequence of valve steps, sent to a running controller's station as an operator would."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

from asyncua import ua

from controller.steptest.forecast import Ranges
from controller.steptest.plan import Plan, make_plan, pace_warnings
from controller.steptest.record import save_record
from controller.steptest.view import View, mode_left, outside_band, outside_levels
from controller.support.errors import BadInput, LoopwrightError
from controller.unit.design import Design
from controller.unit.messages import Mode
from controller.unit.watchdog import Watchdog

LOST = OSError, TimeoutError, ua.UaError
_PATIENCE_S = 40.0
_ANSWER_S = 3.0  # and five cycles: for a valve or a mode to show that it follows
_UNANSWERED = ua.StatusCodes.BadNoCommunication  # the value may have been taken all the same
_STEERING_EVERY_S = 1.0
_TRIES = 4  # at leaving, with a station that keeps going away


class Stopped(LoopwrightError):
    pass


def _refusal(node: str, code: int) -> str:
    return f"the station refused the write to {node} ({ua.StatusCode(code).name}); it needs an operator"


class StepTest:
    """With `slots`, the valves move together for that many eighths of a hold."""

    def __init__(
        self,
        design: Design,
        log_in: Callable[[], Awaitable[Any]],
        steps: Ranges,
        bands: Ranges,
        hold: float,
        slots: int | None = None,
    ) -> None:
        self._design, self._log_in, self._steps, self._bands, self._hold = design, log_in, steps, bands, hold
        self._slots = slots
        self._limits = dict(zip(design.model.input_names, design.plant.limits))
        self._client: Any = None
        self._sending: dict[str, float] = {}  # written, and not yet answered
        self._sent: dict[str, float] = {}
        self._start: dict[str, float] = {}
        self._seen: dict[str, float] = {}  # each valve's last good reading
        self._operator_came = self.interrupted = False
        self.times: list[datetime] = []  # of the first and the last sample, by the station's clock

    def _node(self, name: str) -> Any:
        return self._client.get_node(ua.NodeId(f"{self._design.settings.name}.{name}", self._namespace))

    async def _read(self, *names: str) -> list[Any]:
        """A value that is not good is None."""
        values = await self._client.read_attributes([self._node(name) for name in names])
        return [it.Value.Value if it.StatusCode.is_good() else None for it in values]

    async def _write(self, values: Mapping[str, float]) -> list[int]:
        """In one request. Returns the status code of each."""
        nodes, numbers = [self._node(name) for name in values], [float(it) for it in values.values()]
        try:
            return [it.value for it in await self._client.write_values(nodes, numbers, raise_on_partial_error=False)]
        except ua.UaStatusCodeError as error:
            return [error.code] * len(values)

    async def _select(self, mode: int) -> None:
        (code,) = await self._write({"Mode.Target": mode})
        if code == _UNANSWERED:
            raise ConnectionError
        if code:
            raise Stopped(_refusal("Mode.Target", code))

    async def _move(self, levels: Mapping[str, float]) -> dict[str, str]:
        """Returns why, for each valve whose move was refused. The others have moved all the same."""
        self._sending = dict(levels)
        codes = dict(zip(levels, await self._write({f"{name}.Manual": level for name, level in levels.items()})))
        self._sent |= {name: levels[name] for name, code in codes.items() if not code}
        self._sending = {name: levels[name] for name, code in codes.items() if code == _UNANSWERED}
        if self._sending:
            raise ConnectionError
        return {name: _refusal(f"{name}.Manual", code) for name, code in codes.items() if code}

    async def _look(self) -> View:
        valves = self._design.model.input_names
        actual, target, reason, *values = await self._read(
            "Mode.Actual",
            "Mode.Target",
            "Mode.Reason",
            *(f"{name}.{leaf}" for leaf in ("Output", "Manual") for name in valves),
            *(f"{name}.PV" for name in self._bands),
        )
        if actual is None or target is None:
            raise ConnectionError
        rest = iter(values)
        outputs, manual, measurements = (dict(zip(names, rest)) for names in (valves, valves, self._bands))
        self._seen |= {name: value for name, value in outputs.items() if value is not None}
        return View(Mode(actual), Mode(target), reason, outputs, manual, measurements)

    def _give_up_what_was_taken(self, view: View) -> str:
        """Takes the valves that are no longer ours out of `_sent`, and says why."""
        if view.resuming:  # it would come back to the steps, so they are still ours to undo
            return f"the unit left Manual ({view.reason})"
        if (view.actual, view.target) != (Mode.Manual, Mode.Manual):
            self._operator_came, self._sent = True, {}
            why = view.reason or "an operator changed the mode"
            return f"the unit left Manual ({why}), and the valves are no longer ours"
        self._sent |= {name: level for name, level in self._sending.items() if view.manual[name] == level}
        self._sending = {}
        moved = [name for name, sent in self._sent.items() if view.manual[name] != sent]
        for name in moved:
            self._operator_came = True
            del self._sent[name]
        return f"an operator moved {', '.join(moved)}, which is left where they put it" if moved else ""

    async def _watch(self, before_a_move: bool = False) -> None:
        if before_a_move or time.monotonic() > self._steering_checked_at + _STEERING_EVERY_S:
            try:
                await self._check_steering()
            except LoopwrightError as error:
                raise Stopped(f"a limit or a service state has changed; {error}") from None
        view = await self._look()
        if why := self._give_up_what_was_taken(view) or outside_band(self._bands, view.measurements):
            raise Stopped(why)
        if self.interrupted:
            raise Stopped("it was interrupted")

    async def run(self, enter_manual: bool, tell: Callable[[str], None]) -> None:
        """However it ends, the valves that are still ours go back, and whatever is not as it was found is told."""
        self._client = await self._log_in()
        self._namespace = await self._client.get_namespace_index("urn:loopwright")
        self._period, no_history = await self._read("Cycle.Period", "Alarms.HistoryFailing.Active")
        if self._period is None or no_history:
            raise LoopwrightError(
                f"the station does not run unit {self._design.settings.name}, or its history is failing"
            )
        await self._check_steering()
        before = await self._find(enter_manual)
        plan = make_plan(self._steps, self._hold, self._slots, before.manual)
        lines = plan.describe(self._design, self._bands, before.manual, before.measurements)
        for line in lines + pace_warnings(self._design, self._period):
            tell(line)
        found = await self._find(enter_manual)  # afresh, as planning takes a moment
        if self.interrupted:
            raise Stopped("it was interrupted before any valve was moved")
        if why := outside_band(self._bands, found.measurements) or self._outside_levels(found):
            raise Stopped(why)
        try:
            await self._take_the_valves(found.target)
            await self._step_through(plan, tell)
        except LOST:
            raise Stopped("the station went out of reach") from None
        finally:
            as_found = await self._leave(found, tell)
        if not as_found:
            raise Stopped("every step was made, but the unit is not left as it was found")

    async def _find(self, enter_manual: bool) -> View:
        found = await self._look()
        if found.target != Mode.Manual and not enter_manual:
            raise LoopwrightError("the unit is not in Manual; select Manual at the station, or give --enter-manual")
        return found

    async def _check_steering(self) -> None:
        """Manual values pass by the operators' limits and their word on service, and a test must not."""
        self._steering_checked_at = time.monotonic()
        names, leaves = (*self._steps, *self._bands), ("InService", "LowLimit", "HighLimit")
        values = iter(await self._read(*(f"{name}.{leaf}" for name in names for leaf in leaves)))
        for name, in_service, least, most in zip(names, values, values, values):
            if in_service is False:
                raise LoopwrightError(f"{name} is out of service; return it to service before the test")
            if name in self._steps and least is not None and most is not None:
                if not least <= self._steps[name][0] < self._steps[name][1] <= most:
                    raise BadInput(f"--step {name}: give levels within the operators' limits, {least:g} to {most:g}")

    async def _leave(self, found: View, tell: Callable[[str], None]) -> bool:
        """Whether all is as it was found. From here on, an interrupt ends the waiting."""
        self.interrupted = False
        astray: list[str] | None = None
        for _ in range(_TRIES):
            try:
                if astray is None:
                    astray = self._astray((await self._return_the_valves(tell)).outputs)
                    for line in astray:
                        tell(line)
                left = await (self._look() if astray else self._return_the_mode(found.target, tell))
            except LOST:
                tell("Waiting for the station; Ctrl-C gives up")
                if not await self._regain():
                    break
            else:
                if (left.actual, left.target) != (found.actual, found.target):
                    tell(mode_left(found, left))
                return not astray and left.actual in (found.actual, found.target)
        for line in self._astray({}) if astray is None else ():
            tell(line)
        tell(f"The unit's mode is not known; it was found in {found.actual.name}. Look at it now")
        return False

    def _astray(self, outputs: Mapping[str, float | None]) -> list[str]:
        """A line for each valve that is not known to be back."""
        lines, model = [], self._design.model
        for (name, start), span in zip(self._start.items(), model.input_spans):
            now, began = outputs.get(name), f"began at {start:.6g}"
            if now is None:
                sent = self._sending.get(name, self._sent.get(name))
                past = [f"was last seen at {self._seen[name]:.6g}"] if name in self._seen else []
                past += [] if sent is None else [f"was last sent {sent:.6g}"]
                lines.append(f"Where {name} stands is not known: it {', '.join([*past, began])}")
            elif abs(now - start) > (self._design.settings.valves[name].readback_tolerance or span / 1000):
                lines.append(f"{name} stands at {now:.6g}; it {began}")
        return lines

    async def _regain(self) -> bool:
        """A station that has died is back within seconds, with the unit still in Manual."""
        give_up_at = time.monotonic() + _PATIENCE_S
        while time.monotonic() < give_up_at and not self.interrupted:
            await self.close()
            with contextlib.suppress(LoopwrightError, *LOST):
                self._client = await self._log_in()
                await self._look()
                return True
            await asyncio.sleep(0.5)
        return False

    async def close(self) -> None:
        with contextlib.suppress(Exception):
            await self._client.disconnect()

    async def _return_the_valves(self, tell: Callable[[str], None]) -> View:
        """Waits for as long as any of them moves: a rate limit holds them back, and Tracking would leave them there."""
        view = await self._look()
        if not self._start:  # Manual was not reached
            return view
        if view.resuming and self._sent:
            view = await self._await_manual(view, tell)
        self._give_up_what_was_taken(view)
        homes = self._start | await self._nearest_allowed()
        away = [name for name, sent in self._sent.items() if self._within_limits(name, sent) != self._start[name]]
        for name, why in (await self._move({name: homes[name] for name in away}) if away else {}).items():
            tell(f"{name} cannot be returned: {why}")
            del self._sent[name]
        waiting_for: dict[str, float | None] = {}
        moved_at = sent_at = time.monotonic()
        silence = Watchdog(self._design.settings, None).patience_samples * self._period if away else 0.0
        while True:
            await asyncio.sleep(max(2 * self._period, 0.03))  # a move shows only after a cycle
            view, before = await self._look(), waiting_for
            self._give_up_what_was_taken(view)
            aims = {name: self._within_limits(name, sent) for name, sent in self._sent.items()}
            waiting_for = {name: view.outputs[name] for name, aim in aims.items() if view.outputs[name] != aim}
            # An output is only the command. A silent PLC has not taken it, and shows that by ending Manual.
            if not waiting_for and view.blind and not self.interrupted and time.monotonic() < sent_at + 1.5 * silence:
                continue
            if waiting_for != before:
                moved_at = time.monotonic()
            if not waiting_for or self.interrupted or time.monotonic() > moved_at + self._answer_time:
                return view
            if not before:
                tell(f"Waiting for {', '.join(waiting_for)} to be back; Ctrl-C gives up")

    async def _await_manual(self, view: View, tell: Callable[[str], None]) -> View:
        """With `auto_resume`, Manual comes back by itself after a passing fault, with the valves at their steps."""
        give_up_at = time.monotonic() + _PATIENCE_S
        tell("Waiting for Manual to resume; Ctrl-C gives up")
        while view.resuming and time.monotonic() < give_up_at and not self.interrupted:
            await asyncio.sleep(0.05)
            view = await self._look()
        if view.resuming:  # a Manual value would now count as an operator's request for the valves
            self._operator_came, self._sent = True, {}
            tell("If Manual resumes, the valves stay at their steps and nothing watches the bands")
        return view

    async def _nearest_allowed(self) -> dict[str, float]:
        """To each stepped valve's start, which an operator's new limit may exclude."""
        ends = iter(await self._read(*(f"{name}.{side}Limit" for name in self._steps for side in ("Low", "High"))))
        return {
            name: min(max(self._start[name], least), most)
            for name, least, most in zip(self._steps, ends, ends)
            if least is not None and most is not None
        }

    @property
    def _answer_time(self) -> float:
        return float(_ANSWER_S + 5 * self._period)

    async def _return_the_mode(self, mode: Mode, tell: Callable[[str], None]) -> View:
        view = await self._look()
        if view.target == Mode.Manual != mode and not self._operator_came:
            try:
                await self._select(mode)
            except Stopped as error:
                tell(f"{mode.name} cannot be selected: {error}")
        give_up_at = time.monotonic() + self._answer_time
        while (view := await self._look()).actual != view.target and time.monotonic() < give_up_at:
            await asyncio.sleep(0.05)
        return view

    def _within_limits(self, name: str, value: float) -> float:
        """A REAL reads a valve at its limit as just beyond it, which the station would refuse."""
        return min(max(value, self._limits[name][0]), self._limits[name][1])

    async def _take_the_valves(self, before: int) -> None:
        if before != Mode.Manual:
            await self._select(Mode.Manual)
        give_up_at = time.monotonic() + _PATIENCE_S + 20 * self._period
        while (view := await self._look()).actual != Mode.Manual:
            if self.interrupted or view.target != Mode.Manual or time.monotonic() > give_up_at:
                raise Stopped(f"the unit did not reach Manual: {view.reason}")
            await asyncio.sleep(0.05)
        if before == Mode.Auto:  # the law's last move is still on its way, and the Manual values will be where it ends
            await asyncio.sleep(max(3 * self._period, 0.1))
            if (view := await self._look()).target != Mode.Manual or view.actual != Mode.Manual:
                raise Stopped(f"the unit did not stay in Manual: {view.reason}")
        self._sent = view.manual
        self._start = {name: self._within_limits(name, value) for name, value in self._sent.items()}
        if why := self._outside_levels(view):
            raise Stopped(why)

    def _outside_levels(self, view: View) -> str:
        return outside_levels(self._steps, {name: self._within_limits(name, view.manual[name]) for name in self._steps})

    async def _step_through(self, plan: Plan, tell: Callable[[str], None]) -> None:
        speed = self._design.settings.sample_time / self._period
        self.times = [await self._now()] * 2
        until = time.monotonic()
        for number, move in enumerate(moves := plan.moves(self._start), 1):
            await self._watch(before_a_move=True)
            levels = {name: level for name, level in move.levels.items() if level != self._sent[name]}
            if levels and (refused := await self._move(levels)):
                raise Stopped(next(iter(refused.values())))
            tell(f"{number}/{len(moves)}: {move}")
            # Small delays come out of this step, so that they do not add up. After a stall no step is rushed.
            length, now = move.seconds / speed, time.monotonic()
            until = (until if now - until < length / 2 else now) + length
            while (left := until - time.monotonic()) > 0:
                await asyncio.sleep(min(left, max(self._period, 0.03), 0.5))
                self.times[1] = await self._now()
                await self._watch()

    async def _now(self) -> datetime:
        moment: datetime = (await self._node("Cycle.Count").read_data_value(False)).ServerTimestamp
        return moment

    async def save(self, path: Path) -> list[str]:
        """Returns what there is to say of the record."""
        return await save_record(path, self._design, self._node, self.times, self._period)
