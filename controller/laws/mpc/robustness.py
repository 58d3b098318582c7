"""What is asked of the linear law, and how far a design is from it.

A loop must keep a peak sensitivity on the model, stay well damped on wrong plants, and keep noise off the valves. On a
plant G + Δ the closed loop is stable if det(I + Q·Δ) has no unstable zero, and its sensitivity is S·(I + Δ·Q)⁻¹.
"""

import math
from typing import NamedTuple

import numpy as np

from controller.laws.mpc.linear_form import LinearForm
from controller.linear.frequency import BACK, FREQUENCIES, least_sizes, unstable_modes, unstable_zeros, variance
from controller.model.stepping import ValveLag

PEAK, _THIN_PEAK = 1.8, 2.0  # of the sensitivity, on the model
OFF = 0.5  # each gain and dead time may be wrong by this share, either way
WRONG_PEAK = 7.0  # at those extremes. Found by trial: with more, the supervisor can stop the ringing loop
_USUAL = 2.0  # a valve's untold lag is no extreme, so the peak with it counts this many times
_UNSTABLE = 100.0  # stands for the peak of an unstable loop
_UNTOLD_LAG_S, _MOST_UNTOLD_SAMPLES = 2.0, 20  # a control valve's usual lag; a plant sampled faster has quicker ones
# Of a valve's range. At rest it then spans about 4 %, and needs 750 samples for a stroke's travel, or six minutes.
_SCATTER, _MEAN_MOVE, _PACE = 0.006, 1 / 750, 1 / 360
TARGET_SCATTER = 0.05  # with more, noise alone takes the steady-state target to a valve's limit
_AT_A_LIMIT = 1.8  # a valve bears this much more noise to keep a limit
_OF_RATE = 0.2  # of its `max_rate`: the rest is for control
_LOAD, _SLOWEST_SWING = 0.1, 1e-4  # of a valve's range; radians a sample
_PATTERNS, _LEAST_EIGENVALUE = 24, 0.3


class Verdict(NamedTuple):
    """For each of several designs."""

    peak: np.ndarray
    wrong_peak: np.ndarray
    noise: np.ndarray  # over 1, it is more than a valve should bear
    overflow: np.ndarray  # over 1, an ordinary load takes an integrating output out of its range
    unstable_plant: bool

    @property
    def shortfall(self) -> np.ndarray:
        """0 if all is met. Where that cannot be, as on an unstable plant, margins come before quiet valves."""
        ratios = np.nan_to_num([self.peak / PEAK, self.wrong_peak / WRONG_PEAK, self.noise, self.overflow], nan=np.inf)
        return np.dot([1, 0.5, 0.2 if self.unstable_plant else 0.6, 1], np.log(ratios.clip(1)))

    def warning(self, stable: bool) -> str:
        """For one design."""
        thin, unstable_plant = [], self.unstable_plant
        if self.peak > (PEAK if unstable_plant else _THIN_PEAK):
            thin.append(f"its peak sensitivity is {self.peak:.3g}")
        if self.wrong_peak >= _UNSTABLE:
            thin.append(f"it can be unstable if a gain or a dead time is {100 * OFF:g} % off, or a valve lags untold")
        finding = f"its margins are thin: {', and '.join(thin)}" if stable else "it is unstable on its own model"
        cure = "the plant is unstable, so the model must be good" if unstable_plant else "trust it only on a good model"
        return f"{finding}; {cure}" if thin or not stable else ""


