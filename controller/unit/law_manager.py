"""The unit's laws: which is chosen, which were stopped, and how one takes the valves without a bump."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from operator import sub
from typing import NamedTuple

from controller.laws.base import Constraints, Law, LawFailed, Sample
from controller.unit.concessions import Concessions
from controller.unit.deadband import Deadbands
from controller.unit.design import Design
from controller.unit.outputs import ValveOutput

LAW_ERRORS = (LawFailed, ArithmeticError, ValueError)


class Stop(NamedTuple):
    why: str
    law: str = ""  # if it is to blame
    suspects: Sequence[str] = ()  # or else these instruments


class Stops(NamedTuple):
    """What only an operator clears, so it must outlast a restart."""

    replaced: Stop | None = None  # the fallback law took over
    final: Stop | None = None  # nothing runs in Auto
    retired: Mapping[str, str] = {}  # instruments that a fault has taken out of service, and why


class LawManager:
    def __init__(self, design: Design, names: Iterable[str] | None, valves: Sequence[ValveOutput]) -> None:
        settings, self._valves = design.settings, valves
        self.laws: dict[str, Law] = {name: design.build_law(name) for name in names or settings.laws}
        self.name = settings.law if settings.law in self.laws else next(iter(self.laws))
        self.stops = Stops()
        self.on_stops: Callable[[Stops], None] = lambda _: None
        self.stepped: Law | None = None  # in this sample
        self.concessions = Concessions()
        self.advice: Sequence[float] = ()  # of the last sample outside Auto; empty if the law had none
        self._anchor: Sequence[float] = ()
        self._fade_samples = 20 if settings.transfer_time is None else settings.transfer_time / settings.sample_time
        self._offsets: list[float] | None = None
        self._since_transfer = 0
        widths = [settings.valves[valve.name].deadband for valve in valves]
        self._deadbands = Deadbands(design.plant, widths) if any(widths) else None

    @property
    def law(self) -> Law:
        return self.laws[self.name]

    def note(self, stops: Stops) -> None:
        if stops != self.stops:
            self.stops = stops
            self.on_stops(stops)

    def transfer(self, anchor: Sequence[float] = ()) -> None:
        """The next demands start from where the valves are. Those of ignored measurements stay, or go to `anchor`."""
        self._offsets, self._anchor = None, anchor
        self.concessions.clear()

    def on_their_way(self) -> dict[int, float]:
        """Where the valves are bound for that the law has left alone for want of a measurement."""
        return {valve: self._anchor[valve] for valve in self.law.idle - self.law.constraints.held if self._anchor}

    def change_law(self, name: str) -> None:
        aims, self.name = self.on_their_way(), name
        self.transfer([aims.get(index, valve.applied) for index, valve in enumerate(self._valves)])

    def set_constraints(self, constraints: Constraints) -> None:
        for law in self.laws.values():
            law.set_constraints(constraints)

    def replace(self, name: str, law: Law) -> None:
        law.set_constraints(self.laws[name].constraints)
        law.inherit(self.laws[name])
        if self.stepped is self.laws[name]:  # between `demands` and `track`, the sample must not count twice
            self.stepped = law
        self.laws[name] = law
        if name == self.name:
            self.transfer(self._anchor)

    def demands(self, sample: Sample) -> list[float]:
        law = self.stepped = self.laws[self.name]
        law.anchor = self._anchor = self._anchor or list(sample.applied)
        demands = list(law.step(sample))
        if not math.isfinite(sum(demands)):
            raise LawFailed("its demand is not a finite number")
        limits = law.constraints.valve_limits
        if law.idle:  # one that a limit has moved stays there when the limit goes
            inside = _within(self._anchor, limits)
            self._anchor = [inside[valve] if valve in law.idle else at for valve, at in enumerate(self._anchor)]
            demands = [inside[valve] if valve in law.idle else it for valve, it in enumerate(demands)]
        self.concessions.take(law.given_way, sample.ticks)
        if self._offsets is None:
            self._offsets = list(map(sub, _within(sample.applied, limits), _within(demands, limits)))
            self._since_transfer = 0
            if self._deadbands:
                self._deadbands.start(law, sample.applied)
        else:
            self._since_transfer += sample.ticks
        if self._since_transfer < self._fade_samples and not (law.continues_from_applied and self._since_transfer):
            left = 1 - self._since_transfer / self._fade_samples
            demands = [it + left * offset for it, offset in zip(_within(demands, limits), self._offsets)]
        if self._deadbands:
            self._deadbands.apply(demands, sample, law)
        return _within(demands, limits)

    def advise(self, sample: Sample) -> None:
        """In place of tracking, for the chosen law."""
        law = self.stepped = self.law
        law.anchor = ()
        try:
            demands = _within(law.advise(sample), law.constraints.valve_limits)
        except LAW_ERRORS:
            law.restart()
        else:
            if math.isfinite(sum(demands)):
                pairs = enumerate(zip(self._valves, demands))
                self.advice = [it.applied if n in law.idle else it.within_reach(demand) for n, (it, demand) in pairs]

    def track(self, sample: Sample, blind: bool) -> None:
        """Every law that was not stepped follows the plant. `blind` is for valves that cannot be read."""
        for law in self.laws.values():
            if blind:
                law.restart()
            elif law is not self.stepped:
                try:
                    law.track(sample)
                except LAW_ERRORS:
                    law.restart()


def _within(demands: Sequence[float], limits: Sequence[tuple[float, float]]) -> list[float]:
    return [low if it < low else high if it > high else it for it, (low, high) in zip(demands, limits)]
