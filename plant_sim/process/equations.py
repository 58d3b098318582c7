"""The model's own equations as the process."""

from collections.abc import Sequence

from controller.model.process import Model
from controller.model.steady import SteadyState
from plant_sim.integrator import Integrator
from plant_sim.process.base import Process


class Equations(Process):
    def __init__(self, model: Model, point: SteadyState, scan_time: float) -> None:
        self.states, self.outputs = point.states, point.outputs
        self._integrator = Integrator(model, scan_time)

    def advance(self, values: Sequence[float]) -> None:
        """`values` are followed by their taps."""
        self.states, self.outputs = self._integrator.advance(self.states, values)
