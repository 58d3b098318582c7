"""The simulated plant with its instruments and PLC, one scan at a time. It knows no clock."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from controller.model.history import MAX_KEPT, History, check_delays, in_samples
from controller.unit.messages import Refused
from plant_sim.instruments import Dice, Instrument, Sensor, SimulatedValve
from plant_sim.integrator import Diverged
from plant_sim.plc import Plc
from plant_sim.scenario import Scenario
from plant_sim.settings import ScenarioEvent, SensorSettings, ValveSettings

_SPARE_SCANS = 3000  # of history, so that a delay lengthened while running shows the true past


Place = tuple[str, str, str]  # table, name and key


class Drift(NamedTuple):
    start: float
    end: float
    first_scan: int
    scans: float


class Plant:
    """Whatever can change while it runs is addressed as (table, name, key), with the words of plant.toml."""

    def __init__(self, scenario: Scenario, timeout: float | None = None) -> None:
        settings, model, point = scenario.settings, scenario.model, scenario.point
        self.scenario, self.scan_time, self.scans = scenario, settings.scan_time, 0
        self.process = scenario.new_process()
        self._set_values, self._values = list(point.values), model.with_taps(point.values)
        at_rest = dict(zip(model.value_names, point.values)) | dict(zip(model.output_names, self.outputs))
        common = self.scan_time, settings.seed
        self.sensors = {
            name: Sensor(name, settings.sensors.get(name, SensorSettings()), at_rest[name], *common)
            for name in (*model.output_names, *model.disturbance_names)
        }
        self.valves = {
            name: SimulatedValve(name, settings.valves.get(name, ValveSettings()), at_rest[name], *common)
            for name in model.input_names
        }
        for table in ("sensors", "valves"):
            for name, instrument in getattr(self, table).items():
                self._make_room(f"{table}.{name}", instrument, instrument.settings)
        self._pushes = [sensor.history.push for sensor in self.sensors.values()]
        self._loads = slice(len(self.valves), len(self.valves) + len(model.disturbance_names))
        self._taps = [
            (len(point.values) + slot, tap.source, lag, History(lag, point.values[tap.source]))
            for slot, tap in enumerate(model.taps)
            for lag in [in_samples(tap.dead_time, self.scan_time)]
        ]
        self._variations = [
            (model.value_names.index(name), variation, Dice(settings.seed, f"variation {name}"))
            for name, variation in settings.variations.items()
        ]
        self.plc = Plc(scenario, timeout or settings.handshake_timeout, self.good_reading)
        self._events = sorted(settings.events, key=lambda event: event.at)[::-1]
        self._drifts: dict[Place, Drift] = {}
        self.at_start: dict[Place, Any] = {}  # of all that has been changed since
        self.scripted: list[tuple[Place, Any, float]] = []  # the scenario's changes so far, each with its duration
        self.on_event: Callable[[ScenarioEvent], None] = lambda event: None

    @property
    def time(self) -> float:
        return self.scans * self.scan_time

    @property
    def states(self) -> Sequence[float]:
        return self.process.states

    @property
    def outputs(self) -> Sequence[float]:
        return self.process.outputs

    @property
    def loads(self) -> list[float]:
        return self._values[self._loads]

    def good_reading(self, name: str) -> float:
        return math.nan if self.sensors[name].settings.fault == "bad" else self.sensors[name].read(self.scans)

    def _make_room(self, place: str, instrument: Instrument, settings: SensorSettings | ValveSettings) -> None:
        delays = settings.delays(place)
        check_delays(delays, self.scan_time, "scan_time", MAX_KEPT)
        instrument.make_room(sum(delays.values()) + _SPARE_SCANS * self.scan_time)

    def get(self, table: str, name: str, key: str = "") -> Any:
        if table == "prices":
            return self.plc.prices.get(name)
        if table == "set":
            return self._set_values[self.scenario.model.value_names.index(name)]
        return getattr(self.plc.settings if table == "plc" else getattr(self, table)[name].settings, key)

    def change(self, table: str, name: str, key: str, value: Any, over: float = 0.0) -> None:
        if table == "set" and name in self.process.fixed and self.scans and value != self.get(table, name):
            raise Refused("out_of_range", f"the FMU fixes {name} at its start; export it as a tunable parameter")
        if table in ("sensors", "valves"):  # first, so that a refusal changes nothing and a drift makes room once
            instrument = getattr(self, table)[name]
            self._make_room(f"{table}.{name}", instrument, instrument.settings.model_copy(update={key: value}))
        self._drifts.pop((table, name, key), None)
        start = self.get(table, name, key)
        self.at_start.setdefault((table, name, key), start)
        if over and isinstance(value, float) and isinstance(start, float):
            if key in ("floor", "ceiling"):  # one that was never set is as good as at the end of the range
                low, high = self.scenario.model.file.inputs[name].range
                start = min(max(start, low), high)
            self._drifts[table, name, key] = Drift(start, value, self.scans, over / self.scan_time)
        else:
            self._put(table, name, key, value)

    def _put(self, table: str, name: str, key: str, value: Any) -> None:
        if table == "set":
            index = self.scenario.model.value_names.index(name)
            self._set_values[index] = self._values[index] = value
        elif table == "prices":
            self.plc.prices[name] = value
        elif table == "plc":
            self.plc.settings = self.plc.settings.model_copy(update={key: value})
        else:
            instrument = getattr(self, table)[name]
            if key in ("fault", "position_fault"):
                instrument.read(self.scans)  # a frozen sensor keeps this reading
            fixed = {"delay_range": None} if key == "delay" else {}
            instrument.settings = instrument.settings.model_copy(update={key: value, **fixed})
            self._make_room(f"{table}.{name}", instrument, instrument.settings)
            self.plc.in_local = {index for index, valve in enumerate(self.valves.values()) if valve.settings.local}

    def _begin(self, event: ScenarioEvent) -> None:
        changes: dict[Place, Any] = {("set", name, ""): value for name, value in event.set.items()}
        changes |= {("prices", name, ""): value for name, value in event.prices.items()}
        parts: dict[str, dict[str, Any]] = {"sensors": event.sensors, "valves": event.valves}
        for table, sections in (parts | {"plc": {"": event.plc} if event.plc else {}}).items():
            for name, section in sections.items():
                changes |= {(table, name, key): getattr(section, key) for key in sorted(section.model_fields_set)}
        for place, value in changes.items():
            self.change(*place, value, event.over)
            self.scripted.append((place, value, event.over))
        self.on_event(event)

    def begin_due_events(self) -> None:
        while self._events and self._events[-1].at <= (self.scans + 1e-6) * self.scan_time:
            self._begin(self._events.pop())

    def _drift(self) -> None:
        for place, drift in list(self._drifts.items()):
            share = min((self.scans + 1 - drift.first_scan) / drift.scans, 1.0)
            self._put(*place, drift.start + share * (drift.end - drift.start))
            if share == 1:
                del self._drifts[place]

    def run_until(self, time: float) -> None:
        """Run every scan that ends by then."""
        values, plc, process, scan_time = self._values, self.plc, self.process, self.scan_time
        valves = list(enumerate(self.valves.values()))
        for scan in range(self.scans, int(time / scan_time + 1e-6)):
            self.begin_due_events()
            if self._drifts:
                self._drift()
            for index, variation, dice in self._variations:
                draw = dice[int(scan * scan_time / variation.every + 1e-9)]
                values[index] = self._set_values[index] * (1 + variation.size * (2 * draw - 1))
            plc.scan(scan_time)
            for index, valve in valves:
                values[index] = valve.move(plc.applied[index], scan)
            for slot, source, lag, history in self._taps:
                history.push(values[source])
                values[slot] = history.ago(lag)
            process.advance(values)
            for push, value in zip(self._pushes, (*process.outputs, *values[self._loads])):
                push(value)
            self.scans = scan + 1
        if not math.isfinite(sum(self.outputs)):
            raise Diverged("an output of the plant is no longer a finite number; check the model")
