"""The setpoint programmer: it runs a profile, whose clock stands still while the plant cannot follow."""

from bisect import bisect_right
from collections.abc import Sequence
from typing import NamedTuple

from controller.unit.design import Design
from controller.unit.messages import ProfileStatus, Refused
from controller.unit.setpoints import Setpoints, check_range


class Line(NamedTuple):
    """Setpoints joined by straight lines. Two at one time make a step."""

    times: Sequence[float]
    values: Sequence[float]

    def at(self, time: float) -> float:
        after = bisect_right(self.times, time + 1e-9)
        if not 0 < after < len(self.times):
            return self.values[-1 if after else 0]
        (first, last), (old, new) = self.times[after - 1 : after + 1], self.values[after - 1 : after + 1]
        return old + (new - old) * max(time - first, 0.0) / (last - first)


class Programmer:
    def __init__(self, design: Design, setpoints: Setpoints) -> None:
        self._design, self._setpoints, self._names = design, setpoints, design.model.output_names
        self.lines: dict[int, Line] = {}  # of the profile that is under way, by output
        self.elapsed = 0.0
        self.status, self._is_stalled = ProfileStatus(), False

    @property
    def is_moving(self) -> bool:
        """Or will be, once in Auto. A law must not steer to a future that is not coming."""
        return bool(self.lines) and not (self.status.held or self._is_stalled)

    def start(self, name: str, law: str) -> None:
        """An empty name ends the one that is under way, and leaves the setpoints where they are."""
        if not name:
            self._end("was ended")
            return
        profiles = self._design.settings.profiles
        if name not in profiles:
            raise Refused(
                "out_of_range", f"there is no profile {name!r:.70}; choose from {', '.join(profiles) or 'none'}"
            )
        if self.lines:
            raise Refused("wrong_state", f"profile {self.status.name} is under way; end it first")
        for output, points in profiles[name].items():
            for _, value in points:
                check_range(f"{output}'s setpoint under law {law}", value, self._design.setpoint_range(output, law))
        self._begin(name, 0.0)
        self._put()
        self.status = ProfileStatus(name, "running")

    def restore(self, name: str, elapsed: float) -> None:
        """After the setpoints."""
        self._begin(name, elapsed)
        self.status = ProfileStatus(name, "held since the restart; resume it or end it", held=True)

    def _begin(self, name: str, elapsed: float) -> None:
        """A line that begins later sets out from the present setpoint."""
        self._is_stalled = False
        for measurement, points in self._design.settings.profiles[name].items():
            output = self._names.index(measurement)
            lead_in = [(elapsed, self._setpoints.values[output])] * (points[0][0] > elapsed)
            self.lines = self.lines | {output: Line(*zip(*lead_in, *points))}
        self.elapsed, self._setpoints.programmed = elapsed, dict.fromkeys(self._design.settings.profiles[name], name)

    def hold(self, held: bool) -> None:
        if not self.lines:
            raise Refused("wrong_state", "no profile is under way")
        self.status = ProfileStatus(self.status.name, "held by an operator" if held else "running", held)

    def _end(self, how: str) -> None:
        if self.lines:
            self.lines, self._setpoints.programmed, self.elapsed = {}, {}, 0.0
            self.status = ProfileStatus("", f"{self.status.name} {how}")

    def _put(self) -> None:
        for output, line in self.lines.items():
            self._setpoints.values[output] = line.at(self.elapsed)

    def advance(
        self,
        seconds: float,
        measurements: Sequence[float | None] | None,
        working: Sequence[float],
        law: str,
        look_ahead: float,
    ) -> None:
        """`measurements` is None outside Auto. The law acts on the setpoints of up to `look_ahead` later."""
        if not self.lines or self.status.held:
            return
        later = self.elapsed + seconds
        obstacle = (
            "" if measurements is None else self._beyond_the_law(later, law) or self._behind(measurements, look_ahead)
        )
        slowed = [self._names[it] for it in self.lines if working[it] != self._setpoints.values[it]]
        why = "it runs only in Auto" if measurements is None else obstacle
        why = why or (f"{slowed[0]} is kept to its setpoint_rate" if slowed else "")
        self.status = ProfileStatus(self.status.name, f"waiting: {why}" if why else "running")
        self._is_stalled = bool(obstacle)
        if not why:
            self.elapsed = later
            self._put()
            if later >= max(line.times[-1] for line in self.lines.values()) - 1e-9:
                self._end("has finished")

    def _beyond_the_law(self, later: float, law: str) -> str:
        for output, line in self.lines.items():
            low, high = self._design.setpoint_range(self._names[output], law)
            if not low <= line.at(later) <= high:
                return f"law {law} allows no further setpoint of {self._names[output]}"
        return ""

    def _behind(self, measurements: Sequence[float | None], look_ahead: float) -> str:
        """To be ahead of a ramp is no reason to wait, nor is a law's start on what it sees coming."""
        settings, start = self._design.settings, self.elapsed
        for output, line in self.lines.items():
            name, now = self._names[output], line.at(start)
            if band := settings.measurements[name].holdback:
                if (reading := measurements[output]) is None:
                    return f"{name} has no reading"
                corners = [value for time, value in zip(*line) if start < time <= start + look_ahead]
                coming = [now, *corners, line.at(start + look_ahead)]
                is_ahead = (reading - now) * (line.at(start + settings.sample_time) - now) > 0
                if not (is_ahead or min(coming) - band <= reading <= max(coming) + band):
                    return f"{name} is more than {band:g} behind"
        return ""
