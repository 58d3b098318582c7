"""The recent past in rows of a few samples each: what was measured, asked for and applied, and what should follow."""

import math

import numpy as np

from controller.diagnostics.effects import Effects, response_time
from controller.model.sample import Sample
from controller.model.stepping import SampledPlant, ValveLag

ROWS = 512
ROWS_PER_RESPONSE = 40
MOST_ROWS_AT_ONCE = 8
_LEAST_STRIDE = 4
_LONGEST_GAP_ROWS = 4
_MOST_DELAY_ROWS = 100
_FAR = 0.02  # of its range: an output that has gone this far calls for a new linearisation


class Window:
    """Outputs and effects are in shares of the outputs' ranges. The newest row is the last of each series."""

    def __init__(self, plant: SampledPlant) -> None:
        model = plant.model
        self.plant, self.valve_count = plant, len(plant.limits)
        outputs, valves = range(len(model.output_names)), range(self.valve_count)
        longest = max(plant.path_delay(output, valve) for output in outputs for valve in valves)
        row_time = max(response_time(plant) / ROWS_PER_RESPONSE, longest / _MOST_DELAY_ROWS)
        self.stride = max(round(row_time / plant.sample_time), _LEAST_STRIDE)
        self.row_time = self.stride * plant.sample_time
        self.effects = Effects(plant, self.row_time)
        sources = self.effects.sources
        delays = np.array([[self._delay(output, source) for source in sources] for output in outputs])
        self.lags = np.minimum(np.round(delays / self.row_time + 0.3).astype(int), 2 * _MOST_DELAY_ROWS)
        # An effect is that at its row's end, and a reading the row's mean.
        self.delays = np.minimum(delays / self.row_time, 2 * _MOST_DELAY_ROWS) + (1 - 1 / self.stride) / 2
        self.lag_rows = [round(lag / self.row_time) for lag in plant.valve_lags]
        self._lagging = {valve: ValveLag(lag, self.row_time) for valve, lag in enumerate(plant.valve_lags) if lag}
        self._positions: list[float] = []
        self.spans = np.array(model.output_spans)
        count, room = len(outputs), 2 * ROWS + int(self.lags.max()) + 1
        self._columns = [*range(2 * count), *(2 * count + source for source in sources)]
        self._scales = np.concatenate([1 / self.spans, 1 / self.spans, np.ones(len(sources))])
        self._table, self._effects = np.zeros((room, len(self._columns))), np.zeros((room, count, len(sources)))
        # Each effect is written ahead, in the row in which its dead time has passed.
        ahead = np.arange(MOST_ROWS_AT_ONCE + _LONGEST_GAP_ROWS + 1)[:, None, None] + self.lags
        self._places = ahead * self.lags.size + np.arange(self.lags.size).reshape(self.lags.shape)
        self._linearised_at = (np.array(plant.point.outputs) / self.spans).tolist()
        self.restart()

    def _delay(self, output: int, source: int) -> float:
        if source < self.valve_count:
            return self.plant.path_delay(output, source)
        return self.plant.model.path_dead_time(output, source) + self.plant.sensor_delays[output]

    def restart(self) -> None:
        self._waiting: list[float | None] = []  # the samples that are in no row yet, end to end
        self._end = self.count = self.waiting_samples = 0

    def take(self, sample: Sample) -> None:
        """Rows are made of it later, several at a time, which costs far less."""
        ticks = sample.ticks
        if ticks > _LONGEST_GAP_ROWS * self.stride:
            self.restart()
            return
        self._waiting += (*sample.measurements, *sample.setpoints, *sample.applied, *sample.disturbances) * ticks
        self.waiting_samples += ticks

    def add_rows(self) -> int:
        """Returns how many."""
        rows, width = self.waiting_samples // self.stride, len(self._waiting) // max(self.waiting_samples, 1)
        if not rows:
            return 0
        used = rows * self.stride * width
        samples = np.array(self._waiting[:used], float).reshape(rows, self.stride, width)
        del self._waiting[:used]
        self.waiting_samples -= rows * self.stride
        means = samples.sum(axis=1) / self.stride
        if math.isnan(means.sum()):
            with np.errstate(invalid="ignore"):
                means = np.nansum(samples, axis=1) / (~np.isnan(samples)).sum(axis=1)
        means = means.take(self._columns, axis=1)
        settings = means[:, 2 * len(self.spans) :].tolist()
        if not self.count:
            self.effects.restart(list(settings[0]))
            self._effects[:] = 0.0
            self._positions = list(settings[0])
        for valve, lag in self._lagging.items():
            for row in settings:
                self._positions[valve], row[valve] = lag.move(self._positions[valve], row[valve])
        if self._end + rows > 2 * ROWS:
            gone, self._end = self._end - ROWS, ROWS
            self._table[:-gone], self._effects[:-gone] = self._table[gone:], self._effects[gone:]
        np.multiply(means, self._scales, self._table[self._end : self._end + rows])
        self._effects[self._end :].put(self._places[:rows], self.effects.advance(settings))
        self._end += rows
        self.count += rows
        return rows

    def follow_operating_point(self) -> None:
        """By the mean of many rows, since a swing passes through points at which the plant could never rest."""
        recent = self.measured(ROWS_PER_RESPONSE)
        controlled, now = self.plant.model.controlled, (recent.sum(axis=0) / len(recent)).tolist()
        way = [now[output] - self._linearised_at[output] for output in controlled]
        if not math.isnan(sum(way)) and (farthest := max(map(abs, way), default=0.0)) > _FAR:
            for output, distance in zip(controlled, way):
                self._linearised_at[output] += distance * min(1.0, 5 * _FAR / farthest)
            self.effects.move_to({output: self._linearised_at[output] * self.spans[output] for output in controlled})

    def _rows(self, rows: int) -> slice:
        return slice(max(self._end - min(rows, ROWS), 0), self._end)

    def measured(self, rows: int) -> np.ndarray:
        """NaN where there was no good reading."""
        return self._table[self._rows(rows), : len(self.spans)]

    def setpoints(self, rows: int) -> np.ndarray:
        return self._table[self._rows(rows), len(self.spans) : 2 * len(self.spans)]

    def errors(self, rows: int) -> np.ndarray:
        return self.measured(rows) - self.setpoints(rows)

    def valves(self, rows: int) -> np.ndarray:
        return self._table[self._rows(rows), 2 * len(self.spans) :][:, : self.valve_count]

    def expected(self, rows: int) -> np.ndarray:
        """By row, output and source: the effects as the sensors should show them."""
        return self._effects[self._rows(rows)]

    def undelayed(self, output: int, rows: int) -> np.ndarray:
        """By row and source: the effects on that output without their dead times. Before the first row, the first."""
        lags = self.lags[output]
        places = np.maximum(np.arange(self._end - rows, self._end), 0)[:, None] + lags
        return np.asarray(self._effects[places, output, np.arange(len(lags))])

    @staticmethod
    def in_blocks(series: np.ndarray, count: int, scale: int) -> np.ndarray:
        """Means of `scale` rows each. Where there are too few rows, the first is repeated."""
        rows = series[np.maximum(np.arange(len(series) - count * scale, len(series)), 0)]
        return np.asarray(rows.reshape(count, scale, *series.shape[1:]).mean(axis=1))
