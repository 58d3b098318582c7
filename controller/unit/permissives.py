"""What keeps a unit from taking the valves, or from keeping them, whichever law it runs."""

from collections.abc import Mapping
from dataclasses import dataclass

from controller.unit.handshake import Handshake
from controller.unit.inputs import Inputs
from controller.unit.modes import State
from controller.unit.standby import Standby
from controller.unit.watchdog import Watchdog


@dataclass(frozen=True)
class Permissives:
    """Each answer is a reason for the operator, or empty."""

    inputs: Inputs
    watchdog: Watchdog
    handshake: Handshake | None
    standby: Standby | None
    manual: Mapping[int, float]  # the operator's values, by valve
    sample_time: float

    def to_resuming(self) -> str:
        if self.handshake and self.handshake.other_has_held:
            return "the other controller has taken over"
        moved = [it.name for index, it in enumerate(self.inputs.valves) if it.away_from(self.manual.get(index))]
        return f"valve {' and '.join(moved)} is not at the operator's value" if moved else ""

    def to_holding(self, state: State, ticks: int) -> str:
        handshake, inputs = self.handshake, self.inputs
        if state is State.STANDING_BY and self.standby and handshake and not handshake.asking:
            if problem := self.standby.why_wait(handshake.plc_state):
                return handshake.fault or problem
        if handshake and handshake.problem:
            return handshake.problem
        if state.actual and ticks > self.watchdog.timeout_samples:
            return f"the controller itself stalled for {ticks * self.sample_time:.3g} s"
        if inputs.bad and (problem := inputs.valve_problem(riding_through=bool(state.actual))):
            return problem
        return "" if state.actual else inputs.limit_problem(self.manual)
