"""The economic cost: an expression of valves, measurements and prices."""

import itertools
import math
from collections.abc import Iterator, Sequence

import casadi as ca
import numpy as np

from controller.model.expressions import compile_expression
from controller.model.kernel import Kernel
from controller.model.stepping import SampledPlant
from controller.support.errors import BadInput

_MOST_CORNERS = 256


class EconomicCost:
    def __init__(self, text: str, is_gain: bool, plant: SampledPlant, integrating: np.ndarray) -> None:
        self.text, self.is_gain, self._plant, model = text, is_gain, plant, plant.model
        self._names = [*model.input_names, *model.output_names, *plant.prices]
        every, count = ca.SX.sym("signal", len(self._names)), len(self._names) - len(plant.prices)
        cost = (-1 if is_gain else 1) * compile_expression(text, dict(zip(self._names, ca.vertsplit(every))))
        self._used = [place for place in range(len(self._names)) if ca.depends_on(cost, every[place])]
        self._valves = [place for place in self._used if place < len(plant.limits)]
        if not any(place < count for place in self._used):
            raise BadInput("it names no valve and no measurement; write one, or an expression of them")
        slopes = ca.gradient(cost, every[:count]) * ca.DM([*model.input_spans, *model.output_spans])
        self._evaluate, self._value = Kernel([every], [cost, slopes]), Kernel([every], [cost])
        self.is_linear = bool(ca.is_linear(cost, every[:count]))
        self.is_measured = any(len(plant.limits) <= place < count for place in self._used)
        self._usual = [*plant.point.values[: len(plant.limits)], *plant.point.outputs]
        self._check([1.0 if it is None else it for it in plant.prices.values()], integrating)
        self.set_prices(list(plant.prices.values()))

    def _corners(self, prices: Sequence[float]) -> Iterator[tuple[Sequence[float], Sequence[float]]]:
        for ends in itertools.islice(
            itertools.product(*(self._plant.limits[it] for it in self._valves)), _MOST_CORNERS
        ):
            yield (
                ends,
                self._evaluate(*(dict(enumerate(self._usual)) | dict(zip(self._valves, ends))).values(), *prices),
            )

    def _check(self, prices: Sequence[float], integrating: np.ndarray) -> None:
        plant, model = self._plant, self._plant.model
        for ends, (value, *_) in self._corners(prices):
            if not math.isfinite(value):
                at = ", ".join(f"{self._names[valve]} = {end:g}" for valve, end in zip(self._valves, ends))
                raise BadInput(f"it has no bound, or no value, at {at}; narrow the valves' limits, or change it")
        for place, slope in enumerate(self._evaluate(*self._usual, *prices)[1 + len(plant.limits) :]):
            name, limits = model.output_names[place], plant.output_limits.get(place, (-math.inf, math.inf))
            if slope and integrating[place] and place not in model.controlled and math.isinf(limits[slope < 0]):
                side = "high_limit" if slope < 0 else "low_limit"
                raise BadInput(f"it has no bound, since {name} can run on for ever; add measurements.{name}.{side}")

    def set_prices(self, prices: Sequence[float | None]) -> None:
        self.prices, self._numbers = list(prices), [it or 0.0 for it in prices]
        first = len(self._usual)
        self.is_known = all(prices[place - first] is not None for place in self._used if place >= first)
        sums = (sum(abs(it) for it in found[1:] if math.isfinite(it)) for _, found in self._corners(self._numbers))
        self.spread = max(sums) or 1.0  # the most that the signals' whole ranges can do to it

    def slopes(self, valves: Sequence[float] | np.ndarray, outputs: Sequence[float] | np.ndarray) -> np.ndarray:
        """Of what is to be lowered, by shares of the ranges, and in shares of `spread`."""
        found = np.array(self._evaluate(*valves, *outputs, *self._numbers)[1:])
        return np.nan_to_num(found / self.spread, posinf=0, neginf=0)

    def value(
        self, valves: Sequence[float], outputs: Sequence[float | None], prices: Sequence[float | None]
    ) -> float | None:
        every = [*valves, *outputs, *prices]
        if any(every[place] is None for place in self._used):
            return None
        (value,) = self._value(*(it or 0.0 for it in every))
        return (-value if self.is_gain else value) if math.isfinite(value) else None
