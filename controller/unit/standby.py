"""What a standby can tell of the controller that holds the valves."""

import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from controller.diagnostics.window import ROWS_PER_RESPONSE, Window
from controller.laws.base import Structure
from controller.model.sample import Sample
from controller.signals.validation import Reading
from controller.support.reasons import Why
from controller.unit.design import Design
from controller.unit.handshake import PlcState
from controller.unit.messages import Mode

_KEPT = 60  # samples, spread over the time in which a move shows in the measurements
_LEAST_ROWS = 8
_NEAR = 0.005  # of a measurement's range, or of a valve's


class Standby:
    def __init__(self, design: Design, window: Window) -> None:
        settings, self._model = design.settings, design.model
        self._shared = all(settings.measurements[name].setpoint_node for name in design.model.controlled_names)
        self._may_take_over = settings.start_mode != "tracking"
        self._memory = 10 * (settings.plc.handshake.timeout / settings.sample_time if settings.plc.handshake else 0)
        self._every = math.ceil((ROWS_PER_RESPONSE + 2 * window.lags.max()) * window.stride / _KEPT)
        self._errors: deque[list[float]] = deque(maxlen=_KEPT // 6)
        self._valves: deque[Sequence[float]] = deque(maxlen=_KEPT)
        self.forget()

    def forget(self) -> None:
        self._errors.clear()
        self._valves.clear()
        self._count = self._since = 0
        self._mode: Reading | None = None
        self._last: Sequence[float] = ()

    def observe(self, plc_state: float | None, sample: Sample, holders_mode: Reading | None) -> bool:
        """Whether the other controller holds the valves."""
        if plc_state != PlcState.HELD_BY_OTHER:
            self._since += sample.ticks
            if self._count and (plc_state in (PlcState.FREE, PlcState.NOT_PERMITTED) or self._since > self._memory):
                self.forget()
            return False
        self._mode, self._last, self._since, self._may_take_over = holders_mode, sample.applied, 0, True
        self._errors.append(
            [math.nan if y is None else y - aim for y, aim in zip(sample.measurements, sample.setpoints)]
        )
        if self._count % self._every == 0:
            self._valves.append(sample.applied)
        self._count += 1
        return True

    def why_wait(self, plc_state: float | None) -> str:
        if plc_state in (PlcState.FREE, PlcState.HELD_BY_OTHER):
            return Why.STANDING_BY()
        if plc_state == PlcState.HOLDER_DIED and not self._may_take_over:
            return Why.DIED_BEFORE_START()
        return ""

    def objection(self, law: Structure) -> str:
        """Why Auto at this controller's setpoints may not be what the other one was doing."""
        limits_alone = law.needs and not self._model.controlled
        if not law.regulated and not (limits_alone and self._mode == Mode.Auto):
            return "its law has no setpoint to go by"
        if not self._count:
            return "it did not see the other controller at work"
        if self._mode == Mode.Auto and self._shared:
            return ""
        if self._mode in (Mode.Manual, Mode.Tracking):
            return "the other controller was not in Auto"
        errors = (np.array(self._errors) / self._model.output_spans)[:, law.regulated]
        noise = _usual_step(errors)
        for output, near in zip(law.regulated, np.abs(errors.mean(axis=0)) < _NEAR + noise):
            if not near:
                return f"{self._model.output_names[output]} was not at this controller's setpoint"
        # A move that was made just before the end has not reached the measurements yet.
        valves = np.array([*self._valves, self._last]) / self._model.input_spans
        earlier = _middle(valves[: len(valves) // 3 + 1])
        for name, steady in zip(
            self._model.input_names, np.abs(valves[-1] - earlier) < _NEAR + 5 * _usual_step(valves)
        ):
            if not steady:
                return f"valve {name} was on the move"
        return ""


def _usual_step(rows: np.ndarray) -> np.ndarray | float:
    """Each column's usual step. In a few rows, or in a run one way, a true move would pass for it."""
    if len(rows) < _LEAST_ROWS:
        return 0.0
    steps = np.diff(rows, axis=0)
    return np.minimum(_middle(np.abs(steps)), _middle(np.abs(np.diff(steps, axis=0))))


def _middle(rows: np.ndarray) -> np.ndarray:
    """Each column's median. numpy's own would import a module, in the middle of a take-over."""
    middle: np.ndarray = np.sort(rows, axis=0)[(len(rows) - 1) // 2]
    return middle
