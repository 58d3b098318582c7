"""Chooses each loop's two degrees of freedom: the regulator's closed-loop time and the filter's estimation time.

Among the pairs that `Robustness` allows, it takes the one with the least product of the IAE after a setpoint step and
the squared IAE after a load at the valves. Each loop is sized with the others closed, and then all are slowed until
they are sound together.
"""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from controller.estimation.estimator import MAX_SAMPLES
from controller.estimation.steady_filter import FilterBlock
from controller.laws.mpc.dynamics import Dynamics
from controller.laws.mpc.linear_form import LinearForm, Regulator
from controller.laws.mpc.reference import shaping
from controller.laws.mpc.robustness import TARGET_SCATTER, Robustness, Verdict
from controller.laws.mpc.shared_load import early_outputs
from controller.laws.mpc.weights import weigh
from controller.linear.frequency import StepError
from controller.linear.margins import LinearResponse
from controller.model.stepping import SampledPlant
from controller.settings.laws import MpcSettings, Uncertain

# The grids that are searched.
_SLOWINGS = 1.0, 1.5, 2.2, 3.3, 5.0, 7.0, 10.0, 15.0, 25.0  # of the shortest closed-loop times
_LIMITS_SLOWINGS = 1.0, 3.3, 10.0  # fewer, since each limit needs a regulator of its own
_FILTER_STEP = 1.17
_JOINT_SLOWINGS, _JOINT_FILTER_STEPS = (
    (1.0, 1.5, 2.5, 4.0, 6.5, 10.0),
    [-9, -7, -5, -3, -2, -1, 0, 1, 2, 3, 5, 7, 10, 14, 20],
)
_LATE_FILTERS, _EARLY_FILTERS = (0.5, 1.0, 2.0, 4.0), (0.25, 0.5, 1.0, 2.0)  # in delays of the controlled outputs
_INTERVALS = 4.0 ** np.arange(7)  # between reports, in samples
_VARIANCES = 3.0 ** np.arange(28)
_PENALTY = 12.0  # on a shortfall: a bound is missed by 1 % only if that cuts the errors by 12 %
_NEARLY = 0.02  # a smaller shortfall ends the search
_SLOWER_TRIES = 9
_LOAD_WEIGHT = 2.0  # loads come more often than setpoint steps

Filters = list[tuple[FilterBlock, np.ndarray]]  # each with its responses


class Sizing(NamedTuple):
    """Times are in seconds, and arrays have an entry for each of the model's outputs."""

    times: np.ndarray  # of the closed loop, beyond the dead time
    reference_times: np.ndarray  # of the lag on a setpoint
    estimation_times: dict[int, float]
    distrust: dict[int, Callable[[int], float]]  # the factor on a sensor's noise, for an interval between its reports
    warning: str  # if its margins are thin
    response: LinearResponse


_MOST_KEPT = 16
_recent: dict[str, Sizing] = {}


def shortest_times(plant: SampledPlant, dynamics: Dynamics, haste: float = 1.0) -> np.ndarray:
    """Where the search begins. A quicker regulator gains nothing beside the dead time, and outruns a slow valve."""
    plants = dynamics.delays / 10, dynamics.response_times / 100 / haste, dynamics.strokes / 30
    return np.max(plants, axis=0).clip(plant.sample_time / 2)


def size_law(settings: MpcSettings, plant: SampledPlant, dynamics: Dynamics, loads: Mapping[str, Uncertain]) -> Sizing:
    """A `speed` under 1 slows the result. One over 1 allows more noise and kick, but no thinner margins."""
    told = {key: value for key, value in vars(plant).items() if key not in ("model", "limits", "prices")}
    found = dynamics.planned, dynamics.linear, dynamics.foresight, dynamics.growth, dynamics.gain_swings.tolist()
    key = repr((plant.model.file, told, found, loads, settings.speed, settings.estimation_time, settings.weights))
    sizing = _recent.get(key) or _size(settings, plant, dynamics, loads)
    _recent[key] = sizing
    for old in list(_recent)[:-_MOST_KEPT]:
        _recent.pop(old, None)
    return sizing


