"""The operator's setpoints, wherever they live."""

from collections.abc import Mapping

from controller.signals.validation import Reading
from controller.support.reasons import Why
from controller.unit.design import Design
from controller.unit.messages import Refused

_ECHO_SAMPLES = 10


def check_range(what: str, value: float, allowed: tuple[float, float]) -> None:
    if not allowed[0] <= value <= allowed[1]:
        raise Refused("out_of_range", f"{what} must be from {allowed[0]:g} to {allowed[1]:g}, not {value:g}")


class Setpoints:
    """A setpoint's tag in the PLC rules. A change made here is written there, and counts once it is read back."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._index = dict(zip(design.model.controlled_names, design.model.controlled))
        self._in_tags = {name for name, sensor in design.settings.measurements.items() if sensor.setpoint_node}
        self._awaited: dict[str, tuple[float, int]] = {}  # with the samples left to wait
        self.values = list(design.setpoints)
        self.programmed: dict[str, str] = {}  # the profile that has each of these
        self.to_write: dict[str, float] = {}
        self.bad: dict[str, str] = {}
        self.refused: dict[str, str] = {}  # until that setpoint is changed again
        self.tolerances = {name: 1e-6 * max(map(abs, design.setpoint_range(name))) for name in self._in_tags}

    @property
    def problem(self) -> str:
        return next((Why.BAD_SETPOINT_TAG(name=name, problem=why) for name, why in self.bad.items()), "")

    def _check(self, name: str, value: float, law: str) -> None:
        check_range(f"{name}'s setpoint under law {law}", value, self._design.setpoint_range(name, law))

    def require_free(self, name: str, value: float, law: str, linked: bool) -> None:
        """Refuses what `change` would."""
        if name not in self._index:
            raise Refused("out_of_range", f"{name} has no setpoint")
        if name in self.programmed:
            raise Refused("wrong_state", f"profile {self.programmed[name]} has {name}'s setpoint; end it first")
        self._check(name, value, law)
        if name in self._in_tags and not linked:
            raise Refused("unavailable", f"{name}'s setpoint lives in the PLC, and the link is down")

    def change(self, name: str, value: float, law: str, linked: bool) -> None:
        self.require_free(name, value, law, linked)
        if name not in self._in_tags:
            self.values[self._index[name]] = value
            return
        self.to_write[name], self._awaited[name] = value, (value, _ECHO_SAMPLES)
        self.refused.pop(f"{name}.Setpoint", None)

    def check_law(self, law: str) -> None:
        for name, index in self._index.items():
            self._check(name, self.values[index], law)
        for name, (value, _) in self._awaited.items():
            self._check(name, value, law)

    def next_to_write(self) -> tuple[str, float] | None:
        return self.to_write.popitem() if self.to_write else None

    def give_up(self, name: str, why: str) -> None:
        """On a value that was sent to the PLC."""
        if name in self._awaited:
            self.refused[f"{name}.Setpoint"] = f"the PLC has not taken {self._awaited.pop(name)[0]:g}: {why}"

    def forget_writes(self, why: str) -> None:
        self.to_write.clear()
        for name in list(self._awaited):
            self.give_up(name, why)

    def take(self, tags: Mapping[str, Reading], law: str) -> None:
        """A bad or forbidden value is reported and the last good one kept."""
        self.bad = {}
        for name, reading in tags.items():
            low, high = self._design.setpoint_range(name, law)
            index = self._index[name]
            rounding = self.tolerances.get(name, 0.0)  # a tag cannot hold every value exactly
            if isinstance(reading, str):
                self.bad[f"{name}.Setpoint"] = reading
            elif not low - rounding <= reading <= high + rounding:
                self.bad[f"{name}.Setpoint"] = f"it is outside [{low:g}, {high:g}]"
            elif self.values[index] != (value := min(max(reading, low), high)):
                self.values[index] = value
                self.refused.pop(f"{name}.Setpoint", None)
            if name in self._awaited and name not in self.to_write:
                self._await(name)

    def _await(self, name: str) -> None:
        value, samples_left = self._awaited[name]
        if abs(self.values[self._index[name]] - value) <= self.tolerances[name]:
            del self._awaited[name]
        elif samples_left:
            self._awaited[name] = value, samples_left - 1
        else:
            self.give_up(name, "its tag holds another value")
