"""What a step test sees of the unit, and what it says of that."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from controller.steptest.forecast import Ranges
from controller.steptest.plan import Values
from controller.unit.messages import Mode


class View(NamedTuple):
    """The unit at one moment. A value that is not good is None."""

    actual: Mode
    target: Mode
    reason: str
    outputs: dict[str, Any]
    manual: dict[str, Any]
    measurements: dict[str, Any]

    @property
    def resuming(self) -> bool:
        return self.target == Mode.Manual != self.actual

    @property
    def blind(self) -> bool:
        """In Manual without one good reading, as while the unit bears with a PLC that has stopped."""
        return self.actual == Mode.Manual and all(it is None for it in self.measurements.values())


def mode_left(found: View, left: View) -> str:
    def mode(view: View) -> str:
        return view.actual.name + (f", with {view.target.name} asked for" if view.target != view.actual else "")

    why = f" ({left.reason})" if left.reason else ""
    return f"The unit is left in {mode(left)}{why}; it was found in {mode(found)}"


def outside_band(bands: Ranges, measurements: Values) -> str:
    """Why a test cannot go on; empty if it can."""
    for name, (low, high) in bands.items():
        if (value := measurements[name]) is None:
            return f"{name} is bad"
        if not low <= value <= high:
            return f"{name} is at {value:.6g}, outside its band"
    return ""


def outside_levels(steps: Ranges, start: Mapping[str, float]) -> str:
    """Why a test cannot begin; empty if it can."""
    for name, (low, high) in steps.items():
        if not low - 1e-6 * abs(low) <= start[name] <= high + 1e-6 * abs(high):
            return f"{name} stands at {start[name]:.6g}; give --step levels on either side of that"
    return ""
