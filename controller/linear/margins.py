"""A loop's margins, from its sensitivity."""

import math
from typing import NamedTuple

import numpy as np

_BELIEVED_MARGIN = 30  # a larger gain margin rests on frequencies at which no model is right
_LEAST_SENSITIVITY = 0.02  # under this it is nothing but error


class Margins(NamedTuple):
    """Of one loop, opened at its measurement while the others stay closed."""

    peak_sensitivity: float
    gain_margin: float  # the factor by which the gain may grow
    gain_reduction_margin: float  # and to which it may shrink; 0 if to nothing
    delay_margin: float  # seconds

    def __str__(self) -> str:
        gain = f"over {_BELIEVED_MARGIN}" if self.gain_margin > _BELIEVED_MARGIN else f"{self.gain_margin:.3g}"
        gain += f" (and down to {self.gain_reduction_margin:.2g})" if self.gain_reduction_margin else ""
        delay = "any" if math.isinf(self.delay_margin) else f"{self.delay_margin:.3g} s"
        return f"peak sensitivity {self.peak_sensitivity:.2f}, gain margin {gain}, delay margin {delay}"


class LinearResponse(NamedTuple):
    """What a law does near rest, on its model."""

    margins: dict[int, Margins]  # by output
    scatters: dict[int, np.ndarray]  # for each sensor: the variance that its noise gives each valve
    moves: dict[int, np.ndarray]  # and each valve's move in a sample
    setpoint_moves: list[np.ndarray]  # after a step of each setpoint: by sample and valve, in shares of the ranges
    stable: bool = True
    sound: bool = True  # its margins are not thin


def margins_of(sensitivity: np.ndarray, frequencies: np.ndarray) -> Margins:
    """The `frequencies` are in rad/s, and run from 0 to half the sampling frequency."""
    at_rest, loop, frequencies = sensitivity[0].real, 1 / sensitivity[1:] - 1, frequencies[1:]

    def crossings(level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = np.flatnonzero(level[:-1] * level[1:] < 0)
        share = level[at] / (level[at] - level[at + 1])
        return loop[at] + share * np.diff(loop)[at], frequencies[at] + share * np.diff(frequencies)[at]

    # At zero frequency the loop crosses the axis too, unless it integrates.
    ends = [loop[-1], *([1 / at_rest - 1] if abs(at_rest) > _LEAST_SENSITIVITY else [])]
    on_axis = np.append(crossings(loop.imag)[0], ends).real
    factors = -1 / on_axis[(on_axis < -1e-4) & (on_axis > -1 / _LEAST_SENSITIVITY)]
    at_unity, crossovers = crossings(np.abs(loop) - 1)
    return Margins(
        peak_sensitivity=float(np.abs(sensitivity[1:]).max()),
        gain_margin=float(factors[factors > 1].min(initial=math.inf)),
        gain_reduction_margin=float(factors[factors < 1].max(initial=0.0)),
        delay_margin=float((np.angle(-at_unity) % (2 * np.pi) / crossovers).min(initial=math.inf)),
    )
