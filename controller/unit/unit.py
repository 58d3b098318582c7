"""The unit: modes, laws and limits. Numbers in, numbers out, so the service and a trial drive the same code."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import NamedTuple

from controller.diagnostics.finding import Finding
from controller.diagnostics.supervisor import Supervisor
from controller.laws import idle
from controller.laws.base import Law, LawGaveUp, Sample
from controller.signals.validation import Readings
from controller.unit.design import Design
from controller.unit.handshake import Handshake
from controller.unit.inputs import Inputs
from controller.unit.law_manager import LAW_ERRORS, LawManager, Stop, Stops
from controller.unit.messages import Mode, Plan, Refused, Snapshot
from controller.unit.modes import AFTER_A_FAULT, Modes, State, Trigger
from controller.unit.permissives import Permissives
from controller.unit.setpoints import Setpoints, check_range
from controller.unit.shedding import Shedding
from controller.unit.standby import Standby
from controller.unit.status import StatusBuilder
from controller.unit.steering import Steering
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
        settings = design.settings
        self.design = design
        self.setpoints, self._inputs = Setpoints(design), Inputs(design)
        self.valves = self._inputs.valves
        self.manager = LawManager(design, laws, self.valves)
        self.laws = self.manager.laws
        self._supervisor = Supervisor(design, self._inputs.checks, self._inputs.positions)
        self._modes = Modes(settings, self._enter)
        self.watchdog = Watchdog(settings, timeout)
        self._handshake = Handshake(self.watchdog.timeout_samples) if settings.plc.handshake else None
        self._standby = Standby(design, self._supervisor.window) if settings.standby else None
        self._manual: dict[int, float] = {}
        parts = self._inputs, self.watchdog, self._handshake, self._standby
        self._permissives = Permissives(*parts, self._manual, settings.sample_time)
        self._commands: Sequence[float] | None = None
        self._sample: Sample | None = None
        self.steering = steering = Steering(design, self._inputs, self.manager, self._supervisor, self._manual)
        take_over = partial(self._change_law, after_a_stop=True)
        self._shedding = Shedding(self._modes, self.manager, steering, self.valves, settings.fallback_law, take_over)
        self._status = StatusBuilder(
            self._modes, self.manager, self._inputs, self.setpoints, steering, self.watchdog, self._manual
        )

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
        return self._modes.reason

    @property
    def law(self) -> str:
        return self.manager.name

    @law.setter
    def law(self, name: str) -> None:
        self.manager.name = name

    @property
    def handed_back(self) -> bool:
        return self._modes.state in AFTER_A_FAULT

    @property
    def fell_back(self) -> bool:
        return self.manager.stops.replaced is not None

    @property
    def law_failed(self) -> bool:
        final = self.manager.stops.final
        return bool(final and final.law) and self.state in (State.RETURNING, State.HANDED_BACK)

    def set_setpoint(self, name: str, value: float) -> None:
        self.setpoints.change(name, value, self.law, self.linked)

    def set_target(self, mode: float) -> None:
        if mode not in (0, 1, 2):
            raise Refused("out_of_range", f"there is no mode {mode:g}; write 0 (Tracking), 1 (Manual) or 2 (Auto)")
        if mode == Mode.Auto and isinstance(self.manager.law, idle.Idle):
            raise Refused("wrong_state", idle.WHY)
        if mode == Mode.Auto and self.state is State.RETURNING:
            raise Refused("wrong_state", "the valves are being returned; wait for that, or select Manual")
        self._modes.select(Mode(int(mode)))

    def set_law(self, name: str) -> None:
        self._change_law(name)
        if self.fell_back:
            self._modes.explain("")
        self.manager.note(self.manager.stops._replace(replaced=None))

    def _change_law(self, name: str, after_a_stop: bool = False) -> None:
        if name not in self.laws:
            raise Refused("out_of_range", f"there is no law {name!r:.70}; choose from {', '.join(self.laws)}")
        self.setpoints.check_law(name)
        if name != self.law and (problem := self.steering.obstacle(name)):
            raise Refused("wrong_state", problem)
        if self.state is State.AUTO and (problem := self._inputs.signal_problem(self.laws[name].needs, False)):
            raise Refused("wrong_state", f"law {name} cannot start now: {problem}")
        if name != self.law:
            self.manager.change_law(name)
            self._supervisor.change_law(after_a_stop)

    def set_manual(self, name: str, value: float) -> None:
        index = self.design.model.input_names.index(name)
        check_range(name, value, self.valves[index].limits)
        self.steering.check_movable(name)
        if self.target != Mode.Manual and not (self.state is State.AUTO and index in self.steering.constraints.held):
            raise Refused("wrong_state", f"{name} follows the valve outside Manual; select Manual first")
        if self.state in (State.RESUMING_MANUAL, State.HOLDING):
            self._modes.select(Mode.Manual)
        self._modes.start_time()
        self._manual[index] = value

    def replace_law(self, name: str, law: Law) -> None:
        """Put a retuned law in the place of the old one."""
        self.manager.replace(name, law)
        if name == self.law:
            self._supervisor.change_law(after_a_stop=False)

    def restore(self, stops: Stops) -> None:
        """Before the first step: what was stopped before a restart stays stopped."""
        self._shedding.restore(stops)

    def _enter(self, state: State) -> None:
        if state not in (State.MANUAL, State.LEAVING_MANUAL, State.RESUMING_MANUAL):
            self._manual.clear()
        if not state.actual:
            for valve in self.valves:
                valve.release()
        if state is State.AUTO:
            self.manager.note(self.manager.stops._replace(final=None))
            self.manager.transfer()
            self._supervisor.start([valve.applied for valve in self.valves])

    def anticipate(self) -> None:
        """Does nothing: a prediction needs the values that the PLC really applied, which come with the readings."""

    def allow_for_rounding(self, valves: Sequence[float], setpoints: Mapping[str, float]) -> None:
        """The size of one count of each valve's tags, and of each setpoint's."""
        for valve, resolution in zip(self.valves, valves):
            valve.tolerance = max(valve.tolerance, _OVER_ONE * resolution)
        self.setpoints.tolerances |= {name: _OVER_ONE * count for name, count in setpoints.items() if count}

    def step(self, readings: Readings, ticks: int = 1) -> Writes:
        """`ticks` is the number of sample times since the last call."""
        handshake, modes = self._handshake, self._modes
        if why := self.watchdog.outlasted(ticks):
            self.lose_link(why, 0)
        ticks, unlinked_ticks = self.watchdog.regain(ticks)
        self.manager.stepped = self._commands = None
        self.manager.advice = ()
        modes.pass_time(ticks)
        if readings.setpoints:
            self.setpoints.take(readings.setpoints, self.law)
        if handshake:
            handshake.observe(readings.handshake, ticks)
        lag = handshake.lag if handshake else 0
        self._sample = sample = self._inputs.take(readings, self.setpoints.values, ticks + unlinked_ticks, lag)
        if self.steering.availability.parts:
            self.steering.take(readings, sample, modes.state)
        if handshake and self._standby and self._standby.observe(handshake.plc_state, sample, readings.other_mode):
            modes.stand_by()
        if modes.state in _RESUMING and (why := self._permissives.to_resuming()):
            modes.fire(Trigger.OVERTAKEN, f"{modes.last_fault}; {modes.state.target.name} is not resumed, as {why}")
        if not modes.state.target:
            return self._withdraw()
        wants_auto = modes.state in (State.ASKING_FOR_AUTO, State.RESUMING_AUTO)
        if problem := self._permissives.to_holding(modes.state, ticks) or (wants_auto and self._why_not_auto()):
            self._shedding.let_go(problem)
            return self._withdraw()
        if handshake is None or handshake.granted:
            self._control(sample)
        else:
            modes.wait("asking the PLC for the valves")
        if not modes.state.target or (self._commands is None and (handshake is None or handshake.granted)):
            return self._withdraw()
        if handshake is None:
            return Writes(self._commands, None, None)
        if not handshake.ask():
            return Writes(None, handshake.request, None)
        offer = self._commands or [valve.within_limits(valve.applied) for valve in self.valves]
        return Writes(offer, handshake.request, handshake.heartbeat)

    def follow(self) -> None:
        """Let the other laws track the last sample, and judge the one in control. It can wait for the write."""
        sample, self._sample = self._sample, None
        if sample is None:
            return
        manager, inputs, state = self.manager, self._inputs, self._modes.state
        blind = bool(inputs.bad) and any(it.lost and not (state.actual and it.name in inputs.out) for it in self.valves)
        in_control = state is State.AUTO and manager.law is manager.stepped
        if state.actual != Mode.Auto and not (blind or manager.stepped or self._why_not_auto()):
            manager.advise(sample)
        manager.track(sample, blind)
        finding = (
            None
            if blind
            else self._supervisor.watch(sample, manager.name, manager.law.duties() if in_control else None)
        )
        if finding:
            self._shedding.act_on(finding)

    def miss(self, why: str, ticks: int = 1) -> None:
        """Call in place of `step` when the readings are late. The mode lasts as long as the PLC would let it."""
        if self.watchdog.bears(why, ticks):
            self._inputs.miss()
        else:
            self.lose_link(why, ticks)

    def lose_link(self, why: str, ticks: int = 1) -> None:
        """Call in place of `step` for each sample without readings."""
        self._sample = self._commands = None
        self.manager.advice = ()
        self._modes.pass_time(self.watchdog.lose(why, ticks), linked=False)
        self._inputs.forget()
        self.setpoints.forget_writes(why)
        if self._handshake:
            self._handshake.forget()
        if self._standby:
            self._standby.forget()
        self._modes.add_cause(why)
        self._shedding.let_go(why)

    def fault(self, why: str) -> Writes:
        """Give the valves back for a reason found after the step. If these commands are not written, the next are."""
        self._shedding.let_go(why)
        return self._withdraw()

    def _withdraw(self) -> Writes:
        if self._handshake is None:
            return Writes(None, None, None)
        self._handshake.withdraw()
        return Writes(None, self._handshake.request, None)

    def _why_not_auto(self) -> str:
        problem = self.steering.obstacle(self.law) or self._inputs.signal_problem(self.manager.law.needs, False)
        return problem or self.setpoints.problem

    def _control(self, sample: Sample) -> None:
        """With the valves granted. Leaves no commands if they are to be given back."""
        modes, demands = self._modes, None
        if modes.state is not State.AUTO:
            self._begin()
        if modes.state is State.AUTO:
            demands = self._auto_demands(sample)
        if modes.state is State.RETURNING:
            if (demands := self._shedding.return_demands()) is None:
                self._shedding.let_go("")
                return
        elif demands is None and modes.state.actual == Mode.Manual:
            demands = [self._manual.setdefault(index, valve.applied) for index, valve in enumerate(self.valves)]
        if demands is not None:
            for index in self.steering.constraints.held:
                demands[index] = self._manual.setdefault(index, self.valves[index].applied)
            self._commands = [valve.command(demand) for valve, demand in zip(self.valves, demands)]

    def _begin(self) -> None:
        modes, final = self._modes, self.manager.stops.final
        if modes.state is State.LEAVING_MANUAL and (problem := self._why_not_auto()):
            modes.wait(problem)
        elif modes.state is State.STANDING_BY and self._standby:
            doubt = (final and final.why) or self._why_not_auto() or self._standby.doubt(self.manager.law.duties())
            told = f"the other controller has died, and this one holds the valves in Manual: {doubt}"
            modes.fire(*((Trigger.READY_UNSURE, told) if doubt else (Trigger.READY, "")))
        else:
            modes.fire(Trigger.READY)

    def _auto_demands(self, sample: Sample) -> list[float] | None:
        inputs, law = self._inputs, self.manager.law
        if inputs.out and (problem := self.steering.obstacle(self.law)):
            self._shedding.let_go(problem)
            return None
        if inputs.bad and (problem := inputs.signal_problem(law.needs, riding_through=True)):
            if frozen := [output for output, check in inputs.checks.items() if check.has_misled]:
                self._shedding.begin_return(self._supervisor.frozen(problem, frozen), None)
            else:
                self._shedding.let_go(problem)
            return None
        try:
            return self.manager.demands(sample)
        except LAW_ERRORS as error:
            law.restart()
            why = f"law {self.law} failed: {error}"
            if isinstance(error, LawGaveUp) and self._shedding.fall_back(why):
                return [valve.applied for valve in self.valves]  # the fallback starts at the next sample
            self._shedding.begin_return(Finding(str(error)), Stop(why, self.law))
            return None

    def snapshot(self) -> Snapshot:
        return self._status.snapshot(self._commands)

    def plan(self) -> Plan | None:
        return self._status.plan()
