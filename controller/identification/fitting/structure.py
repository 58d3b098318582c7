"""Which kind each path is."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from controller.identification.fitting.algebra import left_by
from controller.identification.fitting.first_estimate import FirstEstimate, any_start
from controller.identification.fitting.noise import Noise, fit_noise
from controller.identification.fitting.regression import Output, Regression, Shapes, Trial
from controller.identification.fitting.responses import Shape, in_each_stretch

_EVIDENCE = 12.0  # the likelihood ratio statistic that each further figure must earn
_ROUNDS = 4


class Structure(NamedTuple):
    shapes: Shapes
    drifting: bool = True
    moving: bool = True
    sharing: tuple[
        str, ...
    ] = ()  # if any, each shape is a mode that all these inputs set off, and not one input's path

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.sharing or tuple(self.shapes)

    def forced(self, name: str) -> int:
        """How many of a shape's columns are responses to inputs; its free motions follow."""
        return (1 + self.shapes[name].has_lead) * max(len(self.sharing), 1)

    def regression(self, output: Output) -> Regression:
        # An integrator drifts unless the inputs began exactly in balance.
        drifts = self.drifting or any(shape.integrating for shape in self.shapes.values())
        given = [*output.levels, *(output.drifts if drifts else [])]
        wait = min(max((shape.dead_time for shape in self.shapes.values()), default=0.0), output.span / 5)
        if self.moving and wait > output.interval:  # moves made just before the record are still on their way
            given += in_each_stretch([np.maximum(wait * it - output.rows.age, 0) for it in (0.5, 1)], output.rows)
        return Regression(output, given, self.moving)

    def solved(self, output: Output) -> Trial:
        return self.regression(output).solve(self.shapes)

    def refined(self, output: Output, steps: int = 25) -> "Structure":
        return self._replace(shapes=self.regression(output).refine(self.shapes, steps, plain=True).shapes)


def linearised(regression: Regression, trial: Trial, coarse: bool = False) -> dict[str, list[np.ndarray]]:
    """For each path, the series by which a small change of any of its figures would change the fit."""
    return {
        name: [*regression.columns(name, shape), *regression.slopes(name, shape, trial.factors[name], coarse)]
        for name, shape in trial.shapes.items()
    }


def unexplained(regression: Regression, trial: Trial) -> np.ndarray:
    """The output less the paths, not whitened."""
    effects = (trial.factors[name] @ np.array(regression.columns(name, it)) for name, it in trial.shapes.items())
    return regression.output.values - sum(effects)


def forced_and_free(structure: Structure, trial: Trial, at: Output) -> tuple[np.ndarray, np.ndarray]:
    """At the rows of `at`: the paths' response from rest, and the series of the level, the drift and the start."""
    regression = structure.regression(at)
    forced, free = np.zeros(len(at.rows)), list(regression.given)
    for name, shape in structure.shapes.items():
        columns, count = regression.columns(name, shape), structure.forced(name)
        forced += trial.factors[name][:count] @ np.array(columns[:count])
        free += columns[count:]
    return forced, np.array(free)


def plain_residuals(output: Output, structure: Structure) -> np.ndarray:
    """Of a simulation whose level, drift and start bring it closest."""
    forced, free = forced_and_free(structure, structure.solved(output), output)
    return left_by(free, output.values - forced)


def renew_noise(output: Output, structure: Structure, near: Noise | None = None) -> None:
    regression = structure.regression(output)
    trial = regression.solve(structure.shapes)
    fitted = np.array([*regression.given, *itertools.chain(*linearised(regression, trial).values())])
    left = unexplained(regression, trial)
    output.set_noise(fit_noise(left - left.mean(), fitted, output.rows.is_first, output.least_variance, near))


def best_of(regression: Regression, name: str, shapes: Iterable[Shape], target: np.ndarray) -> Shape:
    candidates, output = list(shapes), regression.output
    columns = np.array([output.inputs[name].columns(shape, output.rows) for shape in candidates])
    cleaned = regression.cleaned(columns.reshape(-1, len(target))).reshape(columns.shape)
    cleaned /= np.linalg.norm(cleaned, axis=2, keepdims=True) + 1e-300
    shares = cleaned @ target
    products = cleaned @ cleaned.transpose(0, 2, 1) + 1e-9 * np.eye(shares.shape[1])
    return candidates[int((shares * np.linalg.solve(products, shares[..., None])[..., 0]).sum(axis=1).argmax())]


