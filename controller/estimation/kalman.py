"""An extended Kalman filter whose measurements are late."""

import math
from collections.abc import Sequence

import numpy as np

from controller.estimation.augmented import AugmentedModel, NotAtRest
from controller.estimation.jumps import JumpDetector
from controller.estimation.moving_start import MovingStart
from controller.estimation.sensor import DelayedSensor
from controller.estimation.valve_bank import ValveBank
from controller.support.errors import BadInput

# Chosen by experiment on reactor scenarios with steps, drifts and wandering delays.
USUAL_TREND = 0.3  # how fast trends wander, against the unknowns themselves
_JUMP_SIZE, _RAMP_SIZE = 0.9, 2.8  # the step and the ramp that are allowed for, against the surprise that was seen
_CAUTION, _PATIENCE = 1.2, 0.2  # a jump is followed more slowly by these shares of the delay's doubt, and of the delay
_CAP_EVERY = 8  # samples


def unit_steps(effects: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """For each sensor, the step of the unknowns that moves it alone by its noise, as far as any does."""
    left, sizes, right = np.linalg.svd(effects * scales, full_matrices=False)
    return scales[:, None] * (right.T * sizes / (sizes**2 + (1e-3 * sizes[:1]) ** 2 + 1e-300)) @ left.T


class KalmanFilter:
    """`vector` is the model's states and unknowns, then each sensor's corrections. Times are in samples.

    Each unknown is a random walk, sized so that the measurement that shows it best follows it in `settling`, or in
    that sensor's own, shorter time.
    """

    def __init__(
        self,
        model: AugmentedModel,
        sensors: Sequence[DelayedSensor],
        settling: int,
        jump: int | None,
        drifts: Sequence[float],
        bank: ValveBank | None = None,
        trend: float = USUAL_TREND,
    ) -> None:
        self.model, self.sensors, self._bank = model, sensors, bank
        # A sensor that is later than was thought would pass for a slow valve.
        self._witnesses = [not it.adaptive or all(other.adaptive for other in sensors) for it in sensors]
        size = max(model.size, *(max(sensor.slots) + 1 for sensor in sensors))
        for sensor in sensors:
            sensor.place_in(size)
        responses = model.step_responses(2 * settling + max(sensor.longest for sensor in sensors) + 2)
        self._responses, self._ramp_responses = np.split(responses, 2, axis=2)
        noises = np.array([sensor.noise for sensor in sensors])
        self._shown = self._responses[:, model.trends.stop :] / noises[:, None]
        visibility = np.abs(self._shown[: settling + 1]).max(axis=(0, 1))
        for name, seen in zip(model.names, visibility):
            if not seen > 0:
                raise BadInput(f"uncertain.{name}: no measurement depends on it at the operating point; remove it")
        self.scales, self._settling = np.array(drifts) / visibility, settling
        own = [min(sensor.settling or settling, settling) for sensor in sensors]
        causes = {samples: self._causes(samples) for samples in set(own)}
        paces = np.array([causes[samples][:, index] / samples for index, samples in enumerate(own)]).T
        trends = paces * trend / own
        # A trace of noise on everything keeps the covariance positive where the vector holds copies.
        reach = np.abs(self._responses[: settling + 1] * self.scales).max(axis=(0, 2))
        walk = np.zeros(size)
        walk[: model.size] = 1e-3 * np.where(reach, reach, 1e-9) / settling
        for sensor in sensors:
            walk[sensor.slots] = 1e-4 * sensor.noise
        self._process_noise = np.diag(walk**2)
        self._process_noise[model.unknowns, model.unknowns] += paces @ paces.T
        self._process_noise[model.trends, model.trends] += trends @ trends.T
        self._caps = np.full(size, np.inf)
        self._caps[model.states] = np.maximum(model.plant.model.state_scales, 100 * reach[model.states]) ** 2
        self._caps[model.unknowns] = ((model.high - model.low) / 4) ** 2
        self._caps[model.trends] = self._caps[model.unknowns] / settling**2
        self.vector, self.covariance = np.zeros(size), np.zeros((size, size))
        self._diagonal = self.covariance.reshape(-1)[:: size + 1]
        self._bounds = list(zip(range(model.unknowns.start, size), model.low.tolist(), model.high.tolist()))
        results = np.frombuffer(model.advance.output)
        self._predicted = results[: model.size]
        slopes, by_valves = np.split(results[model.size :], [model.size * model.trends.stop])
        self._slopes, self.by_valves = slopes.reshape(model.size, -1), by_valves.reshape(-1, model.size)
        self.known: list[float] = []  # the states, unknowns and trends
        self._count = 0
        places = np.arange(model.size**2).reshape(model.size, -1)
        self._mirror = np.minimum(places, places.T)  # copies one triangle over the other, against rounding
        self._jump = jump
        self._rival: MovingStart | None = None
        self.was_misled = False  # the last readings have shown that it did not begin at rest
        self._forget_innovations()

    def _forget_innovations(self) -> None:
        self._alert_until = 0
        self.innovations = [0.0] * len(self.sensors)
        self._variances = [sensor.noise**2 for sensor in self.sensors]
        self._detectors = [JumpDetector(self._jump, self._settling) for _ in self.sensors] if self._jump else []

    def start(self, readings: Sequence[float | None], values: Sequence[float]) -> None:
        model, point, doubt = self.model, self.model.plant.point, 3.0
        given = model.at_the_start(readings, values)
        try:
            vector = model.rest(readings, values, self.scales) if given is None else given
        except NotAtRest:
            vector = np.array(
                [*point.states, *[0.0] * 2 * len(model.names), *(point.outputs[y] for y in model.measured)]
            )
            doubt = 1000.0
        self.vector[:], self.covariance[:] = 0.0, 0.0
        self.vector[: model.trends.stop] = vector[: model.trends.stop]
        for sensor, output in zip(self.sensors, vector[model.trends.stop :]):
            sensor.reset(output)
        self._forget_innovations()
        wait = self._settling + max(sensor.longest for sensor in self.sensors)
        moving = model.moving(readings, values, vector[model.states].tolist()) if given is None else None
        self._rival = None if moving is None else MovingStart(model, self.sensors, moving, wait)
        self.covariance += self._process_noise
        for cause in self._causes(self._settling).T:
            self._allow_for(self._responses, wait, doubt * cause)
        self._cap()
        self.known = self.vector[: model.trends.stop].tolist()

    def _causes(self, samples: int) -> np.ndarray:
        return unit_steps(self._shown[samples], self.scales)

    def _allow_for(self, responses: np.ndarray, age: int, step: np.ndarray) -> None:
        """Widen the covariance by a step or a ramp of the unknowns, of about this size, that many samples ago."""
        direction = np.zeros(len(self.vector))
        direction[: self.model.size] = responses[age] @ step
        for sensor in self.sensors:
            ages = np.maximum(age - np.array(sensor.knot_ages()), 0)
            direction[sensor.slots] = responses[ages, sensor.slots[0]] @ step
        self.covariance += direction[:, None].dot(direction[None])

    def _allow_for_jump(self, index: int, window: int, size: float, sure: bool) -> None:
        sensor = self.sensors[index]
        size *= sensor.noise / sensor.told_noise
        if sure:
            self._alert_until = self._count + self._settling
        # Acting faster than the delay is known would start an oscillation.
        age = min(
            2 * window + round(_CAUTION * sensor.lag_deviation() + _PATIENCE * sensor.likely_lag()), 2 * self._settling
        )
        step, began = size * self._causes(age)[:, index], age + round(sensor.likely_lag())
        self._allow_for(self._responses, began, _JUMP_SIZE * step)
        self._allow_for(
            self._ramp_responses, began, _RAMP_SIZE * size * self._causes(self._settling)[:, index] / self._settling
        )
        self._cap()

    def _cap(self) -> None:
        """What no measurement shows must not grow without end. Scaling both sides keeps the matrix positive."""
        if (self._diagonal > self._caps).any():
            shrink = np.sqrt(np.minimum(self._caps / self._diagonal, 1.0))
            self.covariance *= shrink[:, None] * shrink

    def predict(self, arriving: Sequence[float]) -> None:
        vector, covariance, slopes = self.vector, self.covariance, self._slopes
        (size, count), shadow = slopes.shape, self._bank.shadow if self._bank else None
        for sensor in self.sensors:
            if sensor.knot_is_due():
                vector[:] = vector.take(sensor.shift)
                covariance.take(sensor.shift, 0).take(sensor.shift, 1, covariance, "clip")
                if shadow is not None:
                    shadow[:] = shadow.take(sensor.shift, 0)
        self.was_misled = False
        if self._rival:
            self._rival.predict(arriving)
            self._rival = self._rival if self._rival.samples_left >= 0 else None
        self.model.advance.run(*self.known, *arriving)
        predicted = self._predicted.tolist()
        self.known = vector[:count] = predicted[:count]
        for slot, sensor in enumerate(self.sensors, count):
            sensor.extend(predicted[slot] - vector.item(slot))
        rows = slopes.dot(covariance[:count])
        corner = slopes.dot(rows[:, :count].T)
        rows[:, :size] = corner.take(self._mirror)
        covariance[:size], covariance[:, :size] = rows, rows.T
        covariance += self._process_noise
        if shadow is not None:
            shadow[:size] = slopes.dot(shadow[:count])
        self._count += 1
        if self._count % _CAP_EVERY == 0:
            self._cap()

    def correct(self, readings: Sequence[float | None]) -> None:
        vector, covariance, bank = self.vector, self.covariance, self._bank
        shadow, doubt = bank.shadow if bank else None, 0.0
        for index, (sensor, reading) in enumerate(zip(self.sensors, readings)):
            if reading is None:
                continue
            innovation, row, noise = sensor.compare(reading, vector, self._variances[index])
            if bank and shadow is not None:
                effects = row.dot(shadow)
                doubt = float(bank.weights.reshape(-1).dot(effects * effects))
            shared = covariance.dot(row)
            variance = float(shared.dot(row)) + noise
            if self._rival and (way := self._rival.judge(vector, row, innovation, math.sqrt(variance))) is not None:
                covariance += np.outer(way, way)
                shared, self._rival, self.was_misled = covariance.dot(row), None, True
                variance = float(shared.dot(row)) + noise
            oddness, alert = innovation / math.sqrt(variance + doubt), self._count < self._alert_until
            if self._detectors and (jump := self._detectors[index].take(oddness, alert)):
                self._allow_for_jump(index, *jump)
                shared = covariance.dot(row)
                variance = float(shared.dot(row)) + noise
            self._variances[index], self.innovations[index] = variance + doubt - noise + sensor.noise**2, innovation
            spread = math.sqrt(variance)
            shared *= 1 / spread
            column = shared[:, None]
            covariance -= column.dot(shared[None])
            if bank and shadow is not None:
                shadow -= column.dot((effects / spread)[None])
                if self._witnesses[index]:
                    bank.weigh(innovation, effects, variance)
            shared *= innovation / spread
            vector += shared
        if bank and (shift := bank.revise()) is not None:
            vector += shift
        known = self.known = vector[: len(self.known)].tolist()
        for slot, low, high in self._bounds:
            if not low <= known[slot] <= high:
                known[slot] = vector[slot] = min(max(known[slot], low), high)
                known[slot + len(self._bounds)] = vector[slot + len(self._bounds)] = 0.0

    def take_over(self, old: "KalmanFilter") -> bool:
        """Go on from another filter's estimate, if it has the same make-up."""
        shapes = [(it.model.names, [sensor.longest for sensor in it.sensors]) for it in (self, old)]
        if shapes[0] != shapes[1]:
            return False
        self.vector[:], self.covariance[:], self.known = old.vector, old.covariance, old.known
        for sensor, before in zip(self.sensors, old.sensors):
            sensor.take_over(before)
        self.innovations, self._variances, self._count = old.innovations, old._variances, old._count
        if [it.windows for it in self._detectors] == [it.windows for it in old._detectors]:
            self._detectors = old._detectors
        return True
