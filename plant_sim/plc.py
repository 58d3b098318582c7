"""The PLC's program. deploy/plc/loopwright.st is the same logic in Structured Text.

This PLC has been running before its first scan, so it has no cold start. Its timeout counts from the last heartbeat,
where the block's timer starts one scan later.
"""

from collections import deque
from collections.abc import Callable, Sequence

from controller.unit.handshake import WRAP, PlcState
from plant_sim.scenario import Scenario
from plant_sim.settings import Fallback

_HUGE = 1e38  # the blocks use no command beyond this
_LARGE = 1e15  # nor a reading beyond this


def _limit(low: float, value: float, high: float) -> float:
    return low if value < low else high if value > high else value


class Channel:
    def __init__(self, commands: Sequence[float]) -> None:
        self.commands = list(commands)
        self.request = self.heartbeat = self.last_request = self.last_heartbeat = 0
        self.mode = 0  # for the controller on the other channel; the PLC's program does not read it


class LocalPi:
    """The local PI of LoopwrightValve, whose comments give the reasons."""

    def __init__(self, low: float, high: float) -> None:
        self._low, self._high = low, high
        self._readings: deque[float] = deque(maxlen=3)
        self._first_reading: float | None = None  # the setpoint of a rule that has none
        self._last_demand: float | None = None
        self._bias = self._anchor = self._last_reading = self._last_gain = 0.0

    def demand(self, rule: Fallback, measurement: float, position: float, elapsed: float) -> float:
        if not abs(measurement) < _LARGE:
            self._readings.clear()
            self._last_demand = None
            return position
        self._readings.append(measurement)
        if len(self._readings) < 3:
            return position
        reading = sorted(self._readings)[1]
        if self._first_reading is None:
            self._first_reading = reading
        setpoint = self._first_reading if rule.value is None else rule.value

        if self._last_demand is None:
            self._bias, self._anchor = position, reading
        elif position != self._last_demand:
            self._bias, self._anchor = position, self._last_reading
        elif rule.gain != self._last_gain:
            self._bias += self._last_gain * (self._anchor - self._last_reading)
            self._anchor = self._last_reading
        self._last_reading, self._last_gain = reading, rule.gain

        proportional = rule.gain * (self._anchor - reading)
        demand = self._bias + proportional
        limited = _limit(self._low, demand, self._high)
        share = elapsed / max(rule.integral_time, elapsed)
        increment = _limit(self._low - limited, rule.gain * (setpoint - reading) * share, self._high - limited)
        if increment:
            self._bias += increment + (limited - demand) * share
        self._last_demand = _limit(self._low, self._bias + proportional, self._high)
        return self._last_demand


class Plc:
    def __init__(self, scenario: Scenario, timeout: float, measure: Callable[[str], float]) -> None:
        model, settings = scenario.model, scenario.settings
        self.settings, self._timeout, self._measure = settings.plc, timeout, measure
        self._ranges = model.input_ranges
        self._fallbacks = {model.input_names.index(name): rule for name, rule in settings.plc.fallback.items()}
        self.applied = scenario.point.values[: len(model.input_names)]
        self.setpoints = {name: scenario.point.outputs[i] for i, name in zip(model.controlled, model.controlled_names)}
        self.prices = dict(settings.prices)
        self.channels = Channel(self.applied), Channel(self.applied)
        self.holder: Channel | None = None
        self.heartbeat = 0
        self.in_local = {model.input_names.index(name) for name, valve in settings.valves.items() if valve.local}
        self._lapsed: Channel | None = None
        self._permitted = settings.plc.permit
        self._silent_for = 0.0
        self._local_loops: dict[int, LocalPi] = {}

    def state(self, channel: Channel) -> int:
        if self.holder:
            return PlcState.GRANTED if self.holder is channel else PlcState.HELD_BY_OTHER
        if not self._permitted:
            return PlcState.NOT_PERMITTED
        return PlcState.HOLDER_DIED if self._lapsed else PlcState.FREE

    def scan(self, elapsed: float) -> None:
        if not self.settings.running:
            return
        self.heartbeat = (self.heartbeat + 1) % WRAP
        if not self.settings.handshake:
            self._take(self.channels[0])
            return
        holder, permit = self.holder, self.settings.permit
        if holder:
            if not (permit and holder.request):
                holder = None
            elif holder.heartbeat != holder.last_heartbeat:
                self._silent_for = 0.0
                self._take(holder)
            else:
                self._silent_for += elapsed
                if self._silent_for >= self._timeout - 1e-9:
                    holder, self._lapsed = None, holder
        # A holder that lowers its Request is alive after all, and a standby must not step in.
        if self._lapsed and not (permit and self._lapsed.request):
            self._lapsed = None
        for channel in self.channels:
            if holder is None and permit and channel.request and not channel.last_request:
                holder, self._lapsed, self._silent_for = channel, None, 0.0
                self._local_loops.clear()
            channel.last_request, channel.last_heartbeat = channel.request, channel.heartbeat
        self.holder, self._permitted = holder, permit
        if holder is None:
            self._fall_back(elapsed)

    def _take(self, channel: Channel) -> None:
        for valve, command in enumerate(channel.commands):
            self._apply(valve, command)

    def _apply(self, valve: int, value: float) -> None:
        if abs(value) < _HUGE and valve not in self.in_local:
            low, high = self._ranges[valve]
            self.applied[valve] = _limit(low, value, high)

    def _fall_back(self, elapsed: float) -> None:
        running = {}
        for valve, rule in self._fallbacks.items():
            if rule.kind == "preset" and rule.value is not None:
                self._apply(valve, rule.value)
            elif rule.kind == "pi" and rule.measurement:
                loop = running[valve] = self._local_loops.get(valve) or LocalPi(*self._ranges[valve])
                self._apply(valve, loop.demand(rule, self._measure(rule.measurement), self.applied[valve], elapsed))
        self._local_loops = running
