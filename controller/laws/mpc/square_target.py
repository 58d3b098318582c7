"""The usual step toward the settling point of a nonlinear model, at little cost: as many setpoints as valves."""

import casadi as ca
import numpy as np

from controller.model.kernel import Kernel
from controller.model.stepping import SampledPlant


class SquareTarget:
    """One Newton step in the states and the valves, in shares of their scales. `held` are places in `outputs`."""

    def __init__(
        self, plant: SampledPlant, outputs: list[int], held: list[int], long_time: float, scales: np.ndarray
    ) -> None:
        model, valves = plant.model, len(plant.limits)
        spans = ca.DM(model.output_spans)[outputs]
        states, commands = model.states, ca.SX.sym("command", valves)
        now, setpoints = ca.SX.sym("now", states.numel()), ca.SX.sym("setpoint", len(outputs))
        offsets = ca.SX.sym("offset", len(model.output_names))
        seen, biases = (model.outputs + offsets)[outputs], model.values[:valves]
        rates = (model.rates - (states - now) / long_time) / ca.DM(model.state_scales)
        left = ca.vertcat(rates, ((seen - setpoints) / spans)[held])
        both = ca.substitute(ca.vertcat(left, seen), biases, biases + commands)
        unknowns = ca.vertcat(states, commands)
        slopes = ca.jacobian(both, unknowns) @ ca.diag(ca.DM(scales))
        self._kernel = Kernel([unknowns, now, model.values, offsets, setpoints], [slopes, both])
        table, size = np.frombuffer(self._kernel.output).reshape(-1, both.numel()).T, left.numel()
        self._slopes, self._left = table[:size, :-1], table[:size, -1]
        self._output_slopes, self._outputs = table[size:, :-1], table[size:, -1]

    def __call__(self, *numbers: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The step and the outputs after it.

        Takes the point, the present states, the values with biases in place of the valves, the offsets and setpoints.
        """
        self._kernel.run(*numbers)
        try:
            step = -np.linalg.solve(self._slopes, self._left)
        except np.linalg.LinAlgError:
            return None
        return step, self._outputs + self._output_slopes.dot(step)
