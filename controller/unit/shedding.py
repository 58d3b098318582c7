"""What a unit does when Auto cannot go on as it is: another law, a return of the valves, or handing them back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from controller.diagnostics.finding import Finding
from controller.support.reasons import Why, codes_of
from controller.unit.law_manager import LawManager
from controller.unit.messages import Mode, Refused
from controller.unit.modes import Modes, State, Trigger
from controller.unit.steering import Steering
from controller.unit.stops import Duty, Stop, StopRecord, Stops
from controller.unit.valve import ValveOutput


@dataclass
class Shedding:
    modes: Modes
    manager: LawManager
    steering: Steering
    stops: StopRecord
    valves: Sequence[ValveOutput]
    fallback: str | None
    take_over: Callable[[str], None]  # puts that law in control after a stop, or refuses

    def restore(self, stops: Stops, selected: Mode | None) -> Mapping[str, float]:
        """`selected` is the operators' last mode. Returns the valves' values, if Manual is to go on."""
        final, modes, duty = stops.final, self.modes, stops.duty
        for name in self.steering.restore(stops.retired):  # the file has made it critical, or renamed it, since
            final = final or Stop(Why.WAS_OUT_OF_SERVICE(name=name, why=stops.retired[name]), suspects=(name,))
        if stops.replaced and stops.replaced.law == self.manager.name and not self.fall_back(stops.replaced.why):
            final = final or stops.replaced
        self.stops.note(final=final, unknown=stops.unknown, duty=duty, enforced=self.manager.enforced)
        why = self.objection
        if duty:
            restarted = Why.BEFORE_RESTART(why=duty.lost) if duty.lost else Why.RESTARTED(mode=duty.mode.name)
            modes.interrupt(duty.mode, why or restarted)
        in_manual = duty is not None and duty.mode == Mode.Manual
        if selected == Mode.Auto and in_manual:  # that wish was not met
            selected = Mode.Manual
        if selected == Mode.Manual and modes.state is State.ASKING_FOR_AUTO:
            if duty and in_manual and self._may_keep(duty.manual):
                modes.fire(Trigger.STILL_MANUAL)
                return duty.manual
            self._stay_in_tracking(selected, why)
        elif selected == Mode.Tracking and modes.state.target:
            self._stay_in_tracking(selected, why)
        elif why and modes.state is State.ASKING_FOR_AUTO:
            modes.fire(Trigger.STILL_STOPPED, why)
        elif stops.unknown and not duty:
            modes.explain(why)
        return {}

    def _may_keep(self, manual: Mapping[str, float]) -> bool:
        """A value that the file no longer allows would send its valve to a limit."""
        limits = {valve.name: valve.limits for valve in self.valves}
        return all(name in limits and limits[name][0] <= at <= limits[name][1] for name, at in manual.items())

    def _stay_in_tracking(self, selected: Mode, objection: str) -> None:
        why = Why.WAS_SELECTED(mode=selected.name)
        self.modes.fire(Trigger.SELECT_TRACKING, Why.BOTH(first=why, second=objection) if objection else why)
        self.modes.wanted = selected or Mode.Auto

    @property
    def objection(self) -> str:
        """Why Auto must not begin until an operator asks for it."""
        final, unknown = self.stops.now.final, self.stops.now.unknown
        stopped = Why.BEFORE_RESTART(why=_with_blame(final)) if final else ""
        doubt = unknown and Why.WORD_UNKNOWN(why=unknown)
        return Why.BOTH(first=stopped, second=doubt) if stopped and doubt else stopped or doubt

    def note_duty(self, manual: Mapping[int, float]) -> None:
        modes, duty = self.modes, self.stops.now.duty
        if modes.state.actual and not modes.interrupted:
            held = self.manager.constraints.held  # somebody else may be moving these
            own = {self.valves[index].name: value for index, value in manual.items() if index not in held}
            duty = Duty(modes.state.actual, own if modes.state.actual == Mode.Manual else {})
        elif not modes.handed_back:
            duty = None
        elif duty and not modes.interrupted and Why.SHUT_DOWN not in codes_of(modes.last_fault):
            duty = duty._replace(lost=modes.last_fault)
        self.stops.note(duty=duty)

    def law_was_chosen(self) -> None:
        if Why.FELL_BACK in codes_of(self.modes.reason):
            self.modes.explain("")
        self.stops.note(replaced=None, enforced=self.manager.enforced)

    def auto_has_begun(self) -> None:
        self.stops.note(final=None, unknown="")
        self.modes.explain(self.fallback_reason)

    @property
    def fallback_reason(self) -> str:
        replaced = self.stops.now.replaced
        return Why.FELL_BACK(why=replaced.why, law=self.fallback) if replaced else ""

    def act_on(self, finding: Finding) -> None:
        if self.steering.spares(finding):
            return
        if finding.suspects:
            self.begin_return(finding, Stop(finding.why, suspects=finding.suspects))
            return
        why, start = (
            Why.LAW_STOPPED(law=self.manager.name, why=finding.why),
            finding.mean_valves or self.steering.last_good(finding),
        )
        if self.fall_back(why):
            self.manager.start_from(start)
        else:
            self.begin_return(finding, Stop(why, self.manager.name))

    def fall_back(self, why: str) -> bool:
        stopped = self.manager.name
        if self.fallback is None or self.fallback == stopped:
            return False
        try:
            self.take_over(self.fallback)
        except Refused:
            return False
        self.stops.note(replaced=Stop(why, stopped), enforced=self.manager.enforced)
        self.modes.explain(self.fallback_reason)
        return True

    def begin_return(self, finding: Finding, stop: Stop | None) -> None:
        """Without a `stop` the cause can be seen to pass, and `auto_resume` may wait for that."""
        self._aims = [valve.within_limits(aim) for valve, aim in zip(self.valves, self.steering.last_good(finding))]
        self._why, self._limits = _with_blame(stop) if stop else finding.why, self.manager.constraints.valve_limits
        self._moving = [valve.away_from(aim) for valve, aim in zip(self.valves, self._aims)]
        self.stops.note(final=stop)
        self.modes.fire(Trigger.MISLED, self._reason(Why.RETURNING))

    def _reason(self, code: Why) -> str:
        moves = [f"{it.name} to {aim:.4g}" for it, aim, moving in zip(self.valves, self._aims, self._moving) if moving]
        return code(why=self._why, moves=" and ".join(moves)) if moves else self._why

    def return_demands(self) -> list[float] | None:
        """None once the valves are back. Operators may have moved limits, or taken a valve out, on the way."""
        constraints, aims = self.manager.constraints, self._aims
        for index, (valve, (low, high)) in enumerate(zip(self.valves, constraints.valve_limits)):
            if index in constraints.held:
                aims[index], self._moving[index] = valve.within_limits(valve.applied), False
            elif (low, high) != self._limits[index]:
                aims[index] = min(max(aims[index], low), high)
                self._moving[index] |= valve.away_from(aims[index])
        self._limits = constraints.valve_limits
        self.modes.explain(self._reason(Why.RETURNING))
        away = (it.away_from(aims[n], unread=True) for n, it in enumerate(self.valves) if n not in constraints.held)
        return list(aims) if any(away) else None

    def let_go(self, why: str) -> None:
        """`why` is empty at the end of a return."""
        modes = self.modes
        if not modes.state.actual:
            modes.wait(why)
            return
        if modes.state is State.RETURNING:
            why = Why.RETURN_CUT_SHORT(returning=modes.reason, why=why) if why else self._reason(Why.RETURNED)
        # A valve that does not follow shows that only while it is held, so the fault cannot be seen to pass.
        stopped = modes.state.actual == Mode.Auto and self.stops.now.final
        modes.hand_back(why, passing=not (stopped or any(valve.astray for valve in self.valves)))


def _with_blame(stop: Stop) -> str:
    """A stop's own words are plain text, once they have been stored."""
    if stop.suspects:
        return Why.SUSPECTED(why=stop.why, names=" and ".join(stop.suspects))
    return Why.LAW_BLAMED(why=stop.why, law=stop.law) if stop.law else stop.why
