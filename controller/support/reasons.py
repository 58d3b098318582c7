"""Why a unit is in its mode, and what it advises. Code goes by a reason's code and values, and never by its words."""

from collections.abc import Mapping
from enum import Enum
from typing import Any


class Reason(str):
    """It is its own wording, so whoever only shows it needs to know no more. Its values may be other reasons."""

    code: "Why"
    values: Mapping[str, Any]


def parts_of(reason: str) -> list[Reason]:
    """The reason, and all the reasons that it is made of."""
    if not isinstance(reason, Reason):
        return []
    return [reason, *(part for value in reason.values.values() for part in parts_of(value))]


def codes_of(reason: str) -> "set[Why]":
    return {part.code for part in parts_of(reason)}


class Why(Enum):
    """Each has its words. A cause also has what an operator should do about it, and the condition that ends it.

    One whose end can be seen while the PLC has the valves has words for when it has passed, too.
    """

    def __init__(self, words: str, cure: str = "", over_when: str = "", passed: str = "") -> None:
        self.words, self.cure, self.over_when, self.passed = words, cure, over_when, passed

    BOTH = "{first}; {second}"
    THEN = "{first}; then: {second}"
    PASSED = "{what}, which has passed"

    NO_LINK = "{why}", "check the PLC and the network", "the PLC answers", "the link to the PLC was down ({why})"
    ASKING = "asking the PLC for the valves", "", "the PLC grants them"
    NOT_GRANTED = "the PLC has not granted the valves", "check the PLC's handshake block", "the PLC grants them"
    HELD_BY_OTHER = (
        "the controller on the other channel holds the valves",
        "select Tracking at that controller",
        "that controller lets go",
        "the controller on the other channel held the valves",
    )
    NOT_PERMITTED = (
        "the PLC does not permit remote control",
        "switch on the PLC's Permit",
        "the PLC permits it",
        "the PLC did not permit remote control",
    )
    HEARTBEAT_STOPPED = "the PLC saw the heartbeat stop", "check the network", "the PLC grants the valves again"
    TAKEN_BACK = "the PLC took the valves back", "check at the PLC why it did", "the PLC grants the valves again"
    ODD_HANDSHAKE = (
        "the PLC's handshake is in state {state:g} without a request from here",
        "check the PLC's handshake block",
        "the handshake is free",
    )
    BAD_HANDSHAKE_TAG = (
        "the handshake's {tag} tag is bad: {why}",
        "check that tag",
        "that tag is good",
        "the handshake's {tag} tag was bad ({why})",
    )
    RIVAL = (
        "someone else is moving this channel's heartbeat",
        "stop the other controller or give it channel B",
        "the channel is free",
        "someone else was moving this channel's heartbeat",
    )
    PLC_STILL = (
        "the PLC's heartbeat stands still",
        "check that the PLC's program is running",
        "the PLC runs again",
        "the PLC's heartbeat stood still",
    )
    PLC_UNSEEN = "waiting to see the PLC's heartbeat move", "", "it moves"
    STALLED = (
        "the controller itself stalled for {seconds:.3g} s",
        "check the load on the controller's machine",
        "the PLC grants the valves again",
    )
    SHUT_DOWN = "the controller was stopped"

    LAPSED = "the request for {mode} lapsed: {why}"
    TOO_MANY_HAND_BACKS = "{why}; after {count} hand-backs in a row, it waits for an operator"
    NOT_RESUMED = "{fault}; {mode} is not resumed, as {why}"
    OTHER_TOOK_OVER = "the other controller has taken over", "check that it should let go"
    VALVES_MOVED = "valve {valves} is not at the operator's value", "check {valves}"
    STANDING_BY = "standing by until the other controller's heartbeat stops"
    DIED_BEFORE_START = "the other controller died before this standby started", "select Auto or Manual to take over"
    HOLDING = (
        "the other controller has died, and this one holds the valves in Manual: {why}",
        "check the setpoints and limits",
    )

    BAD_VALVE = "valve {valve} {problem}", "check {valve}", "{valve} is good", "valve {valve} had a bad readback"
    VALVE_ASTRAY = "valve {valve} {problem}", "check {valve}"
    BAD_MEASUREMENT = (
        "measurement {name} is bad: {problem}",
        "check {name}",
        "{name} is good",
        "measurement {name} was bad ({problem})",
    )
    BAD_SETPOINT_TAG = (
        "the tag of {name} is bad: {problem}",
        "check that tag",
        "that tag is good",
        "the tag of {name} was bad ({problem})",
    )
    OUTSIDE_LIMITS = (
        "valve {valve} stands at {value:.5g}, outside its limits",
        "move it in at the PLC, or select Manual and give it a value",
        "{valve} is inside them",
        "valve {valve} stood outside its limits",
    )
    NEEDED = (
        "law {law} cannot do without {names}: {why}",
        "return {names} to service, or choose another law",
        "{names} is in service",
        "{names} was out of service, and law {law} needs it",
    )

    SUSPECTED = "{why}", "check {names}"
    LAW_BLAMED = "{why}", "choose another law, or have an engineer retune {law}"
    LAW_FAILED = "law {law} failed: {why}"
    LAW_STOPPED = "law {law} was stopped: {why}"
    FELL_BACK = "{why}; {law} took over"
    RETURNING = "{why}; returning {moves}"
    RETURNED = "{why}; returned {moves}"
    RETURN_CUT_SHORT = "{returning}; that was cut short: {why}"
    WAS_OUT_OF_SERVICE = "{name} was out of service: {why}"

    BEFORE_RESTART = "before the restart, {why}"
    RESTARTED = "the controller was restarted while in {mode}", "check the plant"
    WAS_SELECTED = "an operator had selected {mode} before the restart"
    WORD_UNKNOWN = "the operators' last word is not known: {why}", "check the setpoints, limits and what is in service"

    OTHER_GAIN = "{valve} moves {name} about {factor} as much as the model says (between {low:g} and {high:g} times)"
    OUT_OF_REACH = "out of reach, if the model is right"
    ACTS_LATER = "{valve} moves {name} about twice as late as the model says, or later"
    ACTS_BACKWARDS = "{valve} moves {name} the other way than the model says"
    HARDLY_ACTS = "{valve} moves {name} far less than the model says, or not at all"
    CALMED = "law {law} has calmed itself, as {why}"

    OTHER_NOISE = (
        "{name} is {how} than the {told:.2g} that the laws were given: write measurements.{name}.noise = {noise:.2g}"
    )
    SLOW_REFRESH = (
        "{name} is refreshed only every {interval:.3g} s, and sampled every {sample_time:g} s: "
        "refresh it faster, or write measurements.{name}.analyser = true"
    )

    def __call__(self, **values: Any) -> Reason:
        reason = Reason(self.words.format(**values))
        reason.code, reason.values = self, values
        return reason


def causes_of(reason: str) -> list[Reason]:
    """Its parts that an operator can do something about, or wait for."""
    return [part for part in parts_of(reason) if part.code.cure or part.code.over_when]


def same_cause(first: Reason, second: Reason) -> bool:
    """Of one kind and about one instrument, whatever the details."""
    return first.code is second.code and cure_for(first) == cure_for(second)


def cure_for(cause: Reason) -> str:
    return cause.code.cure.format(**cause.values)


def end_of(cause: Reason) -> str:
    return cause.code.over_when.format(**cause.values)


def once_passed(reason: str) -> str:
    """The reason, with those of its causes whose end can be seen put in the past."""
    if not isinstance(reason, Reason):
        return reason
    if reason.code.passed:
        return Why.PASSED(what=reason.code.passed.format(**reason.values))
    return reason.code(**{key: once_passed(value) for key, value in reason.values.items()})
