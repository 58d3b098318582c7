"""Which setpoints give way when the valves cannot hold them all."""

import itertools
from collections.abc import Sequence

import numpy as np

from controller.model.stepping import SampledPlant

_MOST_GIVEN_UP = 2


class Priority:
    """Follows the steady state that the setpoints call for, a Newton step at a time.

    If it lies beyond a valve's limit, the least important output gets the nearest setpoint that can be held. This
    works at steady state because the quick way can be wrong: more cold feed first cools a reactor, and then heats it.
    """

    def __init__(self, plant: SampledPlant, pairs: Sequence[tuple[int, int]], reserve: float) -> None:
        """`pairs` are in order of importance."""
        self._plant, self._outputs, self._valves = plant, [y for y, _ in pairs], [u for _, u in pairs]
        self._reserve, self._limits = reserve, np.zeros(0)
        self.set_limits(plant.limits)

    def set_limits(self, limits: Sequence[tuple[float, float]]) -> None:
        self._wanted_limits = np.array([limits[valve] for valve in self._valves], float)
        self._wanted_limits[:-1] += self._reserve * np.diff(self._wanted_limits[:-1]) * [1, -1]
        self.restart()

    def valves(self) -> dict[int, float]:
        """At the steady state, with their biases."""
        return {} if self._point is None else dict(zip(self._valves, self._point[-len(self._valves) :].tolist()))

    def restart(self) -> None:
        self.renew_reserve()
        self._point: np.ndarray | None = None
        self.given_way: dict[int, float] = {}

    def inherit(self, old: "Priority") -> None:
        """A new reserve would move the steady state, so it waits until it binds no valve or the setpoints change."""
        self._limits, self._point, self.given_way = old._limits, old._point, old.given_way

    def renew_reserve(self) -> None:
        self._limits = self._wanted_limits

    def update(
        self, states: Sequence[float], values: Sequence[float], biases: Sequence[float], aims: Sequence[float]
    ) -> None:
        """`values` have the unknowns in them, `biases` are those of the valves, and `aims` follow the outputs."""
        count, valves, outputs = len(states), self._valves, self._outputs
        limits = self._limits + np.array(biases)[valves, None]
        point = np.array([*states, *(values[valve] for valve in valves)]) if self._point is None else self._point
        held = np.array(values)
        held[valves] = point[count:]
        at = self._plant.model.jacobians(point[:count].tolist(), held.tolist())
        slopes = np.empty((len(point), len(point)))
        slopes[:count, :count], slopes[:count, count:] = at.a, at.b[:, valves]
        slopes[count:, :count], slopes[count:, count:] = at.c[outputs], at.d[outputs][:, valves]
        wanted = np.array(aims)[outputs]
        errors = np.concatenate([-at.rates, wanted - at.outputs[outputs]])
        for lost in range(min(_MOST_GIVEN_UP, len(valves) - 1) + 1):
            steps = self._steps(slopes, errors, limits - point[count:, None], lost)
            if steps:
                step = min(steps, key=lambda step: tuple(np.abs(errors - slopes @ step)[len(point) - lost :]))
                reached = wanted - (errors - slopes @ step)[count:]
                self.given_way = dict(list(zip(outputs, reached.tolist()))[len(valves) - lost :])
                self._point = point + step
                if self._limits is not self._wanted_limits and not lost:
                    low, high = self._wanted_limits.T + np.array(biases)[valves]
                    if ((low <= self._point[count:]) & (self._point[count:] <= high)).all():
                        self.renew_reserve()
                return
        self._point = None  # nothing can be held from here; the last answer stands until something can

    def _steps(self, slopes: np.ndarray, errors: np.ndarray, room: np.ndarray, lost: int) -> list[np.ndarray]:
        """Every way within the limits to put that many valves at a limit and meet the other outputs."""
        steps, size, count = [], len(errors), len(errors) - len(room)
        slack = 1e-9 * (room[:, 1] - room[:, 0])
        for pinned in itertools.combinations(range(len(room)), lost):
            for ends in itertools.product(*(room[valve] for valve in pinned)):
                matrix = np.vstack([slopes[: size - lost], np.eye(size)[[count + valve for valve in pinned]]])
                try:
                    step = np.linalg.solve(matrix, [*errors[: size - lost], *ends])
                except np.linalg.LinAlgError:
                    continue
                if ((room[:, 0] - slack <= step[count:]) & (step[count:] <= room[:, 1] + slack)).all():
                    steps.append(step)
        return steps
