"""do-mpc on the CFSTR, fed by the estimates of our own observer."""

import time
import warnings
from typing import Any

import casadi as ca
import numpy as np

from controller.laws.base import Decision
from controller.laws.linearising.observer import Observer
from controller.model.sample import Sample
from controller.unit.design import Design

with warnings.catch_warnings(action="ignore"):
    import do_mpc
warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # about how do-mpc calls it

HORIZON = 20
# Errors count in units of each sensor's noise. Of the move costs 0.3, 3 and 30, this is the best compromise.
MOVE_COST = 3.0


class Mpc(Observer):
    def __init__(self, design: Design, move_cost: float = MOVE_COST) -> None:
        super().__init__(design.settings.laws["observer"], design.plant)  # type: ignore[arg-type]
        ours, model = design.model, do_mpc.model.Model("continuous")
        states, valves = model.set_variable("_x", "x", (2, 1)), model.set_variable("_u", "u", (2, 1))
        others = model.set_variable("_tvp", "others", (len(ours.value_names) - 2, 1))
        setpoints = model.set_variable("_tvp", "setpoints", (2, 1))
        rates = ca.Function("rates", [ours.states, ours.values], [ours.rates])
        model.set_rhs("x", rates(states, ca.vertcat(valves, others)))
        model.set_expression("cost", ca.sumsqr((states - setpoints) / ca.DM(list(design.plant.noise.values()))))
        model.setup()
        self._mpc: Any = do_mpc.controller.MPC(model)
        mpc = self._mpc
        mpc.settings.n_horizon, mpc.settings.t_step = HORIZON, design.settings.sample_time
        mpc.settings.supress_ipopt_output()
        mpc.set_objective(mterm=model.aux["cost"], lterm=model.aux["cost"])
        mpc.set_rterm(u=np.full((2, 1), move_cost))
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = np.array(design.plant.limits).T
        mpc.scaling["_x", "x"] = [0.15, 460]
        self._given = mpc.get_tvp_template()
        mpc.set_tvp_fun(lambda _: self._given)
        mpc.setup()
        mpc.x0, mpc.u0 = np.array(design.plant.point.states), np.array(design.plant.point.values[:2])
        mpc.set_initial_guess()
        self.step_times: list[float] = []

    def inherit(self, old: Any) -> None:
        """It starts afresh."""

    def step(self, sample: Sample) -> Decision:
        followed = self._follow(sample)
        values = self.estimate.values
        self._given.master = ca.DM(np.tile([*values[2:], *sample.setpoints], HORIZON + 1))
        self._mpc.reset_history()  # or it would slow down as its log grows
        began = time.perf_counter()
        moves = self._mpc.make_step(np.array(self.estimate.states))
        self.step_times.append(time.perf_counter() - began)
        return followed._replace(demands=list(moves.ravel()))
