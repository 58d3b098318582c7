"""What keeps a unit from taking the valves or a mode, or from keeping them. Each answer is a reason, or empty."""

from dataclasses import dataclass

from controller.support.reasons import Why
from controller.unit.availability import Availability
from controller.unit.handshake import Handshake
from controller.unit.inputs import Inputs
from controller.unit.law_manager import LawManager
from controller.unit.modes import State
from controller.unit.outputs import Outputs
from controller.unit.setpoints import Setpoints
from controller.unit.standby import Standby
from controller.unit.watchdog import Watchdog


@dataclass(frozen=True)
class Permissives:
    inputs: Inputs
    outputs: Outputs
    setpoints: Setpoints
    manager: LawManager
    availability: Availability
    watchdog: Watchdog
    handshake: Handshake | None
    standby: Standby | None
    sample_time: float

    def against_resuming(self) -> str:
        if self.handshake and self.handshake.other_has_held:
            return Why.OTHER_TOOK_OVER()
        valves, manual = self.outputs.valves, self.outputs.manual
        moved = [valve.name for index, valve in enumerate(valves) if valve.away_from(manual.get(index))]
        return Why.VALVES_MOVED(valves=" and ".join(moved)) if moved else ""

    def against_holding(self, state: State, ticks: int) -> str:
        handshake, valves = self.handshake, self.outputs.valves
        if state is State.STANDING_BY and self.standby and handshake and not handshake.asking:
            if problem := self.standby.why_wait(handshake.plc_state):
                return handshake.fault or problem
        if state.actual and ticks > self.watchdog.timeout_samples:
            return Why.STALLED(seconds=ticks * self.sample_time)
        if handshake and handshake.problem:
            return handshake.problem
        for valve in valves if self.outputs.bad else ():
            # Even one that is out of service is sent a value, so it must be known where it stood at the start.
            if valve.problem and (not state.actual or (valve.lost and valve.name not in self.availability.out)):
                return (Why.VALVE_ASTRAY if valve.astray else Why.BAD_VALVE)(valve=valve.name, problem=valve.problem)
        for index, valve in () if state.actual else enumerate(valves):
            if valve.outside_limits() and index not in self.outputs.manual:
                return Why.OUTSIDE_LIMITS(valve=valve.name, value=valve.applied)
        return ""

    def against_service(self, law: str) -> str:
        """For want of what is out of service."""
        return self.availability.why_needed(law, self.manager.laws[law])

    def against_signals(self, law: str, riding_through: bool = False) -> str:
        """Why that law should not begin; or, if `riding_through`, why it cannot go on."""
        return self.inputs.signal_problem(self.manager.all_duties[law].needs, riding_through, self.availability.out)

    def against_auto(self) -> str:
        law = self.manager.name
        return self.against_service(law) or self.against_signals(law) or self.setpoints.problem
