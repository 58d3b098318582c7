"""What only an operator clears, so it must outlast a restart."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from controller.unit.messages import Mode


class Stop(NamedTuple):
    why: str
    law: str = ""  # if it is to blame
    suspects: Sequence[str] = ()  # or else these instruments


class Duty(NamedTuple):
    """The mode that the unit has, or has lost without an operator's word."""

    mode: Mode
    manual: Mapping[str, float] = {}  # in Manual, the valves' values
    lost: str = ""  # why


class Stops(NamedTuple):
    """`Availability` writes `retired`, and `Shedding` the others."""

    replaced: Stop | None = None  # the fallback law took over
    final: Stop | None = None  # nothing runs in Auto
    retired: Mapping[str, str] = {}  # instruments that a fault has taken out of service, and why
    unknown: str = ""  # why something that operators have said may be missing
    duty: Duty | None = None
    enforced: Sequence[str] = ()  # the measurements whose limits the chosen law keeps


class StopRecord:
    def __init__(self) -> None:
        self.now = Stops()
        self.on_change: Callable[[Stops], None] = lambda _: None

    def note(self, **fields: Any) -> None:
        if (stops := self.now._replace(**fields)) != self.now:
            self.now = stops
            self.on_change(stops)
