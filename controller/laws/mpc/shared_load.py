"""One load at the valves for outputs that move as one, so that a quick measurement warns of what a late one will show.

Each output of a fitted model has states of its own, and the filter learns nothing of one from another. But where the
gains are nearly collinear, the plant has one dominant mode, and nearly any load excites it as the strong direction of
the valves does. This is the input disturbance model for ill-conditioned plants.
"""

from dataclasses import replace

import numpy as np

from controller.estimation.disturbances import with_loads
from controller.laws.mpc.dynamics import Dynamics
from controller.linear.fitted_gains import fitted_gains
from controller.linear.open_directions import directions
from controller.model.stepping import SampledPlant
from controller.settings.laws import Uncertain

_COLLINEAR = 0.2  # of the strongest direction's gain: the most that the next may have, within its interval
_ALIKE = 0.95  # the cosine between an output's gains and the strong direction
_SURE = 0.3  # the most that its gain along that direction may be off, as a share
_SOONER = 0.5  # of the controlled outputs' shortest delay


def early_outputs(plant: SampledPlant, dynamics: Dynamics) -> tuple[list[int], int]:
    """The measurements without a goal that show the dominant mode early, and the valve that leads that mode."""
    gains, controlled = fitted_gains(plant.model), plant.model.controlled
    found = directions(gains.part(controlled, range(len(plant.limits))))
    if len(found) < 2 or found[0].is_open or dynamics.growth or dynamics.integrating.any():
        return [], 0
    strong, second = found[0], found[1]
    if not second.half_width or second.gain + second.half_width > _COLLINEAR * strong.gain:
        return [], 0
    along, widths = np.abs(gains.matrix @ strong.valves), gains.half_widths(strong.valves)
    alike = (along > _ALIKE * np.linalg.norm(gains.matrix, axis=1)) & (widths > 0) & (widths < _SURE * along)
    soon = dynamics.delays < _SOONER * dynamics.delays[controlled].min()
    early = [it for it in dynamics.outputs if it not in dynamics.planned and alike[it] and soon[it]]
    return early, int(np.abs(strong.valves).argmax())


def usual_loads(
    plant: SampledPlant, dynamics: Dynamics, times: np.ndarray
) -> tuple[SampledPlant, dict[str, Uncertain]]:
    """As `with_loads`, but if there are early outputs, a bias on a valve stands for the loads on the dominant mode.

    Each controlled output then has an offset for the rest. A load of its own would undo what the bias foretells.
    """
    early, valve = early_outputs(plant, dynamics)
    model, sharing = plant.model, [*early, *plant.model.controlled] if early else []
    others = replace(plant, noise={output: noise for output, noise in plant.noise.items() if output not in sharing})
    loaded, loads = with_loads(others, dynamics.system, times, dynamics.growth > 0)
    names = [model.input_names[valve], *model.controlled_names] if early else []
    return replace(loaded, noise=plant.noise), loads | dict.fromkeys(names, Uncertain())
