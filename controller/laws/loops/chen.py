"""Chen's dead-time compensator (1990, chapter 6), which needs no knowledge of the delay."""

from controller.laws.loops.filter import Filter
from controller.linear.system import Rational
from controller.model.stepping import ValveLag
from controller.settings.laws import ChenLoop

_CENTRE_SAMPLES = 20


class Chen:
    """M = Kc·(r − F), F = G₁·(M + G₂·(y − F))

    `loop_gain` is Kc·K₁ and `correction` K₁·K₂, with K₁ the gain of G₁. The loop through F is solved each sample:
    at such gains a lag of one sample in it would diverge. In y − F, F first passes through the valve's lag, which
    is not made part of G₁ because the loop would then invert it.
    """

    MEMORY = (
        "_centre",
        "_resting",
        "predicted",
        "_model",
        "_integral",
        "_drive",
        "_mismatch",
        "_target",
        "_shift",
        "_expected",
    )

    def __init__(self, settings: ChenLoop, response: Rational, sample_time: float, valve_lag: float = 0.0) -> None:
        self._lag_left = ValveLag(valve_lag, sample_time).left
        self.error_gain = 1 / response(0).real
        shape = response * Rational(self.error_gain) if settings.model == "dynamic" else Rational(1.0)
        self._model = Filter(shape, sample_time)
        self._loop_gain, self._correction = settings.loop_gain, settings.correction
        self._reset_rate = self._correction * sample_time / (settings.correction_time or float("inf"))
        self._centre, self._resting = 0.0, 0
        self.start(0.0)
        self._resting = 0

    def start(self, measurement: float) -> None:
        # Without integral action the centre's noise would stay as an offset, so it is averaged while at rest.
        self._resting = 1 if self._reset_rate else min(self._resting + 1, _CENTRE_SAMPLES)
        self._centre += (measurement - self._centre) / self._resting
        self.predicted = measurement
        self._model.reset()
        self._integral = self._drive = self._mismatch = self._target = self._shift = self._expected = 0.0

    def rebalance(self, old: "Chen") -> None:
        """The offset is kept as a shift of the setpoint. It is the offset at rest, so a passing error is not kept."""
        offset = (self._target - self._integral - old._correction * self._mismatch) / (1 + old._loop_gain)
        before = old._loop_gain * offset
        after = before * old.error_gain / self.error_gain
        shift = offset - after / self._loop_gain
        self._shift, self._target = self._shift + shift, self._target - shift
        self._integral += before - after + (old._correction - self._correction) * self._mismatch

    def step(self, setpoint: float, measurement: float | None, shortfall: float, ticks: int, covers: int) -> float:
        self._resting = 0
        model, correction = self._model, self._correction
        drive = self._drive + shortfall / self.error_gain / (1 + correction * model.direct)
        for _ in range(ticks):
            feedback = model.free() + model.direct * drive
            model.advance(drive)
            self._expected = feedback + self._lag_left * (self._expected - feedback)
        if measurement is not None:
            if covers:
                self._mismatch = measurement - self._centre - self._expected
            self._integral += min(self._reset_rate * ticks, 1.0) * self._mismatch
        target = self._target = setpoint - self._centre - self._shift
        seen = feedback + self._mismatch
        push = self._loop_gain * target + correction * seen + self._integral
        feedback = (model.free() + model.direct * push) / (1 + model.direct * (self._loop_gain + correction))
        self._drive = push - (self._loop_gain + correction) * feedback
        self.predicted = self._centre + feedback
        return self._loop_gain * (target - feedback) * self.error_gain
