"""Which states of a batch never rest: a reactant that has no feed, or a product that only grows.

Such a plant has no steady state worth the name. Its *frozen-time* steady state holds these states where they are and
lets the others settle, and that is what every steady state of a batch means here.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from controller.model.newton import holding, newton
from controller.model.process import Model

_SPENT = 1e-6  # of its nominal value
_known: WeakKeyDictionary[Model, list[int]] = WeakKeyDictionary()


def running_states(model: Model) -> list[int]:
    """Empty for a continuous plant."""
    if model not in _known:
        _known[model] = _find(model)
    return _known[model]


def _find(model: Model) -> list[int]:
    one_way, running = _one_way_states(model), list[int]()
    nominal = np.array(model.nominal_states)
    while left := [state for state in one_way if state not in running]:
        if (root := _rest(model, running)) is not None:
            more = [it for it in left if abs(root[it]) < _SPENT * abs(nominal[it])]
        else:
            slopes = model.jacobians(model.nominal_states, model.nominal_values).a.diagonal()
            more = [it for it in left if slopes[it] >= 0 and not _is_controlled_alone(model, it)]
        if not more:
            break
        running += more
    return sorted(running)


def _one_way_states(model: Model) -> list[int]:
    """Those whose rate no valve and no load can turn round, at the nominal states."""
    if not model.file.states:
        return []
    signals, usual = [*model.file.inputs.values(), *model.file.disturbances.values()], model.nominal_values
    settings = [usual, *([*usual[:n], end, *usual[n + 1 :]] for n, it in enumerate(signals) for end in it.range)]
    rates = np.nan_to_num([model.rates_and_outputs(model.nominal_states, it)[0] for it in settings])
    one_way = (rates[0] != 0) & (rates * np.sign(rates[0]) >= 0).all(axis=0)
    return np.flatnonzero(one_way[: len(model.file.states)]).tolist()


def _rest(model: Model, held: list[int]) -> np.ndarray | None:
    def residual(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = model.jacobians(states.tolist(), model.nominal_values)
        return at.rates, at.a

    return newton(holding(residual, held), np.array(model.nominal_states), free_scales(model, held))


def free_scales(model: Model, held: Sequence[int]) -> np.ndarray:
    return np.array([0.0 if state in held else scale for state, scale in enumerate(model.state_scales)])


def _is_controlled_alone(model: Model, state: int) -> bool:
    """A level that the valves cannot balance is a fault of the model, and no batch."""
    reads = ca.DM(ca.jacobian(model.outputs, model.states).sparsity(), 1).full()
    return any(np.flatnonzero(reads[output]).tolist() == [state] for output in model.controlled)