def _waits(output: Output, name: str) -> list[float]:
    return [0.0, *np.geomspace(output.interval, max(output.watched(name) / 2, output.interval), 12).tolist()]


def _one_lag(regression: Regression, name: str, target: np.ndarray) -> Shape:
    output = regression.output
    lags = np.geomspace(output.interval, output.span / 2, 6).tolist()
    near = best_of(regression, name, itertools.starmap(Shape, itertools.product(lags, _waits(output, name))), target)
    finer = itertools.product((0.5, 1, 2), np.linspace(0.6, 1.4, 9).tolist())
    return best_of(regression, name, {Shape(near.lag * a, near.dead_time * b): 0 for a, b in finer}, target)


def _rivals(regression: Regression, name: str, now: Shape | None) -> Iterator[Trial]:
    """The best path of each kind."""
    output, target = regression.output, regression.target
    yield regression.solve({})
    single = regression.refine({name: _one_lag(regression, name, target)}, 10)
    yield single
    if single.shapes[name].dead_time > output.watched(name) / 8:
        yield regression.refine({name: single.shapes[name]._replace(dead_time=0.0)}, 10)
    if single.shapes[name].slowest > output.span:
        yield regression.refine(single.shapes, 10, longest=0.5)
    if now:
        yield regression.refine({name: now}, 8, plain=True)
    if len(moves := output.inputs[name].move_times) > 5:
        # Evenly spaced steps fit about as well a whole step earlier or later, with the other sign.
        shape, spacing = now or single.shapes[name], float(np.median(np.diff(moves)))
        spacing *= math.ceil(output.watched(name) / 200 / spacing)
        waits = np.arange(shape.dead_time % spacing, max(output.watched(name) / 3, spacing), spacing).tolist()
        shifted = best_of(regression, name, (shape._replace(dead_time=it) for it in waits), target)
        yield regression.refine({name: shifted}, 8, plain=True)
    lag, wait = single.shapes[name][:2]
    lags = np.geomspace(output.interval, output.span / 6, 11).tolist()
    pairs = [Shape(it, wait * share, damping) for it in lags for damping, share in ((0.2, 0.4), (0.5, 0.7), (1.5, 0))]
    pairs += [Shape(it, max(wait - it, 0.0), 0.15) for it in np.sqrt(np.multiply(lags[1:], lags[:-1])).tolist()]
    pairs += [Shape(lag / ratio, max(wait - lag / ratio**2, 0.0), (ratio + 1 / ratio) / 2) for ratio in (1.5, 3, 6)]
    leads = [*pairs, *(Shape(it, wait, 1.5) for it in lags)]
    for kind in pairs, [it._replace(has_lead=True) for it in leads]:
        found = regression.refine({name: best_of(regression, name, kind, target)}, 12)
        yield found
        if (shape := found.shapes[name]).oscillates and shape.damping > 0.5:
            yield regression.refine({name: shape._replace(damping=1.05)}, 8, plain=True)
    ramps = [Shape(0.0, it, integrating=True) for it in _waits(output, name)]
    ramp = regression.refine({name: best_of(regression, name, ramps, target)}, 6)
    yield ramp
    if ramp.error < single.error + 0.3 * (target @ target - single.error):
        wait = ramp.shapes[name].dead_time
        yield regression.refine({name: Shape(max(wait / 2, output.interval), wait / 2, integrating=True)}, 10)


def _reconsider(output: Output, structure: Structure, name: str) -> Structure:
    """The other paths may adjust while this one's kinds compete, to first order."""
    whole = structure.regression(output)
    series = linearised(whole, whole.solve(structure.shapes))
    own, now = series.pop(name, []), structure.shapes.get(name)
    # Its free motions stay given, or a path could earn its place by them alone.
    free = own[1 + now.has_lead : len(whole.columns(name, now))] if now else []
    free += [it * output.rows.age for it in free]
    regression = Regression(output, [*whole.given, *free, *itertools.chain(*series.values())])
    rivals = list(_rivals(regression, name, now))
    closest = min(rivals, key=lambda it: it.error)

    def cost(trial: Trial) -> float:
        if not (shape := trial.shapes.get(name)):
            return regression.evidence(trial, closest)
        # A second lag that outlasts the record is a way to fit a drift, and says nothing true of the gain.
        if shape.damping and shape.slowest > output.span / (4 if shape.has_lead else 1):
            return math.inf
        as_integrator = shape.slowest > output.span  # which it could be, for all that the record shows
        # With a dead time of much of the record, a single move can be made to meet any bend in the output.
        far_fetched = (3 * shape.dead_time / output.watched(name)) ** 2
        return regression.evidence(trial, closest) + _EVIDENCE * (shape.complexity + far_fetched + 2.5 * as_integrator)

    others = {key: it for key, it in structure.shapes.items() if key != name}
    return structure._replace(shapes=others | min(rivals, key=cost).shapes)


