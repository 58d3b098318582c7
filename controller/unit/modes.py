"""The unit's states, and the one table of what leads from each to the next. docs/faults.md shows it."""

from collections import deque
from collections.abc import Callable
from enum import Enum

from controller.settings.controller import ControllerFile
from controller.support.reasons import Reason, Why, causes_of, codes_of, once_passed, same_cause
from controller.unit.messages import Mode


class State(Enum):
    """With the modes that operators see as `Mode.Actual` and `Mode.Target`."""

    TRACKING = "Tracking", Mode.Tracking, Mode.Tracking
    ASKING_FOR_MANUAL = "Asking for Manual", Mode.Tracking, Mode.Manual
    ASKING_FOR_AUTO = "Asking for Auto", Mode.Tracking, Mode.Auto
    MANUAL = "Manual", Mode.Manual, Mode.Manual
    LEAVING_MANUAL = "Leaving Manual", Mode.Manual, Mode.Auto
    AUTO = "Auto", Mode.Auto, Mode.Auto
    RETURNING = "Returning", Mode.Auto, Mode.Auto
    HANDED_BACK = "Handed back", Mode.Tracking, Mode.Tracking
    RESUMING_MANUAL = "Resuming Manual", Mode.Tracking, Mode.Manual
    RESUMING_AUTO = "Resuming Auto", Mode.Tracking, Mode.Auto
    STANDING_BY = "Standing by", Mode.Tracking, Mode.Auto
    HOLDING = "Holding", Mode.Manual, Mode.Manual

    def __init__(self, label: str, actual: Mode, target: Mode) -> None:
        self.label, self.actual, self.target = label, actual, target


class Trigger(Enum):
    SELECT_TRACKING = "Tracking is selected"
    SELECT_MANUAL = "Manual is selected"
    SELECT_AUTO = "Auto is selected"
    READY = "The PLC has granted the valves, and all that the mode needs is good"
    READY_UNSURE = "The same for a standby that cannot tell what the other controller was doing"
    LAPSED = "`request_time` has passed, or `start_mode` finds the valves with another controller"
    STAND_BY = "At a standby: the other controller holds the valves, or a wish lapses"
    FAULT = "A fault, or the end of a return"
    PASSING_FAULT = "The same, where `auto_resume` may wait for it to pass"
    MISLED = "An instrument has misled the law, or the law is stopped"
    STILL_STOPPED = "At start: Auto was stopped before the restart, or the operators' last word is not known"
    STILL_MANUAL = "At start: an operator had the valves in Manual before the restart"
    OVERTAKEN = "The other controller has had the valves, or they have left the operator's values"


S, E = State, Trigger
AFTER_A_FAULT = S.HANDED_BACK, S.RESUMING_MANUAL, S.RESUMING_AUTO
_WITH_THE_PLC = tuple(state for state in State if state.actual == Mode.Tracking)
_NOT_ASKING = tuple(state for state in _WITH_THE_PLC if state not in (S.ASKING_FOR_MANUAL, S.ASKING_FOR_AUTO))
_IN_MANUAL = S.MANUAL, S.LEAVING_MANUAL, S.HOLDING

# From these states, on this event, to that state. An event that is not listed for a state changes nothing, so a wish
# that is sent again does not last longer.
TABLE: tuple[tuple[tuple[State, ...], Trigger, State], ...] = (
    (tuple(State), E.SELECT_TRACKING, S.TRACKING),
    ((*_NOT_ASKING, S.ASKING_FOR_AUTO), E.SELECT_MANUAL, S.ASKING_FOR_MANUAL),
    ((S.LEAVING_MANUAL, S.AUTO, S.RETURNING, S.HOLDING), E.SELECT_MANUAL, S.MANUAL),
    ((*_NOT_ASKING, S.ASKING_FOR_MANUAL), E.SELECT_AUTO, S.ASKING_FOR_AUTO),
    ((S.MANUAL, S.HOLDING), E.SELECT_AUTO, S.LEAVING_MANUAL),
    ((S.ASKING_FOR_MANUAL, S.RESUMING_MANUAL), E.READY, S.MANUAL),
    ((S.ASKING_FOR_AUTO, S.LEAVING_MANUAL, S.RESUMING_AUTO, S.STANDING_BY), E.READY, S.AUTO),
    ((S.STANDING_BY,), E.READY_UNSURE, S.HOLDING),
    ((S.ASKING_FOR_MANUAL, S.ASKING_FOR_AUTO), E.LAPSED, S.TRACKING),
    ((S.LEAVING_MANUAL,), E.LAPSED, S.MANUAL),
    (
        (S.ASKING_FOR_MANUAL, S.ASKING_FOR_AUTO, *AFTER_A_FAULT),
        E.STAND_BY,
        S.STANDING_BY,
    ),
    ((*_IN_MANUAL, S.AUTO, S.RETURNING), E.FAULT, S.HANDED_BACK),
    ((S.MANUAL, S.LEAVING_MANUAL), E.PASSING_FAULT, S.RESUMING_MANUAL),
    ((S.AUTO, S.RETURNING), E.PASSING_FAULT, S.RESUMING_AUTO),
    ((S.HOLDING,), E.PASSING_FAULT, S.HANDED_BACK),
    ((S.AUTO,), E.MISLED, S.RETURNING),
    ((S.ASKING_FOR_AUTO,), E.STILL_STOPPED, S.HANDED_BACK),
    ((S.ASKING_FOR_AUTO,), E.STILL_MANUAL, S.RESUMING_MANUAL),
    ((S.RESUMING_MANUAL, S.RESUMING_AUTO), E.OVERTAKEN, S.HANDED_BACK),
)
NEXT = {(state, event): after for states, event, after in TABLE for state in states}

