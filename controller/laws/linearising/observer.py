"""I/O linearisation at the estimate of a Kalman filter."""

import math
from collections.abc import Sequence
from operator import add, sub
from typing import Self

from controller.estimation.estimator import Estimator, limited_samples
from controller.laws.base import Decision, after_the_first
from controller.laws.linearising.base import LinearisingLaw
from controller.laws.linearising.priority import Priority
from controller.model.sample import Constraints, Sample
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
        self._paces = [(loop.max_setpoint_rate or math.inf) * sample_time for loop in settings.loops.values()]
        self._paced = min(self._paces) < math.inf
        self._slow_rows = [
            row for row, it in enumerate(self.valves) if it in self.estimate.valves or plant.valve_rates[it] < math.inf
        ]
        self._ranked_for: list[float] = []
        self._until_priority = 0
        self._priority = self._make_priority(settings)
        warnings = self.estimate.warnings()
        for valve, response_time in zip(self.valves, self._response_times):
            name = model.input_names[valve]
            if settings.lag_range.get(name, (0, 0))[1] > _WIDEST_BAND * response_time:
                warnings.append(f"lag_range.{name} is so wide that its loop will be slow, and learn slowly; narrow it")
        self.structure = self.structure._replace(
            yielding=after_the_first(plant, settings.priority),
            estimated=self.estimate.labels,
            warm_up=self.estimate.warm_up,
            warnings=warnings,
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
        self._fresh = True  # the steady state that was being followed no longer counts

    def inherit(self, old: Self) -> None:
        self._constrain(old._constraints)
        self.estimate.take_over(old.estimate)
        if old.estimate.started:
            self._aims, self._ranked_for, self._until_priority = old._aims, old._ranked_for, old._until_priority
            self._fresh = old._fresh
            if self._priority and old._priority:
                self._priority.inherit(old._priority)

    def _constrain(self, constraints: Constraints) -> None:
        if self._priority and constraints != self._constraints:
            self._priority.set_limits(constraints.valve_limits)
            self._until_priority = 0
        super()._constrain(constraints)

    def _follow(self, sample: Sample) -> Decision:
        estimate = self.estimate
        estimate.follow(sample)
        return Decision((), estimate.outputs(), estimate.innovations(), estimate.figures())

    def track(self, sample: Sample) -> Decision:
        self._aims, self._fresh = None, True
        return self._follow(sample)

    def _targets(self, sample: Sample) -> list[float]:
        sent, values, offsets = self.estimate.sent, self.estimate.values, self.estimate.offsets
        wanted = list(map(sub, sample.setpoints, offsets))
        states = self.estimate.states
        if self._aims is None:
            now = self.estimate.outputs()
            self._aims = [now[output] for output in self.regulated]
        if self._priority and self._fresh:
            self._priority.restart()
            self._until_priority = 0
        self._fresh = False
        if self._priority and not self._idle:  # or else the loops that are left keep their own setpoints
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

    def _decide(self, sample: Sample, followed: Decision) -> Decision:
        estimate = self.estimate
        sent, values, states, targets = estimate.sent, estimate.values, estimate.states, self._targets(sample)
        if sample.advising:
            self._aims = None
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
            outputs = self.estimate.model_outputs(*states, *values)
            moves = self.solve(states, values, self._eased(targets, outputs) if self._slow_rows else targets, low, high)
            for row in rows:
                demands[self.valves[row]] = moves[row] - biases[row]
        for row in self._slow_rows:
            if model := estimate.valves.get(self.valves[row]):
                # A measurement that follows its valve at once has been given one sample's move of the valve itself.
                lead = 1 + _LEAD * model.lag / (model.lag + self._response_times[row])
                lead = lead if self.orders[row] else 1 / (1 - model.left)
                demands[model.valve] = model.position + lead * (demands[model.valve] - model.position)
        if not sample.advising:
            followed = followed._replace(predicted=list(map(add, outputs, estimate.offsets)))
        if not self._priority or self._idle:
            return followed._replace(demands=demands)
        return followed._replace(
            demands=demands,
            steady_outputs={y: aim + estimate.offsets[y] for y, aim in self._priority.given_way.items()},
            steady_valves={u: at - values[u] + sent[u] for u, at in self._priority.valves().items()},
        )
