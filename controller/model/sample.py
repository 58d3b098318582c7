"""What a law is told of the plant each sample. Outputs and valves are places in the model's lists."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

# After a longer gap a law starts afresh from the present values instead of replaying the time it missed.
MAX_CATCH_UP_TICKS = 200

# For rising times from now, in seconds: the setpoints then, of each output whose setpoint is on the move.
Preview = Callable[[Sequence[float]], Mapping[int, Sequence[float]]]


class Constraints(NamedTuple):
    """What the operators and the instruments leave to a law. It is the same object until one of them changes it."""

    valve_limits: Sequence[tuple[float, float]]
    output_limits: Mapping[int, tuple[float, float]]  # for those that have any; the other end may be infinite
    held: frozenset[int] = frozenset()  # valves that are out of service
    ignored: frozenset[int] = frozenset()  # measurements that are
    wound_up: frozenset[tuple[int, bool]] = frozenset()  # valves whose low or high (true) limit is where they stand


@dataclass(slots=True)
class Sample:
    """Setpoints and measurements follow the model's outputs; a measurement that is bad or absent is None."""

    setpoints: Sequence[float]
    measurements: Sequence[float | None]
    applied: Sequence[float]  # what the valves really got since the last sample
    disturbances: Sequence[float]  # the last good value of those that are measured; the others are nominal
    ticks: int = 1
    stale: frozenset[int] = frozenset()  # measurements that only repeat their last report
    noise: Sequence[float] = ()  # of each measurement, as learnt so far
    positions: Sequence[float | None] = ()  # of each valve, None if absent or bad; empty if no valve has such a tag
    constraints: Constraints | None = None  # None if they are as before, which at first is as in the file
    anchor: Sequence[float] = ()  # where the valves should be, as far as the ignored measurements go
    added: Sequence[float] = ()  # to the law's last demands, by a transfer's blend or a deadband
    advising: bool = False  # the demands will only be shown: something else has the valves
    caution: int = 0  # steps by which a law that can should calm itself
    preview: Preview | None = None  # None while the setpoints stand still
    prices: Sequence[float | None] = ()  # empty if they are as in the file

    def under(self, constraints: Constraints, applied: Sequence[float], caution: int = 0) -> "Sample":
        """Without what the instruments that are out of service say."""
        measurements, positions = self.measurements, self.positions
        if constraints.held or constraints.ignored:
            measurements = [None if place in constraints.ignored else it for place, it in enumerate(measurements)]
            positions = [None if place in constraints.held else it for place, it in enumerate(positions)]
        known = self.disturbances, self.ticks, self.stale, self.noise
        return Sample(self.setpoints, measurements, applied, *known, positions, constraints, caution=caution)
