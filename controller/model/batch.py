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


def mark_continuous(model: Model) -> None:
    """For a copy whose running states have been stopped."""
    _known[model] = []


def is_batch(model: Model) -> bool:
    """A running state that acts on nothing, such as a flow's total, leaves the plant a continuous one."""
    if not (running := running_states(model)):
        return False
    settling = [state for state in range(len(model.state_names)) if state not in running]
    acted_on = ca.vertcat(*(model.rates[it] for it in settling), *(model.outputs[it] for it in model.controlled))
    return not settling or bool(ca.depends_on(acted_on, model.states[running]))


def states_read(model: Model) -> list[list[int]]:
    """By each output."""
    reads = ca.DM(ca.jacobian(model.outputs, model.states).sparsity(), 1).full()
    return [np.flatnonzero(row).tolist() for row in reads]


def _find(model: Model) -> list[int]:
    one_way, running = _one_way_states(model), list[int]()
    nominal = np.array(model.nominal_states)
    while left := [state for state in one_way if state not in running]:
        if (root := _rest(model, running)) is not None:
            more = [it for it in left if abs(root[it]) < _SPENT * abs(nominal[it])]
            more = more or [it for it in _closed_off(model) if it in left]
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


def _closed_off(model: Model) -> list[int]:
    """The states of a sum that nothing can change, as of A ⇌ B in a closed vessel, if they are the slowest."""
    at, count = model.jacobians(model.nominal_states, model.nominal_values), len(model.file.states)
    slopes = np.nan_to_num(np.hstack([at.a * model.state_scales, at.b * np.abs(model.nominal_values).clip(1)]))[:count]
    ways, strengths, _ = np.linalg.svd(slopes / np.abs(slopes).max(axis=1, keepdims=True).clip(1e-300))
    in_a_sum = (np.abs(ways[:, strengths < 1e-9]) > 1e-6).any(axis=1) & slopes.any(axis=1)
    paces = np.abs(at.a.diagonal()[:count])
    is_slow = paces[in_a_sum].max(initial=0.0) < paces[~in_a_sum].min(initial=np.inf)
    closed: list[int] = np.flatnonzero(in_a_sum & is_slow).tolist()
    return [state for state in closed if not _is_controlled_alone(model, state)]


def _rest(model: Model, held: list[int]) -> np.ndarray | None:
    def residual(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        at = model.jacobians(states.tolist(), model.nominal_values)
        return at.rates, at.a

    return newton(holding(residual, held), np.array(model.nominal_states), free_scales(model, held))


def free_scales(model: Model, held: Sequence[int]) -> np.ndarray:
    return np.array([0.0 if state in held else scale for state, scale in enumerate(model.state_scales)])


def _is_controlled_alone(model: Model, state: int) -> bool:
    """A level that the valves cannot balance is a fault of the model, and no batch."""
    return any(states_read(model)[output] == [state] for output in model.controlled)
