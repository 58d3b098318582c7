"""Where the predictive law settles, against scipy's linear programs and closed forms."""

import numpy as np
import pytest
from scipy.optimize import linprog

from controller.laws.mpc.lexicographic import Objective, lexicographic_minimum


@pytest.mark.parametrize("seed", range(20))
def test_a_cost_under_limits_and_a_setpoint_ends_where_a_linear_program_does(seed):
    random = np.random.default_rng(seed)
    held, limited, cost = random.normal(size=(1, 4)), random.normal(size=(2, 4)), random.normal(size=(1, 4))
    inside = random.uniform(-0.5, 0.5, 4)
    aim, ceilings, far = held @ inside, limited @ inside + 0.2, np.array([-20.0])
    objectives = [Objective(limited, np.full(2, -1e30), ceilings), Objective(held, aim, aim), Objective(cost, far, far)]
    found = lexicographic_minimum(Objective(np.eye(4), -np.ones(4), np.ones(4)), objectives)
    assert found == pytest.approx(linprog(cost[0], limited, ceilings, held, aim, (-1, 1)).x, abs=1e-4)


def test_a_lower_rank_gets_only_what_is_left():
    box, total, first = Objective(np.eye(2), np.zeros(2), np.ones(2)), np.ones((1, 2)), np.eye(1, 2)
    sum_is, first_is = Objective(total, np.array([1.5]), np.array([1.5])), Objective(first, np.zeros(1), np.zeros(1))
    assert lexicographic_minimum(box, [sum_is, first_is]) == pytest.approx([0.5, 1], abs=1e-5)
    assert lexicographic_minimum(box, [first_is, sum_is]) == pytest.approx([0, 1], abs=1e-5)
