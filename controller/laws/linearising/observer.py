"""I/O linearisation at the estimate of a Kalman filter."""

import math
from collections.abc import Sequence
from operator import add, sub

from controller.estimation.estimator import Estimator, limited_samples
from controller.laws.base import Constraints, Law, Sample, Targets
from controller.laws.linearising.base import LinearisingLaw
from controller.laws.linearising.priority import Priority
from controller.model.kernel import Kernel
from controller.model.stepping import SampledPlant
from controller.settings.laws import ObserverSettings, Uncertain
from controller.support.errors import require_known

_PRIORITY_EVERY = 10  # samples
_SLOWING = 1.5  # a loop's time constant is at least this many lags of its valve
_WIDEST_BAND = 15  # response times
_LEAD = 0.7  # a lagging valve is sent beyond its aim by up to this share of the way


class Observer(LinearisingLaw):
    """Φ(x̂, u) = setpoint, with x̂ the estimate rolled forward over each valve's dead time by the moves already sent."""

    def __init__(self, settings: ObserverSettings, plant: SampledPlant) -> None:
        super().__init__(settings.loops, plant)
        model, sample_time = plant.model, plant.sample_time
        extra = [model.output_names[output] for output in sorted(plant.noise) if output not in self.regulated]
        usual = {name: Uncertain() for name in (*(model.input_names[u] for u in self.valves), *extra)}
        self._response_times = [loop.response_time for loop in settings.loops.values()]
        longest = max(plant.path_delay(output, valve) + plant.valve_lags[valve] for output, valve in self.pairs)
        self.estimate = Estimator(
            settings, plant, usual, dict.fromkeys(self.regulated, 2 * (longest + max(self._response_times)))
        )
        self._horizons: dict[int, list[int]] = {}
        for row, (output, valve) in enumerate(self.pairs):
            wait = plant.path_delay(output, valve) - plant.sensor_delays[output]
            self._horizons.setdefault(round(limited_samples(wait, plant, "the dead time of a valve")), []).append(row)
        self._horizons = dict(sorted(self._horizons.items()))
        self._state_horizons = self.state_horizons(self._horizons)
        self._outputs = Kernel([model.states, model.values], [model.outputs])
        self._paces = [(loop.max_setpoint_rate or math.inf) * sample_time for loop in settings.loops.values()]
        self._paced = min(self._paces) < math.inf
        self._slow_rows = [
            row for row, it in enumerate(self.valves) if it in self.estimate.valves or plant.valve_rates[it] < math.inf
        ]
        self._ranked_for: list[float] = []
        self._until_priority = 0
        self._priority = self._make_priority(settings)
        self.estimated, self.warnings = self.estimate.labels, self.estimate.warnings()
        for row, valve in enumerate(self.valves):
            if (band := settings.lag_range.get(name := model.input_names[valve])) and band[
                1
            ] > _WIDEST_BAND * self._response_times[row]:
                self.warnings.append(
                    f"lag_range.{name} is so wide that its loop will be slow, and learn slowly; narrow it"
                )
        self.restart()

    def _make_priority(self, settings: ObserverSettings) -> Priority | None:
        pairs = dict(zip(settings.loops, self.pairs))
        for name in settings.priority:
            require_known(name, pairs, "loop", "priority")
        ranked = [pairs[name] for name in dict.fromkeys([*settings.priority, *pairs])]
        return Priority(self.plant, ranked, settings.reserve) if settings.priority and len(pairs) > 1 else None

    def restart(self) -> None:
        self.estimate.started = False
        self._aims: list[float] | None = None
        self._advising = False

    def inherit(self, old: Law) -> None:
        if isinstance(old, Observer) and old.estimate.started:
            self.estimate.take_over(old.estimate)
            self._aims, self.predicted = old._aims, old.predicted
            self._ranked_for, self._until_priority = old._ranked_for, old._until_priority
            if self._priority and old._priority:
                self._priority.inherit(old._priority)

    def set_constraints(self, constraints: Constraints) -> None:
        if self._priority and constraints != self.constraints:
            self._priority.set_limits(constraints.valve_limits)
            self._until_priority = 0
        super().set_constraints(constraints)

    def targets(self, setpoints: Sequence[float]) -> Targets:
        outputs, estimate = dict(super().targets(setpoints).outputs), self.estimate
        if not self._priority or self.idle:
            return Targets(outputs, {})
        outputs |= {output: aim + estimate.offsets[output] for output, aim in self._priority.given_way.items()}
        valves = self._priority.valves()
        return Targets(outputs, {it: at - estimate.values[it] + estimate.sent[it] for it, at in valves.items()})

    def advise(self, sample: Sample) -> Sequence[float]:
        demands, self._advising = super().advise(sample), True
        self._note_outputs()
        return demands

    def estimates(self) -> Sequence[float]:
        return self.estimate.figures()

    def prediction_error(self, output: int, control_error: float) -> float:
        return self.estimate.innovation(output)

    def track(self, sample: Sample) -> None:
        self.estimate.follow(sample)
        self._advising = False
        self._note_outputs()

    def _note_outputs(self) -> None:
        estimate = self.estimate
        self.predicted = list(map(add, self._outputs(*estimate.states, *estimate.values), estimate.offsets))
        self._aims = None

    def _targets(self, sample: Sample) -> list[float]:
        sent, values, offsets = self.estimate.sent, self.estimate.values, self.estimate.offsets
        wanted = list(map(sub, sample.setpoints, offsets))
        states = self.estimate.states
        if self._aims is None:
            now = self._outputs(*states, *values)
            self._aims = [now[output] + offsets[output] for output in self.regulated]
            if self._priority and not self._advising:
                self._priority.restart()
                self._until_priority = 0
            self._advising = False
        if self._priority and not self.idle:  # or else the loops that are left keep their own setpoints
            self._until_priority -= sample.ticks
            if self._until_priority < 0 or sample.setpoints != self._ranked_for:
                if sample.setpoints != self._ranked_for:
                    self._priority.renew_reserve()
                self._until_priority, self._ranked_for = _PRIORITY_EVERY, list(sample.setpoints)
                self._priority.update(states, values, [value - it for value, it in zip(values, sent)], wanted)
            for output, reachable in self._priority.given_way.items():
                wanted[output] = reachable
        if not self._paced:
            return [wanted[output] for output in self.regulated]
        for row, (output, pace) in enumerate(zip(self.regulated, self._paces)):
            aim, most = self._aims[row], pace * sample.ticks
            self._aims[row] = min(max(wanted[output] + offsets[output], aim - most), aim + most)
        return [aim - offsets[output] for aim, output in zip(self._aims, self.regulated)]

    def _eased(self, targets: list[float], outputs: Sequence[float]) -> list[float]:
        """Nearer targets where a valve is slow: a loop must leave it the time to follow, and to come back."""
        eased = list(targets)
        for row in self._slow_rows:
            (output, valve), quickest = self.pairs[row], self._response_times[row]
            model, error = self.estimate.valves.get(valve), targets[row] - outputs[output]
            per_unit = max(1 / self.plant.valve_rates[valve], model.stroke / model.span if model else 0.0)
            time = math.hypot(quickest, (_SLOWING if self.orders[row] else _SLOWING / 3) * model.lag if model else 0.0)
            move = abs(error / self.first_responses[row]) * quickest / time
            # At its rate, a valve needs this much longer to undo the move that it is about to make.
            time *= (1 + math.sqrt(1 + 2 * move * per_unit / time)) / 2
            eased[row] = outputs[output] + error * quickest / time
        return eased

    def step(self, sample: Sample) -> Sequence[float]:
        estimate = self.estimate
        estimate.follow(sample)
        sent, values, states, targets = estimate.sent, estimate.values, estimate.states, self._targets(sample)
        biases = [values[valve] - estimate.sent[valve] for valve in self.valves]
        low, high = (list(map(add, ends, biases)) for ends in zip(*self.bounds(sample.applied)))
        demands, rolled, ahead = list(sample.applied), 0, {}
        for horizon in self._horizons:
            while rolled < horizon:
                rolled += 1
                states = estimate.model.roll(*states, *estimate.unknowns, *estimate.inputs.ahead(rolled, sent))
            ahead[horizon] = states
        for horizon, rows in self._horizons.items():
            if len(ahead) > 1:
                states = [ahead[when][state] for state, when in enumerate(self._state_horizons[horizon])]
            outputs = self._outputs(*states, *values)
            moves = self.solve(states, values, self._eased(targets, outputs) if self._slow_rows else targets, low, high)
            for row in rows:
                demands[self.valves[row]] = moves[row] - biases[row]
        for row in self._slow_rows:
            if model := estimate.valves.get(self.valves[row]):
                # A measurement that follows its valve at once has been given one sample's move of the valve itself.
                lead = 1 + _LEAD * model.lag / (model.lag + self._response_times[row])
                lead = lead if self.orders[row] else 1 / (1 - model.left)
                demands[model.valve] = model.position + lead * (demands[model.valve] - model.position)
        self.predicted = list(map(add, outputs, estimate.offsets))
        return demands
