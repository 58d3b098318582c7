"""Watches the law in control for a loop that is getting away from it, and has the instruments watched."""

import math
from collections import deque
from collections.abc import Mapping, Sequence
from itertools import pairwise
from operator import sub, truediv

from controller.diagnostics.caution import MOST, Caution
from controller.diagnostics.finding import Finding
from controller.diagnostics.watch import Watch
from controller.laws.base import Decision, Structure
from controller.model.sample import Constraints, Sample
from controller.model.stepping import SampledPlant
from controller.settings.controller import SupervisorSettings
from controller.signals.position import Position
from controller.signals.validation import SignalCheck

_CLOSELY, _ROUGHLY = 1.2, 1.4  # the largest over the smallest of things that are alike
_FORCED = 0.2  # a swing during which a setpoint moved by this share of it may be the setpoint's doing
_LIVELIER = "the plant answers more, or later, than its model"


class Swings:
    """Finds a signal's turning points, ignoring reversals smaller than `least`."""

    def __init__(self, least: float, count: int, span: float) -> None:
        self._least, self._count, self._span = least, count, span
        self._lowest = self._highest = self._setpoints = list[float]()
        self._turns: deque[tuple[int, float]] = deque(maxlen=2 * count + 1)
        self.restart()

    def restart(self) -> None:
        self._turns.clear()
        self.growing = False
        self._direction, self._extreme, self._extreme_at = 1.0, -math.inf, 0

    @property
    def period(self) -> int:
        return self._turns[-1][0] - self._turns[-3][0]

    def note_setpoints(self, setpoints: list[float]) -> None:
        """As shares of their ranges, whenever one has changed."""
        self._setpoints = setpoints
        self._lowest = list(map(min, self._lowest or setpoints, setpoints))
        self._highest = list(map(max, self._highest or setpoints, setpoints))

    def sustained(self, value: float, now: int, early: bool) -> bool:
        """True at a turn that completes a regular run of swings that does not die away; `early`, of half as many."""
        onward = (value - self._extreme) * self._direction
        if onward > 0:
            self._extreme, self._extreme_at = value, now
        if onward > -self._least:
            return False
        forcing = self._span * max(map(sub, self._highest, self._lowest), default=0.0)
        if self._turns and forcing > _FORCED * abs(self._extreme - self._turns[-1][1]):
            self._turns.clear()
        self._lowest = self._highest = self._setpoints
        self._turns.append((self._extreme_at, self._extreme))
        self._direction, self._extreme, self._extreme_at = -self._direction, value, now
        times, values = zip(*self._turns)
        sizes = [abs(later - earlier) for earlier, later in pairwise(values)]
        if len(sizes) >= 3 and sizes[-1] > 8 * self._least:
            growths = [later / earlier for earlier, later in pairwise(sizes[-3:])]
            halves = [later - earlier for earlier, later in pairwise(times[-4:])]
            if min(growths) > 1.3 and _even(growths, _ROUGHLY) and _even(halves, _CLOSELY):
                self.growing = True
                return True  # it grows so fast that waiting for more swings would lose the plant
        # A random load swings too, but seldom keeps time or changes its size smoothly, and never for long.
        periods = [later - earlier for earlier, later in zip(times, times[2:])]
        least = max(self._count // 2, 4) if early else self._count
        return any(
            len(sizes) >= count and _even(periods[1 - count :], spread) and _lasting(sizes[-count:])
            for count, spread in ((least, _CLOSELY), (2 * least, _ROUGHLY))
        )


def _even(values: Sequence[float], spread: float) -> bool:
    return max(values) < spread * min(values)


def _lasting(sizes: list[float]) -> bool:
    smooth = all(0.7 < later / earlier < 2.5 for earlier, later in zip(sizes, sizes[2:]))
    return smooth and sum(sizes[-2:]) > 0.7 * sum(sizes[:2])


class Growth:
    """Counts how often an error has grown by half without once shrinking by a fifth."""

    def __init__(self, limit: float) -> None:
        self.start, self._least_limit, self._largest = limit / 12, limit, 0.0
        self._pushed_before = self._size = 0.0
        self.restart(False)

    def restart(self, after_a_stop: bool) -> None:
        """A fallback inherits an upset that is still on its way through the dead time, and is not blamed for it."""
        self._limit = max(self._least_limit, 2 * self._largest if after_a_stop else 0.0)
        self._level, self.rises, self._largest = self.start, 0, 0.0

    def take(self, size: float) -> None:
        self._largest = max(self._largest, size)
        if size > 1.5 * self._level:
            self._level, self.rises = size, self.rises + 1
        elif size < 0.8 * self._level:
            self._level, self.rises = max(size, self.start), 0
        self._size = size

    def runaway(self, pushed: float, side: float) -> bool:
        """`pushed` is the law's own effect so far. An error that the law has not caused is a load, however large."""
        if not self.rises:
            self._pushed_before = pushed
        return self.rises >= 4 and self._size > self._limit and side * (pushed - self._pushed_before) > self._size / 2


class Supervisor:
    def __init__(
        self,
        plant: SampledPlant,
        settings: SupervisorSettings,
        checks: Mapping[int, SignalCheck],
        positions: Mapping[int, Position],
    ) -> None:
        self._enabled, self._names, self._spans = settings.enabled, plant.model.output_names, plant.model.output_spans
        self._swings = [
            Swings(max(settings.oscillation * span, 8 * (plant.noise.get(index) or 0)), settings.swings, span)
            for index, span in enumerate(self._spans)
        ]
        self._growth = [Growth(settings.runaway) for _ in self._spans]
        self._watch = Watch(plant, checks, positions)
        self.window, self.frozen, self.last_good_valves = (
            self._watch.window,
            self._watch.frozen,
            self._watch.last_good_valves,
        )
        self.well_valves, self.health = self._watch.well_valves, self._watch.diagnosis.health
        self._setpoints: Sequence[float] = ()
        self._now, self._far_off = 0, False
        self.caution = Caution()

    def start(self, valves: Sequence[float]) -> None:
        self._watch.start(valves)
        self.change_law(after_a_stop=False)

    def constrain(self, constraints: Constraints, by_wind_up: bool = False) -> None:
        """What an operator's limit or word does to the plant is not the law's fault. A swing into wind-up may be."""
        self._watch.constrain(constraints)
        if not by_wind_up:
            self.change_law(after_a_stop=False)

    def change_law(self, after_a_stop: bool) -> None:
        if after_a_stop:
            self._watch.forget_moments()
        for swings in self._swings:
            swings.restart()
        for growth in self._growth:
            growth.restart(after_a_stop)

    def watch(self, sample: Sample, law: Structure | None, decision: Decision) -> Finding | None:
        """Each sample. `law` is the one in control, if any is, and `decision` its own."""
        rows = self._watch.take(sample, self._far_off)
        self._far_off = False
        if law is None or not self._enabled:
            return None
        self._now += sample.ticks
        if sample.setpoints != self._setpoints:
            self._setpoints = list(sample.setpoints)
            for swings in self._swings:
                swings.note_setpoints(list(map(truediv, sample.setpoints, self._spans)))
        for output in law.regulated:
            measurement = sample.measurements[output]
            if measurement is None:
                continue
            may_calm = law.calms and self.caution.level < MOST
            if self._swings[output].sustained(measurement, self._now, may_calm) and (
                finding := self._oscillation(output, may_calm)
            ):
                return finding
            growth, error, span = self._growth[output], measurement - sample.setpoints[output], self._spans[output]
            if growth.rises or abs(error) > growth.start * span:
                # A model that is far off does no harm while the measurement stays at its setpoint.
                growth.take(min(abs(error), abs(decision.innovations.get(output, error))) / span)
                self._far_off = True
        if rows and law.calms:
            self.caution.review(self._now, _LIVELIER if self.health.is_livelier else "")
        if rows and (finding := self._watch.look(law, rows, decision.given_way) or self._runaway(law)):
            return finding
        return self._watch.diagnose(law)

    def _oscillation(self, output: int, may_calm: bool) -> Finding | None:
        swings, name = self._swings[output], self._names[output]
        if may_calm:
            self.caution.note_swing(f"{name} was oscillating", self._now, swings.period, swings.growing)
            self.caution.review(self._now, "")
            for it in self._swings:
                it.restart()
            return None
        swing = self.window.valves(max(round(swings.period / self.window.stride), 1))
        return Finding(
            f"{name} keeps oscillating", mean_valves=tuple(swing.mean(axis=0).tolist()) if len(swing) else ()
        )

    def _runaway(self, law: Structure) -> Finding | None:
        window = self.window
        pushes, errors = window.expected(1)[0, :, : window.valve_count].tolist(), window.errors(1)[0].tolist()
        for output in law.regulated:
            # An unstable plant runs away by itself, and the law's job is to prevent that.
            pushed = window.measured(1)[0, output] if window.effects.unstable else sum(pushes[output])
            if self._growth[output].runaway(pushed, math.copysign(1.0, errors[output])):
                return Finding(f"{self._names[output]} keeps moving away from its prediction and its setpoint")
        return None
