"""Direct synthesis of a PI for an unstable pole with a zero (Sree and Chidambaram, 2003)."""

from typing import NamedTuple

from controller.linear.system import Rational
from controller.support.errors import BadInput


class UnstableLag(NamedTuple):
    """k(1 − p·s)/(τ·s − 1)"""

    k: float
    p: float
    tau: float

    @classmethod
    def of(cls, response: Rational) -> "UnstableLag":
        if len(response.poles) != 1 or response.poles[0].real <= 0 or 0 in response.zeros:
            raise BadInput(
                "direct_synthesis is for a loop with one pole, which is unstable, and at most one zero; "
                "use a pid here, or the observer law"
            )
        return cls(-response(0).real, 1 / response.zeros[0].real if response.zeros else 0.0, 1 / response.poles[0].real)


class SynthesisedPi(NamedTuple):
    gain: float
    integral_time: float
    filter_time: float
    setpoint_weight: float


def synthesise(plant: UnstableLag, delay: float, first: float, second: float) -> SynthesisedPi:
    """The PI, filter and weight that give the closed loop the time constants `first` and `second`."""
    k, p, tau = plant
    if p > 0 and (burden := delay / tau - delay / p) >= 0.62:
        raise BadInput(
            f"the dead time is too long to hold this plant (L/τ − L/p = {burden:.2f}, over 0.62); shorten it"
        )
    divisor = (tau - p) * (tau - delay)
    if abs(divisor) < 1e-9 * tau**2 or delay > tau:
        raise BadInput("the dead time or the zero is as slow as the unstable pole, which no PI can hold")
    h = first + second + p + delay
    integral_time = tau * (first * second - p * delay + h * tau) / divisor
    return SynthesisedPi(
        gain=-integral_time / (k * (h - integral_time)),
        integral_time=integral_time,
        filter_time=p * delay * integral_time / (tau * (h - integral_time)),
        setpoint_weight=(p + (first + second) / 2) / integral_time,
    )
