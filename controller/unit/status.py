"""What a unit shows of itself."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from controller.laws.base import Targets
from controller.unit.inputs import Inputs
from controller.unit.law_manager import LawManager
from controller.unit.messages import Plan, Snapshot, Status
from controller.unit.modes import AFTER_A_FAULT, Modes, State
from controller.unit.setpoints import Setpoints
from controller.unit.steering import Steering
from controller.unit.watchdog import Watchdog


@dataclass
class StatusBuilder:
    modes: Modes
    manager: LawManager
    inputs: Inputs
    setpoints: Setpoints
    steering: Steering
    watchdog: Watchdog
    manual: Mapping[int, float]
    _last: Status | None = None

    def _status(self) -> Status:
        """The same object for as long as nothing changes."""
        state, stops, linked, availability = (
            self.modes.state,
            self.manager.stops,
            self.watchdog.linked,
            self.steering.availability,
        )
        bad = self.setpoints.refused | self.inputs.bad | self.setpoints.bad | availability.bad_tags if linked else {}
        status = Status(
            target=int(state.target),
            actual=int(state.actual),
            reason=self.modes.reason,
            law=self.manager.name,
            linked=linked,
            handed_back=state in AFTER_A_FAULT,
            fell_back=stops.replaced is not None,
            bad_signals=bad,
            link_problem=self.watchdog.problem,
            holding=state is State.HOLDING,
            suspects=dict.fromkeys(stops.final.suspects, stops.final.why) if stops.final else {},
            advice=self.inputs.advice,
            given_way=self.manager.concessions.shown if state is State.AUTO else {},
            limits=self.steering.limits.values,
            out_of_service=availability.out,
        )
        if self._last is None or status != self._last:
            self._last = status
        return self._last

    def _targets(self, next_valves: Sequence[float]) -> Targets:
        """A law that cannot tell where its valves settle cannot tell where a limit leaves their measurements."""
        law = self.manager.law
        targets = law.targets(self.setpoints.values)
        spent = {n for n, (low, high) in enumerate(law.constraints.valve_limits) if not low < next_valves[n] < high}
        if targets.valves or not spent:
            return targets
        lost = {output for output, valve in law.pairs if valve in spent}
        return Targets({output: at for output, at in targets.outputs.items() if output not in lost}, {})

    def snapshot(self, commands: Sequence[float] | None) -> Snapshot:
        manager, inputs, state = self.manager, self.inputs, self.modes.state
        valves = commands if state.actual and commands else [valve.readback for valve in inputs.valves]
        advice = (commands if state is State.AUTO else manager.advice) or ()
        targets = self._targets(advice) if advice else Targets({}, {})
        return Snapshot(
            measurements=inputs.measurements,
            predicted=tuple(manager.law.predicted),
            setpoints=tuple(self.setpoints.values),
            valves=valves,
            manual=[self.manual.get(index, valve.applied) for index, valve in enumerate(inputs.valves)],
            estimates=[value for law in manager.laws.values() for value in law.estimates()],
            status=self._status(),
            sensors=inputs.figures,
            positions=inputs.shown_positions(),
            next_valves=advice or [None] * len(valves),
            steady_measurements=list(map(targets.outputs.get, range(len(inputs.measurements)))),
            steady_valves=list(map(targets.valves.get, range(len(valves)))),
            disturbances=inputs.load_readings,
        )

    def plan(self) -> Plan | None:
        law = self.manager.law
        outlook = law.outlook() if self.modes.state is State.AUTO or self.manager.advice else None
        if outlook is None:
            return None
        model = law.plant.model
        measurements = {model.output_names[output]: path for output, path in outlook.outputs.items()}
        valves = {model.input_names[valve]: path for valve, path in outlook.valves.items()}
        return Plan(outlook.times, measurements, outlook.move_times, valves)
