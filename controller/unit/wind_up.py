"""Wind-up status: the ways in which the loop under a valve says that it cannot follow."""

import math
from collections.abc import Mapping, Sequence

from controller.model.sample import Sample
from controller.signals.validation import Reading
from controller.unit.design import Design

Ends = tuple[float, float]
_LASTING_SAMPLES, _LAGS = 10, 3  # after which a valve has come as far as it can
_GAP = 0.01  # of its range: a position tag is no truer
_EASING = 0.1  # of the excess, for each sample
_KEYS = {False: "cannot_lower", True: "cannot_raise"}


class WindUp:
    def __init__(self, design: Design) -> None:
        self._names = design.model.input_names
        self.tags = {
            (valve, high): f"valves.{name}.{key}"
            for valve, name in enumerate(self._names)
            for high, key in _KEYS.items()
            if getattr(design.settings.valves[name], key)
        }
        plant, self._spans = design.plant, design.model.input_spans
        self._waits = [
            _LASTING_SAMPLES + (_LAGS * lag + delay) / plant.sample_time
            for lag, delay in zip(plant.valve_lags, plant.valve_delays)
        ]
        self._lasted: dict[tuple[int, bool], int] = {}
        self._accepted: dict[tuple[int, bool], float] = {}  # the last command at which that way was free
        self._excess: dict[tuple[int, bool], float] = {}  # of the command, that is to be taken back in this sample
        self.blocked: frozenset[tuple[int, bool]] = frozenset()  # valves, each with true for the way up
        self.shown: dict[str, str] = {}  # replaced, never changed, since snapshots share it
        self.bad_tags: dict[str, str] = {}

    def take(self, readings: Mapping[str, Reading], sample: Sample) -> None:
        """A bad tag changes nothing."""
        blocked, self.bad_tags = set(self.blocked), {}
        for way, key in self.tags.items():
            if isinstance(reading := readings.get(key, "it was not read"), str) or math.isnan(reading):
                name = f"{self._names[way[0]]}.{'CannotRaise' if way[1] else 'CannotLower'}"
                self.bad_tags[name] = reading if isinstance(reading, str) else "it is not a number"
            else:
                (blocked.add if reading else blocked.discard)(way)
        self._lasted = {way: self._lasted.get(way, 0) + sample.ticks for way in blocked}
        self._accepted |= {way: sample.applied[way[0]] for way in self.tags.keys() - blocked}
        self._excess = {way: _EASING * self._beyond_the_loop(*way, sample) for way in blocked}
        if blocked != self.blocked:
            self.blocked = frozenset(blocked)
            ways = {
                valve: [it for high, it in ((True, "up"), (False, "down")) if (valve, high) in blocked]
                for valve, _ in blocked
            }
            self.shown = {
                self._names[valve]: f"cannot go {' or '.join(its)}, as the loop under it is limited"
                for valve, its in ways.items()
            }

    def _beyond_the_loop(self, valve: int, high: bool, sample: Sample) -> float:
        """Back-calculation, or the valve would leap when it is freed. A tag that is wrongly true must not lead it away.

        So it goes back only over the move that met the limit, or to where a position tag shows the loop.
        """
        side, at = 1 if high else -1, sample.applied[valve]
        excess = side * (at - self._accepted.get((valve, high), at))
        position = sample.positions[valve] if sample.positions else None
        if position is not None and self._lasted[valve, high] >= self._waits[valve]:
            excess = max(excess, side * (at - position) - _GAP * self._spans[valve])
        return side * max(excess, 0.0)

    def narrowed(self, limits: list[Ends], applied: Sequence[float]) -> list[Ends]:
        """A valve may only come back from where it stands, even if an operator's limit lies further on."""
        for valve, high in self.blocked:
            (bottom, top), at = limits[valve], applied[valve]
            if bottom <= (eased := at - self._excess[valve, high]) <= top and (valve, not high) not in self.blocked:
                at = eased
            limits[valve] = (min(bottom, at), min(top, at)) if high else (max(bottom, at), max(top, at))
        return limits
