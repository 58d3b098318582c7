"""What a step test is to do, checked and put in words before any valve moves."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from typing import NamedTuple

import numpy as np

from controller.linear.fitted_gains import fitted_gains
from controller.linear.open_directions import balanced_moves
from controller.settings.fields import flag_duration
from controller.steptest import sequences
from controller.steptest.forecast import Ranges, excursions, hold_from_model, responses
from controller.steptest.sequences import HIGH, LOW, SLOTS_PER_HOLD, START
from controller.support.errors import BadInput, require_known
from controller.support.wording import in_handy_unit
from controller.unit.design import Design

Values = Mapping[str, float | None]
_LEAST_SAMPLES = 2 * SLOTS_PER_HOLD  # in a hold
_MOST_HOLDS = 1000


class Move(NamedTuple):
    levels: dict[str, float]  # of the valves that move at this instant
    seconds: float  # of the plant, until the next

    def __str__(self) -> str:
        return f"{', '.join(f'{name} at {level:.6g}' for name, level in self.levels.items())} for {self.seconds:g} s"


@dataclass(frozen=True)
class Plan:
    steps: Ranges
    hold: float
    pattern: np.ndarray  # LOW, START or HIGH, with a row for each slot and a column for each valve
    together: bool
    directions: np.ndarray | None = None  # a row of the valves' moves for each; the pattern's columns are then theirs

    def _fitted(self, directions: np.ndarray, start: Mapping[str, float]) -> np.ndarray:
        """As long as the levels allow. One factor serves all: a valve cut short would make a weak move strong."""
        room = [min(start[name] - low, high - start[name]) for name, (low, high) in self.steps.items()]
        return directions * max(float((room / np.abs(directions).sum(axis=0).clip(1e-300)).min()), 0.0)

    def _levels(self, start: Mapping[str, float]) -> np.ndarray:
        """By slot and valve."""
        (low, high), begin = np.array(list(self.steps.values()), float).T, np.array([start[it] for it in self.steps])
        if self.directions is not None:
            return (begin + self.pattern @ self._fitted(self.directions, start)).clip(low, high)
        return np.select([self.pattern == LOW, self.pattern == HIGH], [low, high], begin)

    def moves(self, start: Mapping[str, float]) -> list[Move]:
        table, sides = self._levels(start), self.pattern if self.directions is None else self.pattern @ self.directions
        changed = np.diff(sides, axis=0, prepend=START) != 0
        changed[0, : None if self.together else 1] = True  # the rest is told as a move
        slots, moves = np.flatnonzero(changed.any(axis=1)).tolist(), []
        for slot, end in zip(slots, [*slots[1:], len(self.pattern)]):
            levels = dict(compress(zip(self.steps, table[slot].tolist()), changed[slot]))
            moves.append(Move(levels, (end - slot) * self.hold / SLOTS_PER_HOLD))
        return moves

    def describe(self, design: Design, bands: Ranges, valves: Values, measurements: Values) -> list[str]:
        """Its length, and what the model foresees if it begins from these values."""
        start, slot_s = _starts(self.steps, valves), self.hold / SLOTS_PER_HOLD
        how = "alone" if len(start) == 1 else "together" if self.together else "one at a time"
        lines = [
            f"Plan: {', '.join(start)} {how}, {len(self.moves(start))} steps in "
            f"{in_words(len(self.pattern) * slot_s)} of plant time"
        ]
        drawback = "on average it is away from there and a level in a tank would drift"
        if self.directions is not None:
            drawback = "every valve's moves are cut short"
            for number, move in enumerate(self._fitted(self.directions, start), 1):
                parts = ", ".join(f"{name} by {part:+.4g}" for name, part in zip(self.steps, move))
                lines.append(f"Direction {number}: {parts}, and the opposite")
        lines += [
            f"Warning: {name} starts at {start[name]:.6g}, near one of its levels, so {drawback}; "
            "give levels that lie evenly about it"
            for name, share in _shares(self.steps, start).items()
            if self.together and not sequences.LEAST_SHARE <= share <= 1 - sequences.LEAST_SHARE
        ]
        offsets = {name: levels - start[name] for name, levels in zip(self.steps, self._levels(start).T)}
        for name, (down, up) in excursions(responses(design, self.steps), offsets, slot_s).items():
            now, (low, high) = measurements.get(name), bands.get(name, (-math.inf, math.inf))
            if now is not None and name in design.model.logarithmic:  # the responses are slopes at the operating point
                usual = design.plant.point.outputs[design.model.output_names.index(name)]
                down, up = (now * math.expm1(min(it / usual, 50)) if math.isfinite(it) else it for it in (down, up))
            if math.isinf(up):
                lines.append(f"Warning: in the model, {name} never settles while the unit is in Manual")
            elif now is not None and not low <= now + down <= now + up <= high:
                lines.append(
                    f"Warning: the model expects {name} to go from {now + down:.4g} to {now + up:.4g}, and its band is "
                    f"{low:g} to {high:g}; take smaller steps, or the test may stop early"
                )
        return lines


def in_words(seconds: float) -> str:
    """As a flag would take it."""
    return "{:.4g} {}".format(*in_handy_unit(seconds, ("h", "min")))


def _starts(steps: Ranges, valves: Values) -> dict[str, float]:
    """Within the levels, and midway for a valve whose place is not known."""
    return {
        name: (low + high) / 2 if (now := valves.get(name)) is None else min(max(now, low), high)
        for name, (low, high) in steps.items()
    }


def _shares(steps: Ranges, start: Mapping[str, float]) -> dict[str, float]:
    """Where each start lies between its levels. Rounded, so that a readback's last digits do not change the plan."""
    return {name: round((start[name] - low) / (high - low), 2) for name, (low, high) in steps.items()}


