"""The law while no limit is active. It is then a linear controller, and this is its frequency response.

With G the model, the filter F sees only the model's error e = y − G·u, and the regulator R acts on what F makes of it:
u = R·F·e + Rr·r. So −R·F is the Youla parameter Q, and I − G·Q the sensitivity. R depends on the weights alone, and F
on the estimation times alone. Valves are in shares of their ranges, and readings in units of their noise.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from controller.estimation.steady_filter import FilterBlock, filter_blocks
from controller.laws.mpc.arrivals import Arrivals, places_of
from controller.laws.mpc.dynamics import Dynamics
from controller.laws.mpc.prediction import Linearised, LinearPredictor
from controller.laws.mpc.qp import move_hessian
from controller.laws.mpc.reference import lagged
from controller.laws.mpc.target import FEEBLE
from controller.laws.mpc.thresholding import thresholds_of
from controller.laws.mpc.weights import Weights
from controller.linear.frequency import (
    BACK,
    FREQUENCIES,
    RADIUS,
    delay,
    impulse_response,
    resolvent,
    unstable_modes,
    variance,
)
from controller.linear.margins import LinearResponse, margins_of
from controller.model.stepping import SampledPlant, ValveLag
from controller.settings.laws import Uncertain

_LEAST_SHARE = 0.01  # an output with less is in no loop


class Regulator(NamedTuple):
    loop: np.ndarray  # by frequency: the valves' final moves for a first one, once the model has answered
    by_estimate: np.ndarray  # that first move, for a change of the states and loads
    by_setpoints: np.ndarray  # and for one of the setpoints
    target: np.ndarray  # the change of the valves' steady-state target, for one of the states and loads
    stable: bool  # on the model
    shares: np.ndarray  # of each output's lasting error, what it removes; under 1 only where a direction is open


class LinearForm:
    def __init__(self, plant: SampledPlant, dynamics: Dynamics, loads: Mapping[str, Uncertain]) -> None:
        model, step = plant.model, plant.sample_time
        self.plant, self.dynamics = plant, dynamics
        self._system = system = Linearised(plant)
        self.threshold = thresholds_of(plant, dynamics.outputs).plan
        self.noises = np.array([plant.usual_noise(output) for output in range(len(system.c))])
        self.sensor_delays, self._spans = np.array(plant.sensor_delays) / step, np.array(model.input_spans)
        sources, delays = places_of(plant)
        # How the valves and the loads shift what arrives at each place, and the loads each output.
        self._by_valves = (sources[:, None] == np.arange(len(self._spans))) * self._spans
        self._by_loads = np.array([[model.value_names[it] == name for name in loads] for it in sources], float)
        self._offsets = np.array([[output == name for name in loads] for output in model.output_names], float)
        lag, back = ValveLag(np.array(plant.valve_lags), step), BACK[:, None]
        self._positions = (1 - lag.left) * back / (1 - lag.left * back)
        self._means = back * (1 - lag.mean_left + lag.mean_left * self._positions)  # during the last sample
        carried, forced = system.held(1)
        moving = sources < len(self._spans)
        arriving = (delay(delays[moving]) * self._means[:, sources[moving]])[:, :, None] * self._by_valves[moving]
        self._states = np.zeros((len(BACK), len(carried), len(self._spans)), complex)
        for block in system.blocks:
            entering = np.flatnonzero(forced[block][:, moving].any(axis=0))
            pushes = forced[block][:, moving][:, entering] @ arriving[:, entering]
            self._states[:, block] = resolvent(carried[np.ix_(block, block)]) @ pushes
        self._undelayed = (system.c @ self._states + system.d[:, moving] @ arriving) / self.noises[:, None]
        self.model = delay(self.sensor_delays)[:, :, None] * self._undelayed
        roots = [np.linalg.eigvals(carried[np.ix_(block, block)]) for block in system.blocks]
        self._unstable_poles = sum(int((np.abs(it) > RADIUS).sum()) for it in roots)
        count = len(loads)
        a = np.block([[carried, forced @ self._by_loads], [np.zeros((count, len(carried))), np.eye(count)]])
        c = np.hstack([system.c, system.d @ self._by_loads + self._offsets]) / self.noises[:, None]
        self.filters = filter_blocks(a, c, sorted(plant.noise), [load.drift for load in loads.values()])

    def regulators(self, weights: Weights, limits: Sequence[int | None]) -> list[Regulator]:
        """One for each of these outputs held at its limit; None is for no limit at all."""
        arrivals = Arrivals(self.plant, weights.blocking)
        predictor = LinearPredictor(self.plant, weights.blocking, arrivals, self.dynamics.outputs, self._system)
        system, outputs = self._system, self.dynamics.outputs
        lasting = system.lasting(weights.long_time)[outputs]
        by_places = lasting @ system.b + system.d[outputs]
        steady = np.hstack([lasting / weights.long_time, by_places @ self._by_loads + self._offsets[outputs]])
        return [self._regulator(weights, arrivals, predictor, by_places @ self._by_valves, steady, it) for it in limits]

    def _trusted(self, slopes: np.ndarray) -> np.ndarray:
        return slopes - self.threshold.dropped_part(slopes) if self.threshold else slopes

    def _target(self, gains: np.ndarray, ranks: Sequence[Sequence[int]]) -> np.ndarray:
        """The least move of the valves that ends the steady-state errors, those of an earlier rank first."""
        spans = np.take(self.plant.model.output_spans, self.dynamics.outputs)
        sizes = np.abs(gains).max(axis=1).clip(1e-12 * spans, spans)
        inverse, free = np.zeros(gains.shape[::-1]), np.eye(gains.shape[1])
        for rank in filter(None, map(list, ranks)):
            left, strengths, right = np.linalg.svd(gains[rank] / spans[rank, None] @ free, full_matrices=False)
            kept = strengths > FEEBLE * (sizes / spans)[rank].min()
            step = right[kept].T / strengths[kept] @ left[:, kept].T / spans[rank]
            inverse += step @ (np.eye(len(gains))[rank] - gains[rank] @ inverse)
            free -= right[kept].T @ right[kept]
        return inverse

    def _regulator(
        self,
        weights: Weights,
        arrivals: Arrivals,
        predictor: LinearPredictor,
        gains: np.ndarray,
        steady: np.ndarray,
        limit: int | None,
    ) -> Regulator:
        outputs, count, slopes = self.dynamics.outputs, len(self._spans), self._trusted(predictor.slopes)
        held, limited = np.isin(outputs, self.plant.model.controlled), np.array([it == limit for it in outputs])
        errors = (weights.errors * held + weights.excesses * limited).reshape(-1, 1)
        hessian = (errors * slopes).T @ slopes + move_hessian(weights.moves, weights.pulls)
        first = np.linalg.solve(hessian, np.eye(len(hessian), count)).T
        by_errors = (first @ (errors * slopes).T).reshape(count, -1, len(outputs))
        by_states, by_arrivals = predictor.adjoint(by_errors)
        by_aims, by_places = by_errors.sum(axis=1), by_arrivals.sum(axis=1)
        pulled = (first * weights.pulls.ravel()).reshape(count, -1, count).sum(axis=1)
        # The target moves from the valves' positions, and the aims are the outputs there.
        to_target = self._target(self._trusted(gains), [np.flatnonzero(rank).tolist() for rank in (limited, held)])
        by_steady_errors = (pulled + by_aims @ gains) @ to_target
        by_steady = by_aims - by_steady_errors
        by_loads = by_places @ self._by_loads + by_aims @ self._offsets[outputs]
        by_estimate = by_steady @ steady - np.hstack([by_states, by_loads])
        planned = (by_errors.reshape(count, -1) @ slopes).reshape(count, -1, count).sum(axis=1)
        by_positions = pulled + by_steady @ gains + planned - by_places @ self._by_valves
        loop = (
            first[:, :count] * weights.moves[0] * BACK[:, None, None]
            + (by_estimate[:, : self._states.shape[1]] @ self._states.view(float)).view(complex)
            + by_positions * self._positions[:, None]
            - arrivals.in_transit(by_arrivals, self._means, self._positions) * self._spans
        )
        difference = np.eye(count) - loop
        stable = unstable_modes(difference) + self._unstable_poles == 0
        by_setpoints = np.zeros((count, len(self.noises)))
        by_setpoints[:, outputs] = by_steady_errors * self.noises[outputs]
        shares = np.ones(len(self.noises))
        if self.threshold:
            removed = (gains @ to_target).diagonal()
            shares[outputs] = np.where(held & (removed > _LEAST_SHARE), removed, 1.0)
        target = -to_target @ steady
        return Regulator(np.linalg.inv(difference), by_estimate, by_setpoints, target, bool(stable), shares)

    def column(
        self, regulator: Regulator, block: FilterBlock, responses: np.ndarray, output: int, wait: float = 0.0
    ) -> np.ndarray:
        """Of Q for one sensor, by frequency, filter and valve. `wait` is a further delay of its readings."""
        gains = regulator.by_estimate[:, block.places] @ block.carry(self.sensor_delays[output] + wait)
        first = responses[..., block.outputs.index(output)] @ -gains.T
        return first @ (regulator.loop.mT * delay(wait)[:, None, None])

    def target_scatter(
        self, regulator: Regulator, block: FilterBlock, responses: np.ndarray, output: int
    ) -> np.ndarray:
        """By filter: the most that one sensor's noise moves a valve's steady-state target."""
        gains = regulator.target[:, block.places] @ block.carry(self.sensor_delays[output])
        return np.sqrt(variance(responses[..., block.outputs.index(output)] @ gains.T).max(axis=1))

    def youla(self, regulator: Regulator, filters: Sequence[tuple[FilterBlock, np.ndarray]], row: int) -> np.ndarray:
        """Q by frequency, valve and output, with that one of each block's responses."""
        found = np.zeros(self.model.mT.shape, complex)
        for block, responses in filters:
            for output in block.outputs:
                found[:, :, output] = self.column(regulator, block, responses[:, [row]], output)[:, 0]
        return found

    def setpoint_response(self, regulator: Regulator, output: int) -> tuple[np.ndarray, np.ndarray]:
        """Of the valves and of that output, to its setpoint; all in shares of their ranges."""
        moves = regulator.loop @ regulator.by_setpoints[:, output]
        following = (self._undelayed[:, output] * moves).sum(axis=1)
        return moves * self.plant.model.output_spans[output] / self.noises[output], following

    def sensitivities(self, youla: np.ndarray) -> np.ndarray:
        """Of each loop, with the others closed."""
        return 1 - (self.model * youla.mT).sum(axis=2)

    def response(
        self, regulator: Regulator, youla: np.ndarray, sensitivities: np.ndarray, references: Sequence[float]
    ) -> LinearResponse:
        frequencies = FREQUENCIES / self.plant.sample_time
        scatters, moves = (variance(it).T * self._spans**2 for it in (youla, youla * (1 - BACK)[:, None, None]))
        shaped = {
            it: self.setpoint_response(regulator, it)[0].T * lagged(references[it])
            for it in self.plant.model.controlled
        }
        return LinearResponse(
            {output: margins_of(sensitivities[:, output], frequencies) for output in self.dynamics.planned},
            {output: scatters[output] for output in self.plant.noise},
            {output: moves[output] for output in self.plant.noise},
            [np.array([impulse_response(valve) for valve in valves]).T for valves in shaped.values()],
            regulator.stable,
        )
