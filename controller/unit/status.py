"""What a unit shows of itself."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from controller.diagnostics.supervisor import Supervisor
from controller.model.process import Model
from controller.support.reasons import Why
from controller.unit.guidance import next_step
from controller.unit.handshake import Handshake
from controller.unit.inputs import Inputs
from controller.unit.law_manager import LawManager
from controller.unit.messages import Plan, Snapshot, Status
from controller.unit.modes import Modes, State
from controller.unit.outputs import Outputs
from controller.unit.prices import Prices
from controller.unit.ramps import Ramps
from controller.unit.setpoints import Setpoints
from controller.unit.shedding import Shedding
from controller.unit.steering import Steering
from controller.unit.watchdog import Watchdog

_FROM_THE_PLC = (
    "measurements",
    "valves",
    "positions",
    "disturbances",
    "next_valves",
    "steady_measurements",
    "steady_valves",
)


@dataclass
class StatusBuilder:
    model: Model
    modes: Modes
    manager: LawManager
    inputs: Inputs
    outputs: Outputs
    setpoints: Setpoints
    steering: Steering
    watchdog: Watchdog
    handshake: Handshake | None
    shedding: Shedding
    supervisor: Supervisor
    ramps: Ramps
    prices: Prices
    _last: Status | None = None

    def calmed(self) -> str:
        return self.supervisor.caution.why if self.modes.state is State.AUTO and self.manager.duties.calms else ""

    def _status(self) -> Status:
        """The same object for as long as nothing changes."""
        modes, stops, linked, handshake = self.modes, self.shedding.stops.now, self.watchdog.linked, self.handshake
        state = modes.state
        plc_problem, plc_stopped = (handshake.unproven, handshake.plc_stopped) if handshake else ("", False)
        availability, setpoints = self.steering.availability, self.setpoints
        bad = setpoints.refused | self.inputs.bad | self.outputs.bad | setpoints.bad | availability.bad_tags
        bad |= self.steering.wind_up.bad_tags | self.prices.bad
        # A wrong model's errors pass for noise.
        mismatches, advice, calmed = self.supervisor.health.mismatches, self.inputs.advice, self.calmed()
        status = Status(
            target=int(state.target),
            actual=int(state.actual),
            reason=modes.reason,
            law=self.manager.name,
            linked=linked,
            handed_back=modes.handed_back,
            fell_back=stops.replaced is not None,
            bad_signals=bad if linked and not plc_stopped else {},
            link_problem=self.watchdog.problem,
            holding=state is State.HOLDING,
            suspects=dict.fromkeys(stops.final.suspects, stops.final.why) if stops.final else {},
            advice={name: it for name, it in advice.items() if name not in mismatches} if mismatches else advice,
            given_way=self.manager.concessions.shown if state is State.AUTO else {},
            limits=self.steering.limits.values,
            out_of_service=availability.out,
            next_step=next_step(state, modes.reason, modes.wanted, modes.request_time),
            fallback_reason=self.shedding.fallback_reason,
            plc_problem=plc_problem,
            plc_stopped=plc_stopped,
            mismatches=mismatches,
            calmed=Why.CALMED(law=self.manager.name, why=calmed) if calmed else "",
            law_faults=self.manager.faults,
            wound_up=self.steering.wind_up.shown,
            profile=self.ramps.programmer.status,
            labs={lab.name: lab.status for lab in self.inputs.labs.values()},
        )
        if self._last is None or status != self._last:
            self._last = status
        return self._last

    def _steady_outputs(self, next_valves: Sequence[float]) -> Mapping[int, float]:
        """A law that cannot tell where its valves settle cannot tell where a limit leaves their measurements."""
        duties, decision, constraints = self.manager.duties, self.manager.decision, self.manager.constraints
        steady = {output: self.setpoints.values[output] for output in duties.regulated} | dict(decision.steady_outputs)
        spent = [not low < value < high for value, (low, high) in zip(next_valves, constraints.valve_limits)]
        lost = () if decision.steady_valves else [output for output, valve in duties.pairs if spent[valve]]
        return {output: at for output, at in steady.items() if output not in lost and output not in constraints.ignored}

    def _cost(self) -> float | None:
        """At the readings, and at the law's estimate of what has no sensor."""
        if (cost := self.manager.cost) is None or any(valve.readback is None for valve in self.outputs.valves):
            return None
        checks, predicted = self.inputs.checks, self.manager.decision.predicted
        outputs = [
            predicted[n] if it is None and n not in checks else it for n, it in enumerate(self.inputs.measurements)
        ]
        commands = self.outputs.commands if self.modes.state.actual else None
        return cost.value(commands or self.outputs.applied, outputs, self.prices.values)

    def snapshot(self) -> Snapshot:
        manager, inputs, state, commands = self.manager, self.inputs, self.modes.state, self.outputs.commands
        valves = self.outputs.valves
        advice = (commands if state is State.AUTO else manager.advice) or ()
        steady_outputs, steady_valves = (
            (self._steady_outputs(advice), manager.decision.steady_valves) if advice else ({}, {})
        )
        snapshot = Snapshot(
            measurements=inputs.measurements,
            predicted=tuple(manager.decision.predicted),
            setpoints=tuple(self.setpoints.values),
            valves=commands if state.actual and commands else [valve.readback for valve in valves],
            manual=[self.outputs.manual.get(index, valve.applied) for index, valve in enumerate(valves)],
            estimates=[
                value
                for name, law in manager.laws.items()
                for value in manager.decisions[name].estimates or [math.nan] * len(law.structure.estimated)
            ],
            status=self._status(),
            sensors=inputs.figures,
            positions=inputs.shown_positions(),
            next_valves=advice or [None] * len(valves),
            steady_measurements=list(map(steady_outputs.get, range(len(inputs.measurements)))),
            steady_valves=list(map(steady_valves.get, range(len(valves)))),
            disturbances=inputs.load_readings,
            model_health=self.supervisor.health.percentages,
            working_setpoints=tuple(self.ramps.last_given),
            profile_time=self.ramps.programmer.elapsed,
            lab_biases=[lab.bias for lab in inputs.labs.values()],
            prices=self.prices.values,
            cost=self._cost(),
            worths=manager.decision.worths if state is State.AUTO and manager.duties.cost else None,
        )
        if snapshot.status.linked and not snapshot.status.plc_problem:
            return snapshot
        unknown: dict[str, Any] = {field: [None] * len(getattr(snapshot, field)) for field in _FROM_THE_PLC}
        return snapshot._replace(estimates=[math.nan] * len(snapshot.estimates), cost=None, **unknown)

    def plan(self) -> Plan | None:
        foresee, setpoints = self.manager.decision.trajectory, self.ramps.ahead(self.manager.name)
        if foresee is None or not (self.modes.state is State.AUTO or self.manager.advice):
            return Plan([], {}, [], {}, setpoints) if setpoints else None
        plan, model = foresee(), self.model
        measurements = {model.output_names[output]: path for output, path in plan.outputs.items()}
        valves = {model.input_names[valve]: path for valve, path in plan.valves.items()}
        return Plan(plan.times, measurements, plan.move_times, valves, setpoints)
