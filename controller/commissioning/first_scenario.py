"""Setpoint steps and loads for a first trial, each made small enough for the valves to answer."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from controller.linear.system import linearise
from controller.model.process import Model
from controller.model.steady import SteadyState, walk_to
from controller.support.wording import significant

_STEP = 0.05  # of a measurement's or a valve's range
_LOAD = 0.5  # of the way to the further end of a disturbance's range
_ROOM = 0.6  # of the way from a valve's place at the start to each end; the rest is for the transient
_SHARES = [0.5**halvings for halvings in range(7)]
_MOST_OF_A_KIND = 4


class Change(NamedTuple):
    remark: str
    keys: dict[str, float]  # of an event in plant.toml


def first_scenario(model: Model, start: SteadyState) -> list[Change]:
    """The changes add up: each is tried on the model from the steady state that those before it lead to."""
    course = _Course(model, start)
    enough_valves = len(model.controlled) <= len(model.input_names)
    steps = list(course.setpoint_steps()) if enough_valves else []
    steps = steps or list(course.joint_step())
    return [*steps, *(list(course.loads()) or course.valve_load())]


def _rounded(old: float, move: float) -> float:
    """Near `old + move`, in no more digits than the move needs."""
    return round(float(old + move), 1 - int(np.floor(np.log10(abs(move)))))


class _Course:
    def __init__(self, model: Model, start: SteadyState) -> None:
        self._model, self._now = model, start
        self._valves = list(range(len(model.input_names)))
        self._room = [
            (value + _ROOM * (low - value), value + _ROOM * (high - value))
            for value, (low, high) in zip(start.values, model.input_ranges)
        ]
        self._character = self._character_at(start)

    def setpoint_steps(self) -> Iterator[Change]:
        model = self._model
        for output in model.controlled[:_MOST_OF_A_KIND]:
            name, old = model.output_names[output], self._now.outputs[output]
            low, high = model.file.outputs[name].range
            step = _STEP * (high - low) * (1 if old <= (low + high) / 2 else -1)
            for aim in (_rounded(old, way * share * step) for share in _SHARES for way in (1, -1)):
                if low < aim < high and self._go(self._now.values, {output: aim}):
                    yield Change(f"a setpoint step, from {old:.6g}", {f"setpoint.{name}": aim})
                    break

    def joint_step(self) -> Iterator[Change]:
        """Where setpoints cannot be chosen one by one, they go together to where a move of one valve leads."""
        model, values = self._model, list(self._now.values)
        values[0] += self._towards_the_middle(0)
        point = walk_to(model, self._now, values) if model.controlled else None
        if point and self._is_sound(point):
            self._now = point
            aims = {f"setpoint.{model.output_names[y]}": significant(point.outputs[y], 6) for y in model.controlled}
            yield Change("setpoints that the valves can reach together", aims)

    def loads(self) -> Iterator[Change]:
        model = self._model
        for name, load in list(model.file.disturbances.items())[:_MOST_OF_A_KIND]:
            place = model.value_names.index(name)
            gaps = sorted((end - load.nominal for end in load.range if end != load.nominal), key=abs, reverse=True)
            for value in (_rounded(load.nominal, _LOAD * share * gap) for share in _SHARES for gap in gaps):
                if self._go([*self._now.values[:place], value, *self._now.values[place + 1 :]], {}):
                    remark = f"a load, from {load.nominal:.6g}; the controller is not told"
                    yield Change(remark, {f"set.{name}": value})
                    break

    def valve_load(self) -> list[Change]:
        """The valve cancels it by moving towards the middle of its range."""
        bias = significant(-self._towards_the_middle(0) / 2, 2)
        name = self._model.input_names[0]
        return [Change("a load, added to what the valve delivers", {f"valves.{name}.bias": bias})]

    def _towards_the_middle(self, valve: int) -> float:
        low, high = self._model.input_ranges[valve]
        return _STEP * (high - low) * (1 if self._now.values[valve] <= (low + high) / 2 else -1)

    def _go(self, values: Sequence[float], aims: Mapping[int, float]) -> bool:
        """Moves on to that steady state, if the valves have the room. A spare valve that lacks it stays put."""
        model, free = self._model, self._valves
        held = model.controlled[: len(free)]
        targets = {output: self._now.outputs[output] for output in held} | dict(aims)
        while len(free) >= len(targets):
            point = walk_to(model, self._now, values, targets, free, steps=4)
            if point is None or not self._is_sound(point):
                return False
            inside = [valve for valve in free if self._has_room(valve, point.values[valve])]
            if inside == free:
                self._now = point
                return True
            free = inside
        return False

    def _has_room(self, valve: int, value: float) -> bool:
        slack = 1e-9 * self._model.input_spans[valve]
        return self._room[valve][0] - slack <= value <= self._room[valve][1] + slack

    def _is_sound(self, point: SteadyState) -> bool:
        model = self._model
        ranges = [(point.outputs[y], *model.file.outputs[model.output_names[y]].range) for y in model.controlled]
        return all(low <= y <= high for y, low, high in ranges) and self._character_at(point) == self._character

    def _character_at(self, point: SteadyState) -> tuple[int, int] | None:
        """The numbers of unstable poles and zeros. One changes where the plant ignites or a gain changes sign."""
        system = linearise(self._model, point).part(self._model.controlled, self._valves)
        if not all(np.isfinite(matrix).all() for matrix in (system.a, system.b, system.c, system.d)):
            return None
        zeros = system.right_half_plane(system.zeros()) if self._model.controlled else []
        return len(system.right_half_plane(system.poles())), len(zeros)
