"""Each measurement's and valve's status, in words."""

from typing import NamedTuple

from controller.unit.messages import Description, Mode, Quantity, Snapshot

_NEAR, _NEAR_A_STOP = 0.005, 0.001  # of the range
_NOISES = 4


class SignalStatus(NamedTuple):
    words: str
    abnormal: bool = False


def _out_of_service(name: str, snapshot: Snapshot) -> str:
    why = snapshot.status.out_of_service.get(name)
    return f"out of service: {why}" if why else ""


def _no_reading(snapshot: Snapshot) -> str:
    status = snapshot.status
    why = status.plc_problem if status.linked else "the link to the PLC is down"
    return f"no reading: {why}" if why else "no reading"


def of_measurement(quantity: Quantity, index: int, snapshot: Snapshot) -> SignalStatus:
    status, value, name = snapshot.status, snapshot.measurements[index], quantity.name
    if told := _out_of_service(name, snapshot) or status.given_way.get(name):
        return SignalStatus(told, abnormal=True)
    if value is None:
        why = status.bad_signals.get(name)
        return SignalStatus(_no_reading(snapshot) if why is None else f"bad: {why}", abnormal=True)
    sensor, (low, high) = snapshot.sensors[index], status.limits[name]
    near = max(_NEAR * (quantity.range[1] - quantity.range[0]), _NOISES * sensor.noise if sensor else 0.0)
    if not low - near <= value <= high + near:
        return SignalStatus("over its high limit" if value > high else "under its low limit", abnormal=True)
    if quantity.allowed:
        error = value - snapshot.working_setpoint(index)
        return SignalStatus(f"{'at' if abs(error) <= near else 'above' if error > 0 else 'below'} setpoint")
    if low + near < value < high - near:
        return SignalStatus("within limits")
    return SignalStatus("at its high limit" if high - value < value - low else "at its low limit", abnormal=True)


def of_valve(quantity: Quantity, index: int, snapshot: Snapshot) -> SignalStatus:
    status, value = snapshot.status, snapshot.valves[index]
    if told := _out_of_service(quantity.name, snapshot):
        return SignalStatus(told, abnormal=True)
    if value is None:
        return SignalStatus(_no_reading(snapshot), abnormal=True)
    if status.actual == Mode.Auto and quantity.name in status.wound_up:
        return SignalStatus(status.wound_up[quantity.name], abnormal=True)
    if quantity.name in status.wound_up:
        holder = "in Manual" if status.actual == Mode.Manual else "with the PLC"
        return SignalStatus(f"{holder}; it {status.wound_up[quantity.name]}", abnormal=True)
    if status.actual != Mode.Auto:
        return SignalStatus("in Manual" if status.actual == Mode.Manual else "with the PLC")
    (low, high), near = status.limits[quantity.name], _NEAR_A_STOP * (quantity.range[1] - quantity.range[0])
    if low + near < value < high - near:
        return SignalStatus("in Auto")
    return SignalStatus(f"held by a limit: its {'high' if high - value < value - low else 'low'} limit", abnormal=True)


def of_all(unit: Description, snapshot: Snapshot) -> dict[str, SignalStatus]:
    return {
        quantity.name: judge(quantity, index, snapshot)
        for quantities, judge in ((unit.measurements, of_measurement), (unit.valves, of_valve))
        for index, quantity in enumerate(quantities)
    }
