"""The model with what is uncertain about it made into extra states."""

import math
from collections.abc import Iterable, Mapping, Sequence

import casadi as ca
import numpy as np

from controller.model.batch import free_scales, running_states
from controller.model.kernel import Kernel
from controller.model.newton import holding, newton
from controller.model.stepping import SampledPlant
from controller.settings.laws import Uncertain
from controller.support.errors import BadInput, require_known


def check_uncertain(plant: SampledPlant, names: Iterable[str]) -> None:
    for name in names:
        require_known(name, [*plant.model.value_names, *plant.model.output_names], "signal or parameter", "uncertain")
        if name in plant.measured_disturbances:
            raise BadInput(f"uncertain.{name}: it is measured; remove it here or from [disturbances]")


class AugmentedModel:
    """Its vector is the states, the unknowns, their trends per sample, then the measured outputs.

    An unknown is a parameter or a disturbance itself, a bias on a valve, or an offset on a measurement.
    """

    def __init__(
        self,
        plant: SampledPlant,
        named: Mapping[str, Uncertain],
        measured: Sequence[int],
        memory: float,
        learnt_valves: Sequence[int] = (),
    ) -> None:
        """A trend is forgotten in `memory` samples, so that none runs on for ever while nothing is measured.

        `advance` also gives the slopes by what arrives of the `doubted` valves.
        """
        model = plant.model
        self.plant, self.names, self.measured = plant, list(named), list(measured)
        self.states = slice(len(model.state_names))
        self.unknowns = slice(self.states.stop, self.states.stop + len(named))
        self.trends = slice(self.unknowns.stop, self.unknowns.stop + len(named))
        self.size = self.trends.stop + len(measured)
        sources = [*range(len(model.value_names)), *(tap.source for tap in model.taps)]
        # Each place among the values and taps at which such a valve arrives, and which of them it is.
        self.learnt_valves = [
            (place, learnt_valves.index(source)) for place, source in enumerate(sources) if source in learnt_valves
        ]
        check_uncertain(plant, named)
        self.in_values = [(k, model.value_names.index(n)) for k, n in enumerate(named) if n in model.value_names]
        self.in_outputs = {model.output_names.index(n): k for k, n in enumerate(named) if n in model.output_names}
        # The filter holds each unknown's distance from this.
        self.origins = [self._origin(name) for name in named]
        bounds = [(it.range or self._usual_range(name)) for name, it in named.items()]
        self.low, self.high = np.array(bounds).T - self.origins
        for name, origin, (low, high) in zip(named, self.origins, bounds):
            if not low <= origin <= high:
                raise BadInput(f"uncertain.{name}.range: it leaves out the model's own value, {origin:g}; widen it")
        self._compile(math.exp(-1 / memory))

    def _origin(self, name: str) -> float:
        model = self.plant.model
        added = name in model.input_names or name in model.output_names
        return 0.0 if added else self.plant.point.values[model.value_names.index(name)]

    def _usual_range(self, name: str) -> tuple[float, float]:
        file, origin = self.plant.model.file, self._origin(name)
        if name in file.parameters:
            if origin == 0:
                raise BadInput(f"uncertain.{name}: a parameter of 0 has no size to go by; add range = [LOW, HIGH]")
            return min(origin / 5, origin * 5), max(origin / 5, origin * 5)
        low, high = (file.disturbances.get(name) or file.inputs.get(name) or file.outputs[name]).range
        return origin - 2 * (high - low), origin + 2 * (high - low)

    def _compile(self, fading: float) -> None:
        model = self.plant.model
        unknowns, shifts = ca.SX.sym("unknown", len(self.names)), ca.SX.zeros(len(model.value_names))
        for unknown, value in self.in_values:
            shifts[value] = unknowns[unknown]
        arriving = ca.vertcat(model.values, model.tap_values)
        shifted = arriving + ca.vertcat(shifts, *(shifts[tap.source] for tap in model.taps))
        rates, outputs = (ca.substitute(it, arriving, shifted) for it in (model.delayed_rates, model.delayed_outputs))
        for output, unknown in self.in_outputs.items():
            outputs[output] += unknowns[unknown]
        outputs, known = outputs[self.measured], ca.vertcat(model.states, unknowns)
        later = self.plant.one_sample_on(rates)
        trends = ca.SX.sym("trend", len(self.names))
        vector = ca.vertcat(later, unknowns + trends, fading * trends, ca.substitute(outputs, model.states, later))
        self.roll = Kernel([known, arriving], [later])
        by_valves = ca.jacobian(vector, ca.vertcat(ca.SX(0, 1), *(arriving[place] for place, _ in self.learnt_valves)))
        slopes = ca.jacobian(vector, ca.vertcat(known, trends))
        self.advance = Kernel([known, trends, arriving], [vector, slopes.T, by_valves])
        at_rest = ca.vertcat(rates, outputs)
        self._at_rest = Kernel([known, arriving], [at_rest, ca.jacobian(at_rest, known).T])

    def jacobian_at_rest(self, known: Sequence[float], values: Sequence[float]) -> tuple[np.ndarray, np.ndarray]:
        """The rates and the measured outputs, with their slopes by the states and the unknowns."""
        flat, rows = (
            np.array(self._at_rest(*known, *self.plant.model.with_taps(values))),
            self.states.stop + len(self.measured),
        )
        return flat[:rows], flat[rows:].reshape(rows, -1)

    def step_responses(self, samples: int) -> np.ndarray:
        """At the operating point: the vector at each sample after a unit step in each unknown, then in each trend."""
        point, count, causes = self.plant.point, self.trends.stop, 2 * len(self.names)
        flat = self.advance(*point.states, *[0.0] * causes, *self.plant.model.with_taps(point.values))
        slopes = np.array(flat[self.size :][: self.size * count]).reshape(self.size, count)
        responses = np.zeros((samples + 1, self.size, causes))
        responses[0, self.states.stop : count] = np.eye(causes)
        for sample in range(samples):
            grown = slopes @ responses[sample, :count]
            # An unstable plant is not left to itself for long, so its response is not followed for ever.
            responses[sample + 1] = grown if np.abs(grown).max() < 1e100 else responses[sample]
        return responses

    def moving(
        self, readings: Sequence[float | None], values: Sequence[float], near: Sequence[float]
    ) -> np.ndarray | None:
        """The vector of a plant without loads that passes these readings, with its states as near these as will do."""
        try:
            return self._fit(readings, values, np.zeros(len(self.names)), near, list(range(self.states.stop)), [])
        except NotAtRest:
            return None

    def at_the_start(self, readings: Sequence[float | None], values: Sequence[float]) -> np.ndarray | None:
        """The vector of a plant at its given start, if it has one and the readings agree."""
        start, seen = self.plant.start, dict(zip(self.measured, readings))
        is_there = start and self.plant.is_at_its_start([seen.get(output) for output in range(len(start.outputs))])
        return self.moving(readings, values, start.states) if start and is_there else None

    def rest(self, readings: Sequence[float | None], values: Sequence[float], scales: np.ndarray) -> np.ndarray:
        """The vector of a plant that stands still at these readings, with the unknowns moved as little as will do."""
        running = running_states(self.plant.model)
        return self._fit(readings, values, scales, self.plant.point.states, running, running)

    def _fit(
        self,
        readings: Sequence[float | None],
        values: Sequence[float],
        scales: np.ndarray,
        states: Sequence[float],
        moving: list[int],
        held: list[int],
    ) -> np.ndarray:
        """Near these `states`. The `moving` ones need not be at rest, and the `held` ones stay."""
        count = self.states.stop
        rows = [*range(count), *(count + row for row, reading in enumerate(readings) if reading is not None)]
        wanted = np.array([*[0.0] * count, *(reading or 0.0 for reading in readings)])

        def residual(known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found, slopes = self.jacobian_at_rest(known.tolist(), values)
            return (found - wanted)[rows], slopes[rows]

        start, scales = (
            np.array([*states, *[0.0] * len(self.names)]),
            np.r_[free_scales(self.plant.model, held), scales],
        )
        root = newton(holding(residual, moving), start, scales, iterations=20)
        if root is None or not ((self.low <= root[count:]) & (root[count:] <= self.high)).all():
            raise NotAtRest
        outputs = self.jacobian_at_rest(root.tolist(), values)[0][count:]
        if not math.isfinite(outputs.sum()):
            raise NotAtRest
        return np.concatenate([root, np.zeros(len(self.names)), outputs])


class NotAtRest(Exception):
    """No steady state within the unknowns' ranges gives these readings."""
