"""The plant as a Kalman filter sees it, for the laws that act on an estimate."""

import math
from collections.abc import Callable, Mapping, Sequence
from operator import add

import numpy as np

from controller.estimation.augmented import AugmentedModel
from controller.estimation.kalman import USUAL_TREND, KalmanFilter
from controller.estimation.sensor import DelayedSensor
from controller.estimation.valve_bank import ValveBank
from controller.estimation.valves import PositionTag, ValveModel
from controller.model.history import in_samples
from controller.model.kernel import Kernel
from controller.model.sample import MAX_CATCH_UP_TICKS, Sample
from controller.model.stepping import InputDelays, SampledPlant
from controller.settings.laws import EstimatorSettings, Uncertain
from controller.support.errors import BadInput, require_known

MAX_SAMPLES = 5000  # of a delay, or of the estimation time
_TREND_MEMORY, _SETTLED = 100, 8  # estimation times


def limited_samples(duration: float, plant: SampledPlant, key: str) -> float:
    samples = in_samples(duration, plant.sample_time)
    if samples > MAX_SAMPLES:
        raise BadInput(f"{key}: {samples:.0f} samples are over this law's limit of {MAX_SAMPLES}; sample slower")
    return samples


class Estimator:
    def __init__(
        self,
        settings: EstimatorSettings,
        plant: SampledPlant,
        usual: Mapping[str, Uncertain],
        times: Mapping[int, float],
        trend: float = USUAL_TREND,
        distrust: Mapping[int, Callable[[int], float]] = {},
    ) -> None:
        """`usual` and the outputs' `times` stand in for `uncertain` and `estimation_time` where the file has none.

        An output's `distrust` is the factor on its noise, for a reading that comes only once in so many samples.
        """
        model, named = plant.model, settings.uncertain or usual
        self._plant, self._seen, self._distrust = plant, sorted(plant.noise), distrust
        settling = settings.estimation_time or max(times.values())
        samples = self.settling_samples = max(round(limited_samples(settling, plant, "estimation_time")), 2)
        self.warm_up = _SETTLED * samples
        self.valves = self._valves(settings)
        bands = {model.input_names.index(name): band for name, band in settings.lag_range.items()}
        self._learnt = [self.valves[valve] for valve in bands]
        self._bank = ValveBank(self._learnt, bands, plant) if bands else None
        self.model = AugmentedModel(plant, named, self._seen, _TREND_MEMORY * samples, list(bands))
        jump = settings.jump_time and max(round(min(settings.jump_time, settling) / plant.sample_time), 2)
        sensors, drifts = self._sensors(settings), [it.drift for it in named.values()]
        for sensor, output in zip(sensors, self._seen):
            sensor.settling = (
                max(round(samples * times[output] / max(times.values())), 2)
                if output in times and not settings.estimation_time
                else None
            )
        self.filter = KalmanFilter(self.model, sensors, samples, jump or None, drifts, self._bank, trend)
        self.inputs = InputDelays(plant)
        self._parameters, self.model_outputs = plant.parameters, Kernel([model.states, model.values], [model.outputs])
        self._late = [sensor for sensor in self.filter.sensors if sensor.adaptive]
        self.labels = {self._label(name): self._unit(name) for name in named}
        self.labels |= {f"{name}.Delay": "s" for name in model.output_names if name in settings.delay_range}
        for valve in self._learnt:
            self.labels |= {f"{model.input_names[valve.valve]}.{what}": "s" for what in ("Lag", "Stroke")}
        self.started = False
        self._tags: dict[int, PositionTag] = {}
        self.sent: list[float] = []  # the model's values, with each valve where its lag has it
        self.values: list[float] = []  # and with the unknowns: what the plant seems to get
        self.offsets: list[float] = []  # of each output

    def _valves(self, settings: EstimatorSettings) -> dict[int, ValveModel]:
        plant, names = self._plant, self._plant.model.input_names
        for name, (shortest, longest) in settings.lag_range.items():
            require_known(name, names, "valve", "lag_range")
            if not shortest <= (lag := plant.valve_lags[names.index(name)]) <= longest:
                raise BadInput(f"lag_range.{name}: it leaves out the valve's own lag of {lag:g} s; widen it")
        return {
            valve: ValveModel(valve, plant)
            for valve, name in enumerate(names)
            if name in settings.lag_range or plant.valve_lags[valve]
        }

    def _sensors(self, settings: EstimatorSettings) -> list[DelayedSensor]:
        plant, names, sensors, free = self._plant, self._plant.model.output_names, [], self.model.size
        for name in settings.delay_range:
            require_known(name, [names[output] for output in self._seen], "measurement", "delay_range")
        for now, output in enumerate(self._seen, self.model.trends.stop):
            key, delay = f"delay_range.{names[output]}", plant.sensor_delays[output]
            band = settings.delay_range.get(names[output])
            if band and not band[0] <= delay <= band[1]:
                raise BadInput(f"{key}: it leaves out the measurement's own delay of {delay:g} s; widen it")
            lag = limited_samples(delay, plant, f"the delay of {names[output]}")
            lags = band and [limited_samples(end, plant, key) for end in band]
            sensors.append(DelayedSensor(plant.usual_noise(output), lag, lags, now, free))
            free += len(sensors[-1].slots) - 1
        return sensors

    def _label(self, name: str) -> str:
        model = self._plant.model
        return name + ".Bias" * (name in model.input_names or name in model.output_names)

    def _unit(self, name: str) -> str:
        file = self._plant.model.file
        signal = file.inputs.get(name) or file.disturbances.get(name) or file.outputs.get(name)
        return signal.unit if signal else ""

    def warnings(self) -> list[str]:
        point = self._plant.point
        slopes = self.model.jacobian_at_rest([*point.states, *[0.0] * len(self.model.names)], point.values)[1]
        slopes = slopes * [*self._plant.model.state_scales, *self.filter.scales]
        sizes = np.abs(slopes).max(axis=1, keepdims=True)
        if np.linalg.matrix_rank(slopes / np.where(sizes, sizes, 1), 1e-11) == len(slopes):
            return []
        return [
            "what is named in `uncertain` cannot explain a lasting error in every measurement, so an offset can "
            "stay; name as many independent things as there are measurements"
        ]

    def take_over(self, old: "Estimator") -> None:
        self.started = old.started and self.filter.take_over(old.filter)
        if self.started:
            self.inputs, self._tags = old.inputs, old._tags
            self.sent, self.values, self.offsets = old.sent, old.values, old.offsets
            for index, valve in self.valves.items():
                valve.position = old.valves[index].position if index in old.valves else old.sent[index]
            if self._bank and old._bank:
                self._bank.take_over(old._bank)

    @property
    def states(self) -> Sequence[float]:
        return self.filter.known[self.model.states]

    @property
    def unknowns(self) -> Sequence[float]:
        return self.filter.known[self.model.unknowns]

    def figures(self) -> Sequence[float]:
        """The present values of what `labels` names."""
        delays = [sensor.likely_lag() * self._plant.sample_time for sensor in self._late]
        unknowns = [origin + distance for origin, distance in zip(self.model.origins, self.unknowns)]
        return unknowns + delays + [time for valve in self._learnt for time in (valve.lag, valve.stroke)]

    def innovations(self) -> dict[int, float]:
        return dict(zip(self._seen, self.filter.innovations))

    def outputs(self) -> list[float]:
        """As the sensors would show them now, with no dead time."""
        return list(map(add, self.model_outputs(*self.states, *self.values), self.offsets))

    def _start(self, readings: Sequence[float | None], sent: list[float]) -> None:
        for index, valve in self.valves.items():
            valve.position = sent[index]
        if self._bank:
            self._bank.rest(sent)
        for index, tag in self._tags.items():
            tag.rest(sent[index])
        self.inputs.reset(sent)
        self.filter.start(readings, sent)
        self.started = True

    def _predict(self, commands: list[float], positions: Sequence[float | None]) -> None:
        bank, reached = self._bank, list(commands)
        weighing = bank if bank and bank.watch(commands, len(self.filter.vector)) else None
        for index, valve in self.valves.items():
            reached[index] = valve.move(commands[index])
        for valve, position in zip(self._learnt, weighing.move(commands) if weighing else ()):
            reached[valve.valve] = position
        for index, tag in self._tags.items():
            reached[index] += tag.take(reached[index], positions[index] if positions else None)
        self.filter.predict(arriving := self.inputs.push(reached))
        if weighing:
            self._weigh(weighing, arriving)

    def _weigh(self, bank: ValveBank, arriving: Sequence[float]) -> None:
        """A valve's candidates are judged by what they would do to the plant, and by its position tag."""
        for (place, number), slopes in zip(self.model.learnt_valves, self.filter.by_valves):
            bank.cast(number, slopes, place, arriving[place])
        for number, valve in enumerate(self._learnt):
            if (tag := self._tags.get(valve.valve)) and tag.is_news:
                bank.weigh_position(number, tag.gap)

    def follow(self, sample: Sample, distrust: float = 1.0) -> None:
        """`distrust` is a factor on every sensor's noise."""
        sent, kalman = [*sample.applied, *sample.disturbances, *self._parameters], self.filter
        readings = [sample.measurements[output] for output in self._seen]
        for index, position in enumerate(sample.positions):
            if position is not None and index not in self._tags:
                self._tags[index] = PositionTag(index, self._plant, max(self.settling_samples, 1))
                self._tags[index].rest(sent[index])
        if not self.started or sample.ticks > MAX_CATCH_UP_TICKS:
            self._start(readings, sent)
        else:
            for _ in range(sample.ticks):
                self._predict(sent, sample.positions)
            if sample.stale:
                readings = [None if output in sample.stale else it for output, it in zip(self._seen, readings)]
            for sensor, output, reading in zip(kalman.sensors, self._seen, readings):
                sensor.waited += sample.ticks
                if reading is not None:
                    sensor.noise = max(sensor.told_noise, sample.noise[output] if sample.noise else 0.0)
                    if (interval := sensor.note_report()) > 1 and output in self._distrust:
                        sensor.noise = max(sensor.noise, sensor.told_noise * self._distrust[output](interval))
                    sensor.noise *= distrust
            kalman.correct(readings)
        if not math.isfinite(sum(kalman.known)):
            raise ArithmeticError("its estimate has diverged")
        self._sum_up(sent)

    def _sum_up(self, commands: list[float]) -> None:
        self.sent = commands
        for index, valve in self.valves.items():
            commands[index] = valve.position
        self.values, self.offsets, unknowns = list(self.sent), [0.0] * len(self._plant.point.outputs), self.unknowns
        for unknown, value in self.model.in_values:
            self.values[value] += unknowns[unknown]
        for output, unknown in self.model.in_outputs.items():
            self.offsets[output] = unknowns[unknown]
