"""For one kind of law, the quickest settings that meet the target peak sensitivity and spare the valves."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from controller.analysis.envelope import trouble_in_range
from controller.linear.margins import Margins
from controller.linear.system import linearise
from controller.model.frozen_time import frozen
from controller.model.stepping import SampledPlant
from controller.settings.files import validate
from controller.settings.laws import LawAlone, LawSettings, LoopsSettings, PidTuning
from controller.support.errors import BadInput
from controller.support.wording import significant
from controller.tuning.families import Family, Rule, Table, families
from controller.tuning.margins import examine
from controller.tuning.wear import MOST_RINGING, ValveNoise

_STEP, _LEAST_STEP, _TRIES = 1.5, 1.25, 8
_DERIVATIVE_PAYS = 1.3  # the factor by which it must cut a load's integrated error


class Tuned(NamedTuple):
    table: Table  # as in controller.toml
    margins: dict[int, Margins]
    noise: dict[int, ValveNoise]
    ringing: float
    sized: Mapping[str, Any] = {}  # what the law has worked out for itself
    warnings: Sequence[str] = ()  # its own, about that

    @property
    def peak(self) -> float:
        return max(it.peak_sensitivity for it in self.margins.values())

    @property
    def rings(self) -> bool:
        return self.ringing > MOST_RINGING

    def is_sound(self, robustness: float) -> bool:
        return self.peak <= target_peak(robustness) and not self.rings

    def noise_excess(self, robustness: float) -> float:
        return max([1.0, *(robustness * valve.excess for valve in self.noise.values())])


def target_peak(robustness: float) -> float:
    return 1 + 0.6 / robustness


def as_settings(table: Table) -> LawSettings:
    return validate(LawAlone, {"law": table}).law


def assess(table: Table, plant: SampledPlant) -> Tuned | None:
    """None if the law is unstable."""
    behaviour = examine(as_settings(table), plant)
    return Tuned(table, *behaviour) if behaviour else None


def tune(kind: str, plant: SampledPlant, robustness: float = 1.0, given: Table | None = None) -> Tuned:
    """The pairing, the decoupler and whatever else `given` says, other than the figures, are kept."""
    if kind in SELF_SIZING:
        return SELF_SIZING[kind](plant, robustness, given or {})
    nearest, why, plant = list[Tuned](), "", frozen(plant)
    for family in families(kind, plant, given or {}):
        try:
            tuned = _best_of(family, plant, robustness)
        except BadInput as error:
            why = str(error)
            continue
        if tuned.is_sound(robustness):
            return tuned
        nearest.append(tuned)
    if not nearest:
        raise BadInput(why)
    return min(nearest, key=_nearness)


def _predictive(plant: SampledPlant, robustness: float, given: Table) -> Tuned:
    """The law sizes itself, so there is nothing to seek. The file's own speed is kept."""
    table: Table = {"type": "mpc", "speed": significant(1 / robustness, 2)} | given
    if (tuned := assess(table, plant)) is None:
        raise BadInput("no setting keeps it stable on its model; raise speed to 1, or see `loopwright analyze`")
    return tuned


SELF_SIZING = {"mpc": _predictive}


def _nearness(tuned: Tuned) -> tuple[bool, float]:
    return tuned.rings, tuned.peak


def _best_of(family: Family, plant: SampledPlant, robustness: float) -> Tuned:
    found, why = [], "none of the settings that were tried keeps it stable"
    for rule in filter(None, (family.rule, family.with_derivative)):
        try:
            if robust := _robust(rule, plant, robustness):
                found.append(_calmed(rule, family, *robust, plant, robustness))
        except BadInput as error:
            why = str(error)
    if not found:
        raise BadInput(why)
    sound = [tuned for tuned in found if tuned.is_sound(robustness)]
    if len(sound) < 2:
        return sound[0] if sound else min(found, key=_nearness)
    plain, derivative = sound
    pays = _integral_gain(derivative) > _DERIVATIVE_PAYS * _integral_gain(plain)
    return derivative if pays and derivative.noise_excess(robustness) <= plain.noise_excess(robustness) else plain


def _integral_gain(tuned: Tuned) -> float:
    """The product over the loops. A load's integrated error is inversely proportional to it."""
    loops = validate(LoopsSettings, tuned.table).loops.values()
    return math.prod(
        abs(loop.gain / loop.integral_time) for loop in loops if isinstance(loop, PidTuning) and loop.integral_time
    )


def _robust(rule: Rule, plant: SampledPlant, robustness: float) -> tuple[Tuned, float] | None:
    """The first sound settings, or else the nearest, with their slowness."""
    system, tried, last_peak = linearise(plant.model, plant.point), [], math.inf
    # An unstable plant is lost by being too slow, so there the search goes the other way as well.
    for power in range(-4 if system.right_half_plane(system.poles()) else 0, _TRIES):
        slowness = robustness * _STEP**power
        tuned = assess(rule(slowness, {}), plant)
        if tuned and tuned.is_sound(robustness):
            return tuned, slowness
        tried += [(tuned, slowness)] if tuned else []
        peak = tuned.peak if tuned else math.inf
        if peak > 0.98 * last_peak and not (tuned and tuned.rings):
            break
        last_peak = peak
    return min(tried, key=lambda pair: _nearness(pair[0]), default=None)


def _may_need_its_gain(family: Family, plant: SampledPlant) -> bool:
    """Where a plant runs away, only gain holds it. That is not given up for a noise that is merely assumed."""
    if any(plant.noise.get(output) for output, _ in family.pairs):
        return False
    model = plant.model
    ranges = {output: model.file.outputs[model.output_names[output]].range for output, _ in family.pairs}
    strict, lenient = (trouble_in_range(plant, family.pairs, ranges, needs_stable=it) for it in (True, False))
    return strict != lenient and not linearise(model, plant.point).integrating


def _calmed(rule: Rule, family: Family, best: Tuned, slowness: float, plant: SampledPlant, robustness: float) -> Tuned:
    """Filters, then slows, the loops whose noise shakes a valve, for as long as that helps and the margins allow."""
    outputs, calming, last = [output for output, _ in family.pairs], dict[int, float](), best
    highest_peak = max(best.peak, target_peak(robustness))
    if best.noise_excess(robustness) > 1 and family.gives_up_gain and _may_need_its_gain(family, plant):
        return best
    for _ in range(2 * _TRIES):
        if best.noise_excess(robustness) <= 1:
            break
        slower = {output: factor * (_LEAST_STEP if last is not best else 1) for output, factor in calming.items()}
        for valve in last.noise.values():
            if (excess := robustness * valve.excess) > 1:
                for output in [valve.source] if valve.source in outputs else outputs:
                    # Travel falls no faster than with the cube of the slowness, so this step is never too long.
                    factor = calming[output] * max(excess ** (1 / 3), _LEAST_STEP) if output in calming else 1.0
                    slower[output] = max(slower.get(output, 1.0), factor)
        try:
            table = rule(slowness, calming := slower)
            calmer = last if table == last.table else assess(table, plant)
        except BadInput:
            break
        if calmer is None or calmer.peak > max(last.peak, highest_peak) > highest_peak:
            break  # the margins worsen as it slows
        last = calmer
        quieter = calmer.noise_excess(robustness) < best.noise_excess(robustness)
        if quieter and calmer.peak <= highest_peak and calmer.rings <= best.rings:
            best = calmer
    return best