def _size(settings: MpcSettings, plant: SampledPlant, dynamics: Dynamics, loads: Mapping[str, Uncertain]) -> Sizing:
    """A `speed` under 1 slows the result. One over 1 allows more noise and kick, but no thinner margins."""
    given = settings.estimation_time
    with np.errstate(all="ignore"):
        search = _Search(LinearForm(plant, dynamics, loads), haste=max(settings.speed, 1.0))
        times, samples = search.loop_by_loop()
        if not settings.uncertain and (early := early_outputs(plant, dynamics)[0]):
            times, samples = search.with_shared_load(times, samples, early)
        if given:
            samples = _whole(np.full(len(samples), given / plant.sample_time))
        times, samples = search.together(times, samples, filter_is_free=not given)
        if settings.speed < 1:
            times, samples = search.slowed(times, samples, 1 / settings.speed, filter_is_free=not given)
        return search.as_written(times, samples, settings.weights)


def _whole(samples: np.ndarray) -> np.ndarray:
    return np.rint(samples).clip(2, MAX_SAMPLES).astype(int)


def _score(regulator: Regulator, verdict: Verdict, errors: np.ndarray | float) -> np.ndarray:
    """If no regulator is stable, a slow mode is left to find another rest. Then no peak is low enough."""
    unstable = 0 if regulator.stable else 1e6 + _PENALTY * np.log(verdict.peak)
    return np.nan_to_num(errors + _PENALTY * verdict.shortfall + unstable, nan=np.inf)


