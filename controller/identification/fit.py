"""What `identify` finds in a record."""

from dataclasses import dataclass, field

import numpy as np

from controller.identification.fitting.paths import FittedPath, Response


@dataclass
class Fit:
    paths: list[FittedPath] = field(default_factory=list)
    disturbances: tuple[str, ...] = ()
    logs: tuple[str, ...] = ()  # outputs whose paths, responses and drifts are of the logarithm; the rest is plain
    rests: dict[str, float] = field(default_factory=dict)  # each output at the inputs' first values
    drifts: dict[str, float] = field(default_factory=dict)  # per second there, of outputs that integrate
    simulated: dict[str, np.ndarray] = field(default_factory=dict)  # with the start and the drift that were fitted
    unseen_rmse: dict[str, float] = field(default_factory=dict)
    responses: dict[tuple[str, str], Response] = field(default_factory=dict)
    curved: list[str] = field(default_factory=list)  # the outputs that are clearly not linear in the inputs
    disputed: set[str] = field(default_factory=set)  # the outputs whose records speak against what is known
    unstable: list[str] = field(default_factory=list)  # the outputs that run away by themselves
    notes: list[str] = field(default_factory=list)
    refusal: str = "the test moved too little to show any path; use larger or longer steps"  # if there are no paths
