"""A batch as it is at one moment. Its running states change too slowly for feedback, and never let it rest.

A state that an output shows by itself, such as a volume with a limit, keeps its dynamics: a law must foresee that one.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import casadi as ca

from controller.model.batch import mark_continuous, running_states, states_read
from controller.model.process import Model
from controller.model.stepping import SampledPlant

_PINNING_SAMPLES = 10


def _shown(plant: SampledPlant) -> list[int]:
    running = running_states(plant.model)
    reads = [states_read(plant.model)[output] for output in {*plant.noise, *plant.output_limits}]
    return sorted({state for states in reads if set(states) <= set(running) for state in states})


def _with_rates(model: Model, rates: Sequence[ca.SX]) -> Model:
    changed = copy.copy(model)
    changed.set_rates(*rates)
    mark_continuous(changed)
    return changed


@lru_cache(maxsize=4)
def frozen(plant: SampledPlant) -> SampledPlant:
    """At rest at the operating point: for sizing a law, and for judging its margins."""
    model, point = plant.model, plant.point
    if not (running := running_states(model)):
        return plant
    shown, drifts = _shown(plant), model.rates_and_outputs(point.states, point.values)[0]
    both = []
    for rates in model.rates, model.delayed_rates:
        fixed = ca.SX(rates)
        for state in shown:
            fixed = ca.substitute(fixed, model.states[state], ca.SX(point.states[state]))
        for state in running:
            pinned = (point.states[state] - model.states[state]) / (_PINNING_SAMPLES * plant.sample_time)
            fixed[state] = rates[state] - drifts[state] if state in shown else pinned
        both.append(fixed)
    return replace(plant, model=_with_rates(model, both), start=None)


def halted(plant: SampledPlant) -> SampledPlant:
    """With the running states staying wherever they are: for the steady-state target."""
    if not (hidden := set(running_states(plant.model)) - set(_shown(plant))):
        return plant
    moving = ca.DM([state not in hidden for state in range(len(plant.model.state_names))])
    return replace(
        plant, model=_with_rates(plant.model, [moving * plant.model.rates, moving * plant.model.delayed_rates])
    )
