"""The Smith predictor, with a true delay."""

from controller.laws.loops.filter import Filter
from controller.laws.loops.pid import Pid
from controller.linear.system import Rational
from controller.model.history import History, in_samples
from controller.settings.laws import PidTuning


class Smith:
    """A PID that is shown the delay-free model's output, plus the measurement's distance from the delayed model."""

    MEMORY = "_pid", "_model", "_history", "predicted", "_mismatch", "_output", "_offset"

    def __init__(self, tuning: PidTuning, response: Rational, dead_time: float, sample_time: float) -> None:
        self._pid = Pid(tuning, sample_time)
        self.error_gain = tuning.gain
        self._model = Filter(response, sample_time)
        self._lag = in_samples(dead_time, sample_time)
        self._history = History(self._lag)
        self.start(0.0)

    def start(self, measurement: float) -> None:
        self._pid.start(measurement)
        self._model.reset()
        self._history.reset(0.0)
        self.predicted = self._mismatch = measurement
        self._output = self._offset = 0.0

    def rebalance(self, old: "Smith") -> None:
        """The model's past is redrawn to lead up to the new model's present, and the prediction stays as it is.

        Under a load an integrator's model ramps for ever, which is an offset of one dead time's ramp. That is kept.
        """
        before, after = (it.free() + (it.direct - it.ramp) * it.input for it in (old._model, self._model))
        old_ramp, ramp = (it.ramp * it.input for it in (old._model, self._model))
        self._offset += old_ramp * old._lag - ramp * self._lag
        if before != after or old_ramp or ramp:
            past, self._history = self._history, History(self._lag)
            for age in range(self._history.reach + 1, -1, -1):
                known = min(age, old._lag)
                self._history.push(past.ago(known) + old_ramp * known - ramp * age + after - before)
        self._mismatch = self.predicted - self._offset - self._history.ago(0)

    def step(self, setpoint: float, measurement: float | None, shortfall: float, ticks: int, covers: int) -> float:
        applied, before = self._output + shortfall, self._history.ago(0)
        for _ in range(ticks):
            self._history.push(self._model.free() + self._model.direct * applied)
            self._model.advance(applied)
        if measurement is not None and covers:
            self._mismatch = measurement - self._history.ago(self._lag)
        self.predicted = self._history.ago(0) + self._mismatch + self._offset
        self._output = self._pid.step(setpoint, self.predicted, shortfall, ticks, covers, self._history.ago(0) - before)
        return self._output
