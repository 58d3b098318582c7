"""Measurements that have no sensor, computed from the model."""

from collections.abc import Container, Sequence

import casadi as ca

from controller.model.stepping import DelayedModel, SampledPlant


class SoftSensor:
    """Runs the model on the applied values, with each state that a sensor reads set to that reading."""

    def __init__(self, plant: SampledPlant, inferred: Sequence[int]) -> None:
        model = plant.model
        self._plant, self._inferred = plant, inferred
        self._model = DelayedModel(plant)
        self._parameters = plant.parameters
        self.restart()
        self._read_states = [
            (output, state)
            for output in plant.noise.keys() - set(inferred)
            for state in range(len(model.state_names))
            if ca.is_equal(model.outputs[output], model.states[state])
        ]

    def restart(self) -> None:
        self._model.reset(self._plant.start or self._plant.point)

    def fill(
        self, measurements: list[float | None], values: Sequence[float], ticks: int, stale: Container[int] = ()
    ) -> None:
        for _ in range(ticks):
            self._model.advance([*values, *self._parameters])
        states = list(self._model.states)
        for output, state in self._read_states:
            if (reading := measurements[output]) is not None and output not in stale:
                states[state] = reading
        self._model.states = states
        for output in self._inferred:
            measurements[output] = self._model.outputs[output]