class _Search:
    """Estimation times are in samples, with an entry for each of the model's outputs."""

    def __init__(self, form: LinearForm, haste: float) -> None:
        plant, dynamics = form.plant, form.dynamics
        self._form, self._haste, self._robustness = form, haste, Robustness(form, haste)
        self._held, self._shortest = plant.model.controlled, shortest_times(plant, dynamics, haste)
        settling = (dynamics.delays + dynamics.response_times + dynamics.foresight).max() / plant.sample_time
        steps = np.arange(np.log(min(20 * settling + 100, MAX_SAMPLES) / 2) / np.log(_FILTER_STEP) + 1)
        self._samples = sorted(set(_whole(2 * _FILTER_STEP**steps).tolist()))
        self._unrest: dict[int, np.ndarray] = {}  # of the target under each filter, against what is allowed
        self._iae = StepError(30 * self._samples[-1])

    def _regulators(
        self, times: np.ndarray, factors: Mapping[str, float] = {}, limits: bool = True
    ) -> tuple[Regulator, dict[int, Regulator]]:
        """The one with no limit active; and for each output the one that holds it, at its setpoint or at a limit."""
        form = self._form
        limited = [output for output in form.dynamics.outputs if limits and output not in self._held]
        free, *others = form.regulators(weigh(form.plant, form.dynamics, times, factors), [None, *limited])
        return free, dict.fromkeys(self._held, free) | dict(zip(limited, others))

    def _filters(self, rows: np.ndarray) -> Filters:
        blocks = self._form.filters
        return [(block, block.responses(block.gains(rows[:, block.outputs].tolist()))) for block in blocks]

    def _shaping(self, regulator: Regulator, output: int) -> tuple[float, float]:
        """The lag on that setpoint in samples, and the logarithm of the error after a step."""
        if output not in self._held:
            return 0.0, 0.0
        moves, following = self._form.setpoint_response(regulator, output)
        return shaping(moves, following / regulator.shares[output], self._iae, self._haste)

    def _loop_scores(self, regulator: Regulator, block: FilterBlock, responses: np.ndarray, output: int) -> np.ndarray:
        form = self._form
        # Outputs that share one loop are each sized as if they had all of it, or their offsets would hide the errors.
        column = form.column(regulator, block, responses, output) / regulator.shares[output]
        verdict, sensitivity = self._robustness.of_loop(output, column)
        if output not in self._unrest:  # it hardly depends on the regulator
            self._unrest[output] = (
                form.target_scatter(regulator, block, responses, output) / TARGET_SCATTER / self._haste
            )
        verdict = verdict._replace(noise=np.maximum(verdict.noise, self._unrest[output]))
        load = np.log(self._iae(sensitivity * form.model[:, output, [form.dynamics.main_valves[output]]]))
        return _score(regulator, verdict, _LOAD_WEIGHT * load + self._shaping(regulator, output)[1])

    def loop_by_loop(self) -> tuple[np.ndarray, np.ndarray]:
        filters = self._filters(np.outer(self._samples, np.ones(len(self._shortest), int)))
        best: dict[int, tuple[float, float, int]] = {}  # the score, the slowing and the estimation time
        for slowing in _SLOWINGS:
            _, regulators = self._regulators(slowing * self._shortest, limits=slowing in _LIMITS_SLOWINGS)
            for block, responses in filters:
                for output in regulators.keys() & block.outputs:
                    scores = self._loop_scores(regulators[output], block, responses, output)
                    found = float(scores.min()), slowing, self._samples[scores.argmin()]
                    best[output] = min(found, best.get(output, found))
        times = self._shortest.copy()
        samples = np.full(len(times), max((time for _, _, time in best.values()), default=2))
        for output, (_, slowing, time) in best.items():
            times[output], samples[output] = slowing * times[output], time
        return times, samples

    def with_shared_load(
        self, times: np.ndarray, samples: np.ndarray, early: list[int]
    ) -> tuple[np.ndarray, np.ndarray]:
        """No sensor then has a loop of its own, so the controlled outputs and the `early` ones are sized as groups."""
        form, held, is_held = self._form, self._held, np.isin(range(len(times)), self._held)
        grid = np.array([*product(_LATE_FILTERS, _EARLY_FILTERS)]) * form.dynamics.delays[held].max()
        rows = np.tile(samples, (len(grid), 1))
        rows[:, held], rows[:, early] = np.hsplit(_whole(grid / form.plant.sample_time), 2)
        filters, model, best = self._filters(rows), form.model[:, held], (np.inf, times, samples)
        for slowing in _SLOWINGS[::2]:
            slowed = np.where(is_held, slowing * self._shortest, times)
            regulator, _ = self._regulators(slowed, limits=False)
            for row in range(len(rows)):
                youla = form.youla(regulator, filters, row)
                # The first is of loads that the early outputs show, and the second of those that they miss.
                shown = self._iae(model - model @ youla @ form.model).sum(axis=1)
                missed = self._iae(1 - (1 - form.sensitivities(youla)[:, held]) / regulator.shares[held])
                errors = float(np.mean(_LOAD_WEIGHT * np.log(shown) + np.log(missed)))
                if (
                    errors < best[0]
                    and (score := float(_score(regulator, self._robustness.of_law(youla), errors))) < best[0]
                ):
                    best = score, slowed, rows[row]
        return best[1:]

    def together(self, times: np.ndarray, samples: np.ndarray, filter_is_free: bool) -> tuple[np.ndarray, np.ndarray]:
        """It walks along the edge of what is sound: a slower regulator may allow a quicker filter."""
        form, steps = self._form, _JOINT_FILTER_STEPS if filter_is_free else [0]
        held, seen = np.isin(range(len(times)), self._held), np.zeros(len(times))
        for block in form.filters:
            seen[block.outputs] = held[block.outputs].any()
        rows = _whole(samples * _FILTER_STEP ** np.outer(steps, seen))
        for output, unrest in self._unrest.items():
            rows[:, output] = rows[:, output].clip(min(self._samples[unrest.clip(1).argmin()], samples[output]))
        filters, row, scores = self._filters(rows), steps.index(0), dict[tuple[float, int], float]()

        def is_slow_enough(row: int) -> bool:
            """It is sound, or else already so slow that nothing slower can be the best."""
            youla, model = form.youla(regulator, filters, row), form.model[:, held]
            loads = np.log(self._iae(model - model @ youla @ form.model).sum(axis=1)).sum()
            errors = (setpoints + _LOAD_WEIGHT * loads) / max(len(self._held), 1)
            if errors > min(scores.values(), default=np.inf):
                return True
            verdict = self._robustness.of_law(youla)
            scores[slowing, row] = float(_score(regulator, verdict, errors))
            return regulator.stable and bool(verdict.shortfall < _NEARLY)

        for slowing in _JOINT_SLOWINGS:
            regulator, _ = self._regulators(slowing**held * times, limits=False)
            setpoints = sum(self._shaping(regulator, output)[1] for output in self._held)
            if not is_slow_enough(row):
                row = next(filter(is_slow_enough, range(row + 1, len(rows))), steps.index(0))
            elif slowing == 1:
                break
            else:
                while row and is_slow_enough(row - 1):
                    row -= 1
        slowing, row = min(scores, key=scores.__getitem__)
        return slowing**held * times, rows[row]

    def slowed(
        self, times: np.ndarray, samples: np.ndarray, most: float, filter_is_free: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """By `most`, or by less if that would cost margin: a level or an unstable plant needs its feedback.

        A limit is watched as keenly as before.
        """
        form = self._form
        limited = np.isin(range(len(times)), list(form.plant.output_limits))
        held, free = np.isin(range(len(times)), self._held), ~limited & filter_is_free

        def by(slowing: float) -> tuple[np.ndarray, np.ndarray]:
            return slowing**held * times, _whole(slowing**free * samples)

        def shortfall(slowing: float) -> float:
            slow_times, slow_samples = by(slowing)
            regulator, _ = self._regulators(slow_times, limits=False)
            verdict = self._robustness.of_law(form.youla(regulator, self._filters(slow_samples[None]), 0))
            return float(_score(regulator, verdict._replace(noise=np.array(1.0)), 0.0))

        allowed = shortfall(1.0) + _PENALTY * _NEARLY
        return by(next((it for it in np.geomspace(most, 1, _SLOWER_TRIES) if shortfall(it) <= allowed), 1.0))

    def as_written(self, times: np.ndarray, samples: np.ndarray, factors: Mapping[str, float]) -> Sizing:
        form, step, filters = self._form, self._form.plant.sample_time, self._filters(samples[None])
        free, regulators = self._regulators(times, factors)
        youla, references = form.youla(free, filters, 0), [self._shaping(free, it)[0] for it in range(len(times))]
        warning = self._robustness.of_law(youla).warning(free.stable)
        sensitivities = form.sensitivities(youla)
        for block, responses in filters:  # a limit's loop is closed only while it is held there
            for output in regulators.keys() & set(block.outputs) - set(self._held):
                column = form.column(regulators[output], block, responses, output)
                sensitivities[:, output] = self._robustness.of_loop(output, column)[1][:, 0]
        return Sizing(
            times,
            np.array(references) * step,
            {output: float(samples[output] * step) for output in sorted(form.plant.noise)},
            {
                it: self._distrust(regulators.get(it, free), block, samples, it)
                for block, _ in filters
                for it in block.outputs
            },
            warning,
            form.response(free, youla, sensitivities, references)._replace(sound=not warning),
        )

    def _distrust(
        self, regulator: Regulator, block: FilterBlock, samples: np.ndarray, output: int
    ) -> Callable[[int], float]:
        """A report every h samples acts like one each sample that has h times the variance and is (h − 1)/2 late.

        For each h, this finds the least variance that the filter must assume for the loop to be as sound as at h = 1.
        """
        variances = np.where(np.equal(block.outputs, output), _VARIANCES[:, None], 1.0)
        responses, shortfalls = block.responses(block.gains([samples[block.outputs].tolist()], variances)), []
        for interval in _INTERVALS:
            column = self._form.column(regulator, block, responses, output, (interval - 1) / 2)
            shortfall = self._robustness.of_loop(output, column, interval)[0].shortfall
            shortfalls.append(np.where(interval / 3 > _VARIANCES, np.inf, shortfall))
        least = _VARIANCES[np.maximum(shortfalls, shortfalls[0][0]).argmin(axis=1)]
        return partial(_interpolated, np.log(least / _INTERVALS).clip(0) / 2)


def _interpolated(logarithms: np.ndarray, interval: int) -> float:
    return float(np.exp(np.interp(np.log(interval), np.log(_INTERVALS), logarithms)))
