"""The `loops` law: single loops, wired to valves, to each other and through a decoupler.

Every loop writes its demand to a slot: a valve, another loop's setpoint, or a split range. A selector settles a slot
with several writers. What each slot really achieved flows back the same way, which is all the anti-windup there is.
"""

import graphlib
from collections.abc import Sequence
from functools import partial
from itertools import product
from typing import Self

from controller.analysis.decouplers import (
    LoopPath,
    Network,
    Unrealisable,
    design_decoupler,
    for_lagging_valves,
    loop_response,
    survey_decouplers,
)
from controller.laws.base import Decision, Law, Structure, measured_output, pairs_without, valve_index
from controller.laws.integrity import reversed_loops
from controller.laws.loops.decoupler import Decoupler
from controller.laws.loops.loop import RunningLoop, make_block
from controller.laws.loops.memory import carry_over
from controller.laws.loops.split import SplitRange
from controller.linear.system import Rational, linearise
from controller.model.sample import MAX_CATCH_UP_TICKS, Constraints, Sample
from controller.model.stepping import SampledPlant
from controller.settings.laws import LoopsSettings
from controller.support.errors import BadInput, UnsuitableLaw, require_known, within


class LoopsLaw(Law):
    def __init__(self, settings: LoopsSettings, plant: SampledPlant) -> None:
        self.plant, self._settings = plant, settings
        self._regulated, self._warnings = list[int](), list[str]()
        self._slots = [f"valve {name}" for name in plant.model.input_names]
        self._splits: dict[int, SplitRange] = {}
        self._signal_names: set[str] = set()
        wired = {name: self._wire(name) for name in settings.loops}
        self._selectors = self._choose_selectors([slot for _, slot in wired.values()])
        direct = [name for name, loop in settings.loops.items() if loop.valve]
        self.pairs = [wired[name] for name in direct]
        self._linear = linearise(plant.model, plant.point).part(*zip(*self.pairs)) if direct else None
        self._network: Network = {(index, index): Rational(1.0) for index in range(len(direct))}
        self._decoupler = self._make_decoupler(direct)
        loops = {name: self._make_loop(name, *wired[name], direct) for name in self._outer_loops_first()}
        self._named, self._loops = loops, list(loops.values())
        self._decoupled = [loops[name] for name in direct] if self._decoupler else []
        self._cascaded = [loop for loop in reversed(self._loops) if loop.source is not None]
        self._signals: dict[str, float] = {}
        self._rejoining: frozenset[int] = frozenset()  # valves that were idle at the last step
        self._demands = [0.0] * len(self._slots)
        outputs = plant.model.output_names
        needs = {loop.output for loop in self._loops}.union(map(outputs.index, self._signal_names & {*outputs}))
        self.structure = Structure(frozenset(needs), self._regulated, self.pairs, warnings=self._warnings)
        self._constraints, self._idle = Constraints(plant.limits, plant.output_limits), frozenset[int]()
        self.restart()

    def _slot(self, label: str) -> int:
        if label not in self._slots:
            self._slots.append(label)
        return self._slots.index(label)

    def _wire(self, name: str) -> tuple[int, int]:
        """The loop's output index and slot."""
        loop, key = self._settings.loops[name], f"loops.{name}"
        output = measured_output(self.plant, loop.measurement or name, key)
        for source in (loop.ratio_to, *(term.source for term in (*loop.feedforward, loop.schedule) if term)):
            if source:
                self._want_signal(source, key)
        if loop.valve:
            return output, valve_index(self.plant, loop.valve, f"{key}.valve")
        if loop.drives:
            require_known(loop.drives, self._settings.loops, "loop", f"{key}.drives")
            return output, self._slot(f"loop {loop.drives}")
        spans = {valve_index(self.plant, valve, f"{key}.split"): span for valve, span in loop.split.items()}
        for other, rival in self._settings.loops.items():
            if other != name and {rival.valve, *rival.split} & set(loop.split):
                raise BadInput(f"{key}.split: loop {other} moves one of these valves too; give each valve one owner")
        self._splits[self._slot(f"split {name}")] = SplitRange(spans, self.plant.limits)
        return output, self._slot(f"split {name}")

    def _want_signal(self, name: str, key: str) -> None:
        model = self.plant.model
        if name in model.output_names:
            measured_output(self.plant, name, key)
        elif name in model.disturbance_names and name not in self.plant.measured_disturbances:
            raise BadInput(f"{key}: {name} is not measured; add [disturbances.{name}] with its node")
        require_known(name, [*model.output_names, *model.disturbance_names, *model.input_names], "signal", key)
        self._signal_names.add(name)

    def _choose_selectors(self, slots: list[int]) -> dict[int, bool]:
        """For each slot with several writers, whether the highest wins."""
        shared = {self._slots[slot].split()[1]: slot for slot in slots if slots.count(slot) > 1}
        for name in self._settings.selectors:
            require_known(name, shared, "valve or loop with several loops moving it named", "selectors")
        for name in shared.keys() - self._settings.selectors.keys():
            raise BadInput(f'selectors: several loops move {name}; add selectors.{name} = "low" or "high"')
        return {slot: self._settings.selectors[name] == "high" for name, slot in shared.items()}

    def _outer_loops_first(self) -> list[str]:
        loops = self._settings.loops
        outer = {name: [other for other in loops if loops[other].drives == name] for name in loops}
        try:
            return list(graphlib.TopologicalSorter(outer).static_order())
        except graphlib.CycleError as error:
            raise BadInput(f"loops: {' drives '.join(error.args[1])}; a cascade must end at a valve") from None

    def _make_decoupler(self, names: list[str]) -> Decoupler | None:
        settings, model = self._settings.decoupler, self.plant.model
        if settings is None:
            return None
        if self._linear is None or any(len(set(side)) < max(len(names), 2) for side in zip(*self.pairs)):
            raise BadInput("decoupler: it needs two or more loops, each with its own valve and measurement")
        if settings.shield:
            require_known(settings.shield, names, "loop", "decoupler.shield")
        shield = names.index(settings.shield) if settings.shield else None
        try:
            self._network = design_decoupler(self._linear, model, settings.kind, shield, settings.compensation)
        except Unrealisable as error:
            working = [choice for choice, problem in survey_decouplers(self._linear, model, names) if problem is None]
            cure = f"use {{ {working[0]} }}" if working else "no kind works with this pairing; remove the decoupler"
            raise UnsuitableLaw(f"decoupler: {settings.kind} cannot run, because {error}; {cure}") from None
        if settings.compensation > 1:
            self._warnings.append("decoupler.compensation is over 1, where a small model error can make it unstable")
        # A cross term waits until the move that it cancels arrives. It cannot be sent early.
        delays = {
            (row, column): max(0.0, self.plant.path_delay(output, other) - self.plant.path_delay(output, valve))
            for row, (output, valve) in enumerate(self.pairs)
            for column, (_, other) in enumerate(self.pairs)
        }
        if settings.kind == "static":
            return Decoupler(self._network, {}, self.plant.sample_time)
        lags = [self.plant.valve_lags[valve] for _, valve in self.pairs]
        return Decoupler(for_lagging_valves(self._network, lags), delays, self.plant.sample_time)

    def _path(self, name: str, direct: list[str]) -> LoopPath:
        if self._linear is None or name not in direct:
            raise BadInput('a loop that drives another or splits its range has no model of its own; use type = "pid"')
        index = direct.index(name)
        output, valve = self.pairs[index]
        response = loop_response(self._linear, self._network, index)
        return LoopPath(response, self.plant.path_delay(output, valve), self.plant.valve_lags[valve])

    def _make_loop(self, name: str, output: int, slot: int, direct: list[str]) -> RunningLoop:
        settings = self._settings.loops[name]
        source = self._slots.index(f"loop {name}") if f"loop {name}" in self._slots else None
        with within(f"loops.{name}"):
            if source is not None and settings.setpoint is not None:
                raise BadInput("another loop drives its setpoint; remove setpoint")
            if source is None and settings.setpoint is None:
                if settings.ratio_to or output not in self.plant.model.controlled:
                    raise BadInput("it has no operator's setpoint; give it setpoint, or let another loop drive it")
                self._regulated.append(output)
            block, warning = make_block(settings, self.plant, partial(self._path, name, direct))
        if warning:
            self._warnings.append(f"loops.{name}: {warning}")
        return RunningLoop(settings, block, output, slot, source, self.plant.sample_time)

    def restart(self) -> None:
        self._started = False
        self._last_good = list(self.plant.point.outputs)
        self._report_ages = [0] * len(self._last_good)  # samples since each measurement's last report

    def inherit(self, old: Self) -> None:
        self._constrain(old._constraints)
        if old._started:
            carry_over([old._loops, old._decoupler], [self._loops, self._decoupler])
            self._started, self._last_good, self._demands = True, old._last_good, old._demands
            self._report_ages = old._report_ages

    def _note_signals(self, sample: Sample) -> None:
        self._last_good = [old if new is None else new for old, new in zip(self._last_good, sample.measurements)]
        if self._signal_names:
            model = self.plant.model
            self._signals = dict(zip(model.value_names, (*sample.applied, *sample.disturbances)))
            self._signals.update(zip(model.output_names, self._last_good))

    def _note_reports(self, sample: Sample) -> list[int]:
        """For each measurement, the number of samples that its reading is news of."""
        ages, covered = self._report_ages, [0] * len(self._report_ages)
        for output, reading in enumerate(sample.measurements):
            ages[output] += sample.ticks
            if reading is not None and output not in sample.stale:
                covered[output], ages[output] = ages[output], 0
        return covered

    def _ratio(self, loop: RunningLoop) -> float:
        return self._signals[loop.settings.ratio_to] if loop.settings.ratio_to else 1.0

    def _achieved(self, applied: Sequence[float]) -> list[float]:
        achieved = [*applied, *self._demands[len(applied) :]]
        for slot, split in self._splits.items():
            achieved[slot] = split.output_for(applied, achieved[slot])
        return achieved

    def track(self, sample: Sample) -> Decision:
        self._constrain(sample.constraints)
        self._note_reports(sample)
        self._start_from(sample)
        return Decision(predicted=self._last_good)

    def _start_from(self, sample: Sample) -> None:
        self._note_signals(sample)
        self._demands = self._achieved(sample.applied)
        for loop in self._cascaded:
            if loop.source is not None and self._ratio(loop):
                self._demands[loop.source] = self._last_good[loop.output] / self._ratio(loop)
        for loop in self._loops:
            loop.start(self._last_good[loop.output], self._demands[loop.slot], self._signals)
        if self._decoupler:
            self._decoupler.reset()
        self._started = True

    def _feed_back(self, applied: Sequence[float]) -> None:
        achieved = self._achieved(applied)
        if self._decoupler:
            at_valves = [achieved[loop.slot] - loop.demand for loop in self._decoupled]
            for loop, shortfall in zip(self._decoupled, self._decoupler.shortfalls(at_valves)):
                loop.shortfall = shortfall
        for loop in reversed(self._loops):
            if not (self._decoupler and loop.settings.valve):
                loop.shortfall = achieved[loop.slot] - loop.demand
            if loop.source is not None and (gain := loop.error_gain * self._ratio(loop)):
                # The setpoint that this loop could have met, which is what its outer loop really achieved.
                achieved[loop.source] += loop.shortfall / gain

    def _constrain(self, constraints: Constraints | None) -> None:
        if constraints and constraints is not self._constraints:
            self._rejoining |= self._idle
            self._constraints, self._idle = constraints, self.structure.idle(constraints)
            for split in self._splits.values():
                split.set_limits(constraints.valve_limits)

    def objection(self, held: frozenset[int], ignored: frozenset[int]) -> str:
        """A loop may stop only if nothing else is wired to it."""
        model, left = self.plant.model, pairs_without(self.pairs, held, ignored)
        if used := self._signal_names & {model.output_names[output] for output in ignored}:
            return f"a loop takes {min(used)} for its feedforward, ratio or schedule"
        for name, loop in self._named.items():
            if (
                loop.output in ignored
                or loop.slot in held
                or held & {*map(model.input_names.index, loop.settings.split)}
            ):
                shared = loop.slot in self._selectors or (loop.source is not None and loop.output in ignored)
                if shared or not loop.settings.valve or self._decoupler:
                    return f"loop {name} works with others through a decoupler, cascade, selector or split range"
        if left == self.pairs:
            return ""
        gains = {(loop.output, loop.slot): loop.error_gain for loop in self._loops}
        # Each winner of a selector in turn.
        ways = product(*([pair for pair in left if pair[1] == valve] for valve in {it for _, it in left}))
        return next(filter(None, (reversed_loops(self.plant, way, [gains[it] for it in way]) for way in ways)), "")

    def step(self, sample: Sample) -> Decision:
        self._constrain(sample.constraints)
        if not sample.advising:
            return self._step(sample)
        self._start_from(sample)
        advice = self._step(sample)
        self._start_from(sample)
        return advice._replace(predicted=self._last_good)

    def _step(self, sample: Sample) -> Decision:
        if not self._started or sample.ticks > MAX_CATCH_UP_TICKS:
            self._start_from(sample)
        covered = self._note_reports(sample)
        self._note_signals(sample)
        afresh, self._rejoining = self._idle | self._rejoining, frozenset()
        for loop in self._loops if afresh else ():
            if loop.slot in afresh:
                loop.start(self._last_good[loop.output], sample.applied[loop.slot], self._signals)
        self._feed_back(sample.applied)
        ticks = sample.ticks if sample.ticks <= MAX_CATCH_UP_TICKS else 1
        demands: dict[int, float] = {}
        predicted = list(self._last_good)
        for loop in self._loops:
            setpoint = loop.settings.setpoint if loop.source is None else demands[loop.source]
            setpoint = sample.setpoints[loop.output] if setpoint is None else setpoint * self._ratio(loop)
            reading, covers = sample.measurements[loop.output], covered[loop.output]
            loop.demand = loop.centre + loop.step(setpoint, reading, self._signals, ticks, covers)
            predicted[loop.output] = loop.block.predicted
            self._offer(loop, demands)
        if self._decoupler:
            moves = self._decoupler.step([loop.demand - loop.centre for loop in self._decoupled], ticks)
            for loop, move in zip(self._decoupled, moves):
                loop.demand = loop.centre + move
                self._offer(loop, demands)
        for slot, split in self._splits.items():
            demands.update(split.valves(demands[slot]))
        # A valve that no loop moves stays where it is.
        self._demands = [demands[s] if s in demands else sample.applied[s] for s in range(len(self._slots))]
        return Decision(self._demands[: len(sample.applied)], predicted)

    def _offer(self, loop: RunningLoop, demands: dict[int, float]) -> None:
        demand, limits = loop.demand, loop.settings.limits
        if limits:
            demand = min(max(demand, limits[0]), limits[1])
        if loop.slot in self._selectors and loop.slot in demands:
            demand = (max if self._selectors[loop.slot] else min)(demand, demands[loop.slot])
        demands[loop.slot] = demand
