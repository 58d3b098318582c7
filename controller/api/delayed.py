"""A model's linearisation with its dead times kept apart."""

import casadi as ca
import numpy as np

from controller.linear.system import LinearSystem
from controller.model.process import Model, Tap
from controller.model.steady import SteadyState


def linearise_with_taps(model: Model, point: SteadyState) -> tuple[LinearSystem, list[Tap]]:
    """Per second. Each of the system's inputs is one of the model's inputs or disturbances, after a dead time."""
    count, states = len(model.input_names) + len(model.disturbance_names), len(point.states)
    variables = ca.vertcat(model.states, model.values, model.tap_values)
    slopes = ca.jacobian(ca.vertcat(model.delayed_rates, model.delayed_outputs), variables)
    table = np.array(ca.Function("slopes", [variables], [slopes])([*point.states, *model.with_taps(point.values)]))
    table = np.delete(table, np.s_[states + count : states + len(point.values)], axis=1)  # the parameters
    (a, b), (c, d) = (np.hsplit(half, [states]) for half in np.vsplit(table, [states]))
    return LinearSystem(a, b, c, d), [*(Tap(source, 0.0) for source in range(count)), *model.taps]
