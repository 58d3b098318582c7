"""How far a cost is followed on a model that was fitted near one point.

A straight line promises more saving with every step, for ever. A real cost bends, and its best point often lies inside
the valves' ranges. So the valves go down the steepest slope for a set distance, and those that gain little move little.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from controller.laws.mpc.lexicographic import Objective
from controller.model.process import Model
from controller.support.errors import BadInput

_USUAL_REACH = 3.0
_LEAST_WEIGHT = 0.02  # of a valve with a long step, beside 1 for the shortest; with less it would not be steered


class TrustRegion(NamedTuple):
    """Positions are in shares of the valves' ranges."""

    middles: np.ndarray  # of the test, or the valve's rest
    steps: np.ndarray  # half the tested span; 0 for a valve that has none
    reach: float  # in such steps, as the root of the sum of squares over all the valves

    def objective(self, cost: np.ndarray, held: np.ndarray, valve_rows: np.ndarray, valves: np.ndarray) -> Objective:
        """`cost`, the outputs in `held` and `valve_rows` are slopes by the same unknowns."""
        by_step = np.linalg.lstsq(valve_rows.T, np.vstack([cost, held]).T, rcond=None)[0].T * self.steps
        slope, fixed = by_step[0], by_step[1:]
        if len(fixed):  # the setpoints come first, so only the slope that leaves them alone counts
            slope = slope - np.linalg.lstsq(fixed.T, slope, rcond=None)[0] @ fixed
        size, tested = float(np.linalg.norm(slope)), self.steps > 0
        downhill = -slope / size if size > 1e-6 * np.linalg.norm(by_step[0]) else 0 * slope
        # A miss counts in steps. No weight is over 1, since the solver then fails and the valves stay where they are.
        weights = np.maximum(self.steps[tested].min() / self.steps[tested], _LEAST_WEIGHT)
        wanted = weights * (self.middles + self.reach * downhill * self.steps - valves)[tested]
        return Objective(weights[:, None] * valve_rows[tested], wanted, wanted)


def trust_in(model: Model, reach: float | None, rests: Mapping[str, float]) -> TrustRegion | None:
    for name, valve in model.file.inputs.items():
        if valve.tested and not valve.range[0] <= sum(valve.tested) / 2 <= valve.range[1]:
            raise BadInput(
                f"the model's inputs.{name}.tested, {list(valve.tested)}, has its middle outside the range "
                f"{list(valve.range)}, so the cost would hold {name} at a stop; correct one of them"
            )
    ends = np.array([it.tested or (0.0, 0.0) for it in model.file.inputs.values()]).T / model.input_spans
    if reach and not ends.any():
        raise BadInput(
            "reach: no input of the model has a `tested` span, so the cost would lead the valves to their limits; "
            "add inputs.NAME.tested to the model, or remove reach"
        )
    middles = [rests.get(name, sum(it.tested or ()) / 2) for name, it in model.file.inputs.items()]
    trust = TrustRegion(np.divide(middles, model.input_spans), (ends[1] - ends[0]) / 2, reach or _USUAL_REACH)
    return trust if ends.any() else None
