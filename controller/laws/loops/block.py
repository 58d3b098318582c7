"""Single-loop building blocks. They work in deviations from the point at which they were started."""

from typing import Protocol


class Block(Protocol):
    error_gain: float  # the shortfall that a lasting error of one unit leaves; a cascade divides by it
    predicted: float  # the measurement without its dead time, as far as the block knows

    def start(self, measurement: float) -> None:
        """Come to rest here, as if this were the setpoint."""

    def step(self, setpoint: float, measurement: float | None, shortfall: float, ticks: int, covers: int) -> float:
        """The next output. `shortfall` is what was applied less what the block asked for last time.

        `covers` is the number of samples that the measurement is news of: 0 if it only repeats the last report.
        """