def choose_directions(design: Design, steps: Ranges) -> np.ndarray:
    """The singular directions of these valves' gains, the weak ones the longer; in the valves' units."""
    model = design.model
    valves, outputs = (
        [model.input_names.index(name) for name in steps],
        model.controlled or [*design.plant.output_limits],
    )
    if len(valves) < 2:
        raise BadInput("--directions: it needs two valves or more; give a --step for each")
    gains = fitted_gains(model).part(outputs, valves)
    for name, column in zip(steps, gains.matrix.T):
        if not column.any():
            raise BadInput(
                f"--directions: the model has no path from {name} to a controlled measurement; "
                "first make a test without --directions, and identify a model from it"
            )
    return balanced_moves(model, outputs, valves) * np.take(model.input_spans, valves)


def make_plan(
    steps: Ranges, hold: float, slots: int | None, valves: Values, directions: np.ndarray | None = None
) -> Plan:
    """With `slots` the valves move together, balanced about where `valves` has them."""
    if slots is None:
        return Plan(steps, hold, sequences.one_at_a_time(len(steps)), False)
    if directions is not None:
        return Plan(steps, hold, sequences.together([0.5] * len(directions), slots), True, directions)
    shares = list(_shares(steps, _starts(steps, valves)).values())
    return Plan(steps, hold, sequences.together(shares, slots), True)


def rehearse(
    design: Design, steps: Ranges, bands: Ranges, hold: float, slots: int | None, directions: np.ndarray | None = None
) -> list[str]:
    """The plan's description without a station: it begins at the model's operating point."""
    model, point = design.model, design.plant.point
    valves, lines = dict(zip(model.input_names, point.values)), []
    for name, (low, high) in steps.items():
        if not low <= valves[name] <= high:
            lines.append(f"Warning: the model has {name} at {valves.pop(name):.6g}; it must start between its levels")
    plan = make_plan(steps, hold, slots, valves, directions)
    return plan.describe(design, bands, valves, dict(zip(model.output_names, point.outputs))) + lines


def check_plan(design: Design, steps: Ranges, bands: Ranges) -> None:
    model = design.model
    for name, (low, high) in steps.items():
        require_known(name, model.input_names, "valve", "--step")
        least, most = design.plant.limits[model.input_names.index(name)]
        if not least <= low < high <= most:
            raise BadInput(f"--step {name}: give two different levels within the valve's limits, {least:g} to {most:g}")
    for name, (low, high) in bands.items():
        require_known(name, design.settings.measurements, "measurement", "--band")
        if not low < high:
            raise BadInput(f"--band {name}: give the low end first, and a higher one after it")
    for name in model.controlled_names:
        if name not in bands:
            raise BadInput(f"--band: say where {name} must stay, such as --band {name}=LOW:HIGH")


def pace_warnings(design: Design, period: float) -> list[str]:
    """Only the simulator has a speed, so on a plant another period means that the controller runs another file."""
    settings = design.settings
    if math.isclose(period, settings.sample_time) or any("urn:plant-sim" in it.node for it in settings.valves.values()):
        return []
    return [
        f"Warning: the controller's cycle is {period:g} s, but sample_time is {settings.sample_time:g} s. Unless it "
        "runs with --speed, the steps' lengths and the record's times will be wrong; restart it with this file"
    ]


def choose_hold(design: Design, steps: Ranges, bands: Ranges, given: str | None) -> tuple[float, str]:
    """In seconds, and a line that says where it comes from."""
    sample_time = design.settings.sample_time
    least = _LEAST_SAMPLES * sample_time
    if given is not None:
        if (hold := flag_duration(given, "--hold")) < least:
            raise BadInput(f'--hold: give at least {_LEAST_SAMPLES} samples, "{least:g} s"')
        return hold, f"Hold: {in_words(hold)}"
    needed, why = hold_from_model(design, steps, bands)
    if needed < least:
        return least, f"Hold: {in_words(least)}, the least of {_LEAST_SAMPLES} samples; the model needs no more"
    grain = SLOTS_PER_HOLD * sample_time  # so that every step is a whole number of samples
    hold = math.ceil(needed / grain - 1e-9) * grain
    return hold, f"Hold: {in_words(hold)}, in which the model's {why}"


def choose_slots(valves: int, hold: float, together: bool, duration: str | None) -> int | None:
    """The length of a test whose valves move together; None if they move one at a time."""
    if duration is None:
        return sequences.usual_slots(valves) if together else None
    if not together:
        raise BadInput("--duration: it needs --together; one at a time, --hold sets the length")
    slot_s, least = hold / SLOTS_PER_HOLD, sequences.least_slots(valves)
    slots = round(flag_duration(duration, "--duration") / slot_s)
    if slots < least:
        raise BadInput(
            f'--duration: give at least "{least * slot_s:.10g} s" to tell the valves apart, or a shorter --hold than '
            f"{in_words(hold)}"
        )
    if slots > _MOST_HOLDS * SLOTS_PER_HOLD:
        raise BadInput(f"--duration: it is over the limit of {_MOST_HOLDS} holds of {in_words(hold)}; check its unit")
    return slots