_MOST_HAND_BACKS, _WITHIN_S, _WITHIN_SAMPLES = 3, 600.0, 200


class Modes:
    """The present state, why the unit is in it, and the times that end a wish or `auto_resume`'s patience."""

    def __init__(self, settings: ControllerFile, on_entry: Callable[[State], None]) -> None:
        self._settings, self._on_entry = settings, on_entry
        first = {"tracking": S.TRACKING, "manual": S.ASKING_FOR_MANUAL, "auto": S.ASKING_FOR_AUTO}[settings.start_mode]
        self.state = S.STANDING_BY if settings.standby else first
        self.reason = self.last_fault = ""
        self.wanted = self.state.target or Mode.Auto  # the last that the unit had or was asked for, other than Tracking
        self.interrupted = Mode.Tracking  # the mode that a restart has ended, until it is back or an operator acts
        self._obstacle: Reason | None = None
        self._was_asked = False  # by an operator, for any mode
        timeout = settings.plc.handshake.timeout if settings.plc.handshake else 0.0  # a crash's Request lasts that long
        self.request_time = settings.request_time or max(30.0, 20 * settings.sample_time, 3 * timeout)
        self._request_samples = self.request_time / settings.sample_time
        self._calm_samples = max(_WITHIN_S / settings.sample_time, _WITHIN_SAMPLES)
        self._hand_backs: deque[int] = deque(maxlen=_MOST_HAND_BACKS)
        self._now = self._entered_at = 0

    @property
    def handed_back(self) -> bool:
        """Whether the unit has lost a mode without an operator's word."""
        return self.state in AFTER_A_FAULT or bool(self.interrupted)

    @property
    def awaits_operator(self) -> bool:
        """After a hand-back, a lapse or a restart that nothing else will undo."""
        return self.state.target == self.state.actual != Mode.Auto and bool(self.last_fault)

    def pass_time(self, ticks: int, linked: bool = True) -> None:
        """Time begins with the first reading or operator's word, so that the mode at start waits for the first link."""
        if linked or self._now:
            self._now += ticks

    def explain(self, why: str) -> None:
        self.reason = self.last_fault = why
        self._obstacle = None

    def fire(self, event: Trigger, why: str | None = None) -> None:
        state = NEXT.get((self.state, event))
        if state is not None:
            self.state, self._entered_at = state, self._now
            if state.actual >= self.interrupted:
                self.interrupted = Mode.Tracking
            if event is not E.LAPSED:
                self.wanted = self.interrupted or state.target or self.wanted
            if why is None:
                why = "" if state.actual and not self.interrupted else self.last_fault
            self.explain(why)
            self._on_entry(state)

    def interrupt(self, mode: Mode, why: str) -> None:
        """At start: the unit had that mode before."""
        self.interrupted = self.wanted = mode
        self.explain(why)

    def start_time(self) -> None:
        self._now = max(self._now, 1)

    def select(self, mode: Mode) -> None:
        self.start_time()
        self._hand_backs.clear()
        self._was_asked = True
        self.interrupted, event = Mode.Tracking, (E.SELECT_TRACKING, E.SELECT_MANUAL, E.SELECT_AUTO)[mode]
        if (self.state, event) in NEXT:
            self.fire(event, "")
        elif self.state.actual != Mode.Auto:
            self.explain("")

    def stand_by(self) -> None:
        """A wish for Manual is given its time, since the other controller's operator may be about to let go."""
        self.interrupted = Mode.Tracking
        if self.state is not S.ASKING_FOR_MANUAL:
            self.fire(E.STAND_BY)

    def wait(self, why: str) -> None:
        """For a sample in which the target cannot be reached.

        `start_mode` does not wait for another controller to let go, whose operator may have the valves in Manual.
        """
        state = self.state
        if state.target != state.actual:
            self.reason = why
        overtaken = not self._was_asked and Why.HELD_BY_OTHER in codes_of(why)
        if (state, E.LAPSED) in NEXT and (overtaken or self._now - self._entered_at > self._request_samples):
            event = E.STAND_BY if self._settings.standby and not state.actual else E.LAPSED
            self.fire(event, Why.LAPSED(mode=state.target.name, why=why))

    def review(self, obstacle: str) -> None:
        """While the unit awaits an operator: keeps the reason true to what now stands in the wanted mode's way."""
        if not isinstance(obstacle, Reason):
            self.reason, self._obstacle = once_passed(self.last_fault), None
        elif obstacle.code is not Why.PLC_UNSEEN:  # which only says that it is too soon to tell
            # A figure in it may change at each sample. But the link learns only by and by why it was lost.
            if self._obstacle is None or not same_cause(obstacle, self._obstacle) or obstacle.code is Why.NO_LINK:
                known = any(cause == obstacle or _stands(cause, obstacle) for cause in causes_of(self.last_fault))
                self.reason = self.last_fault if known else Why.THEN(first=self.last_fault, second=obstacle)
                self._obstacle = obstacle

    def hand_back(self, why: str, passing: bool) -> None:
        self._hand_backs.append(self._now)
        resume = passing and self._settings.auto_resume
        if (
            resume
            and len(self._hand_backs) == _MOST_HAND_BACKS
            and self._now - self._hand_backs[0] < self._calm_samples
        ):
            resume, why = False, Why.TOO_MANY_HAND_BACKS(why=why, count=_MOST_HAND_BACKS)
        self.fire(E.PASSING_FAULT if resume else E.FAULT, why)


def _stands(cause: Reason, obstacle: Reason) -> bool:
    return same_cause(cause, obstacle) and obstacle.code is not Why.NO_LINK
