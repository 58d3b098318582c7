"""The unit: modes, laws and limits. Numbers in, numbers out, so the service and a trial drive the same code."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

from controller.diagnostics.finding import Finding
from controller.diagnostics.supervisor import Supervisor
from controller.laws import idle
from controller.laws.base import Law, LawGaveUp, Sample
from controller.signals.validation import Readings
from controller.unit.design import Design
from controller.unit.handshake import Handshake
from controller.unit.inputs import Sensing
from controller.unit.law_manager import LAW_ERRORS, Pilot, Stop, Stops
from controller.unit.messages import Mode, Plan, Refused, Snapshot
from controller.unit.modes import AFTER_A_FAULT, Event, Modes, State
from controller.unit.permissives import Obstacles
from controller.unit.setpoints import Setpoints, check_range
from controller.unit.shedding import Recourse
from controller.unit.standby import Standby
from controller.unit.status import Showing
from controller.unit.steering import Steering
from controller.unit.watchdog import Contact

_RESUMING = State.RESUMING_MANUAL, State.RESUMING_AUTO


class Commands(NamedTuple):
    """What to write, in this order. None means leave the tag alone."""

    valves: Sequence[float] | None
    request: int | None
    heartbeat: int | None


class Unit:
    """Each sample call `step`, write its commands, then call `follow`."""

    def __init__(self, design: Design, laws: Iterable[str] | None = None, timeout: float | None = None) -> None:
        settings = design.settings
        self.design = design
        self.setpoints, self._sensing = Setpoints(design), Sensing(design)
        self.valves = self._sensing.valves
        self.pilot = Pilot(design, laws, self.valves)
        self.laws = self.pilot.laws
        self._supervisor = Supervisor(design, self._sensing.checks, self._sensing.positions)
        self._modes = Modes(settings, self._enter)
        self.contact = Contact(settings, timeout)
        self._handshake = Handshake(self.contact.timeout_samples) if settings.plc.handshake else None
        self._standby = Standby(design, self._supervisor.trail) if settings.standby else None
        self._manual: dict[int, float] = {}
        parts = self._sensing, self.contact, self._handshake, self._standby
        self._obstacles = Obstacles(*parts, self._manual, settings.sample_time)
        self._commands: Sequence[float] | None = None
        self._sample: Sample | None = None
        self.steering = steering = Steering(design, self._sensing, self.pilot, self._supervisor, self._manual)
        take_over = partial(self._change_law, after_a_stop=True)
        self._recourse = Recourse(self._modes, self.pilot, steering, self.valves, settings.fallback_law, take_over)
        self._showing = Showing(
            self._modes, self.pilot, self._sensing, self.setpoints, steering, self.contact, self._manual
        )

    @property
    def linked(self) -> bool:
        return self.contact.linked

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
        return self._modes.reason

    @property
    def law(self) -> str:
        return self.pilot.name

    @law.setter
    def law(self, name: str) -> None:
        self.pilot.name = name

    @property
    def handed_back(self) -> bool:
        return self._modes.state in AFTER_A_FAULT

    @property
    def fell_back(self) -> bool:
        return self.pilot.stops.replaced is not None

    @property
    def law_failed(self) -> bool:
        final = self.pilot.stops.final
        return bool(final and final.law) and self.state in (State.RETURNING, State.HANDED_BACK)

    def set_setpoint(self, name: str, value: float) -> None:
        self.setpoints.change(name, value, self.law, self.linked)

    def set_target(self, mode: float) -> None:
        if mode not in (0, 1, 2):
            raise Refused("out_of_range", f"there is no mode {mode:g}; write 0 (Tracking), 1 (Manual) or 2 (Auto)")
        if mode == Mode.Auto and isinstance(self.pilot.law, idle.Idle):
            raise Refused("wrong_state", idle.WHY)
        if mode == Mode.Auto and self.state is State.RETURNING:
            raise Refused("wrong_state", "the valves are being returned; wait for that, or select Manual")
        self._modes.select(Mode(int(mode)))

    def set_law(self, name: str) -> None:
        self._change_law(name)
        if self.fell_back:
            self._modes.explain("")
        self.pilot.note(self.pilot.stops._replace(replaced=None))

    def _change_law(self, name: str, after_a_stop: bool = False) -> None:
        if name not in self.laws:
            raise Refused("out_of_range", f"there is no law {name!r:.70}; choose from {', '.join(self.laws)}")
        self.setpoints.check_law(name)
        if name != self.law and (problem := self.steering.obstacle(name)):
            raise Refused("wrong_state", problem)
        if self.state is State.AUTO and (problem := self._sensing.signal_problem(self.laws[name].needs, False)):
            raise Refused("wrong_state", f"law {name} cannot start now: {problem}")
        if name != self.law:
            self.pilot.change_law(name)
            self._supervisor.change_law(after_a_stop)

    def set_manual(self, name: str, value: float) -> None:
        index = self.design.model.input_names.index(name)
        check_range(name, value, self.valves[index].limits)
        self.steering.check_movable(name)
        if self.target != Mode.Manual and not (self.state is State.AUTO and index in self.steering.room.held):
            raise Refused("wrong_state", f"{name} follows the valve outside Manual; select Manual first")
        if self.state in (State.RESUMING_MANUAL, State.HOLDING):
            self._modes.select(Mode.Manual)
        self._modes.start_time()
        self._manual[index] = value

    def replace_law(self, name: str, law: Law) -> None:
        """Put a retuned law in the place of the old one."""
        self.pilot.replace(name, law)
        if name == self.law:
            self._supervisor.change_law(after_a_stop=False)

    def restore(self, stops: Stops) -> None:
        """Before the first step: what was stopped before a restart stays stopped."""
        self._recourse.restore(stops)

    def _enter(self, state: State) -> None:
        if state not in (State.MANUAL, State.LEAVING_MANUAL, State.RESUMING_MANUAL):
            self._manual.clear()
        if not state.actual:
            for valve in self.valves:
                valve.release()
        if state is State.AUTO:
            self.pilot.note(self.pilot.stops._replace(final=None))
            self.pilot.transfer()
            self._supervisor.start([valve.applied for valve in self.valves])

    def anticipate(self) -> None:
        """May be called between `follow` and the next `step`, which it shortens."""
        if self._commands and self._modes.state is State.AUTO:
            try:
                self.pilot.law.anticipate(self._commands)
            except LAW_ERRORS:
                self.pilot.law.restart()

    def step(self, readings: Readings, ticks: int = 1) -> Commands:
        """`ticks` is the number of sample times since the last call."""
        handshake, modes = self._handshake, self._modes
        if why := self.contact.outlasted(ticks):
            self.lose_link(why, 0)
        ticks, unlinked_ticks = self.contact.regain(ticks)
        self.pilot.stepped = self._commands = None
        self.pilot.advice = ()
        modes.pass_time(ticks)
        if readings.setpoints:
            self.setpoints.take(readings.setpoints, self.law)
        if handshake:
            handshake.observe(readings.handshake, ticks)
        lag = handshake.lag if handshake else 0
        self._sample = sample = self._sensing.take(readings, self.setpoints.values, ticks + unlinked_ticks, lag)
        if self.steering.roster.parts:
            self.steering.take(readings, sample, modes.state)
        if handshake and self._standby and self._standby.observe(handshake.plc_state, sample, readings.other_mode):
            modes.stand_by()
        if modes.state in _RESUMING and (why := self._obstacles.to_resuming()):
            modes.fire(Event.OVERTAKEN, f"{modes.last_fault}; {modes.state.target.name} is not resumed, as {why}")
        if not modes.state.target:
            return self._withdraw()
        wants_auto = modes.state in (State.ASKING_FOR_AUTO, State.RESUMING_AUTO)
        if problem := self._obstacles.to_holding(modes.state, ticks) or (wants_auto and self._why_not_auto()):
            self._recourse.let_go(problem)
            return self._withdraw()
        if handshake is None or handshake.granted:
            self._control(sample)
        else:
            modes.wait("asking the PLC for the valves")
        if not modes.state.target or (self._commands is None and (handshake is None or handshake.granted)):
            return self._withdraw()
        if handshake is None:
            return Commands(self._commands, None, None)
        if not handshake.ask():
            return Commands(None, handshake.request, None)
        offer = self._commands or [valve.within_limits(valve.applied) for valve in self.valves]
        return Commands(offer, handshake.request, handshake.heartbeat)

    def follow(self) -> None:
        """Let the other laws track the last sample, and judge the one in control. It can wait for the write."""
        sample, self._sample = self._sample, None
        if sample is None:
            return
        pilot, sensing, state = self.pilot, self._sensing, self._modes.state
        blind = bool(sensing.bad) and any(
            it.lost and not (state.actual and it.name in sensing.out) for it in self.valves
        )
        in_control = state is State.AUTO and pilot.law is pilot.stepped
        if state.actual != Mode.Auto and not (blind or pilot.stepped or self._why_not_auto()):
            pilot.advise(sample)
        pilot.track(sample, blind)
        finding = (
            None if blind else self._supervisor.watch(sample, pilot.name, pilot.law.duties() if in_control else None)
        )
        if finding:
            self._recourse.act_on(finding)

    def miss(self, why: str, ticks: int = 1) -> None:
        """Call in place of `step` when the readings are late. The mode lasts as long as the PLC would let it."""
        if self.contact.bears(why, ticks):
            self._sensing.miss()
        else:
            self.lose_link(why, ticks)

    def lose_link(self, why: str, ticks: int = 1) -> None:
        """Call in place of `step` for each sample without readings."""
        self._sample = self._commands = None
        self.pilot.advice = ()
        self._modes.pass_time(self.contact.lose(why, ticks), linked=False)
        self._sensing.forget()
        self.setpoints.forget_writes(why)
        if self._handshake:
            self._handshake.forget()
        if self._standby:
            self._standby.forget()
        self._modes.add_cause(why)
        self._recourse.let_go(why)

    def fault(self, why: str) -> Commands:
        """Give the valves back for a reason found after the step. If these commands are not written, the next are."""
        self._recourse.let_go(why)
        return self._withdraw()

    def _withdraw(self) -> Commands:
        if self._handshake is None:
            return Commands(None, None, None)
        self._handshake.withdraw()
        return Commands(None, self._handshake.request, None)

    def _why_not_auto(self) -> str:
        problem = self.steering.obstacle(self.law) or self._sensing.signal_problem(self.pilot.law.needs, False)
        return problem or self.setpoints.problem

    def _control(self, sample: Sample) -> None:
        """With the valves granted. Leaves no commands if they are to be given back."""
        modes, demands = self._modes, None
        if modes.state is not State.AUTO:
            self._begin()
        if modes.state is State.AUTO:
            demands = self._auto_demands(sample)
        if modes.state is State.RETURNING:
            if (demands := self._recourse.return_demands()) is None:
                self._recourse.let_go("")
                return
        elif demands is None and modes.state.actual == Mode.Manual:
            demands = [self._manual.setdefault(index, valve.applied) for index, valve in enumerate(self.valves)]
        if demands is not None:
            for index in self.steering.room.held:
                demands[index] = self._manual.setdefault(index, self.valves[index].applied)
            self._commands = [valve.command(demand) for valve, demand in zip(self.valves, demands)]

    def _begin(self) -> None:
        modes, final = self._modes, self.pilot.stops.final
        if modes.state is State.LEAVING_MANUAL and (problem := self._why_not_auto()):
            modes.wait(problem)
        elif modes.state is State.STANDING_BY and self._standby:
            doubt = (final and final.why) or self._why_not_auto() or self._standby.doubt(self.pilot.law.duties())
            told = f"the other controller has died, and this one holds the valves in Manual: {doubt}"
            modes.fire(*((Event.READY_UNSURE, told) if doubt else (Event.READY, "")))
        else:
            modes.fire(Event.READY)

    def _auto_demands(self, sample: Sample) -> list[float] | None:
        sensing, law = self._sensing, self.pilot.law
        if sensing.out and (problem := self.steering.obstacle(self.law)):
            self._recourse.let_go(problem)
            return None
        if sensing.bad and (problem := sensing.signal_problem(law.needs, riding_through=True)):
            if frozen := [output for output, check in sensing.checks.items() if check.has_misled]:
                self._recourse.begin_return(self._supervisor.frozen(problem, frozen), None)
            else:
                self._recourse.let_go(problem)
            return None
        try:
            return self.pilot.demands(sample)
        except LAW_ERRORS as error:
            law.restart()
            why = f"law {self.law} failed: {error}"
            if isinstance(error, LawGaveUp) and self._recourse.fall_back(why):
                return [valve.applied for valve in self.valves]  # the fallback starts at the next sample
            self._recourse.begin_return(Finding(str(error)), Stop(why, self.law))
            return None

    def snapshot(self) -> Snapshot:
        return self._showing.snapshot(self._commands)

    def plan(self) -> Plan | None:
        return self._showing.plan()