class Robustness:
    def __init__(self, form: LinearForm, haste: float) -> None:
        """`haste` is a factor on the noise that the valves may bear."""
        plant, self._form = form.plant, form
        step, self._unstable = plant.sample_time, form.dynamics.growth > 0
        self._delays = (form.dynamics.waits + plant.valve_lags) / step + form.sensor_delays[:, None]
        self._least_delays = self._delays - np.array(plant.valve_lags) / step
        self._highest = np.maximum(1 + OFF, form.dynamics.gain_swings)[:, None]
        untold = min(max(_UNTOLD_LAG_S, step), _MOST_UNTOLD_SAMPLES * step)
        lag = ValveLag(untold, step)
        lagging = 1 - lag.mean_left + lag.mean_left * (1 - lag.left) * BACK / (1 - lag.left * BACK)
        corners = [self._error(gain, late) for gain in (self._highest, 1 - OFF) for late in (OFF, -OFF)]
        self._errors = np.stack([*corners, (lagging - 1)[:, None, None] * form.model], axis=1)
        self._strictness = np.array([1, 1, 1, 1, _USUAL])
        random, held = np.random.default_rng(0), plant.model.controlled
        shares = form.noises / plant.model.output_spans
        self._inverse = np.linalg.pinv(form.model[0, held].real * shares[held, None]) * shares[held]
        count = _PATTERNS if len(held) > 1 or len(plant.limits) > 1 else 1
        self._patterns = np.stack([self._pattern(random) for _ in range(count)], axis=1)
        swings = np.abs(form.model).max(axis=2) * shares * _LOAD * (FREQUENCIES > _SLOWEST_SWING)[:, None]
        self._overflows = form.dynamics.integrating * swings / 0.5  # from the middle of its range
        rates = np.divide(plant.valve_rates, plant.model.input_spans) * step
        self._most_scatter = haste * _SCATTER
        self._most_moves = haste * np.minimum(max(_MEAN_MOVE, _PACE * step), _OF_RATE * rates)

    def _error(self, gains: np.ndarray | float, late: np.ndarray | float) -> np.ndarray:
        """Δ, for these factors on the gains and with the dead times longer by these shares."""
        shifted = BACK[:, None, None] ** np.maximum(late * self._delays, -self._least_delays)
        return self._form.model * (gains * shifted - 1)

    def _noise(self, scatter: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """From the variances of each valve's position and of its moves."""
        mean_moves = np.sqrt(2 / math.pi * moves)
        return np.maximum(np.sqrt(scatter) / self._most_scatter, mean_moves / self._most_moves).max(axis=-1)

    def of_loop(self, output: int, youla: np.ndarray, interval: float = 1) -> tuple[Verdict, np.ndarray]:
        """And the sensitivity. `youla` is this sensor's column of Q, by frequency, design and valve."""
        sensitivity = 1 - (youla @ self._form.model[:, output, :, None])[..., 0]
        differences = 1 + youla @ self._errors[:, :, output].mT
        peaks = (np.abs(sensitivity[..., None]) / least_sizes(differences)).max(axis=0) * self._strictness
        wrong = np.where(unstable_zeros(differences) == 0, np.minimum(peaks, _UNSTABLE), _UNSTABLE).max(axis=1)
        noise = self._noise(interval * variance(youla), variance(youla * (1 - BACK)[:, None, None]))
        if output not in self._form.plant.model.controlled:
            noise /= _AT_A_LIMIT
        overflow = (np.abs(sensitivity) * self._overflows[:, [output]]).max(axis=0)
        return Verdict(np.abs(sensitivity).max(axis=0), wrong, noise, overflow, self._unstable), sensitivity

    def of_law(self, youla: np.ndarray) -> Verdict:
        """With all loops closed. `youla` is by frequency, valve and output."""
        sensitivities = self._form.sensitivities(youla)
        noise = self._noise(*(variance(it).sum(axis=1) for it in (youla, youla * (1 - BACK)[:, None, None])))
        held, differences = self._form.plant.model.controlled, np.eye(youla.shape[1]) + youla[:, None] @ self._errors
        failures = np.count_nonzero(unstable_modes(differences)) + self._failed_patterns(youla)
        wrong = np.array(_UNSTABLE * failures)
        if not failures:
            moves = np.linalg.solve(differences, youla[:, None][..., held])
            seen = ((self._form.model[:, None] + self._errors)[:, :, held] * moves.mT).sum(axis=3)
            wrong = (np.abs(1 - seen) * self._strictness[:, None]).max(initial=1.0).clip(max=_UNSTABLE)
        overflow = (np.abs(sensitivities) * self._overflows)[:, held].max(initial=0)
        return Verdict(np.abs(sensitivities).max(), wrong, noise, overflow, self._unstable)

    def _failed_patterns(self, youla: np.ndarray) -> int:
        """On how many plants it is unstable that have each path wrong in a way of its own."""
        differences = np.eye(youla.shape[1]) + youla[:, None] @ self._patterns
        return int(np.count_nonzero(unstable_modes(differences)))

    def _pattern(self, random: np.random.Generator) -> np.ndarray:
        """No law with integral action holds a plant whose gains' determinant changes sign, so that is not asked.

        The paths' errors then give way to errors of whole valves, as they do in a model of equations, whose paths share
        their states and cannot err apart.
        """
        own_gains, own_delays = random.uniform(-OFF, OFF, (2, *self._delays.shape))
        valves = random.uniform(-OFF, OFF, (2, self._delays.shape[1]))
        for share in () if self._form.plant.model.file.states else (1.0, 0.5, 0.25):
            error = self._error(1 + share * own_gains + (1 - share) * valves[0], own_delays)
            if (
                np.linalg.eigvals(self._inverse @ error[0, self._form.plant.model.controlled].real).real.min()
                > _LEAST_EIGENVALUE - 1
            ):
                return error
        return self._error(1 + valves[0], valves[1] if self._form.plant.model.file.states else own_delays)
