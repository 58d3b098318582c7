"""Imperfect sensors and valves."""

import math
import zlib

import numpy as np

from controller.model.history import History
from plant_sim.settings import SensorSettings, ValveSettings

_BLOCK = 1024


class Dice:
    """Random numbers by index, so that they do not depend on who reads them, or how often."""

    def __init__(self, seed: int, label: str, normal: bool = False) -> None:
        self._key, self._normal = (seed, zlib.crc32(label.encode())), normal
        self._block, self._numbers = -1, list[float]()

    def __getitem__(self, index: int) -> float:
        block, place = divmod(index, _BLOCK)
        if block != self._block:
            random = np.random.default_rng([*self._key, block])
            self._block = block
            self._numbers = (random.standard_normal(_BLOCK) if self._normal else random.random(_BLOCK)).tolist()
        return self._numbers[place]


class Instrument:
    """Its settings are replaced while it runs; `history` gets one value for each scan."""

    settings: SensorSettings | ValveSettings

    def __init__(self, label: str, value: float, scan_time: float, seed: int) -> None:
        self._scan_time, self._wander = scan_time, Dice(seed, f"{label}.delay")
        self.history = History(0, value)

    def make_room(self, seconds: float) -> None:
        self.history.lengthen(math.ceil(seconds / self._scan_time) + 1)

    def delay(self, scan: int) -> float:
        band = self.settings.delay_range
        if band is None:
            return self.settings.delay
        leg, share = divmod(scan * self._scan_time / self.settings.wander_time, 1)
        start = self._wander[int(leg)]
        return band[0] + (band[1] - band[0]) * (start + share * (self._wander[int(leg) + 1] - start))

    def _delayed(self, scan: int, older: int = 0) -> float:
        return self.history.ago(round(self.delay(scan) / self._scan_time, 9) + older)


class Sensor(Instrument):
    settings: SensorSettings

    def __init__(self, name: str, settings: SensorSettings, value: float, scan_time: float, seed: int) -> None:
        super().__init__(f"sensor {name}", value, scan_time, seed)
        self.settings, self._noise = settings, Dice(seed, f"sensor {name}", normal=True)
        self._last = value
        self.taken_at = 0

    def _age(self, scan: int) -> int:
        return scan % max(round(self.settings.report_every / self._scan_time), 1)

    def sampled_at(self, scan: int) -> int:
        """The scan at which the material of its present report was drawn."""
        reported = scan - self._age(scan)
        return reported - round(self.delay(reported) / self._scan_time)

    def read(self, scan: int) -> float:
        settings = self.settings
        if settings.fault != "none":
            return math.nan if settings.fault == "nan" else self._last
        age = self._age(scan)
        self.taken_at = scan - age
        value = self._delayed(self.taken_at, age) + settings.bias
        if settings.noise:
            value += settings.noise * self._noise[self.taken_at]
        if settings.quantisation and math.isfinite(value / settings.quantisation):
            value = round(value / settings.quantisation) * settings.quantisation
        self._last = value
        return value


class SimulatedValve(Instrument):
    settings: ValveSettings

    def __init__(self, name: str, settings: ValveSettings, value: float, scan_time: float, seed: int) -> None:
        super().__init__(f"valve {name}", value, scan_time, seed)
        self.settings = settings
        self._demand = self._stuck_at = self._position = self._last_read = value
        self._noise = Dice(seed, f"position {name}", normal=True)

    def read(self, scan: int) -> float:
        """Its position feedback, which does not see the bias."""
        settings = self.settings
        if settings.position_fault != "none":
            return math.nan if settings.position_fault == "nan" else self._last_read
        self._last_read = self._position + settings.position_bias
        if settings.position_noise:
            self._last_read += settings.position_noise * self._noise[scan]
        return self._last_read

    def is_limited(self, upward: bool) -> bool:
        """Its wind-up status."""
        return self._demand >= self.settings.ceiling if upward else self._demand <= self.settings.floor

    def move(self, applied: float, scan: int) -> float:
        """What reaches the process during this scan."""
        settings = self.settings
        self.history.push(applied)
        demand = self._delayed(scan) if settings.delay or settings.delay_range else applied
        self._demand, demand = demand, min(max(demand, settings.floor), settings.ceiling)
        if abs(demand - self._stuck_at) >= settings.stiction:
            self._stuck_at = demand
        move = self._stuck_at - self._position
        if settings.lag:
            move *= -math.expm1(-self._scan_time / settings.lag)
        if settings.max_rate:
            most = settings.max_rate * self._scan_time
            move = min(max(move, -most), most)
        self._position += move
        return self._position + settings.bias
