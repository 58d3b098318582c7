"""How well the model foretold the plant, when it is run on the recorded valve moves and never sees a measurement.

The model's change over a horizon is set against the measurement's. The guess that nothing changes misses by all of it.
"""

import math
from typing import Any

import numpy as np

from controller.model.steady import solve_steady
from controller.model.stepping import DelayedModel, SampledPlant
from controller.reporting.batches import Batch, longest_step
from controller.reporting.tallies import Mean

MOST_STEPS = 300_000  # of the model; a longer span is replayed in evenly spaced pieces
_SHORTEST, _LONGEST = 10, 5000  # samples in a horizon
_RUN_IN, _PIECE, _LEAST_JUDGED = 3, 30, 3  # horizons
_STILL = 1e-9  # a pole within this of zero, per sample, is an integrator's
_ABOVE_NOISE = 1.5


def _poles(plant: SampledPlant) -> np.ndarray:
    """Their real parts, per sample."""
    return np.linalg.eigvals(plant.model.jacobians(plant.point.states, plant.point.values).a).real * plant.sample_time


def horizon_samples(plant: SampledPlant) -> int:
    """The longest dead time and the slowest time constant."""
    rates = np.abs(_poles(plant))
    delay = max(plant.path_delay(output, valve) for output in plant.noise for valve in range(len(plant.limits)))
    slowest = max((1 / rates[rates > _STILL]).max(initial=0.0), max(plant.valve_lags) / plant.sample_time)
    return min(max(round(delay / plant.sample_time + slowest), _SHORTEST), _LONGEST)


class Replay:
    def __init__(self, plant: SampledPlant, samples: int) -> None:
        self._plant, self.horizon = plant, horizon_samples(plant)
        self._valves = [f"{name}.Output" for name in plant.model.input_names]
        self._outputs = {plant.model.output_names[output]: output for output in plant.noise}
        self._unstable = bool(_poles(plant).max(initial=0.0) > _STILL)
        self._length = _PIECE * self.horizon
        self._rest = max(round(self._length * (samples / MOST_STEPS - 1)), 0)
        self._piece: list[np.ndarray] = []
        self._to_skip = 0
        self._periods: list[float] = []
        self._sums = {name: {key: Mean() for key in ("model", "guess", "noise")} for name in self._outputs}

    def add(self, batch: Batch, out: dict[str, np.ndarray]) -> None:
        if self._unstable:
            return
        readings = (np.where(out[name], np.nan, batch[f"{name}.PV"]) for name in self._outputs)
        rows = np.column_stack([batch["time"], batch.period, *(batch[name] for name in self._valves), *readings])
        rows = rows[np.isfinite(rows[:, : 2 + len(self._valves)]).all(axis=1)]
        if not len(rows):
            return
        steps = np.diff(rows[:, 0], prepend=self._piece[-1][-1, 0] if self._piece else rows[0, 0])
        breaks = np.flatnonzero((steps < 0) | (steps > longest_step(rows[:, 1])))
        for number, stretch in enumerate(np.split(rows, breaks)):
            if number:
                self._end_piece()
            self._extend(stretch)

    def _extend(self, rows: np.ndarray) -> None:
        while len(rows) > self._to_skip:
            rows, self._to_skip = rows[self._to_skip :], 0
            room = self._length - sum(map(len, self._piece))
            self._piece.append(rows[:room])
            if len(rows) >= room:
                self._end_piece()
            rows = rows[room:]
        self._to_skip -= len(rows)

    def _end_piece(self) -> None:
        pieces, self._piece = self._piece, []
        if sum(map(len, pieces)) > (_RUN_IN + 1) * self.horizon:
            rows = np.vstack(pieces)
            self._to_skip = self._rest * len(rows) // self._length
            self._judge(rows)

    def _judge(self, rows: np.ndarray) -> None:
        # A period of the clock is a sample of the plant, however fast a simulator ran. A skipped one has no reading.
        period, first_reading = max(float(np.median(rows[:, 1])), 1e-6), 2 + len(self._valves)
        ticks = np.rint((rows[:, 0] - rows[0, 0]) / period).astype(int)
        grid = np.arange(min(ticks[-1] + 1, 2 * self._length))
        latest = np.searchsorted(ticks, grid, side="right") - 1
        seen = np.where((ticks[latest] == grid)[:, None], rows[latest, first_reading:], np.nan)
        foretold = self._run(rows[latest, 2:first_reading].tolist())
        self._periods.append(period)
        start = _RUN_IN * self.horizon
        for sums, real, model in zip(self._sums.values(), seen[start:].T, foretold[start:].T):
            change = real[self.horizon :] - real[: -self.horizon]
            miss = change - (model[self.horizon :] - model[: -self.horizon])
            weights, known = np.ones(len(change)), np.isfinite(miss)
            for key, values in (("model", miss), ("guess", change), ("noise", np.diff(real)[: len(change)])):
                sums[key].add(values, weights, known)

    def _run(self, moves: list[list[float]]) -> np.ndarray:
        plant, readings = self._plant, []
        others = plant.point.values[len(self._valves) :]
        model = DelayedModel(plant)
        model.reset(solve_steady(plant.model, [*moves[0], *others], plant.point.states) or plant.point)
        for valves in moves:
            readings.append(list(model.readings))
            model.advance([*valves, *others])
        # A model that runs away has missed by much, and must not drop out of the score.
        far = 1e3 * np.array(plant.model.output_spans) * (1 + np.arange(len(moves)) / self.horizon)[:, None]
        offsets = np.array(readings) - plant.point.outputs
        return np.where(np.abs(offsets) < far, offsets, far)[:, list(self._outputs.values())]

    def _verdict(self, model: Mean, guess: Mean, noise: Mean) -> str:
        if self._unstable:
            return "unstable"
        if model.samples < _LEAST_JUDGED * self.horizon:
            return "too_little"
        if max(model.rms or 0.0, guess.rms or 0.0) <= max(_ABOVE_NOISE * (noise.rms or 0.0), math.ulp(1e3)):
            return "too_quiet"
        return "better" if (model.rms or 0.0) < (guess.rms or 0.0) else "no_better"

    def figures(self) -> dict[str, Any]:
        self._end_piece()
        return {
            "horizon": self.horizon * self._plant.sample_time,
            "speed": self._plant.sample_time / float(np.median(self._periods)) if self._periods else None,
            "measurements": {
                name: {
                    "forecasts": sums["model"].samples,
                    "model_error": sums["model"].rms,
                    "no_change_error": sums["guess"].rms,
                    "verdict": self._verdict(**sums),
                }
                for name, sums in self._sums.items()
            },
        }
