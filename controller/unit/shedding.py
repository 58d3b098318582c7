"""What a unit does when Auto cannot go on as it is: another law, a return of the valves, or handing them back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from controller.diagnostics.finding import Finding
from controller.unit.law_manager import LawManager, Stop, Stops
from controller.unit.messages import Mode, Refused
from controller.unit.modes import Modes, State, Trigger
from controller.unit.outputs import ValveOutput
from controller.unit.steering import Steering


@dataclass
class Shedding:
    modes: Modes
    manager: LawManager
    steering: Steering
    valves: Sequence[ValveOutput]
    fallback: str | None
    take_over: Callable[[str], None]  # puts that law in control after a stop, or refuses

    def restore(self, stops: Stops) -> None:
        final, availability = stops.final, self.steering.availability
        for name, why in stops.retired.items():
            if name in availability.parts:
                availability.retire(name, why)
            elif any(availability.places([name])):  # the file has made it critical since
                final = final or Stop(f"{name} was out of service: {why}", suspects=(name,))
        self.steering.renew()
        if stops.replaced and stops.replaced.law == self.manager.name and not self.fall_back(stops.replaced.why):
            final = final or stops.replaced
        self.manager.note(self.manager.stops._replace(final=final))
        if final and self.modes.state is State.ASKING_FOR_AUTO:
            self.modes.fire(Trigger.STILL_STOPPED, f"before the restart, {final.why}")

    def act_on(self, finding: Finding) -> None:
        if self.steering.spares(finding):
            return
        if finding.suspects:
            self.begin_return(finding, Stop(finding.why, suspects=finding.suspects))
        elif not self.fall_back(why := f"law {self.manager.name} was stopped: {finding.why}"):
            self.begin_return(finding, Stop(why, self.manager.name))

    def fall_back(self, why: str) -> bool:
        stopped = self.manager.name
        if self.fallback is None or self.fallback == stopped:
            return False
        try:
            self.take_over(self.fallback)
        except Refused:
            return False
        self.manager.note(self.manager.stops._replace(replaced=Stop(why, stopped)))
        self.modes.explain(f"{why}; {self.fallback} took over")
        return True

    def begin_return(self, finding: Finding, stop: Stop | None) -> None:
        """Without a `stop` the cause can be seen to pass, and `auto_resume` may wait for that."""
        self._aims = [valve.within_limits(aim) for valve, aim in zip(self.valves, self.steering.last_good(finding))]
        self._why, self._limits = (stop or finding).why, self.steering.constraints.valve_limits
        self._moving = [valve.away_from(aim) for valve, aim in zip(self.valves, self._aims)]
        self.manager.note(self.manager.stops._replace(final=stop))
        self.modes.fire(Trigger.MISLED, self._reason())

    def _reason(self) -> str:
        moves = [f"{it.name} to {aim:.4g}" for it, aim, moving in zip(self.valves, self._aims, self._moving) if moving]
        return f"{self._why}; returning {' and '.join(moves)}" if moves else self._why

    def return_demands(self) -> list[float] | None:
        """None once the valves are back. Operators may have moved limits, or taken a valve out, on the way."""
        constraints, aims = self.steering.constraints, self._aims
        for index, (valve, (low, high)) in enumerate(zip(self.valves, constraints.valve_limits)):
            if index in constraints.held:
                aims[index], self._moving[index] = valve.within_limits(valve.applied), False
            elif (low, high) != self._limits[index]:
                aims[index] = min(max(aims[index], low), high)
                self._moving[index] |= valve.away_from(aims[index])
        self._limits = constraints.valve_limits
        self.modes.explain(self._reason())
        away = (it.away_from(aims[n], unread=True) for n, it in enumerate(self.valves) if n not in constraints.held)
        return list(aims) if any(away) else None

    def let_go(self, why: str) -> None:
        modes = self.modes
        if not modes.state.actual:
            modes.wait(why)
            return
        if modes.state is State.RETURNING:
            told = modes.reason
            why = f"{told}; that was cut short: {why}" if why else told.replace("; returning", "; returned")
        # A valve that does not follow shows that only while it is held, so the fault cannot be seen to pass.
        stopped = modes.state.actual == Mode.Auto and self.manager.stops.final
        modes.hand_back(why, passing=not (stopped or any(valve.astray for valve in self.valves)))
