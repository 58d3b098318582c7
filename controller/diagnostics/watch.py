"""Keeps the trail, remembers when the plant was last well, and decides when to look for what."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from controller.diagnostics.bend import SURE_AFTER_ROWS, Witness, unanswered
from controller.diagnostics.diagnosis import Diagnosis
from controller.diagnostics.evidence import LEAP, Evidence
from controller.diagnostics.finding import Finding, Moment
from controller.diagnostics.retreat import costly_win, last_good_valves
from controller.diagnostics.stillness import Stillness
from controller.diagnostics.stuck import stuck_valve
from controller.diagnostics.window import MOST_ROWS_AT_ONCE, ROWS, Window
from controller.laws.base import Structure
from controller.model.sample import Constraints, Sample
from controller.model.stepping import SampledPlant
from controller.signals.position import Position
from controller.signals.validation import SignalCheck
from controller.support.reasons import Why, codes_of

_WELL_ROWS = 8
_WELL = 0.0025  # of a measurement's range
_AT_LIMIT, _OFF_LIMIT, _CALM = 0.01, 0.1, 0.03  # of a valve's travel
_LEAST_PATIENCE_ROWS = 5
_SPENT_ROWS = 16  # a valve has no more to give once its limit has had this long to act


@dataclass
class Probe:
    """The row at which a valve reached its limit, whose bend should show that a valve works."""

    moment: int
    due_at: float  # the next look
    doubt: Finding | None = None  # until the valve is seen to work
    sure: bool = False  # of that, at the last look


class Watch:
    def __init__(
        self, plant: SampledPlant, checks: Mapping[int, SignalCheck], positions: Mapping[int, Position]
    ) -> None:
        self.window = window = Window(plant)
        self._checks, self._positions = checks, positions
        # A dead time may be longer than the file says, a sensor's far more so than a valve's.
        doubts = (2 * np.array(plant.sensor_delays) / window.row_time + window.lags.max(axis=1) / 2).tolist()
        self._patience = {output: _LEAST_PATIENCE_ROWS + math.ceil(doubts[output]) for output in checks}
        self.diagnosis = Diagnosis(window, Evidence(window, checks, self._patience), positions)
        self._stillness = {it: Stillness(window, it, check, self._patience[it]) for it, check in checks.items()}
        noises = np.array([plant.noise.get(output) or 0.0 for output in range(len(window.spans))])
        self._bands: list[float] = np.maximum(_WELL, noises / window.spans).tolist()
        self._well_rows = 2 * _WELL_ROWS + int(window.lags.max())
        self._next_at = window.stride  # samples waiting
        self._found = np.zeros(window.valve_count)
        self._well: Moment | None = None
        self.constrain(Constraints(plant.limits, plant.output_limits))

    def constrain(self, constraints: Constraints) -> None:
        """A valve that is wound up is known to have no effect, so it is no suspect."""
        self.constraints = constraints
        self._excused = constraints._replace(held=constraints.held.union(valve for valve, _ in constraints.wound_up))
        self.forget_moments()

    def forget_moments(self) -> None:
        self._probes: dict[int, Probe] = {}  # by valve
        self._well_looked_at, self._suspicious = 0, False
        self.diagnosis.restart()
        # By valve: the last row at a limit, and its last good value before it began to run there.
        self._before_limits: dict[int, tuple[int, float]] = {}

    def start(self, valves: Sequence[float] | np.ndarray) -> None:
        """A law takes the valves. Until it has made the plant well, the best known is where it found them."""
        self._found, self._well = np.array(valves), None
        self.diagnosis.harm.proven.clear()
        self.forget_moments()
        for stillness in self._stillness.values():
            stillness.restart()

    def take(self, sample: Sample, far_off: bool) -> int:
        """In every mode. Returns the number of new rows to look at."""
        window = self.window
        window.take(sample)
        if window.waiting_samples < self._next_at:
            return 0
        self._next_at = window.stride * (window.waiting_samples // window.stride + 1)
        if self._next_at <= MOST_ROWS_AT_ONCE * window.stride and not (far_off or self._urgent()):
            return 0
        rows, self._next_at = window.add_rows(), window.stride
        if window.count == rows:
            self.start(self._found if self._well is None else self._well.valves)
        window.follow_operating_point()
        return rows

    def _urgent(self) -> bool:
        stride = self.window.stride
        if self._positions and any(position.stuck for position in self._positions.values()):
            return True
        return self._suspicious or any(check.activity.still_for >= stride for check in self._checks.values())

    def _follows(self, valve: int) -> bool:
        return valve in self._positions and self._positions[valve].follows

    def _on_its_way(self, valve: int) -> bool:
        """Its position shows that it is slower than the model has it, so its effect is not due yet."""
        rows = _SPENT_ROWS + max(self._patience.values(), default=0) + self.window.lags[:, valve].max()
        return self._follows(valve) and bool(self._positions[valve].arrived_for < rows * self.window.stride)

    def look(self, law: Structure, rows: int, conceded: Mapping[str, str]) -> Finding | None:
        """The law has said that the `conceded` measurements give way. One that no limit holds yet has no excuse."""
        window, names = self.window, self.window.plant.model.output_names
        given_way = [names.index(name) for name, why in conceded.items() if Why.OUT_OF_REACH not in codes_of(why)]
        if self._well is None:
            self._well = Moment.of(window, rows - 1, 1)._replace(valves=self._found)
        if window.count >= self._well_looked_at + _WELL_ROWS:
            # A setpoint that gives way while a valve is at its limit may be giving way to a stuck valve.
            excused = () if self._probes else given_way
            self._note_if_well([output for output in law.regulated if output not in excused])
        self._note_limits(rows)
        self.diagnosis.take(rows, law.regulated, self._excused)
        for valve, position in self._positions.items():
            if (
                position.stuck
                and valve not in self._excused.held
                and (finding := stuck_valve(window, valve, position, law, self._bands, given_way))
            ):
                return finding
        for output, stillness in self._stillness.items():
            if output in law.needs and (stillness.since or self._checks[output].activity.still_for):
                unproven = [valve for valve in _valves_of(law, output) if not self._follows(valve)]
                if finding := stillness.look(unproven, self._last_probe(output)):
                    return finding
        if window.effects.unstable or not self._probes:
            self._suspicious = False
            return None
        finding = self._unanswered(law, self._well) or self._costly_win(law, [*law.yielding, *given_way], self._well)
        self._suspicious = any(
            probe.doubt or probe.due_at < window.count or window.count - probe.moment < ROWS / 2
            for probe in self._probes.values()
        )
        return finding

    def diagnose(self, law: Structure) -> Finding | None:
        """Each sample."""
        return self.diagnosis.look(law, self.constraints, self._well) if self.diagnosis.due and self._well else None

    def _last_probe(self, output: int) -> int:
        """A limit counts once all the valves have stood for a while: in a split range, the next one takes over."""
        window, rows = self.window, self._patience[output] + _SPENT_ROWS
        limits = [it.moment for it in self._probes.values() if it.moment < window.count - rows]
        if (
            limits
            and (np.ptp(window.valves(rows), axis=0) > _AT_LIMIT * np.array(window.plant.model.input_spans)).any()
        ):
            limits = []
        step = self.diagnosis.stepped_at
        return max([step if step < window.count - window.lags[output].max() else -ROWS, *limits])

    def _note_if_well(self, outputs: list[int]) -> None:
        window, rows = self.window, self._well_rows
        errors, self._well_looked_at = window.errors(rows), window.count
        means, squares = (errors.sum(axis=0) / rows).tolist(), ((errors * errors).sum(axis=0) / rows).tolist()
        if len(errors) == rows and all(abs(means[it]) < self._bands[it] > squares[it] ** 0.5 / 2 for it in outputs):
            # A stuck valve's command runs far before any error shows.
            valves = window.valves(rows)
            moves = (valves[-_WELL_ROWS:] - valves[:_WELL_ROWS]).sum(axis=0).tolist()
            if all(abs(move) < _CALM * _WELL_ROWS * span for move, span in zip(moves, window.plant.model.input_spans)):
                self._well = Moment.of(window, rows - _WELL_ROWS, _WELL_ROWS)

    def _last_trusted(self, valve: int) -> float:
        """Other valves can make the plant well for a while, between two runs of a dead one to its limit."""
        row, value = self._before_limits.get(valve, (-ROWS, 0.0))
        if self.window.count - row < ROWS / 2:
            return value
        return float((self._found if self._well is None else self._well.valves)[valve])

    def _note_limits(self, rows: int) -> None:
        window = self.window
        for valve, (values, (low, high)) in enumerate(
            zip(window.valves(rows).T.tolist(), self.constraints.valve_limits)
        ):
            if valve in self._excused.held:
                continue
            near, off = _AT_LIMIT * (high - low), _OFF_LIMIT * (high - low)
            if valve not in self._probes and low + near < min(values) and max(values) < high - near:
                continue
            for row, value in enumerate(values, window.count - len(values) + 1):
                if min(value - low, high - value) < near:
                    self._probes.setdefault(valve, Probe(row, row + _LEAST_PATIENCE_ROWS))
                    self._before_limits[valve] = row, self._last_trusted(valve)
                elif min(value - low, high - value) > off:
                    self._probes.pop(valve, None)

    def _unanswered(self, law: Structure, well: Moment) -> Finding | None:
        """One valve at a time, and less often as its moment recedes."""
        window = self.window
        valve, probe = min(self._probes.items(), key=lambda item: item[1].due_at)
        if probe.due_at > window.count:
            return None
        ago = window.count - probe.moment + 1
        before, now = window.valves(ago + 2)[[0, 2], valve] if ago + 2 <= window.count else (0.0, 0.0)
        has_leapt = abs(now - before) > LEAP * abs(now - self._before_limits[valve][1])
        if ago >= ROWS / 2 or (has_leapt and self.diagnosis.stepped_at < probe.moment - 3):
            probe.due_at, probe.doubt = math.inf, None
            return None
        probe.due_at = window.count + max(ago // 8, 2)
        if self._on_its_way(valve):
            probe.doubt, probe.sure = None, False
            return None
        was_sure = probe.sure
        verdict = unanswered(window, valve, ago, law, self._witnesses(), well, self._follows(valve))
        probe.doubt, probe.sure = verdict or (probe.doubt, False)
        if verdict and verdict.finding and not verdict.sure and ago - window.lags[:, valve].min() >= SURE_AFTER_ROWS:
            probe.sure = self.diagnosis.finds_no_effect(valve, self.constraints)
        return probe.doubt if was_sure and probe.sure else None

    def _witnesses(self) -> dict[int, Witness]:
        stride, witnesses = self.window.stride, {}
        for output, check in self._checks.items():
            if output not in self.constraints.ignored and (refresh := check.activity.refresh.likely):
                wait = max(self._patience[output], 3 * refresh // stride)
                witnesses[output] = Witness(wait, still=check.activity.still_for >= refresh + stride)
        return witnesses

    def _costly_win(self, law: Structure, yielding: Sequence[int], well: Moment) -> Finding | None:
        window = self.window
        for output in law.regulated if len(law.regulated) > 1 else ():
            waited, own = window.count - _SPENT_ROWS, set(_valves_of(law, output))
            ripe = {
                valve: it
                for valve, it in self._probes.items()
                if it.moment < waited - window.lags[output, valve] - 2 * window.lag_rows[valve]
                and not self._on_its_way(valve)
            }
            doubts = (it.doubt for valve, it in ripe.items() if valve in own)
            doubted = next((it for it in doubts if it and it.dead_valve is not None), None)
            # Without a doubt to go by, it waits out a dead time that is longer than the file says.
            waited -= self._patience.get(output, 0)
            spent = {valve for valve, it in ripe.items() if it.moment < waited}
            if doubted or (spent and own <= spent and output not in yielding):
                valves = sorted(spent | own)
                seen = all(map(self._follows, valves))
                if finding := costly_win(window, output, valves, law.regulated, well, doubted, seen):
                    return finding
        return None

    def frozen(self, why: str, outputs: Sequence[int]) -> Finding:
        """For measurements that their own checks have found frozen."""
        return Finding(why, dead_sensors={it: since for it in outputs if (since := self._stillness[it].since)})

    def well_valves(self) -> list[float]:
        return list((self._found if self._well is None else self._well.valves).tolist())

    def last_good_valves(self, law: Structure, present: Sequence[float], finding: Finding) -> list[float]:
        if self._well is None or not self.window.count:
            return list(present)
        well = self._well.valves.copy()
        if finding.dead_valve is not None:
            well[finding.dead_valve] = self._last_trusted(finding.dead_valve)
        for valve, (low, high) in enumerate(self.constraints.valve_limits):
            well[valve] = present[valve] if valve in self.constraints.held else min(max(well[valve], low), high)
        aims = last_good_valves(self.window, np.array(present), self._well._replace(valves=well), law, finding)
        return [
            at if valve in self.constraints.held or aim == at else min(max(aim, low), high)
            for valve, (at, aim, (low, high)) in enumerate(zip(present, aims.tolist(), self.constraints.valve_limits))
        ]


def _valves_of(law: Structure, output: int) -> list[int]:
    return [valve for its_output, valve in law.pairs if its_output == output]
