"""Makes the laws' constraints of the operators' limits, wind-up and what is out of service; changes them smoothly."""

from collections.abc import Mapping, Sequence

from controller.diagnostics.finding import Finding
from controller.diagnostics.supervisor import Supervisor
from controller.model.sample import Constraints, Sample
from controller.signals.validation import Reading
from controller.unit.availability import Availability
from controller.unit.design import Design
from controller.unit.inputs import Inputs
from controller.unit.law_manager import LawManager
from controller.unit.limits import Limits
from controller.unit.messages import Refused
from controller.unit.modes import State
from controller.unit.outputs import Outputs
from controller.unit.stops import StopRecord
from controller.unit.wind_up import WindUp


class Steering:
    def __init__(
        self,
        design: Design,
        inputs: Inputs,
        outputs: Outputs,
        manager: LawManager,
        supervisor: Supervisor,
        stops: StopRecord,
    ) -> None:
        self._model, self._checks, self._outputs = design.model, inputs.checks, outputs
        self._manager, self._supervisor, self._positions = manager, supervisor, inputs.positions
        self.limits, self.wind_up = Limits(design), WindUp(design)
        self.availability = Availability(design, [*inputs.checks.values(), *outputs.valves], stops)

    def set_limit(self, name: str, high: bool, value: float) -> None:
        self._check_readable(name, high, value)
        self.limits.change(name, high, value)
        self._renew()

    def _check_readable(self, name: str, high: bool, value: float) -> None:
        """A first limit makes the law need that measurement, and a bad one would end Auto."""
        duties = self._manager.duties
        for output, check in self._checks.items():
            if check.name == name and check.problem and output in duties.enforced and output not in duties.needs:
                if name not in self.availability.out and value != self.limits.widest[name][high]:
                    raise Refused("wrong_state", f"{name} takes no limit while it is bad: {check.problem}")

    def set_in_service(self, name: str, in_service: bool, whatever_the_law: bool = False) -> None:
        availability, law = self.availability, self._manager.name
        if not (in_service or whatever_the_law) and name in availability.parts and name not in availability.out:
            if why := availability.why_needed(law, self._manager.laws[law], name):
                raise Refused("wrong_state", why)
        availability.take_word(name, in_service)
        self._renew()

    def restore(self, retired: Mapping[str, str]) -> list[str]:
        """Returns those that can no longer leave service."""
        parts = self.availability.parts
        for name in filter(parts.__contains__, retired):
            self.availability.retire(name, retired[name])
        self._renew()
        return [name for name in retired if name not in parts]

    def _renew(self, last_good: Sequence[float] = (), by_wind_up: bool = False) -> None:
        manager, out = self._manager, self.availability.places(self.availability.out)
        valve_limits = self.wind_up.narrowed(self.limits.of_valves(), self._outputs.applied)
        before = manager.constraints
        after = Constraints(valve_limits, self.limits.of_outputs(), *out, self.wind_up.blocked)
        if after == before:
            return
        service_changed = out != (before.held, before.ignored)
        if service_changed or (not manager.duties.incremental and self._frees_a_valve(before, after)):
            aims = (service_changed and last_good) or self._where_to_rest(bool(after.ignored - before.ignored))
            manager.transfer(list((dict(enumerate(aims)) | manager.on_their_way()).values()))
        self._outputs.return_to_service(before.held - after.held)
        manager.constrain(after)
        self._supervisor.constrain(after, by_wind_up)

    def _frees_a_valve(self, before: Constraints, after: Constraints) -> bool:
        """The law may have been asking for much more than the limit let through."""
        limits = zip(self._outputs.valves, before.valve_limits, after.valve_limits)
        return any(
            (new_low < low and valve.applied < low + valve.tolerance)
            or (new_high > high and valve.applied > high - valve.tolerance)
            for valve, (low, high), (new_low, new_high) in limits
        )

    def _where_to_rest(self, blinded: bool) -> list[float]:
        """A valve must not freeze in mid-stroke because its measurement has gone.

        But the last readings may have been false, so it goes no further from where the plant was last well.
        """
        steady = self._manager.decision.steady_valves if blinded else {}
        return [
            sorted((applied, steady.get(index, applied), well))[1]
            for index, (applied, well) in enumerate(zip(self._outputs.applied, self._supervisor.well_valves()))
        ]

    def review(self, local: Mapping[str, Reading], ticks: int, state: State) -> None:
        """Each sample, before any law sees it."""
        availability, before = self.availability, self.availability.out
        availability.review(local, self._manager.laws[self._manager.name], ticks)
        if availability.out is not before:
            frozen = [
                it for it in availability.places(availability.out.keys() - before)[1] if self._checks[it].has_misled
            ]
            self._renew(self.last_good(self._supervisor.frozen("", frozen)) if frozen and state is State.AUTO else ())
        self._outputs.follow_others(self._manager.constraints.held, availability.local, bool(state.actual))

    def heed_wind_up(self, readings: Mapping[str, Reading], sample: Sample) -> None:
        """Each sample, before any law sees it."""
        self.wind_up.take(readings, sample)
        for valve, _ in self.wind_up.blocked:
            if valve in self._positions:
                self._positions[valve].excuse()
        if self.wind_up.blocked or self._manager.constraints.wound_up:
            self._renew(by_wind_up=True)

    def last_good(self, finding: Finding) -> list[float]:
        return self._supervisor.last_good_valves(self._manager.duties, self._outputs.applied, finding)

    def spares(self, finding: Finding) -> bool:
        """Takes out of service the instruments that the watch has found dead, if the law can do without them."""
        names = [self._model.output_names[output] for output in finding.dead_sensors]
        names += [] if finding.dead_valve is None else [self._model.input_names[finding.dead_valve]]
        if not names or not self.availability.can_spare(self._manager.laws[self._manager.name], *names):
            return False
        last_good = self.last_good(finding)
        for name in names:
            # A sensor that is known to be frozen can be seen to come alive, which a suspect valve cannot.
            known = finding.dead_valve is None and set(finding.suspects) <= set(names)
            (self.availability.suspend if known else self.availability.retire)(name, finding.why)
        self._renew(last_good)
        if finding.dead_valve is not None:  # or it would leap, should it come free
            valve, (low, high) = finding.dead_valve, self.limits.of_valves()[finding.dead_valve]
            at = last_good[valve] if finding.stands_at is None else min(max(finding.stands_at, low), high)
            self._outputs.set_manual(valve, at)
        return True
