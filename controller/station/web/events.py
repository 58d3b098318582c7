"""The history's events as the page lists them. The audit itself keeps its own terms, and every digit."""

import contextlib
from typing import Any

from controller.station.commands import PAGE
from controller.station.history.database import JournalEntry
from controller.station.users import ANONYMOUS
from controller.support.wording import change_name, in_handy_unit

_ALARM_STATES = {"normal": "Back to normal: ", "standing": "Still active: "}


def event(number: int, happened: JournalEntry) -> dict[str, Any]:
    if not happened.what.startswith(
        ("acknowledge", "law", "profile")
    ):  # those values are text, whatever they look like
        happened = happened._replace(old=_rounded(happened.old), new=_rounded(happened.new))
    words = _words(happened)
    return happened._asdict() | {"number": number, "words": words[:1].upper() + words[1:] if happened.way else words}


def _rounded(text: str) -> str:
    with contextlib.suppress(ValueError):
        if "." in text:
            return str(float(f"{float(text):.6g}")).removesuffix(".0")
    return text


def _words(it: JournalEntry) -> str:
    where = "on the page" if it.way == PAGE else f"over {it.way}"
    match it.kind:
        case "alarm":
            return _ALARM_STATES.get(it.new, "") + (it.text or it.what)
        case "mode":
            return f"{it.what}: {it.text}" if it.text else it.what
        case "clock":
            return f"The machine's clock: {it.text}"
        case "progress":
            return _progress(it)
        case "login":
            return f"the user {it.what.partition(' ')[2]} {it.text} {where}"
        case "change" | "refused" if it.way:
            who = "somebody without a login" if it.user == ANONYMOUS else it.user
            if it.kind == "refused":
                return f"{_change(it)}: refused, as {it.text} (asked by {who}, {where})"
            return f"{_change(it)} ({f'{it.text}, ' if it.text else ''}by {who}, {where})"
        case "change":
            return f"Alarm {it.what.partition(' ')[2]} is back from the shelf: {it.text}"
    return it.text or it.what


def _progress(it: JournalEntry) -> str:
    subject, _, name = it.what.partition(" ")
    if subject == "lab":
        return f"Lab result of {name}: {it.text}"
    return f"Profile {name}: {it.text}" if name else f"Profile {it.text}"  # the words name one that is over


def _change(it: JournalEntry) -> str:
    subject, _, name = it.what.partition(" ")
    match subject:
        case "acknowledge":
            return f"acknowledge the alarm {name}" + (f", with the comment “{it.new}”" if it.new else "")
        case "shelve":
            return f"bring the alarm {name} back from the shelf" if it.new == "0" else _shelving(name, it.new)
        case "in_service":
            return f"take {name} out of service" if it.new == "False" else f"return {name} to service"
        case "profile":
            return f"start the profile {it.new}" if it.new else f"end the profile {it.old}".strip()
        case "profile_hold":
            return "resume the profile" if it.new == "False" else "hold the profile"
        case "lab":
            return f"enter a lab result of {name}: {it.new}"
        case "lab_confirm":
            return f"confirm the doubtful lab result of {name}"
        case "lab_withdraw":
            return f"withdraw the last lab result of {name}"
        case "insist":
            return "stop insisting" if it.new == "False" else "insist on the next tuning value"
        case "inject":
            return "undo every upset" if name.strip() == "clear" else f"upset the simulated plant, {name}: {it.new}"
    return f"{change_name(f'{subject}.{name}')}: {f'{it.old} → ' if it.old else ''}{it.new}"


def _shelving(name: str, seconds: str) -> str:
    with contextlib.suppress(ValueError):
        size, unit = in_handy_unit(float(seconds))
        return f"shelve the alarm {name} for {size:.3g} {unit}"
    return f"shelve the alarm {name}"
