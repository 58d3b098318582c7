"""The unit's laws: which is chosen, what each made of the last sample, and the bumpless transfer between them."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from operator import sub

from controller.laws.base import LAW_ERRORS, Cost, Decision, Law, LawFailed, Structure
from controller.model.sample import Constraints, Sample
from controller.unit.concessions import Concessions
from controller.unit.deadband import Deadbands
from controller.unit.design import Design
from controller.unit.valve import ValveOutput

_FADE_SAMPLES = 20


class LawManager:
    def __init__(self, design: Design, names: Iterable[str] | None, valves: Sequence[ValveOutput]) -> None:
        settings, plant, self._valves = design.settings, design.plant, valves
        self.laws: dict[str, Law] = {name: design.build_law(name) for name in names or settings.laws}
        self.name = settings.law if settings.law in self.laws else next(iter(self.laws))
        self.decisions = {name: Decision(predicted=plant.point.outputs) for name in self.laws}
        self._output_names = design.model.output_names
        self.stepped: str | None = None  # in this sample
        self.concessions = Concessions()
        self.advice: Sequence[float] = ()  # of the last sample outside Auto; empty if the law had none
        self._anchor: Sequence[float] = ()
        self._lead_in: Sequence[float] = ()
        seconds = settings.transfer_time
        self._fade_samples = _FADE_SAMPLES if seconds is None else seconds / settings.sample_time
        self._most_moves = [span / min(max(self._fade_samples, 1), _FADE_SAMPLES) for span in plant.model.input_spans]
        self._offsets: list[float] | None = None
        self._added: Sequence[float] = ()
        self._since_transfer = 0
        self._offsets_within: Sequence[tuple[float, float]] = plant.limits
        widths = [settings.valves[valve.name].deadband for valve in valves]
        self._deadbands = Deadbands(plant, widths) if any(widths) else None
        self.constrain(Constraints(plant.limits, plant.output_limits))

    @property
    def decision(self) -> Decision:
        return self.decisions[self.name]

    @property
    def duties(self) -> Structure:
        """The part of the chosen law that is in service."""
        return self.all_duties[self.name]

    @property
    def enforced(self) -> list[str]:
        """The measurements whose limits the chosen law keeps."""
        return [self._output_names[output] for output in self.laws[self.name].structure.enforced]

    @property
    def cost(self) -> Cost | None:
        """One for the unit, so that it can be compared across laws and modes: that of the first law that has any."""
        return next(filter(None, (law.structure.cost for law in self.laws.values())), None)

    @property
    def faults(self) -> dict[str, str]:
        return {name: decision.fault for name, decision in self.decisions.items() if decision.fault}

    def constrain(self, constraints: Constraints) -> None:
        self.constraints = constraints
        self.all_duties = {name: law.structure.within(constraints) for name, law in self.laws.items()}
        self._idle = {name: law.structure.idle(constraints) for name, law in self.laws.items()}

    def begin_sample(self) -> None:
        self.stepped, self.advice = None, ()

    def transfer(self, anchor: Sequence[float] = ()) -> None:
        """The next demands start from where the valves are. Those of ignored measurements stay, or go to `anchor`."""
        self._offsets, self._anchor, self._lead_in, self._added = None, anchor, (), ()
        self.concessions.clear()

    def on_their_way(self) -> dict[int, float]:
        """Where the valves are bound for that the law has left alone for want of a measurement."""
        return {valve: self._anchor[valve] for valve in self._idle[self.name] - self.constraints.held if self._anchor}

    def choose(self, name: str) -> None:
        bound_for, self.name = self.on_their_way(), name
        self.transfer([bound_for.get(index, valve.applied) for index, valve in enumerate(self._valves)])

    def start_from(self, valves: Sequence[float]) -> None:
        """The chosen law only tracks until the valves are there, since it takes where it finds them as their rest."""
        self._lead_in = valves

    def _leading_in(self) -> list[float]:
        aims, idle = _within(self._lead_in, self.constraints.valve_limits), self._idle[self.name]
        aims = [valve.applied if index in idle else aim for index, (valve, aim) in enumerate(zip(self._valves, aims))]
        if not any(valve.away_from(aim) for valve, aim in zip(self._valves, aims)):
            self._lead_in = ()
        return aims

    def replace(self, name: str, law: Law) -> None:
        law.inherit(self.laws[name])
        self.laws[name] = law
        self.constrain(self.constraints)
        if name == self.name:
            self.transfer(self._anchor)

    def _step(self, sample: Sample) -> Sequence[float]:
        name = self.stepped = self.name
        try:
            decision = self.decisions[name] = self.laws[name].step(sample)
        except LAW_ERRORS:
            self._restart(name)
            raise
        return decision.demands

    def restart(self) -> None:
        for name in self.laws:
            self._restart(name)

    def _restart(self, name: str) -> None:
        self.laws[name].restart()
        self.decisions[name] = Decision(predicted=self.decisions[name].predicted)

    def demands(self, sample: Sample) -> list[float]:
        if self._lead_in:
            return self._leading_in()
        self._anchor = self._anchor or list(sample.applied)
        demands = list(self._step(dataclasses.replace(sample, anchor=self._anchor, added=self._added)))
        if len(demands) != len(self._valves) or not math.isfinite(sum(demands)):
            self._restart(self.name)
            raise LawFailed("its demand is not a finite number")
        limits, idle = self.constraints.valve_limits, self._idle[self.name]
        if idle:  # one that a limit has moved stays there when the limit goes
            inside = _within(self._anchor, limits)
            self._anchor = [inside[valve] if valve in idle else at for valve, at in enumerate(self._anchor)]
            demands = [inside[valve] if valve in idle else demand for valve, demand in enumerate(demands)]
        self.concessions.take(self.decision.given_way, sample.ticks)
        asked = _within(demands, limits)
        if self._offsets is None:
            self._offsets = list(map(sub, _within(sample.applied, limits), asked))
            self._since_transfer, self._offsets_within = 0, limits
            if self._deadbands:
                self._deadbands.start(self.duties, sample.applied)
        else:
            self._since_transfer += sample.ticks
        if self._since_transfer < self._fade_samples:
            left = 1 - self._since_transfer / self._fade_samples
            # A limit that has closed in since must not take the offset with it.
            then = _within(demands, self._offsets_within)
            blended = [demand + left * offset for demand, offset in zip(then, self._offsets)]
            applied = _within(sample.applied, limits)
            demands = self._held_back(blended, demands, applied) if self.duties.incremental else blended
        if self._deadbands:
            self._deadbands.apply(demands, sample, idle, limits)
        demands = _within(demands, limits)
        self._added = list(map(sub, demands, asked))
        return demands

    def _held_back(self, blended: list[float], demands: list[float], applied: list[float]) -> list[float]:
        """These demands already start from the blend, so it may only slow them. No valve may leap to make up for
        another that is held back."""
        moves = [sorted([blend - at, demand - at, 0])[1] for blend, demand, at in zip(blended, demands, applied)]
        return [at + sorted([-most, move, most])[1] for at, move, most in zip(applied, moves, self._most_moves)]

    def advise(self, sample: Sample) -> None:
        """In place of tracking, for the chosen law."""
        try:
            demands = _within(self._step(dataclasses.replace(sample, advising=True)), self.constraints.valve_limits)
        except LAW_ERRORS:
            return
        if math.isfinite(sum(demands)):
            self.advice = [
                valve.applied if index in self._idle[self.name] else valve.within_reach(demand)
                for index, (valve, demand) in enumerate(zip(self._valves, demands))
            ]

    def track(self, sample: Sample, blind: bool) -> None:
        """Every law that was not stepped follows the plant. `blind` is for valves that cannot be read."""
        for name, law in self.laws.items():
            if blind:
                self._restart(name)
            elif name != self.stepped:
                try:
                    self.decisions[name] = law.track(sample)
                except LAW_ERRORS:
                    self._restart(name)


def _within(demands: Sequence[float], limits: Sequence[tuple[float, float]]) -> list[float]:
    return [low if it < low else high if it > high else it for it, (low, high) in zip(demands, limits)]
