"""One step of a model's equations, as an expression."""

import math
from collections.abc import Callable
from functools import partial

import casadi as ca
import numpy as np

from controller.model.process import Model
from controller.model.steady import SteadyState
from controller.support.errors import BadInput

STIFF = 16.0  # time constants in a step
_GAMMA = 1 + math.sqrt(0.5)  # with this, a Rosenbrock step never overshoots a fast state's rest
_SETTLING_PARTS, _SETTLING_SHARE, _PARTS = 3, 0.005, 4


def fastest_rate(model: Model, point: SteadyState) -> float:
    """Of the model's modes there, per second."""
    slopes = model.jacobians(point.states, point.values).a
    if not np.isfinite(slopes).all():
        raise BadInput("the model's equations have no finite slope at the operating point; move off it")
    return float(np.abs(np.linalg.eigvals(slopes)).max(initial=0.0))


def runge_kutta_step(states: ca.SX, rates: ca.SX, step: float | ca.SX) -> ca.SX:
    k2 = ca.substitute(rates, states, states + step / 2 * rates)
    k3 = ca.substitute(rates, states, states + step / 2 * k2)
    k4 = ca.substitute(rates, states, states + step * k3)
    return states + step / 6 * (rates + 2 * k2 + 2 * k3 + k4)


def rosenbrock_step(states: ca.SX, rates: ca.SX, step: ca.SX, solve: Callable[[ca.SX], ca.SX]) -> ca.SX:
    """Verwer's two-stage method, of order 2. `solve` multiplies by the inverse of I − γ·step·Jacobian."""
    first = solve(rates)
    second = solve(ca.substitute(rates, states, states + step * first) - 2 * first)
    return states + step * (1.5 * first + 0.5 * second)


def stiff_step(states: ca.SX, rates: ca.SX, step: float | ca.SX) -> ca.SX:
    """Stable however short a time constant is.

    A few short implicit Euler steps act as Newton's method, and bring the fast states to rest. The rest is of order 2.
    """
    length, slopes, rates = ca.SX.sym("length"), ca.jacobian(rates, states), ca.densify(rates)
    identity, later = ca.SX.eye(states.numel()), states
    settle = states + length * ca.solve(identity - length * slopes, rates)
    advance = rosenbrock_step(states, rates, length, partial(ca.solve, identity - _GAMMA * length * slopes))
    for once, count, share in (
        (ca.cse(settle), _SETTLING_PARTS, _SETTLING_SHARE),
        (ca.cse(advance), _PARTS, (1 - _SETTLING_PARTS * _SETTLING_SHARE) / _PARTS),
    ):
        for _ in range(count):
            later = ca.substitute(once, ca.vertcat(states, length), ca.vertcat(later, share * step))
    return later
