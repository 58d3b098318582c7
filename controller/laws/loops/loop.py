"""One loop of the `loops` law: a block with its feedforward and gain schedule."""

from collections.abc import Callable, Mapping

import numpy as np

from controller.analysis.decouplers import LoopPath
from controller.laws.loops.block import Block
from controller.laws.loops.chen import Chen
from controller.laws.loops.filter import DelayedFilter, lead_lag
from controller.laws.loops.memory import carry_over
from controller.laws.loops.pid import Pid
from controller.laws.loops.smith import Smith
from controller.laws.loops.synthesis import UnstableLag, synthesise
from controller.linear.responses import at_origin
from controller.linear.system import describe_root
from controller.model.stepping import SampledPlant
from controller.settings.laws import DirectSynthesisLoop, Loop, PidLoop, PidTuning, SmithLoop
from controller.support.errors import BadInput

_MOVED = 0.2  # of a held-back loop's error: a larger change means that it is no longer at rest


def make_block(settings: Loop, plant: SampledPlant, find_path: Callable[[], LoopPath]) -> tuple[Block, str]:
    """The block and any warning about it."""
    sample_time = plant.sample_time
    if isinstance(settings, PidLoop):
        return Pid(settings, sample_time), ""
    response, dead_time, valve_lag = path = find_path()
    if response.gain == 0:
        raise BadInput("its valve does not move its measurement; pair them differently")
    if isinstance(settings, DirectSynthesisLoop):
        # Holding the output between samples delays it by half of one, and these plants forgive no unmodelled delay.
        # The design has room for one pole only, so the valve's lag counts as delay too.
        design = synthesise(
            UnstableLag.of(response),
            dead_time + valve_lag + sample_time / 2,
            settings.response_time,
            settings.second_response_time or settings.response_time,
        )
        if settings.setpoint_weight is not None:
            design = design._replace(setpoint_weight=settings.setpoint_weight)
        return Pid(PidTuning.model_construct(**design._asdict()), sample_time), ""
    lasting = response.unstable_poles
    integrating = bool(lasting) and all(at_origin(pole, sample_time) for pole in lasting)
    if isinstance(settings, SmithLoop) and (integrating or not lasting):
        dead_time = dead_time if settings.dead_time is None else settings.dead_time
        warning = "a Smith predictor leaves an offset after a load on an integrating plant" if integrating else ""
        return Smith(settings, path.lagging, dead_time, sample_time), warning
    if lasting or isinstance(settings, SmithLoop):
        raise BadInput(
            f"{settings.type} needs a stable loop, and this has a pole at {describe_root(lasting[0], plant.model)}; "
            "use a pid here, or the observer law"
        )
    if any(at_origin(zero, sample_time) for zero in response.zeros):
        raise BadInput("its valve has no lasting effect on its measurement; pair them differently")
    if settings.model == "dynamic" and any(zero.real > 0 for zero in response.zeros):
        raise BadInput('a dynamic G₁ would invert this loop\'s inverse response; use model = "static"')
    return Chen(settings, response, sample_time, valve_lag), ""


class RunningLoop:
    """`slot` is where its demand goes, and `source` the slot that holds its setpoint if another loop drives it."""

    MEMORY = (
        "centre",
        "demand",
        "shortfall",
        "_feedback",
        "_unscheduled",
        "_factor",
        "_feedforward",
        "_resting_signals",
        "_bias",
    )

    def __init__(
        self, settings: Loop, block: Block, output: int, slot: int, source: int | None, sample_time: float
    ) -> None:
        self.settings, self.block, self.output, self.slot, self.source = settings, block, output, slot, source
        self._feedforward = [
            (term.source, DelayedFilter(lead_lag(term.gain, term.lead, term.lag), term.delay, sample_time))
            for term in settings.feedforward
        ]
        self._schedule = np.array(settings.schedule.points).T if settings.schedule else None
        self.centre = self.demand = self.shortfall = self._feedback = self._unscheduled = self._bias = 0.0
        self._factor = 1.0
        self._resting_signals: dict[str, float] = {}
        self._retuned: Block | None = None
        self._held_error: float | None = None

    def start(self, measurement: float, centre: float, signals: Mapping[str, float]) -> None:
        if self._retuned:
            self._swap(self._retuned)
        self.block.start(measurement)
        self.centre = self.demand = centre
        self.shortfall = self._feedback = self._unscheduled = self._bias = 0.0
        for name, term in self._feedforward:
            self._resting_signals[name] = signals[name]
            term.reset()

    def rebalance(self, old: "RunningLoop") -> None:
        """A new feedforward gain acts on what the signal does from now on, not on how far it has come."""
        for (_, before), (_, term) in zip(old._feedforward, self._feedforward):
            self._bias += (before.gain - term.gain) * term.last
        self.block, self._retuned = old.block, self.block

    def _rests_held_back(self, error: float) -> bool:
        """What it asks for beyond a limit depends on its tuning, and reaches other valves by a decoupler or cascade."""
        if self._held_error is None:
            self._held_error = error
        held_back = 0 < 1e-6 * abs(self.error_gain * error) < abs(self.shortfall)
        return held_back and abs(error - self._held_error) < _MOVED * abs(self._held_error)

    def _swap(self, retuned: Block) -> None:
        self.block, self._retuned = carry_over(self.block, retuned), None

    @property
    def error_gain(self) -> float:
        return self.block.error_gain * self._factor

    def step(
        self, setpoint: float, measurement: float | None, signals: Mapping[str, float], ticks: int, covers: int
    ) -> float:
        """The move away from `centre`."""
        if self._retuned and measurement is not None and not self._rests_held_back(setpoint - measurement):
            self._swap(self._retuned)
        move = self.block.step(setpoint, measurement, self.shortfall / self._factor, ticks, covers)
        if self._schedule is not None and self.settings.schedule:
            # Scaling each increment, not the sum, lets the factor change without moving the valve.
            self._factor = float(np.interp(signals[self.settings.schedule.source], *self._schedule))
            self._feedback += self._factor * (move - self._unscheduled)
            self._unscheduled, move = move, self._feedback
        for name, term in self._feedforward:
            move += term.step(signals[name] - self._resting_signals[name], ticks)
        return move + self._bias
