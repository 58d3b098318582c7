"""The unit's states, and the one table of what leads from each to the next. docs/faults.md shows it."""

from collections import deque
from collections.abc import Callable
from enum import Enum

from controller.settings.controller import ControllerFile
from controller.support.reasons import Why, parts_of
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
    LAPSED = "`request_time` has passed"
    STAND_BY = "At a standby: the other controller holds the valves, or a wish lapses"
    FAULT = "A fault, or the end of a return"
    PASSING_FAULT = "The same, where `auto_resume` may wait for it to pass"
    MISLED = "An instrument has misled the law, or the law is stopped"
    STILL_STOPPED = "At start: Auto was stopped before the restart"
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
        timeout = settings.plc.handshake.timeout if settings.plc.handshake else 0.0  # a crash's Request lasts that long
        request_time = settings.request_time or max(30.0, 20 * settings.sample_time, 3 * timeout)
        self._request_samples = request_time / settings.sample_time
        self._calm_samples = max(_WITHIN_S / settings.sample_time, _WITHIN_SAMPLES)
        self._hand_backs: deque[int] = deque(maxlen=_MOST_HAND_BACKS)
        self._now = self._entered_at = 0

    def pass_time(self, ticks: int, linked: bool = True) -> None:
        """Time begins with the first reading or operator's word, so that the mode at start waits for the first link."""
        if linked or self._now:
            self._now += ticks

    def explain(self, why: str) -> None:
        self.reason = self.last_fault = why

    def fire(self, event: Trigger, why: str | None = None) -> None:
        state = NEXT.get((self.state, event))
        if state is not None:
            self.state, self._entered_at = state, self._now
            self.explain(self.last_fault if why is None else why)
            self._on_entry(state)

    def start_time(self) -> None:
        self._now = max(self._now, 1)

    def select(self, mode: Mode) -> None:
        self.start_time()
        self._hand_backs.clear()
        self.fire((E.SELECT_TRACKING, E.SELECT_MANUAL, E.SELECT_AUTO)[mode], "")

    def stand_by(self) -> None:
        """A wish for Manual is given its time, since the other controller's operator may be about to let go."""
        if self.state is not S.ASKING_FOR_MANUAL:
            self.fire(E.STAND_BY)

    def wait(self, why: str) -> None:
        """For a sample in which the target cannot be reached."""
        state = self.state
        if state.target != state.actual:
            self.reason = why
        if (state, E.LAPSED) in NEXT and self._now - self._entered_at > self._request_samples:
            event = E.STAND_BY if self._settings.standby and not state.actual else E.LAPSED
            self.fire(event, Why.LAPSED(mode=state.target.name, why=why))

    def add_cause(self, why: str) -> None:
        """The link finds out why it was lost only after the valves have gone back."""
        if self.state is S.HANDED_BACK and why not in parts_of(self.last_fault):
            self.reason = Why.THEN(first=self.last_fault, second=why)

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
