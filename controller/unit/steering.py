"""Passes the operators' limits, and what is out of service, on to the laws and to those who judge them."""

from collections.abc import Sequence

from controller.diagnostics.finding import Finding
from controller.diagnostics.supervisor import Supervisor
from controller.laws.base import Constraints, Sample
from controller.signals.validation import Readings
from controller.unit.availability import IN_LOCAL, Availability
from controller.unit.design import Design
from controller.unit.inputs import Inputs
from controller.unit.law_manager import LawManager
from controller.unit.limits import Limits
from controller.unit.messages import Refused
from controller.unit.modes import State


class Steering:
    """`manual` is the unit's table of operators' values, from which a valve that is out of service takes its own."""

    def __init__(
        self, design: Design, inputs: Inputs, manager: LawManager, supervisor: Supervisor, manual: dict[int, float]
    ) -> None:
        self._model, self._inputs, self._manager, self._supervisor = design.model, inputs, manager, supervisor
        self._manual, self._valves = manual, inputs.valves
        self.limits, self.availability = Limits(design), Availability(design, inputs)
        self.availability.on_retired = lambda: manager.note(
            manager.stops._replace(retired=dict(self.availability.retired))
        )
        self.constraints = manager.law.constraints
        self._followed: set[int] = set()  # valves whose entry in `manual` is no operator's, but where they stand

    def set_limit(self, name: str, high: bool, value: float) -> None:
        self._check_readable(name, high, value)
        self.limits.change(name, high, value)
        self.renew()

    def _check_readable(self, name: str, high: bool, value: float) -> None:
        """A first limit makes the law need that measurement, and a bad one would end Auto."""
        law = self._manager.law
        for output, check in self._inputs.checks.items():
            if check.name == name and check.problem and output in law.enforced and output not in law.needs:
                if name not in self.availability.out and value != self.limits.widest[name][high]:
                    raise Refused("wrong_state", f"{name} takes no limit while it is bad: {check.problem}")

    def set_in_service(self, name: str, in_service: bool, whatever_the_law: bool = False) -> None:
        self.availability.take_word(
            name, in_service, self._manager.name, None if whatever_the_law else self._manager.law
        )
        self.renew()

    def obstacle(self, law: str) -> str:
        """To Auto under that law."""
        why = self.availability.why_needed(self._manager.laws[law])
        return why and f"law {law} {why}"

    def check_movable(self, name: str) -> None:
        if name in self.availability.local:
            raise Refused("wrong_state", f"{name} takes no value from here, as {IN_LOCAL}")

    def renew(self, last_good: Sequence[float] = ()) -> None:
        manager, before = self._manager, self.constraints
        constraints = Constraints(
            self.limits.of_valves(), self.limits.of_outputs(), *self.availability.places(self.availability.out)
        )
        self._inputs.out = self.availability.out
        if constraints == before:
            return
        service_changed = (constraints.held, constraints.ignored) != (before.held, before.ignored)
        if service_changed or (not manager.law.continues_from_applied and self._frees_a_valve(before, constraints)):
            aims = (service_changed and last_good) or self._where_to_rest(bool(constraints.ignored - before.ignored))
            manager.transfer(list((dict(enumerate(aims)) | manager.on_their_way()).values()))
        for valve in before.held - constraints.held:
            self._manual.pop(valve, None)
            self._followed.discard(valve)
        self.constraints = constraints
        manager.set_constraints(constraints)
        self._supervisor.set_constraints(constraints)

    def _frees_a_valve(self, before: Constraints, after: Constraints) -> bool:
        """The law may have been asking for much more than the limit let through."""
        return any(
            (new_low < low and it.applied < low + it.tolerance)
            or (new_high > high and it.applied > high - it.tolerance)
            for it, (low, high), (new_low, new_high) in zip(self._valves, before.valve_limits, after.valve_limits)
        )

    def _where_to_rest(self, blinded: bool) -> list[float]:
        """A valve must not freeze in mid-stroke because its measurement has gone.

        But the last readings may have been false, so it goes no further from where the plant was last well.
        """
        law = self._manager.law
        resting = law.targets(law.predicted).valves if blinded else {}
        return [
            sorted((valve.applied, resting.get(index, valve.applied), well))[1]
            for index, (valve, well) in enumerate(zip(self._valves, self._supervisor.well_valves()))
        ]

    def take(self, readings: Readings, sample: Sample, state: State) -> None:
        """Each sample, before any law sees it."""
        availability, before = self.availability, self.availability.out
        availability.review(readings.local, self._manager.law, sample.ticks)
        if availability.out is not before:
            checks = self._inputs.checks
            frozen = [it for it in availability.places(availability.out.keys() - before)[1] if checks[it].has_misled]
            self.renew(self.last_good(self._supervisor.frozen("", frozen)) if frozen and state is State.AUTO else ())
        for index in self.constraints.held:
            valve = self._valves[index]
            if valve.readback is not None and (valve.astray or valve.name in availability.local):
                valve.follow()  # somebody else has it, and the command follows so that its return is smooth
                sample.applied = [it.applied for it in self._valves]
                self._manual[index] = valve.applied
                self._followed.add(index)
            elif index in self._followed:
                self._followed.discard(index)
                if not state.actual:  # the PLC may move it before the unit has it
                    self._manual.pop(index, None)
        if availability.out:
            self._inputs.without(sample, self.constraints.ignored, self.constraints.held)

    def last_good(self, finding: Finding) -> list[float]:
        present = [valve.applied for valve in self._valves]
        return self._supervisor.last_good_valves(self._manager.law.duties(), present, finding)

    def spares(self, finding: Finding) -> bool:
        """Takes out of service the instruments that the watch has found dead, if the law can do without them."""
        names = [self._model.output_names[output] for output in finding.dead_sensors]
        names += [] if finding.dead_valve is None else [self._model.input_names[finding.dead_valve]]
        if not names or not self.availability.can_spare(self._manager.law, *names):
            return False
        last_good = self.last_good(finding)
        for name in names:
            # A sensor that is known to be frozen can be seen to come alive, which a suspect valve cannot.
            known = finding.dead_valve is None and set(finding.suspects) <= set(names)
            (self.availability.suspend if known else self.availability.retire)(name, finding.why)
        self.renew(last_good)
        if finding.dead_valve is not None:  # or it would leap, should it come free
            self._manual[finding.dead_valve] = last_good[finding.dead_valve]
        return True
