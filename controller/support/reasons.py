"""Why a unit is in its mode, and what it advises. Code goes by a reason's code and values, and never by its words."""

from collections.abc import Mapping
from enum import Enum
from typing import Any


class Reason(str):
    """It is its own wording, so whoever only shows it needs to know no more. Its values may be other reasons."""

    code: "Why"
    values: Mapping[str, Any]


def parts_of(reason: str) -> list[str]:
    """The reason, and all the reasons and texts that it is made of."""
    inner = reason.values.values() if isinstance(reason, Reason) else ()
    return [reason, *(part for value in inner if isinstance(value, str) for part in parts_of(value))]


def codes_of(reason: str) -> "set[Why]":
    return {part.code for part in parts_of(reason) if isinstance(part, Reason)}


class Why(Enum):
    BOTH = "{first}; {second}"
    THEN = "{first}; then: {second}"

    ASKING = "asking the PLC for the valves"
    NOT_GRANTED = "the PLC has not granted the valves"
    HELD_BY_OTHER = "the controller on the other channel holds the valves"
    NOT_PERMITTED = "the PLC does not permit remote control"
    HEARTBEAT_STOPPED = "the PLC saw the heartbeat stop"
    TAKEN_BACK = "the PLC took the valves back"
    ODD_HANDSHAKE = "the PLC's handshake is in state {state:g} without a request from here"
    BAD_HANDSHAKE_TAG = "the handshake's {tag} tag is bad: {why}"
    RIVAL = "someone else is moving this channel's heartbeat; stop the other controller or give it channel B"
    PLC_STILL = "the PLC's heartbeat stands still; is its program running?"
    PLC_UNSEEN = "waiting to see the PLC's heartbeat move"
    STALLED = "the controller itself stalled for {seconds:.3g} s"
    SHUT_DOWN = "the controller was stopped"

    LAPSED = "the request for {mode} lapsed: {why}"
    TOO_MANY_HAND_BACKS = "{why}; after {count} hand-backs in a row, it waits for an operator"
    NOT_RESUMED = "{fault}; {mode} is not resumed, as {why}"
    OTHER_TOOK_OVER = "the other controller has taken over"
    VALVES_MOVED = "valve {valves} is not at the operator's value"
    STANDING_BY = "standing by until the other controller's heartbeat stops"
    DIED_BEFORE_START = "the other controller died before this standby started; select Auto or Manual to take over"
    HOLDING = "the other controller has died, and this one holds the valves in Manual: {why}"

    BAD_VALVE = "valve {valve} {problem}"
    BAD_MEASUREMENT = "measurement {name} is bad: {problem}"
    BAD_SETPOINT_TAG = "the tag of {name} is bad: {problem}"
    OUTSIDE_LIMITS = (
        "valve {valve} stands at {value:.5g}, outside its limits; "
        "move it in at the PLC, or select Manual and give it a value"
    )
    NEEDED = "law {law} cannot do without {names}: {why}"

    LAW_FAILED = "law {law} failed: {why}"
    LAW_STOPPED = "law {law} was stopped: {why}"
    FELL_BACK = "{why}; {law} took over"
    RETURNING = "{why}; returning {moves}"
    RETURNED = "{why}; returned {moves}"
    RETURN_CUT_SHORT = "{returning}; that was cut short: {why}"
    WAS_OUT_OF_SERVICE = "{name} was out of service: {why}"
    BEFORE_RESTART = "before the restart, {why}"

    OTHER_NOISE = (
        "{name} is {how} than the {told:.2g} that the laws were given: write measurements.{name}.noise = {noise:.2g}"
    )
    SLOW_REFRESH = (
        "{name} is refreshed only every {interval:.3g} s, and sampled every {sample_time:g} s: "
        "refresh it faster, or write measurements.{name}.analyser = true"
    )

    def __call__(self, **values: Any) -> Reason:
        reason = Reason(self.value.format(**values))
        reason.code, reason.values = self, values
        return reason
