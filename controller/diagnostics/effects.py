"""What the moves of each valve, and of each measured disturbance, should have done to each output."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from controller.linear.responses import keeps_rising, peak_responses
from controller.linear.system import LinearSystem, linearise
from controller.model.kernel import Kernel
from controller.model.steady import SteadyState, solve_steady
from controller.model.stepping import SampledPlant

_NEWTON_STEPS = 6  # it runs within a cycle
SETTLING_STEPS = 320


def response_time(plant: SampledPlant) -> float:
    """In which the quickest output that is held makes most of its answer to a valve, or crosses half its range."""
    model = plant.model
    outputs = model.controlled or sorted(plant.output_limits) or list(range(len(model.output_names)))
    system = linearise(model, plant.point).part(outputs, range(len(plant.limits)))
    scale = np.array(model.input_spans) / np.array(model.output_spans)[outputs, None]
    responses = np.minimum((peak_responses(system, plant.sample_time) * scale).max(axis=2), 1.0)
    aims = np.minimum(0.63 * responses.max(axis=0), 0.5)
    doublings = [np.interp(aim, it, range(len(it))) for aim, it in zip(aims, responses.T) if aim]
    return float(plant.sample_time * 2 ** min(doublings, default=0.0))


class Effects:
    """The model without dead times, linear in its states about where the plant runs, but exact in each source.

    It sums increments, so it can be linearised afresh without a jump. Effects are shares of the outputs' ranges,
    with a row for each output and a column for each source.
    """

    def __init__(self, plant: SampledPlant, step_time: float) -> None:
        model = plant.model
        self._plant, self._step_time = plant, step_time
        self.sources = [*range(len(plant.limits)), *map(model.value_names.index, plant.measured_disturbances)]
        both, settings = ca.vertcat(model.rates, model.outputs), ca.SX.sym("source", len(self.sources))
        scales = ca.SX([*model.state_scales, *model.output_spans])
        columns = [ca.substitute(both, model.values[it], settings[n]) / scales for n, it in enumerate(self.sources)]
        self._forcing = Kernel([model.states, model.values, settings], [ca.horzcat(*columns).T])
        self._linear = ca.is_linear(both, ca.vertcat(model.states, *(model.values[it] for it in self.sources)))
        self._count = len(model.state_names)
        self._linearise(plant.point)
        self.restart([plant.point.values[source] for source in self.sources])

    def _linearise(self, point: SteadyState) -> None:
        model, count = self._plant.model, self._count
        system = linearise(model, point)
        growth = max((pole.real for pole in system.right_half_plane(system.poles())), default=0.0)
        self._point, self._origin, self.unstable = point, (*point.states, *point.values), growth > 0
        # A model that runs open loop must not run away. Damped, it still shows that something should have moved.
        a, c = system.a - 2 * growth * np.eye(count), system.c / np.array(model.output_spans)[:, None]
        held = LinearSystem(a, np.eye(count), c, system.d).sampled(self._step_time)
        direct = np.eye(count + len(c))[count:]
        forced = np.hstack([held.b, np.zeros((count, len(c)))])
        self._carried, self._forced = np.vstack([held.a, c @ held.a]), np.vstack([forced, c @ forced + direct])
        step = np.hstack([self._carried, np.eye(len(self._carried))[:, count:]])
        halfway = np.linalg.matrix_power(step, SETTLING_STEPS // 2)
        later = halfway[count:] @ halfway
        self._settling = later[:, :count], later @ self._forced
        sizes = [np.abs(it[:, :count]).sum(axis=1) for it in (halfway[count:], later)]
        self.integrating = keeps_rising(*sizes)  # for each output; or it is as slow as that

    def _forces(self, settings: Sequence[float]) -> np.ndarray:
        forces = np.array(self._forcing(*self._origin, *settings))
        return forces.reshape(-1, len(settings))

    def restart(self, settings: Sequence[float]) -> None:
        self._settings, self._last = settings, np.nan_to_num(self._forces(settings), posinf=0, neginf=0)
        self._increments = np.zeros((self._count, len(self.sources)))
        self.total = np.zeros((len(self._point.outputs), len(self.sources)))

    def advance(self, rows: Sequence[Sequence[float]]) -> np.ndarray:
        """The total after each of these settings of the sources has lasted a step."""
        count, flat = self._count, [self._forcing(*self._origin, *settings) for settings in rows]
        forces = np.array(flat).reshape(len(rows), *self._last.shape)
        for row in np.flatnonzero(~np.isfinite(forces.sum(axis=(1, 2)))):  # the equations do not hold there
            forces[row] = forces[row - 1] if row else self._last
        steps = self._forced @ np.diff(forces, axis=0, prepend=self._last[None])
        for step in steps:
            step += self._carried.dot(self._increments)
            self._increments = step[:count]
        totals = self.total + steps[:, count:].cumsum(axis=0)
        self._settings, self._last, self.total = rows[-1], forces[-1], totals[-1]
        return totals

    def move_to(self, outputs: dict[int, float]) -> None:
        """Linearise at the steady state with these outputs, if there is one near by."""
        if self._linear:
            return
        plant, near = self._plant, self._point
        point = solve_steady(plant.model, near.values, near.states, outputs, range(len(plant.limits)), _NEWTON_STEPS)
        if point is not None:
            self._linearise(point)
            self._last = np.nan_to_num(self._forces(self._settings), posinf=0, neginf=0)

    def settled(self, valves: Sequence[float]) -> np.ndarray:
        """What `total` comes to if the valves go to these values and stay. An integrator is given a limited time."""
        carried, forced = self._settling
        change = np.nan_to_num(self._forces([*valves, *self._settings[len(valves) :]]) - self._last)
        return self.total + carried @ self._increments + forced @ change
