"""The real unit wired straight to the simulated PLC, on virtual time."""

from controller.signals.validation import Reading, Readings
from controller.support.errors import BadInput, require_known
from controller.unit.design import Design
from controller.unit.messages import Mode, Refused
from controller.unit.unit import Unit, Writes
from plant_sim.plant import Plant
from plant_sim.scenario import Scenario
from plant_sim.settings import ScenarioEvent

_WARM_UP_SAMPLES = 20
_HANDSHAKE_SAMPLES = 3
_BAD = "its status is BadSensorFailure"


class Rig:
    def __init__(self, design: Design, scenario: Scenario, laws: list[str] | None = None) -> None:
        _check_match(design, scenario)
        self.unit, self._settings = Unit(design, laws), design.settings
        self.plant = Plant(scenario, max(scenario.settings.handshake_timeout, 3 * design.settings.sample_time))
        self.plant.change("plc", "", "handshake", design.settings.plc.handshake is not None)
        self.channel = self.plant.plc.channels[0]
        self.plant.on_event = self._on_event
        sensors = {**self._settings.measurements, **self._settings.disturbances}
        self._sensors = {name: self.plant.sensors[name] for name, sensor in sensors.items() if sensor.node}
        self._valves = [scenario.model.input_names.index(name) for name in design.model.input_names]
        self._positions = {name: self.plant.valves[name] for name, it in self._settings.valves.items() if it.position}
        tables, instruments = (
            {**self._settings.measurements, **self._settings.valves},
            {**self.plant.sensors, **self.plant.valves},
        )
        self._local = {name: instruments[name] for name, it in tables.items() if it.local}
        self.samples = 0
        self._unreachable_until = self._stalled_until = 0.0

    def _on_event(self, event: ScenarioEvent) -> None:
        try:
            self._operate(event)
        except Refused as error:
            raise BadInput(f"{self.plant.scenario.path}: the event at {event.at:g} s: {error}") from None
        if event.stall:
            self._stalled_until = self.plant.time + event.stall - 1e-9
        if outage := max(event.restart, self._settings.sample_time * event.drop_connections):
            self._unreachable_until = self.plant.time + outage - 1e-9

    def _operate(self, event: ScenarioEvent) -> None:
        unit = self.unit
        for name, value in event.setpoint.items():
            unit.set_setpoint(name, value)
            unit.setpoints.take(unit.setpoints.to_write, unit.law)  # a trial's PLC takes it at once
            unit.setpoints.to_write = {}
        ends = [
            (name, high, value)
            for high in (False, True)
            for name, value in (event.low_limit, event.high_limit)[high].items()
        ]
        # Those that widen come first, so that a band can move past itself.
        for name, high, value in sorted(
            ends, key=lambda it: (it[2] < unit.steering.limits.values[it[0]][it[1]]) == it[1]
        ):
            unit.steering.set_limit(name, high, value)
        for name, in_service in sorted(event.in_service.items(), key=lambda it: not it[1]):
            unit.steering.set_in_service(name, in_service)
        if event.mode:
            unit.set_target(Mode[event.mode.title()])
        for name, value in event.manual.items():
            unit.set_manual(name, value)

    def exchange(self, ticks: int = 1) -> Writes:
        """One cycle of the controller."""
        plant, plc, channel = self.plant, self.plant.plc, self.channel
        if plant.time < self._unreachable_until:
            self.unit.lose_link("the link to the PLC is down", ticks)
            return Writes(None, None, None)
        if plant.time < self._stalled_until:
            self.unit.miss("the PLC did not answer in time", ticks)
            return Writes(None, None, None)
        signals: dict[str, Reading] = {
            name: _BAD if sensor.settings.fault == "bad" else sensor.read(plant.scans)
            for name, sensor in self._sensors.items()
        }
        tags = channel.request, channel.heartbeat, plc.state(channel), plc.heartbeat
        readings = Readings(signals, [plc.applied[valve] for valve in self._valves], tags)
        if self._positions:
            readings.positions = {
                name: _BAD if valve.settings.position_fault == "bad" else valve.read(plant.scans)
                for name, valve in self._positions.items()
            }
        if self._local:
            readings.local = {name: it.settings.local for name, it in self._local.items()}
        commands = self.unit.step(readings, ticks)
        if commands.valves is not None and not (plc.settings.ignore_writes or plc.settings.refuse_writes):
            for valve, command in zip(self._valves, commands.valves):
                channel.commands[valve] = command
        if commands.request is not None:
            channel.request = commands.request
        if commands.heartbeat is not None:
            channel.heartbeat = commands.heartbeat
        self.unit.follow()
        return commands

    def take_control(self) -> None:
        """Track and shake hands with the plant standing still, so that Auto begins at the first sample."""
        self.unit.set_target(Mode.Tracking)
        for count in range(_WARM_UP_SAMPLES + _HANDSHAKE_SAMPLES):
            if count == _WARM_UP_SAMPLES and self._settings.plc.handshake:
                self.unit.set_target(Mode.Auto)
            self.plant.scans = 2**40 + count  # fresh noise, so that a filter does not take one reading for twenty
            self.exchange()
            self.plant.plc.scan(0.0)
        self.plant.scans = 0
        self.unit.set_target(Mode.Auto)

    def sample(self, hands_off: bool = False) -> Writes:
        """One cycle, and the scans that follow it. With `hands_off`, neither the unit nor the PLC moves a valve."""
        self.plant.begin_due_events()
        if hands_off and self.plant.plc.settings.running:
            self.plant.change("plc", "", "running", False)
        commands = Writes(None, None, None) if hands_off else self.exchange()
        self.samples += 1
        self.plant.run_until(self.samples * self._settings.sample_time)
        return commands


def _check_match(design: Design, scenario: Scenario) -> None:
    settings, truth = design.settings, scenario.model
    key = f"{scenario.path}: to match {design.path}"
    for name in design.model.input_names:
        require_known(name, truth.input_names, "input", key)
    for name in design.model.controlled_names:
        require_known(name, truth.output_names, "output", key)
    for event in scenario.settings.events:
        for name in (*event.low_limit, *event.high_limit, *event.in_service, *event.manual):
            require_known(name, [*design.model.input_names, *design.model.output_names], "signal", key)
    for name, sensor in {**settings.measurements, **settings.disturbances}.items():
        if sensor.node:
            require_known(name, [*truth.output_names, *truth.disturbance_names], "output or disturbance", key)
