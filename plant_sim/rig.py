"""The real unit wired straight to the simulated PLC, on virtual time."""

from controller.support.errors import BadInput, require_known
from controller.unit.cycle import run_cycle
from controller.unit.design import Design
from controller.unit.messages import Mode, Refused
from controller.unit.unit import Unit, Writes
from plant_sim.plant import Plant
from plant_sim.port import SimulatedPort, at_once
from plant_sim.scenario import Scenario
from plant_sim.settings import ScenarioEvent

_WARM_UP_SAMPLES = 20
_HANDSHAKE_SAMPLES = 3


class Rig:
    def __init__(self, design: Design, scenario: Scenario, laws: list[str] | None = None) -> None:
        _check_match(design, scenario)
        self.unit, self._settings = Unit(design, laws), design.settings
        self.plant = Plant(scenario, max(scenario.settings.handshake_timeout, 3 * design.settings.sample_time))
        self.plant.change("plc", "", "handshake", design.settings.plc.handshake is not None)
        self.channel = self.plant.plc.channels[0]
        self.plant.on_event = self._on_event
        self.plant.plc.setpoints |= dict(zip(design.model.output_names, design.setpoints))
        in_file = {name: it for name, it in design.plant.prices.items() if it is not None}
        self.plant.plc.prices, self._entered_prices = in_file | self.plant.plc.prices, set[str]()
        self.refusals: list[str] = []
        self.port, self.samples = SimulatedPort(design, self.plant), 0

    def _on_event(self, event: ScenarioEvent) -> None:
        try:
            self._operate(event)
        except Refused as error:
            raise BadInput(f"{self.plant.scenario.path}: the event at {event.at:g} s: {error}") from None
        self.port.upset(event)

    def _operate(self, event: ScenarioEvent) -> None:
        unit = self.unit
        if event.profile == "":
            unit.set_profile("")
        for name, value in event.setpoint.items():
            unit.set_setpoint(name, value, event.over)
        ends = [(name, False, value) for name, value in event.low_limit.items()]
        ends += [(name, True, value) for name, value in event.high_limit.items()]
        # Those that widen come first, so that a band can move past itself.
        ends.sort(key=lambda it: (it[2] < unit.steering.limits.values[it[0]][it[1]]) == it[1])
        for name, high, value in ends:
            unit.steering.set_limit(name, high, value)
        for name, in_service in sorted(event.in_service.items(), key=lambda it: not it[1]):
            unit.steering.set_in_service(name, in_service)
        if event.mode:
            unit.set_target(Mode[event.mode.title()])
        for name, value in event.manual.items():
            unit.set_manual(name, value)
        if event.profile:
            unit.set_profile(event.profile)
        if event.profile_hold is not None:
            unit.ramps.programmer.hold(event.profile_hold)
        for name in event.lab_withdraw:
            self._tell_lab("lab_withdraw", name)
        for name, result in event.lab.items():
            self._tell_lab("lab", name, (result.value, result.age))
        for name in event.lab_confirm:
            self._tell_lab("lab_confirm", name)
        self._entered_prices.update(name for name in event.prices if not self._settings.prices[name].node)

    def _tell_lab(self, subject: str, name: str, result: tuple[float, float] = (0.0, 0.0)) -> None:
        """A bad result is something to rehearse, and no fault of the scenario."""
        try:
            self.unit.tell_lab(subject, name, result)
        except Refused as error:
            if name not in self.unit.labs:
                raise
            self.refusals.append(f"{name}'s lab entry at {self.plant.time:g} s was refused: {error}")

    def _enter_prices(self) -> None:
        """An engineer enters what the scenario has, also while that drifts."""
        try:
            for name in self._entered_prices:
                self.unit.prices.change(name, self.plant.plc.prices[name])
        except Refused as error:
            raise BadInput(f"{self.plant.scenario.path}: prices, at {self.plant.time:g} s: {error}") from None

    def exchange(self, ticks: int = 1) -> Writes:
        """One cycle of the controller."""
        at_once(run_cycle(self.unit, self.port, ticks))
        return self.port.written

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
        if not self.plant.scenario.begins_at_rest:  # so its standing still has told them nothing true
            self.unit.begin_afresh()
        self.unit.set_target(Mode.Auto)

    def sample(self, hands_off: bool = False) -> Writes:
        """One cycle, and the scans that follow it. With `hands_off`, neither the unit nor the PLC moves a valve."""
        self.plant.begin_due_events()
        if hands_off and self.plant.plc.settings.running:
            self.plant.change("plc", "", "running", False)
        if self._entered_prices:
            self._enter_prices()
        commands = Writes(None, None, None) if hands_off else self.exchange()
        if hands_off:  # the setpoints keep their course, as if the plant were following
            self.unit.ramps.advance(1, self.unit.ramps.working, self.unit.law)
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
        for name in event.prices:
            require_known(name, settings.prices, "price", key)
        if event.profile:
            require_known(event.profile, settings.profiles, "profile", key)
    for name, measurement in settings.measurements.items():
        if measurement.lab and measurement.lab.node:
            require_known(name, truth.output_names, "output", key)
    for name, sensor in {**settings.measurements, **settings.disturbances}.items():
        if sensor.node:
            require_known(name, [*truth.output_names, *truth.disturbance_names], "output or disturbance", key)
