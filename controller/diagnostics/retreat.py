"""Where the valves should go once a law has been misled, and whether one loop is costing another too much."""

import numpy as np

from controller.diagnostics.effects import SETTLING_STEPS
from controller.diagnostics.finding import Finding, Moment
from controller.diagnostics.window import ROWS_PER_RESPONSE, Window
from controller.laws.base import Structure

# Shares of a measurement's range.
_WORTH_IT = 0.01
_COST = 0.03
_GROWTH_ROWS, _TREND_ROWS = 8, 32
_BAD_BARGAIN = 8  # the cost over the gain


def settled_errors(window: Window, valves: np.ndarray, outputs: list[int], finding: Finding) -> np.ndarray:
    """How far from its setpoint each of these outputs ends, on the model, with the valves there."""
    effects, expected, now = window.effects, window.expected(1)[0], window.measured(1)[0].copy()
    working = np.arange(expected.shape[1]) != finding.dead_valve
    to_come = (effects.settled(valves.tolist()) - expected)[:, working].sum(axis=1)
    # A load goes on acting on an integrator. So may one that a spent valve is meeting, for a while.
    unexplained = window.measured(_TREND_ROWS) - window.expected(_TREND_ROWS)[:, :, working].sum(axis=2)
    lasting = np.where(effects.integrating, SETTLING_STEPS, 2 * ROWS_PER_RESPONSE if finding.harmful_valves else 0)
    loads = np.nan_to_num(unexplained[-1] - unexplained[0]) * lasting / max(len(unexplained) - 1, 1)
    for output, last_true in finding.dead_sensors.items():
        now[output], loads[output] = last_true.measured[output] + (expected - last_true.expected)[output].sum(), 0.0
        if effects.integrating[output]:  # the valves of that moment are taken to have met its load
            now[output] = last_true.measured[output]
            loads[output] = -(effects.settled(last_true.valves.tolist()) - expected)[output].sum()
    return np.nan_to_num(np.abs(now + to_come + loads - window.setpoints(1)[0])[outputs])


def last_good_valves(window: Window, present: np.ndarray, well: Moment, law: Structure, finding: Finding) -> np.ndarray:
    """Back to where the plant was well, but for a valve that is clearly better left: it may be meeting a true load."""
    if well.unstable:  # no fixed values hold it, so the PLC must have it at once
        return present

    def better(valves: np.ndarray, than: np.ndarray) -> bool:
        gains = settled_errors(window, than, law.regulated, finding) - settled_errors(
            window, valves, law.regulated, finding
        )
        return bool(gains.max(initial=0.0) > _WORTH_IT and gains.min(initial=0.0) > -gains.max() / 2)

    best = well.valves
    for output, last_true in finding.dead_sensors.items():
        if window.effects.integrating[output] or not better(best, last_true.valves):
            best = last_true.valves
    places = np.arange(len(present))
    blind = [valve for output, valve in law.pairs if output in finding.dead_sensors]
    may_stay = np.array([it not in (finding.dead_valve, *finding.harmful_valves, *blind) for it in places])
    for kept in (places >= 0, *(places == place for place in places)):
        choice = np.where(kept & may_stay, present, best)
        best = choice if better(choice, best) else best
    return best


def costly_win(
    window: Window,
    loser: int,
    spent: list[int],
    outputs: list[int],
    well: Moment,
    doubted: Finding | None,
    seen_to_follow: bool,
) -> Finding | None:
    """Whether the valves that can still move are driving off an output whose own valves are `spent`.

    A bounded cost is what saturation means, and is borne. So this takes a cost that buys next to nothing in the long
    run, or else a spent valve that is already `doubted`.
    """
    errors, model = window.errors(_GROWTH_ROWS), window.plant.model
    side, free = np.sign(errors[-1, loser]), [valve for valve in range(window.valve_count) if valve not in spent]
    pushes = side * (window.expected(1)[0] - well.expected)[loser, free]
    if not (abs(errors[-1, loser]) > max(_COST, side * errors[0, loser]) and pushes.sum() > _COST / 2):
        return None
    present = window.valves(4).mean(axis=0)
    back = present.copy()
    back[free] = well.valves[free]
    # Whether the spent valves work is not known, so the errors are taken as they stand.
    to_come = [
        (window.effects.settled(it.tolist()) - window.expected(1)[0])[:, free].sum(axis=1) for it in (present, back)
    ]
    losses = np.nan_to_num(np.abs(errors[-1] + to_come[0]) - np.abs(errors[-1] + to_come[1]))
    if doubted and losses[loser] > _COST / 2:
        return doubted
    winning = np.abs(window.errors(_TREND_ROWS)[:, outputs]).max(axis=0).min() < abs(errors[-1, loser]) / 2
    if not winning or losses[loser] < max(_COST, -_BAD_BARGAIN * losses[outputs].min()):
        return None
    names, pusher = [model.input_names[valve] for valve in spent], model.input_names[free[int(pushes.argmax())]]
    return Finding(
        f"the loop on {pusher} holds its setpoint at a growing cost to {model.output_names[loser]}, while valve "
        f"{' and '.join(names)} is at its limit{'' if seen_to_follow else ', or stuck'}",
        tuple(names),
        harmful_valves=tuple(free),
    )
