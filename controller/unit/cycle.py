"""The cycle: read, step, write, follow. The plant gets it through the link, and a trial through the simulator."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

from controller.signals.validation import Readings
from controller.support.errors import Late, LinkDown
from controller.unit.modes import State
from controller.unit.unit import Unit, Writes


class NewConnection(NamedTuple):
    """The resolutions are the sizes of one count, in model units; 0 for a tag that holds a float."""

    why: str  # the last one ended
    valve_resolutions: Sequence[float] = ()
    setpoint_resolutions: Mapping[str, float] = {}


class Port(Protocol):
    """A way to a PLC. Reads and writes raise `Late` if the answer may yet come, and `LinkDown` if it will not."""

    def new_connection_since(self) -> NewConnection | None:
        """Once for each connection that was lost or made since the last call."""

    async def read(self) -> Readings: ...

    async def write(self, writes: Writes, in_auto: bool = False) -> str:
        """Why the valves or the handshake were refused, if they were."""

    async def write_setpoint(self, name: str, value: float) -> str:
        """The status that it was refused with, if it was."""


async def run_cycle(unit: Unit, port: Port, ticks: int, on_written: Callable[[], None] = lambda: None) -> None:
    """`ticks` is the number of sample times since the last cycle."""
    if connection := port.new_connection_since():
        if unit.linked:  # it broke between two cycles, perhaps to come back at once
            unit.lose_link(connection.why, 0)
        unit.allow_for_rounding(connection.valve_resolutions, connection.setpoint_resolutions)
    try:
        writes, ticks = unit.step(await port.read(), ticks), 0
        if refusal := await port.write(writes, unit.state is State.AUTO):
            await port.write(unit.fault(refusal))
        while unsent := unit.setpoints.next_to_write():
            if status := await port.write_setpoint(*unsent):
                unit.setpoints.give_up(unsent[0], f"it answered {status}")
        on_written()
        unit.follow()
    except Late as late:
        unit.follow()
        if ticks:
            unit.miss(str(late), ticks)
    except LinkDown as down:
        unit.lose_link(str(down), ticks)
