"""What a unit does when Auto cannot go on as it is: another law, a return of the valves, or handing them back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from controller.diagnostics.finding import Finding
from controller.support.reasons import Why
from controller.unit.law_manager import LawManager
from controller.unit.messages import Mode, Refused
from controller.unit.modes import Modes, State, Trigger
from controller.unit.steering import Steering
from controller.unit.stops import Stop, StopRecord, Stops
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

    def restore(self, stops: Stops) -> None:
        final = stops.final
        for name in self.steering.restore(stops.retired):  # the file has made it critical since
            final = final or Stop(Why.WAS_OUT_OF_SERVICE(name=name, why=stops.retired[name]), suspects=(name,))
        if stops.replaced and stops.replaced.law == self.manager.name and not self.fall_back(stops.replaced.why):
            final = final or stops.replaced
        self.stops.note(final=final)
        if final and self.modes.state is State.ASKING_FOR_AUTO:
            self.modes.fire(Trigger.STILL_STOPPED, Why.BEFORE_RESTART(why=final.why))

    def law_was_chosen(self) -> None:
        if self.stops.now.replaced:
            self.modes.explain("")
        self.stops.note(replaced=None)

    def auto_has_begun(self) -> None:
        self.stops.note(final=None)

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
        self.stops.note(replaced=Stop(why, stopped))
        self.modes.explain(Why.FELL_BACK(why=why, law=self.fallback))
        return True

    def begin_return(self, finding: Finding, stop: Stop | None) -> None:
        """Without a `stop` the cause can be seen to pass, and `auto_resume` may wait for that."""
        self._aims = [valve.within_limits(aim) for valve, aim in zip(self.valves, self.steering.last_good(finding))]
        self._why, self._limits = (stop or finding).why, self.manager.constraints.valve_limits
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