def _without_mistaken_inputs(output: Output, structure: Structure) -> Structure:
    """Where inputs make like steps in turn, a long dead time lets one take the credit for the next one's effect."""
    for name, shape in structure.shapes.items():
        if shape.dead_time < max(output.span / 40, 5 * output.interval) or not _echoes(output, name, shape.dead_time):
            continue
        rival = structure._replace(shapes={key: it for key, it in structure.shapes.items() if key != name})
        for other in [*_echoes(output, name, shape.dead_time), name]:
            rival = _reconsider(output, rival, other)
        rival, regression = rival.refined(output), structure.regression(output)
        if regression.evidence(regression.solve(rival.shapes), regression.solve(structure.shapes)) < _EVIDENCE:
            return rival
    return structure


def _echoes(output: Output, name: str, wait: float) -> list[str]:
    """The other inputs whose moves, at some smaller dead time, look like this one's."""

    def delayed(source: str, by: float) -> np.ndarray:
        series = output.inputs[source].columns(Shape(output.interval, by), output.rows)[0]
        return (series - series.mean()) / (series.std() + 1e-300)

    own, waits = delayed(name, wait), np.linspace(0, 0.8 * wait, 9).tolist()
    others = (other for other in output.inputs if other != name)
    return [other for other in others if max(abs(np.mean(own * delayed(other, by))) for by in waits) > 0.5]


def _kinds(structure: Structure) -> dict[str, float]:
    return {name: shape.complexity for name, shape in structure.shapes.items()}


def choose(output: Output, first: FirstEstimate, start: Structure, learn_noise: bool = True) -> Structure:
    """From one lag on each path, lets each path in turn take its best kind until none changes."""
    loose = Regression(output, any_start(output))
    shapes = {
        name: _one_lag(loose, name, loose.cleaned(first.effects[name] + first.residuals)) for name in output.inputs
    }
    structure = start._replace(shapes=shapes).refined(output)
    if len(shapes) > 1:  # inputs that move nearly together can have large effects that cancel, and show only jointly
        lags = np.geomspace(output.interval, output.span / 4, 7).tolist()
        alike = (dict.fromkeys(shapes, Shape(lag, wait)) for lag in lags for wait in (0.0, lag / 10))
        rival = start._replace(shapes=min(alike, key=lambda it: loose.solve(it).error))
        if loose.solve(rival.shapes).error < 1.5 * loose.solve(structure.shapes).error:
            structure = min(structure, rival.refined(output), key=lambda it: loose.solve(it.shapes).error)
    for number in range(_ROUNDS):
        kinds, noise = _kinds(structure), output.noise
        for name in output.inputs:
            structure = _reconsider(output, structure, name)
        structure = _without_mistaken_inputs(output, structure.refined(output))
        if learn_noise:
            renew_noise(output, structure)
        if _kinds(structure) == kinds and (number or _alike(noise, output.noise, len(output.rows))):
            break
    return structure


def _alike(old: Noise, new: Noise, rows: int) -> bool:
    """Whether their powers are within a factor of three, over times from a few rows to a tenth of the record."""
    frequencies = 1 / np.geomspace(2, max(rows / 10, 3), 5)
    one, other = (
        1 + 2 * it.coloured * it.memory / (1 + (frequencies * it.memory) ** 2) + it.wander / frequencies**2
        for it in (old, new)
    )
    return bool(np.abs(np.log(one / other)).max() < math.log(3))


def within_the_record(output: Output, structure: Structure) -> Structure:
    """Where a lag is too long for the record to show, the gain can run off with it; a shorter one is preferred."""
    if all(shape.lag < output.span / 2 for shape in structure.shapes.values()):
        return structure
    regression = structure.regression(output)
    held = regression.refine(structure.shapes, 40, longest=0.5, plain=True)
    as_good = regression.evidence(held, regression.solve(structure.shapes)) < 4
    return structure._replace(shapes=held.shapes) if as_good else structure
