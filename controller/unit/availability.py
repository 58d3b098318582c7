"""Which valves and measurements are out of service, and why. Only those with `critical = false` ever are."""

import math
from collections.abc import Iterable, Mapping
from weakref import WeakKeyDictionary

from controller.laws.base import Law
from controller.signals.validation import Reading, SignalCheck
from controller.support.reasons import Why
from controller.unit.design import Design
from controller.unit.messages import Refused
from controller.unit.stops import StopRecord
from controller.unit.valve import ValveOutput

BY_WORD, IN_LOCAL = "an operator took it out", "it is in local"
_GOOD_SAMPLES = 20  # before one that had a fault comes back, so that a loose wire does not toss it in and out
_REMOTE_SAMPLES = 5  # the same for a chattering local tag: the law starts afresh at each change


class Availability:
    def __init__(self, design: Design, parts: Iterable[SignalCheck | ValveOutput], stops: StopRecord) -> None:
        settings, self._model = design.settings, design.model
        tables = {**settings.measurements, **settings.valves}
        self.parts = {part.name: part for part in parts if not tables[part.name].critical}
        self._inferred = {name for name, sensor in settings.measurements.items() if sensor.inferred}
        self._known = set(tables)
        self._stops = stops
        self._objections: WeakKeyDictionary[Law, dict[object, str]] = WeakKeyDictionary()
        self.local: set[str] = set()
        self._by_word: set[str] = set()
        self._faults: dict[str, tuple[str, int]] = {}  # with the good samples still to come
        self.out: dict[str, str] = {}  # replaced, never changed, since snapshots share it
        self.bad_tags: dict[str, str] = {}

    def places(self, names: Iterable[str]) -> tuple[frozenset[int], frozenset[int]]:
        """The valves among them, and the outputs."""
        names = set(names)
        valves, outputs = (
            frozenset(place for place, name in enumerate(known) if name in names)
            for known in (self._model.input_names, self._model.output_names)
        )
        return valves, outputs

    def _objection(self, law: Law, names: Iterable[str]) -> str:
        held, ignored = without = self.places(names)
        if ignored and self._inferred:
            return "an inferred measurement needs every sensor"
        known = self._objections.setdefault(law, {})
        if without not in known:
            known[without] = law.objection(held, ignored)
        return known[without]

    def why_needed(self, law_name: str, law: Law, *more: str) -> str:
        """Why that law cannot do without those that are out, and these."""
        names = [*self.out, *more]
        why = self._objection(law, names) if names else ""
        return why and Why.NEEDED(law=law_name, names=" and ".join(names), why=why)

    def can_spare(self, law: Law, *names: str) -> bool:
        return all(name in self.parts for name in names) and not self._objection(law, [*self.out, *names])

    def take_word(self, name: str, in_service: bool) -> None:
        if name not in self.parts:
            table = "valves" if name in self._model.input_names else "measurements"
            if in_service and name in (*self._model.input_names, *self._model.output_names):
                return
            if name not in self._known:
                raise Refused("out_of_range", f"{name!r:.70} is neither a valve nor measured")
            if name in self._inferred:
                raise Refused("wrong_state", f"{name} is inferred, and has no sensor to take out of service")
            raise Refused("wrong_state", f"{name} may leave service only with {table}.{name}.critical = false")
        part = self.parts[name]
        if not in_service:
            self._by_word.add(name)
        elif name in self.out:
            if why := IN_LOCAL if name in self.local else self._unfit(part):
                raise Refused("wrong_state", f"{name} cannot return to service: {why}")
            self._by_word.discard(name)
            self._faults.pop(name, None)
            self._stops.note(retired={key: it for key, it in self._stops.now.retired.items() if key != name})
        self._sum_up()

    @staticmethod
    def _unfit(part: SignalCheck | ValveOutput) -> str:
        if isinstance(part, SignalCheck):
            return part.problem
        return f"it {part.problem}" if part.problem else "it stands outside its limits" * part.outside_limits()

    def retire(self, name: str, why: str) -> None:
        """For a fault that cannot be seen to pass, so only an operator ends it."""
        self._stops.note(retired={**self._stops.now.retired, name: why})
        self._sum_up()

    def suspend(self, name: str, why: str) -> None:
        """Until it has been good for a while."""
        self._faults[name] = why, _GOOD_SAMPLES
        self._sum_up()

    def review(self, local: Mapping[str, Reading], law: Law, ticks: int) -> None:
        """A fault takes one out only if the law can do without it. Otherwise it stays the whole unit's fault."""
        self.bad_tags = {}
        for name, reading in local.items():
            if isinstance(reading, str) or math.isnan(reading):  # a bad tag changes nothing
                self.bad_tags[f"{name}.Local"] = reading if isinstance(reading, str) else "it is not a number"
            else:
                (self.local.add if reading else self.local.discard)(name)
        for name, part in self.parts.items():
            if name in self.local:
                self._faults[name] = IN_LOCAL, _REMOTE_SAMPLES
            elif name in self._faults:
                why, left = self._faults.pop(name)
                if unfit := self._unfit(part):
                    self._faults[name] = unfit, _GOOD_SAMPLES
                elif left > ticks:
                    self._faults[name] = why, left - ticks
            elif part.lost and part.problem and name not in self.out and self.can_spare(law, name):
                if isinstance(part, ValveOutput) and part.astray:
                    self.retire(name, self._unfit(part))
                else:
                    self.suspend(name, self._unfit(part))
            self._sum_up()

    def _sum_up(self) -> None:
        out = dict.fromkeys(sorted(self._by_word), BY_WORD) | dict(self._stops.now.retired)
        out |= {name: why for name, (why, _) in self._faults.items()}
        if out != self.out:
            self.out = out
