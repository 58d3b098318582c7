"""The unit: modes, laws and limits. Numbers in, numbers out, so the service and a trial drive the same code."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from controller.diagnostics.finding import Finding
from controller.diagnostics.supervisor import Supervisor
from controller.laws.base import LAW_ERRORS, Law, LawGaveUp
from controller.laws.registry import law_type
from controller.model.sample import Sample
from controller.signals.lab import Lab, Unusable
from controller.signals.validation import Readings
from controller.support.reasons import Why
from controller.unit.availability import IN_LOCAL
from controller.unit.design import Design
from controller.unit.handshake import Handshake
from controller.unit.inputs import Inputs
from controller.unit.law_manager import LawManager
from controller.unit.messages import Mode, Plan, Refused, Snapshot
from controller.unit.modes import Modes, State, Trigger
from controller.unit.outputs import Outputs
from controller.unit.permissives import Permissives
from controller.unit.prices import Prices
from controller.unit.ramps import Ramps
from controller.unit.setpoints import Setpoints, check_range
from controller.unit.shedding import Shedding
from controller.unit.standby import Standby
from controller.unit.status import StatusBuilder
from controller.unit.steering import Steering
from controller.unit.stops import Stop, StopRecord, Stops
from controller.unit.watchdog import Watchdog

_RESUMING = State.RESUMING_MANUAL, State.RESUMING_AUTO
_OVER_ONE = 1.001


class Writes(NamedTuple):
    """What to write, in this order. None means leave the tag alone."""

    valves: Sequence[float] | None
    request: int | None
    heartbeat: int | None


class Unit:
    """Each sample call `step`, write its commands, then call `follow`."""

    def __init__(self, design: Design, laws: Iterable[str] | None = None, timeout: float | None = None) -> None:
        settings, self.design = design.settings, design
        self.setpoints, self.stops = Setpoints(design), StopRecord()
        self.ramps, self.prices = Ramps(design, self.setpoints), Prices(design)
        inputs, outputs = self._inputs, self._outputs = Inputs(design), Outputs(design)
        self.labs: dict[str, Lab] = {lab.name: lab for lab in inputs.labs.values()}
        manager = self.manager = LawManager(design, laws, outputs.valves)
        self.valves, self.laws = outputs.valves, manager.laws
        self._supervisor = Supervisor(design.plant, settings.supervisor, inputs.checks, inputs.positions)
        modes, watchdog = self._modes, self.watchdog = Modes(settings, self._enter), Watchdog(settings, timeout)
        self._handshake = Handshake(watchdog.timeout_samples) if settings.plc.handshake else None
        self._standby = Standby(design, self._supervisor.window) if settings.standby else None
        steering = self.steering = Steering(design, inputs, outputs, manager, self._supervisor, self.stops)
        signals, partners = (inputs, outputs, self.setpoints), (watchdog, self._handshake, self._standby)
        self._permissives = Permissives(*signals, manager, steering.availability, *partners, settings.sample_time)
        take_over = partial(self._change_law, after_a_stop=True)
        self._shedding = Shedding(modes, manager, steering, self.stops, self.valves, settings.fallback_law, take_over)
        judges = self._shedding, self._supervisor
        self._status = StatusBuilder(
            design.model, modes, manager, *signals, steering, *partners[:2], *judges, self.ramps, self.prices
        )
        self._sample: Sample | None = None
        self._unseen_ticks = 0  # that have passed with the PLC's program stopped

    @property
    def linked(self) -> bool:
        return self.watchdog.linked

    @property
    def state(self) -> State:
        return self._modes.state

    @property
    def actual(self) -> Mode:
        return self._modes.state.actual

    @property
    def target(self) -> Mode:
        return self._modes.state.target

    @property
    def reason(self) -> str:
        """Why the unit is not in its target, or why it fell back, in the words of that moment."""
        return self._modes.last_fault if self._modes.awaits_operator else self._modes.reason

    @property
    def law(self) -> str:
        return self.manager.name

    @law.setter
    def law(self, name: str) -> None:
        self.manager.choose(name)

    @property
    def handed_back(self) -> bool:
        return self._modes.handed_back

    @property
    def fell_back(self) -> bool:
        return self.stops.now.replaced is not None

    @property
    def calmed(self) -> str:
        """Why the law in control is slower than it was designed, if it is."""
        return self._status.calmed()

    @property
    def law_failed(self) -> bool:
        final = self.stops.now.final
        return bool(final and final.law) and self.state in (State.RETURNING, State.HANDED_BACK)

    def set_setpoint(self, name: str, value: float, over: float = 0.0) -> None:
        """It is reached in `over` seconds, or later if its `setpoint_rate` says so."""
        self.setpoints.require_free(name, value, self.law, self.linked)
        self.ramps.pace(name, value, over)
        self.setpoints.change(name, value, self.law, self.linked)

    def set_profile(self, name: str) -> None:
        """An empty name ends it."""
        self.ramps.programmer.start(name, self.law)
        if name and self.design.plant.is_at_its_start(self._inputs.measurements):
            self.begin_afresh()

    def tell_lab(self, subject: str, name: str, result: tuple[float, float] = (0.0, 0.0)) -> None:
        """`lab` enters a result, which is its value and its sample's age. The others are words about one."""
        if name not in self.labs:
            raise Refused("out_of_range", f"{name!r:.70} takes no lab results; add measurements.NAME.lab = true")
        try:
            if subject == "lab":
                self.labs[name].enter(*result)
            else:
                (self.labs[name].confirm if subject == "lab_confirm" else self.labs[name].withdraw)()
        except Unusable as why:
            raise Refused("out_of_range" if subject == "lab" else "wrong_state", str(why)) from None

    def begin_afresh(self) -> None:
        """The laws forget what they have learnt of the plant."""
        self._inputs.begin_afresh()
        self.manager.restart()

    def set_target(self, mode: float) -> None:
        if mode not in (0, 1, 2):
            raise Refused("out_of_range", f"there is no mode {mode:g}; write 0 (Tracking), 1 (Manual) or 2 (Auto)")
        if mode == Mode.Auto and not law_type(self.design.settings.laws[self.law]).controls:
            raise Refused("wrong_state", "there is no law to run in Auto; add one with `loopwright tune --write`")
        if mode == Mode.Auto and self.state is State.RETURNING:
            raise Refused("wrong_state", "the valves are being returned; wait for that, or select Manual")
        self._modes.select(Mode(int(mode)))
        self._note_duty()

    def set_law(self, name: str) -> None:
        self._change_law(name)
        self._shedding.law_was_chosen()

    def _change_law(self, name: str, after_a_stop: bool = False) -> None:
        if name not in self.laws:
            raise Refused("out_of_range", f"there is no law {name!r:.70}; choose from {', '.join(self.laws)}")
        self.setpoints.check_law(name)
        if name != self.law and (problem := self._permissives.against_service(name)):
            raise Refused("wrong_state", problem)
        if self.state is State.AUTO and (problem := self._permissives.against_signals(name)):
            raise Refused("wrong_state", f"law {name} cannot start now: {problem}")
        if name != self.law:
            self.manager.choose(name)
            self._supervisor.change_law(after_a_stop)

    def set_manual(self, name: str, value: float) -> None:
        names = self.design.model.input_names
        if name not in names:
            raise Refused("out_of_range", f"there is no valve {name!r:.70}; choose from {', '.join(names)}")
        index = names.index(name)
        check_range(name, value, self.valves[index].limits)
        if name in self.steering.availability.local:
            raise Refused("wrong_state", f"{name} takes no value from here, as {IN_LOCAL}")
        if self.target != Mode.Manual and not (self.state is State.AUTO and index in self.manager.constraints.held):
            raise Refused("wrong_state", f"{name} follows the valve outside Manual; select Manual first")
        if self.target == Mode.Manual and (self._modes.handed_back or self.state is State.HOLDING):
            self._modes.select(Mode.Manual)
        self._modes.start_time()
        self._outputs.set_manual(index, value)

    def replace_law(self, name: str, law: Law) -> None:
        """Put a retuned law in the place of the old one."""
        self.manager.replace(name, law)
        if name == self.law:
            self._supervisor.change_law(after_a_stop=False)

    def restore(self, stops: Stops, selected: Mode | None = None) -> None:
        """Before the first step. What was stopped stays stopped, and `start_mode` takes no more than was `selected`."""
        for name, value in self._shedding.restore(stops, selected).items():
            self._outputs.set_manual(self.design.model.input_names.index(name), value)

    def _note_duty(self) -> None:
        self._shedding.note_duty(self._outputs.manual)

    def _enter(self, state: State) -> None:
        self._outputs.enter(state)
        if state is State.AUTO:
            self._shedding.auto_has_begun()
            self.ramps.set_out_from(self._inputs.measurements, self.law)
            self.manager.transfer()
            self._supervisor.start(self._outputs.applied)
        self._note_duty()

    def anticipate(self) -> None:
        """Does nothing: a prediction needs the values that the PLC really applied, which come with the readings."""

    def allow_for_rounding(self, valves: Sequence[float], setpoints: Mapping[str, float]) -> None:
        """The size of one count of each valve's tags, and of each setpoint's."""
        for valve, resolution in zip(self.valves, valves):
            valve.tolerance = max(valve.tolerance, _OVER_ONE * resolution)
        self.setpoints.tolerances |= {name: _OVER_ONE * count for name, count in setpoints.items() if count}

    def step(self, readings: Readings, ticks: int = 1) -> Writes:
        """`ticks` is the number of sample times since the last call."""
        handshake, modes, permissives = self._handshake, self._modes, self._permissives
        if why := self.watchdog.outlasted(ticks):
            self.lose_link(why, 0)
        ticks, unlinked_ticks = self.watchdog.regain(ticks)
        self.manager.begin_sample()
        modes.pass_time(ticks)
        if readings.setpoints:
            self.setpoints.take(readings.setpoints, self.law)
        if handshake:
            handshake.observe(readings.handshake, ticks)
        self._unseen_ticks += ticks + unlinked_ticks
        if handshake and handshake.plc_stopped:  # its server still answers, with frozen values
            self._go_blind(Why.PLC_STILL())
            return self._withdraw()
        self._sample = sample = self._take(readings, self._unseen_ticks)
        self._unseen_ticks = 0
        if handshake and self._standby and self._standby.observe(handshake.plc_state, sample, readings.other_mode):
            modes.stand_by()
            self._note_duty()
        if modes.state in _RESUMING and (why := permissives.against_resuming()):
            modes.fire(
                Trigger.OVERTAKEN, Why.NOT_RESUMED(fault=modes.last_fault, mode=modes.state.target.name, why=why)
            )
        if modes.awaits_operator:
            against = permissives.against_holding(modes.state, ticks)
            modes.review(against or (permissives.against_auto() if modes.wanted == Mode.Auto else ""))
        if not modes.state.target:
            return self._withdraw()
        wants_auto = modes.state in (State.ASKING_FOR_AUTO, State.RESUMING_AUTO)
        if problem := permissives.against_holding(modes.state, ticks) or (wants_auto and permissives.against_auto()):
            self._shedding.let_go(problem)
            return self._withdraw()
        if handshake is None or handshake.granted:
            self._control(sample)
        else:
            modes.wait(Why.ASKING())
        commands = self._outputs.commands
        if not modes.state.target or (commands is None and (handshake is None or handshake.granted)):
            return self._withdraw()
        if handshake is None:
            return Writes(commands, None, None)
        if not handshake.ask():
            return Writes(None, handshake.request, None)
        offer = commands or [valve.within_limits(valve.applied) for valve in self.valves]
        return Writes(offer, handshake.request, handshake.heartbeat)

    def _take(self, readings: Readings, ticks: int) -> Sample:
        outputs = self._outputs
        outputs.take(readings.valves, ticks, self._handshake.lag if self._handshake else 0)
        sample = self._inputs.take(readings, outputs.applied, self.setpoints.values, ticks)
        if self.steering.availability.parts:
            self.steering.review(readings.local, ticks, self.state)
        if self.steering.wind_up.tags:
            self.steering.heed_wind_up(readings.others, sample)
        sample = sample.under(self.manager.constraints, outputs.applied, self._supervisor.caution.level)
        if self.prices.values:
            self.prices.take(readings.others)
            sample.prices = self.prices.values
        self.ramps.give(sample, self.law)
        return sample

    def follow(self) -> None:
        """Let the other laws track the last sample, and judge the one in control. It can wait for the write."""
        sample, self._sample = self._sample, None
        if sample is None:
            return
        manager, state = self.manager, self._modes.state
        excused = self.steering.availability.out if state.actual else ()
        blind = bool(self._outputs.bad) and any(valve.lost and valve.name not in excused for valve in self.valves)
        duties = manager.duties if state is State.AUTO and manager.stepped == manager.name else None
        if state.actual != Mode.Auto and not (blind or manager.stepped or self._permissives.against_auto()):
            manager.advise(sample)
        manager.track(sample, blind)
        if not blind and (finding := self._supervisor.watch(sample, duties, manager.decision)):
            self._shedding.act_on(finding)
        seen = sample.measurements if self.state is State.AUTO else None
        self.ramps.advance(sample.ticks, seen, self.law, manager.duties.look_ahead)

    def miss(self, why: str, ticks: int = 1) -> None:
        """Call in place of `step` when the readings are late. The mode lasts as long as the PLC would let it."""
        if self.watchdog.bears(why, ticks):
            self._inputs.miss()
        else:
            self.lose_link(why, ticks)

    def lose_link(self, why: str, ticks: int = 1) -> None:
        """Call in place of `step` for each sample without readings."""
        self.manager.begin_sample()
        self._modes.pass_time(self.watchdog.lose(why, ticks), linked=False)
        self.setpoints.forget_writes(why)
        if self._handshake:
            self._handshake.forget()
        self._go_blind(Why.NO_LINK(why=why))

    def _go_blind(self, why: str) -> None:
        self._sample = None
        self._outputs.forget()
        self._inputs.forget()
        if self._standby:
            self._standby.forget()
        self._shedding.let_go(why)
        if self._modes.awaits_operator:
            self._modes.review(why)

    def fault(self, why: str) -> Writes:
        """Give the valves back for a reason found after the step. If these commands are not written, the next are."""
        self._shedding.let_go(why)
        return self._withdraw()

    def _withdraw(self) -> Writes:
        if self._handshake is None:
            return Writes(None, None, None)
        self._handshake.withdraw()
        return Writes(None, self._handshake.request, None)

    def _control(self, sample: Sample) -> None:
        """With the valves granted. Leaves no commands if they are to be given back."""
        modes, outputs, manager = self._modes, self._outputs, self.manager
        if modes.state is not State.AUTO:
            self._begin()
            self.ramps.give(sample, self.law)
        demands = self._auto_demands(sample) if modes.state is State.AUTO else None
        if modes.state is State.RETURNING and (demands := self._shedding.return_demands()) is None:
            self._shedding.let_go("")
        elif demands is not None:
            outputs.command(demands, by_hand=manager.constraints.held)
        elif modes.state.actual == Mode.Manual:
            outputs.command(outputs.applied, by_hand=range(len(self.valves)))
            self._note_duty()

    def _begin(self) -> None:
        modes, against_auto = self._modes, self._permissives.against_auto
        if modes.state is State.LEAVING_MANUAL and (problem := against_auto()):
            modes.wait(problem)
        elif modes.state is not State.STANDING_BY or self._standby is None:
            modes.fire(Trigger.READY)
        elif why := self._shedding.objection or against_auto() or self._standby.objection(self.manager.duties):
            modes.fire(Trigger.READY_UNSURE, Why.HOLDING(why=why))
        else:
            modes.fire(Trigger.READY, "")

    def _auto_demands(self, sample: Sample) -> list[float] | None:
        inputs, shedding, law = self._inputs, self._shedding, self.law
        if self.steering.availability.out and (problem := self._permissives.against_service(law)):
            shedding.let_go(problem)
            return None
        if inputs.bad and (problem := self._permissives.against_signals(law, riding_through=True)):
            if frozen := [output for output, check in inputs.checks.items() if check.has_misled]:
                shedding.begin_return(self._supervisor.frozen(problem, frozen), None)
            else:
                shedding.let_go(problem)
            return None
        try:
            return self.manager.demands(sample)
        except LAW_ERRORS as error:
            why = Why.LAW_FAILED(law=law, why=str(error))
            if isinstance(error, LawGaveUp) and shedding.fall_back(why):
                return self._outputs.applied  # the fallback starts at the next sample
            shedding.begin_return(Finding(str(error)), Stop(why, law))
            return None

    def snapshot(self) -> Snapshot:
        return self._status.snapshot()

    def plan(self) -> Plan | None:
        return self._status.plan()
