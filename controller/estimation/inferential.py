"""Measurements that are a formula of other signals, such as a composition from a tray's temperature."""

import math
from collections.abc import Sequence

import casadi as ca

from controller.model.expressions import compile_expression
from controller.model.kernel import Kernel
from controller.model.stepping import SampledPlant
from controller.support.errors import BadInput


class Inferential:
    def __init__(self, formula: str, plant: SampledPlant, sensed: Sequence[int]) -> None:
        """It may name the `sensed` outputs, the valves and the measured disturbances."""
        model = plant.model
        self._sensed = sensed
        self._values = [*range(len(plant.limits)), *map(model.value_names.index, plant.measured_disturbances)]
        names = [*(model.output_names[it] for it in sensed), *(model.value_names[it] for it in self._values)]
        symbols = ca.SX.sym("signal", len(names))
        value = compile_expression(formula, dict(zip(names, ca.vertsplit(symbols))))
        self.needs = [output for place, output in enumerate(sensed) if ca.depends_on(value, symbols[place])]
        if not self.needs:
            raise BadInput("it names no measurement that has a tag; name one, or write inferred = true")
        self._kernel = Kernel([symbols], [value])

    def __call__(self, measurements: Sequence[float | None], values: Sequence[float]) -> float | None:
        """NaN where the formula has no value, and None while a measurement that it names has none."""
        if any(measurements[output] is None for output in self.needs):
            return None
        (found,) = self._kernel(*(measurements[it] or 0.0 for it in self._sensed), *(values[it] for it in self._values))
        return found if math.isfinite(found) else math.nan
