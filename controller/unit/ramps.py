"""The working setpoints: those that the law gets, as they move towards the operators' and the profile's."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

from controller.model.sample import Preview, Sample
from controller.unit.design import Design
from controller.unit.programmer import Line, Programmer
from controller.unit.setpoints import Setpoints

Course = tuple[Line, float, float, float]  # the operators' setpoint, the time on that line, the working one, its rate


class Ramps:
    def __init__(self, design: Design, setpoints: Setpoints) -> None:
        self._design, self._setpoints, self.programmer = design, setpoints, Programmer(design, setpoints)
        self._names, tables = design.model.output_names, design.settings.measurements
        self._rates = {self._names.index(name): it.setpoint_rate for name, it in tables.items() if it.setpoint_rate}
        in_profiles = {name for lines in design.settings.profiles.values() for name in lines}
        self.names = [name for name, it in tables.items() if it.setpoint_rate or name in in_profiles]  # that can ramp
        self._once: dict[int, float] = {}  # rates that hold until that setpoint is reached
        self._lagging: dict[int, float] = {}  # the working setpoints of the outputs that have a rate now
        self._before: dict[int, float] = {}  # of those that the last sample has moved on

    @property
    def working(self) -> list[float]:
        values = self._setpoints.values
        return [self._lagging.get(output, it) for output, it in enumerate(values)] if self._lagging else values

    @property
    def last_given(self) -> list[float]:
        """They go with the last sample's readings."""
        return (
            [self._before.get(output, it) for output, it in enumerate(self.working)] if self._before else self.working
        )

    def pace(self, name: str, value: float, seconds: float) -> None:
        """Before its setpoint is changed to that value, which is to take so long; 0 is as quickly as it may."""
        output = self._names.index(name)
        self._once.pop(output, None)
        if seconds and (way := abs(value - (now := self.working[output]))):
            self._once[output], self._lagging[output] = way / seconds, now
        elif output not in self._rates:
            self._lagging.pop(output, None)

    def set_out_from(self, measurements: Sequence[float | None], law: str) -> None:
        """As Auto begins."""
        for output in self._rates:
            low, high = self._design.setpoint_range(self._names[output], law)
            reading = measurements[output]
            self._lagging[output] = self._setpoints.values[output] if reading is None else min(max(reading, low), high)

    def _rate(self, output: int) -> float:
        return min(self._rates.get(output, math.inf), self._once.get(output, math.inf))

    def give(self, sample: Sample, law: str) -> None:
        if self._lagging or self.programmer.lines:
            sample.setpoints, sample.preview = list(self.working), self.preview(law)

    def preview(self, law: str) -> Preview | None:
        values, working, programmer = self._setpoints.values, self.working, self.programmer
        lines = {output: Line([0.0], [values[output]]) for output, it in self._lagging.items() if it != values[output]}
        lines |= programmer.lines if programmer.is_moving else {}
        courses = {
            output: (
                line,
                programmer.elapsed,
                working[output],
                self._rate(output) if output in self._lagging else math.inf,
            )
            for output, line in lines.items()
        }
        ends = {output: self._design.setpoint_range(self._names[output], law) for output in courses}
        return partial(_foresee, courses, ends) if courses else None

    def advance(
        self, ticks: int, measurements: Sequence[float | None] | None, law: str, look_ahead: float = 0.0
    ) -> None:
        """To the next sample. `measurements` is None outside Auto, where no law needs to be spared a step."""
        self._before = {}
        if not (self._lagging or self.programmer.lines):
            return
        self._before = {output: self.working[output] for output in (*self._lagging, *self.programmer.lines)}
        seconds, values = ticks * self._design.settings.sample_time, self._setpoints.values
        self.programmer.advance(seconds, measurements, self.working, law, look_ahead)
        for output, now in list(self._lagging.items()):
            self._lagging[output] = later = _towards(now, values[output], self._rate(output) * seconds)
            if later == values[output] != now:
                self._once.pop(output, None)
            if output not in self._once and (output not in self._rates or measurements is None):
                del self._lagging[output]

    def ahead(self, law: str) -> dict[str, list[tuple[float, float]]]:
        """For showing: the corners of the setpoints to come, in seconds from now."""
        if not (preview := self.preview(law)):
            return {}
        programmer, values = self.programmer, self._setpoints.values
        corners = [it - programmer.elapsed for line in programmer.lines.values() for it in line.times]
        corners += [abs(values[output] - now) / self._rate(output) for output, now in self._lagging.items()]
        times = sorted({0.0, *(max(it - before, 0.0) for it in corners for before in (0.0, 1e-3))})
        return {self._names[output]: list(zip(times, course)) for output, course in preview(times).items()}


def _towards(now: float, aim: float, most: float) -> float:
    return aim if not abs(aim - now) > most * (1 + 1e-9) else now + math.copysign(most, aim - now)


def _foresee(
    courses: Mapping[int, Course], ends: Mapping[int, tuple[float, float]], times: Sequence[float]
) -> dict[int, list[float]]:
    found: dict[int, list[float]] = {}
    for output, (line, elapsed, now, rate) in courses.items():
        (low, high), before, found[output] = ends[output], 0.0, []
        for time in times:
            now, before = _towards(now, line.at(elapsed + time), rate * (time - before)), time
            found[output].append(min(max(now, low), high))
    return found
