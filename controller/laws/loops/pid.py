"""PID in the standard (ISA) form."""

import math

from controller.settings.laws import PidTuning

_OVERDUE = 1.5  # of the time between the last two reports: after that the measurement is taken to stand still


class Pid:
    """m = Kc·[(β·r − y) + ∫(r − y)dt/τI − τD·s·y/(τD·s/N + 1)] / (α·s + 1)

    Kc is `gain`, β `setpoint_weight`, N `derivative_filter` and α `filter_time`.
    """

    MEMORY = (
        "_centre",
        "_setpoint",
        "_shortfall",
        "predicted",
        "integral",
        "derivative",
        "_output",
        "_blind_ticks",
        "_slope",
        "_slope_lasts",
    )

    def __init__(self, tuning: PidTuning, sample_time: float) -> None:
        self.error_gain = self._gain = tuning.gain
        self._weight = tuning.setpoint_weight
        self._reset_rate = sample_time / tuning.integral_time if tuning.integral_time else 0.0
        self._derivative_samples = tuning.derivative_time / sample_time
        self._derivative_lag = self._derivative_samples / tuning.derivative_filter
        # The exact pole, since a difference formula loses the unstable filter that direct synthesis can call for.
        self._pole = math.exp(min(-sample_time / tuning.filter_time, 30)) if tuning.filter_time else 0.0
        # An unstable filter must go on from what was applied. A stable one would only multiply a transfer's offset.
        self._follows = self._pole if self._pole >= 1 else 0.0
        self.start(0.0)

    def start(self, measurement: float) -> None:
        self._centre = self._setpoint = self.predicted = measurement
        self.proportional = self.integral = self.derivative = self._output = self._shortfall = 0.0
        self._blind_ticks, self._slope, self._slope_lasts = 0, 0.0, 0.0

    def rebalance(self, old: "Pid") -> None:
        """The integral takes up the change of the proportional term. Without integral action it is a fixed bias."""
        centre = self._centre
        self.proportional = self._gain * (self._weight * (self._setpoint - centre) - (self.predicted - centre))
        self.integral += old.proportional - self.proportional
        if not self._derivative_samples:
            self.derivative = 0.0
        # The next shortfall has come through the old filter, and `step` will scale it by the new one.
        unwinding = min(abs(self._reset_rate), 1.0) * self._shortfall
        self.integral += unwinding / (1 - old._follows) - unwinding / (1 - self._follows)

    def step(
        self, setpoint: float, measurement: float | None, shortfall: float, ticks: int, covers: int, foreseen: float = 0
    ) -> float:
        """`foreseen` is the part of the measurement's change that a model has supplied, and no sensor."""
        applied, self._shortfall = self._output + shortfall, shortfall
        # Back-calculation at the integral time: a loop held back asks for what is applied plus its proportional term.
        self.integral += min(abs(self._reset_rate) * ticks, 1.0) * shortfall / (1 - self._follows)
        if measurement is None:
            self._blind_ticks += ticks
            self._output = applied
            return applied
        self.proportional = self._gain * (self._weight * (setpoint - self._centre) - (measurement - self._centre))
        self.integral += self._gain * self._reset_rate * ticks * (setpoint - measurement)
        if self._derivative_samples:
            elapsed = ticks + self._blind_ticks
            self._note_slope(measurement - self.predicted - foreseen, elapsed, covers)
            change = self._gain * self._derivative_samples * (self._slope * elapsed + foreseen)
            self.derivative = (self._derivative_lag * self.derivative - change) / (self._derivative_lag + elapsed)
        self._setpoint, self.predicted, self._blind_ticks = setpoint, measurement, 0
        unfiltered = self.proportional + self.integral + self.derivative
        # An unstable filter compounded over a skipped cycle would throw the valve, so it takes one step only.
        pole, before = (self._pole, applied) if self._follows else (self._pole**ticks, self._output)
        self._output = unfiltered + pole * (before - unfiltered)
        return self._output

    def _note_slope(self, change: float, elapsed: int, covers: int) -> None:
        """A report's change came about since the report before, and is taken to go on until the next is overdue."""
        self._slope_lasts -= elapsed
        if covers:
            self._slope, self._slope_lasts = change / covers, _OVERDUE * covers
        elif self._slope_lasts < 0:
            self._slope = 0.0
