"""Plans against SciPy's optimiser and python-control's LQR, with outputs from the closed form."""

import control
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, minimize

from controller.laws.mpc import weights
from controller.laws.mpc.blocking import Blocking
from controller.laws.mpc.qp import MoveQp
from tests.laws.mpc.problems import HIGH, LOW, after, random_plant

PAST = np.arange(-12, 0, 2)
NO_LOADS = [0.0, 0.0]  # the law adds one to the model for each measurement


def every_sample(moves, horizon):
    return Blocking(np.array(moves), np.arange(1, horizon + 1))


def planner_on(design, blocking, monkeypatch):
    """With the weights that it chose: of errors, excesses, moves and pulls."""
    design.build_law("main")  # so that it is sized on its own blocking
    with monkeypatch.context() as patch:
        patch.setattr(weights, "size_blocking", lambda *_: blocking)
        planning = design.build_law("main").planner
    chosen, limited = planning._weights, [output in design.plant.output_limits for output in (0, 1)]
    return planning, (chosen.errors, chosen.excesses * limited, chosen.moves, chosen.pulls)


def least(cost, start, bounds, differences, most, limits=()):
    """`cost` gives its slope too."""
    scale, rows = cost(start)[0], LinearConstraint(differences, -most, most)
    found = minimize(
        lambda plan: tuple(part / scale for part in cost(plan)),
        start,
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=[rows, *limits],
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    return found.x


@pytest.mark.parametrize("seed", range(8))
def test_the_program_matches_scipy_as_its_slopes_and_goal_change(seed):
    random, blocking = np.random.default_rng(seed), every_sample([0, 1, 3, 6], 9)
    errors, excesses = random.uniform(0.5, 2, (9, 2)), random.uniform(20, 200, (9, 2)) * (random.random((9, 2)) < 0.6)
    moves, pulls, limits = *random.uniform(0.1, 1, (2, 4, 3)), np.array([[-0.5, -np.inf], [0.4, 0.3]])
    program = MoveQp(blocking, errors, excesses, moves, pulls, [0, 2], limits, np.full(2, np.inf))  # no limit is hard
    program.set_valve_limits(np.array([[0.0] * 3, [1.0] * 3]))
    differences = np.eye(12) - np.eye(12, k=-3)
    for turn in range(4):
        if turn % 2 == 0:
            program.set_slopes(slopes := random.normal(0, 0.5, (18, 12)))
        free, aims, prices = random.normal(0, 1, (9, 2)), random.normal(0, 1, 2), random.normal(0, 0.1, (4, 3))
        present, target, around = random.random(3), random.random(3), random.random((4, 3))
        rates = np.array([random.uniform(0.02, 0.2), 10.0, random.uniform(0.02, 0.2)])
        still = np.tile(present, 4)

        def cost(change, slopes=slopes, free=free, aims=aims, prices=prices, target=target, still=still):
            plan = still + change
            outputs, steps = free + (slopes @ plan).reshape(9, 2), differences @ change
            misses, beyond, apart = outputs - aims, outputs - outputs.clip(*limits), plan - np.tile(target, 4)
            squares = (errors * misses**2 + excesses * beyond**2).sum() + moves.ravel() @ steps**2
            slope = slopes.T @ (errors * misses + excesses * beyond).ravel() + differences.T @ (moves.ravel() * steps)
            value = (squares + pulls.ravel() @ apart**2) / 2 + prices.ravel() @ plan
            return value, slope + pulls.ravel() * apart + prices.ravel()

        most = np.outer([1, *blocking.spacings[1:]], rates).ravel()
        best = least(cost, np.zeros(12), Bounds(-still, 1 - still), differences, most)
        program.set_rates(rates)
        program.set_goal(aims, target, prices)
        program.set_present(present)
        plan = program.solve(around, free + (slopes @ around.ravel()).reshape(9, 2))
        assert plan.ravel() == pytest.approx(still + best, abs=1e-4)
        saved = [program.cost(it, free + (slopes @ it.ravel()).reshape(9, 2)) for it in (around, plan)]
        assert saved[0] - saved[1] == pytest.approx(cost(around.ravel() - still)[0] - cost(plan.ravel() - still)[0])


@pytest.mark.parametrize("seed", range(8))
def test_a_plan_with_dead_times_lags_rates_and_limits_matches_scipy(tmp_path, monkeypatch, seed):
    random, blocking = np.random.default_rng(seed), every_sample([0, 1, 3, 7, 14], 50)
    keys = "valves.u0.max_rate = 0.4\nmeasurements.y0.high_limit = 4\n"
    design, paths = random_plant(tmp_path, random, keys=keys)
    planning, (errors, excesses, moves, pulls) = planner_on(design, blocking, monkeypatch)
    spans, aims = np.array(design.model.input_spans), np.array([6.0, random.uniform(-9, -6)])
    past, offsets = random.uniform(-0.1, 0.1, (len(PAST), len(spans))) * spans, random.uniform(-0.5, 0.5, 2)
    target, size = random.uniform(-0.1, 0.1, len(spans)), moves.size
    states, sent, inputs = after(design.plant, paths, PAST, past)
    assert planning.replan(states, sent + NO_LOADS, sent + NO_LOADS, inputs, offsets, past[-1], aims, target * spans)

    def outputs_under(change):
        commands = np.vstack([past, past[-1] + change.reshape(moves.shape) * spans])
        return paths.respond(blocking.ends, np.append(PAST, blocking.moves), commands).sum(axis=2) + offsets

    free, still = outputs_under(np.zeros(size)), np.tile(past[-1] / spans, 5)
    slopes = np.array([(outputs_under(unit) - free).ravel() for unit in np.eye(size)])
    differences = np.eye(size) - np.eye(size, k=-len(spans))

    def cost(change, errors=errors):
        outputs, steps = free + (change @ slopes).reshape(-1, 2), differences @ change
        misses, beyond = outputs - aims, np.maximum(outputs - [4, np.inf], 0)
        apart = still + change - np.tile(target, 5)
        squares = (errors * misses**2 + excesses * beyond**2).sum() + moves.ravel() @ steps**2
        slope = slopes @ (errors * misses + excesses * beyond).ravel() + differences.T @ (moves.ravel() * steps)
        return (squares + pulls.ravel() @ apart**2) / 2, slope + pulls.ravel() * apart

    most = np.outer([1, *blocking.spacings[1:]], [0.4 / spans[0], 10, 10][: len(spans)]).ravel()
    bounds = Bounds(*(np.tile(end[: len(spans)] / spans, 5) - still for end in (LOW, HIGH)))
    problem, limited = (np.zeros(size), bounds, differences, most), np.flatnonzero(excesses)
    assert outputs_under(least(cost, *problem))[:, 0].max() > 4.01  # the setpoint would buy a breach, if it could
    without_setpoints = outputs_under(least(lambda change: cost(change, 0), *problem)).take(limited)
    ceiling = np.maximum(without_setpoints, 4) + 1e-4 * design.model.output_spans[0]
    best = least(cost, *problem, [LinearConstraint(slopes.T[limited], -np.inf, ceiling - free.take(limited))])
    assert np.isclose(np.abs(differences @ best), most).any()
    assert planning.plan.ravel() == pytest.approx(still + best, abs=0.002)


def regulator(paths, spans, errors, moves, pulls):
    """The gain from the paths' states and the last commands to the move, for weights per sample."""
    valves, kept = len(spans), np.exp(-1 / paths.time_constants.ravel())
    b = np.vstack(
        [((1 - kept) * (paths.gains * spans).ravel())[:, None] * np.tile(np.eye(valves), (2, 1)), np.eye(valves)]
    )
    a = np.hstack([np.eye(len(b), len(kept)) * kept, b])
    outputs = np.kron(np.eye(2), np.ones(valves))
    q = np.diag([*[0.0] * len(kept), *pulls])
    q[: len(kept), : len(kept)] = outputs.T @ np.diag(errors) @ outputs
    return control.dlqr(a, b, q, np.diag(moves))[0]


@pytest.mark.parametrize("seed", range(6))
def test_with_no_limit_active_the_first_move_approaches_the_lqr(tmp_path, monkeypatch, seed):
    random = np.random.default_rng(seed)
    design, paths = random_plant(tmp_path, random, late=False, lagging=False)
    spans, own = np.array(design.model.input_spans), design.build_law("main").planner
    past = random.uniform(-0.05, 0.05, (len(PAST), len(spans))) * spans
    states, sent, inputs = after(design.plant, paths, PAST, past)
    finer = [planner_on(design, every_sample(range(moves), moves + 1), monkeypatch) for moves in (3, 12, 80)]
    errors, _, moves, pulls = finer[-1][1]
    best = -regulator(paths, spans, errors[0], moves[0], pulls[0]) @ [*states, *past[-1] / spans]
    misses = []
    for planning in (own, *(planning for planning, _ in finer)):
        values = sent + NO_LOADS
        assert planning.replan(states, values, values, inputs, np.zeros(2), past[-1], np.zeros(2), 0 * spans)
        misses.append(np.linalg.norm((planning.first_move() - past[-1]) / spans - best) / np.linalg.norm(best))
    assert misses[1] > misses[2] > misses[3]
    assert misses[3] < 1e-5
    assert misses[0] < 0.1  # on the grid that it chooses itself
