"""Proof that a running station controls a given simulator, and so no real plant. It writes nothing to the station."""

import math
import random
import time
from collections.abc import Callable

from controller.support.errors import BadInput
from plant_sim.testing.session import Session

_SAME_VALVE = 0.02  # of its range: more than a tag's rounding, or one sample's move
_MARK = 1e-4, 2e-4  # of a sensor's range: a few counts of a 16-bit tag
_COUNTS = 27648  # the simulator's default raw_range
_CYCLES = 4  # for a reading to be taken, and to reach the station
_PATIENCE_S = 30.0


def require_wired(station: Session, plant: Session) -> None:
    __tracebackhide__ = True
    shown, served = station.names(), plant.names()
    valves = [name.removesuffix(".Output") for name in shown if name.endswith(".Output")]
    sensors = [name.removesuffix(".PV") for name in shown if name.endswith(".PV") and name in served]
    if not all(f"{name}.Applied" in served for name in valves):
        why = "it has other valves"
    elif plant.read("Sim.Sessions") < 2:
        why = "no controller is connected to the simulator"
    elif not holds_soon(station, lambda: all(_same_valve(station, plant, name) for name in valves)):
        why = "it does not show the simulator's valves"
    elif not any(_shows_mark(station, plant, name) for name in sensors):
        why = "it does not show the simulator's readings"
    else:
        return
    raise BadInput(
        f"the station at {station.address} is not wired to the simulator at {plant.address}: {why}. It could be "
        "running a real plant, so nothing is written to it; check both addresses, and its plc.endpoint"
    )


def holds_soon(station: Session, condition: Callable[[], bool]) -> bool:
    """Within a few of the controller's cycles, however slow the machine is."""
    period = station.read("Cycle.Period")
    last = station.read("Cycle.Count") + _CYCLES
    give_up_at = time.monotonic() + _PATIENCE_S + _CYCLES * period
    while True:
        is_last = not (station.read("Cycle.Count") < last and time.monotonic() < give_up_at)  # also if they are NaN
        if condition():
            return True
        if is_last:
            return False
        time.sleep(0.01)


def _same_valve(station: Session, plant: Session, name: str) -> bool:
    """The tag may be in model units, percent or counts."""
    low, high = station.range_of(f"{name}.Output")
    shown, tag = station.read(f"{name}.Output"), plant.read(f"{name}.Applied")
    meanings = tag, low + (high - low) * tag / 100, low + (high - low) * tag / _COUNTS
    return any(abs(shown - it) <= _SAME_VALVE * (high - low) for it in meanings)


def _shows_mark(station: Session, plant: Session, name: str) -> bool:
    """Two plants at rest look alike, so one reading is held for a moment at a value that no other would have."""
    fault, bias = f"Sim.Sensors.{name}.Fault", f"Sim.Sensors.{name}.Bias"
    if plant.read(fault) != "none":
        return False
    (low, high), normal = station.range_of(f"{name}.PV"), plant.read(bias)
    try:
        plant.write(bias, normal + random.SystemRandom().uniform(*_MARK) * (high - low))
        plant.write(fault, "frozen")

        def is_shown() -> bool:
            shown, tag = station.read(f"{name}.PV"), plant.read(f"{name}.PV")
            meanings = tag, low + (high - low) * tag / _COUNTS
            return any(math.isclose(shown, it, abs_tol=1e-9 * (high - low)) for it in meanings)

        return holds_soon(station, is_shown)
    finally:
        plant.write(bias, normal)
        plant.write(fault, "none")
