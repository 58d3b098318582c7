"""What happens next, and what an operator should do, in each state that waits for something."""

from controller.support.reasons import Why, causes_of, codes_of, cure_for, end_of
from controller.unit.messages import Mode
from controller.unit.modes import State


def next_step(state: State, reason: str, wanted: Mode, request_time: float) -> str:
    """`wanted` is the mode that the unit last had, or was asked for."""
    if not reason:
        return ""
    if state is State.AUTO:
        return "Auto goes on; select a law to confirm or undo the change" if Why.FELL_BACK in codes_of(reason) else ""
    if state is State.RETURNING:
        return "The PLC then gets the valves; select Manual to keep them"
    causes = causes_of(reason)
    cure = " and ".join(dict.fromkeys(filter(None, map(cure_for, causes))))
    if state is State.STANDING_BY:
        return _sentence(cure or "if no controller has the valves, select Auto or Manual to take them")
    if state.target == state.actual:
        return _sentence(f"{cure}, then select {wanted.name}" if cure else f"select {wanted.name} when you are ready")
    end = (causes and end_of(causes[-1])) or "the PLC grants the valves"
    if state in (State.RESUMING_MANUAL, State.RESUMING_AUTO):
        outlook = f"{state.target.name} resumes when {end}"
    else:
        outlook = f"{state.target.name} starts when {end}, if that is within {request_time:g} s of the request"
    return f"{outlook}; {cure}" if cure else outlook


def _sentence(words: str) -> str:
    return words[:1].upper() + words[1:]
