"""Settings for one loop: Skogestad's SIMC rules (2003), carried over to each block."""

import math
from typing import Any, NamedTuple

from controller.linear.responses import ENDLESS, at_origin
from controller.linear.system import Rational
from controller.model.stepping import SampledPlant
from controller.support.errors import BadInput
from controller.support.wording import significant

DIGITS = 3  # of a setting: the rules are no more exact than that
_FILTER_SHARE = 1 / 3  # of the closed-loop time constant
_ORDINARY_ERROR = 0.05  # of a measurement's range


class Reduced(NamedTuple):
    """gain·e^(−delay·s)/(lag·s + 1)/(second_lag·s + 1); for an integrator, `gain` is its slope times an immense lag."""

    gain: float
    lag: float
    second_lag: float
    delay: float
    dead_time: float  # the part of `delay` that is a true delay
    natural: float  # a closed-loop time constant that suits it


def reduce(response: Rational, dead_time: float, sample_time: float, second_order: bool = False) -> Reduced:
    """By the half rule. An inverse response counts as delay, and a lead cancels a lag.

    With `second_order`, a second lag is kept if it is over half the delay that would be left.
    """
    endless = ENDLESS * sample_time
    if response.gain == 0 or any(at_origin(zero, sample_time) for zero in response.zeros):
        raise BadInput("a valve has no lasting effect on its measurement")
    if any(pole.real * endless > 1 for pole in response.poles):
        raise BadInput("the plant is unstable here")
    poles = tuple(-1 / endless if at_origin(pole, sample_time) else pole for pole in response.poles)
    gain, lags = Rational(response.gain, response.zeros, poles)(0).real, sorted(1 / abs(pole) for pole in poles)
    delay = dead_time + sample_time / 2 + sum(1 / abs(zero) for zero in response.zeros if zero.real > 0)
    for lead in sorted((1 / abs(zero) for zero in response.zeros if zero.real < 0), reverse=True):
        lag = min(lags, key=lambda lag: abs(math.log(lag / lead + 1e-30)))
        lags.remove(lag)
        seen = min(lag, max(5 * delay, lead)) if lead < lag else lead
        gain *= seen / lag
        lags = sorted([*lags, seen - lead])
    lags = [0.0, 0.0, 0.0, *lags]
    third, second, first = lags[-3:]
    delay += sum(lags[:-3])
    if second_order and second > (delay + third / 2) / 2:
        lag, second_lag, delay = first, second + third / 2, delay + third / 2
    else:
        lag, second_lag, delay = max(first + second / 2, sample_time), 0.0, delay + second / 2 + third
    natural = max(delay, 3 * sample_time, lag / 10 if lag < endless / 2 else 10 * sample_time)
    return Reduced(gain, lag, second_lag, delay, dead_time, natural)


def ramp_time(response: Rational, plant: SampledPlant, output: int, valve: int) -> float:
    """How long the valve, at its `max_rate`, needs to make good an ordinary error. A quicker loop would outrun it."""
    rate, error = plant.valve_rates[valve], _ORDINARY_ERROR * plant.model.output_spans[output]
    time = plant.model.input_spans[valve] / rate / 2
    while time > plant.sample_time and abs(response(1j / time)) * rate * time > error:
        time /= 1.1
    return time


def seconds(value: float) -> str:
    return f"{significant(value, DIGITS):g} s"


def loop_settings(block: str, path: Reduced, slowness: float, filtered: bool = False) -> dict[str, Any]:
    response_time = slowness * path.natural
    horizon = response_time + path.delay - path.dead_time * (block == "smith")
    loop_gain, integral_time = path.lag / horizon, min(path.lag, 4 * horizon)
    if block == "chen":
        # With a static G₁ this is a PI of loop gain `correction`; under 1, that part bears any delay.
        correction = min(loop_gain, 0.5)
        return {
            "loop_gain": 1000,
            "correction": significant(correction, DIGITS),
            "correction_time": seconds(correction * (horizon + path.lag / 2)),
        }
    # The rule is for the series form, with the second lag as its derivative time.
    to_standard = 1 + path.second_lag / integral_time
    settings = {
        "gain": significant(to_standard * loop_gain / path.gain, DIGITS),
        "integral_time": seconds(to_standard * integral_time),
    }
    if path.second_lag:
        settings["derivative_time"] = seconds(path.second_lag / to_standard)
    if filtered:
        settings["filter_time"] = seconds(_FILTER_SHARE * response_time)
    return settings
