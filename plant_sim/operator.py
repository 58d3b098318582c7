"""A scenario's operator moves, made at a running controller's station by an ordinary OPC UA client."""

import asyncio
import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import structlog
from asyncua import ua

from controller.steptest.station import LOST, Station, connect
from controller.support.addresses import split_address
from controller.support.errors import BadInput, LoopwrightError, require_known
from controller.unit.design import Design
from controller.unit.messages import Mode
from plant_sim.scenario import Scenario
from plant_sim.server import Simulator
from plant_sim.settings import ScenarioEvent

log = structlog.get_logger()
_STEP_S, _IDLE_S = 0.05, 1.0  # of the clock: between two writes of a ramp, and between two looks at an idle station
_RETRY_S, _LONGEST_RETRY_S = 0.2, 30.0
_SAME_VALVE = 0.02  # of its range: more than a tag's rounding, or one sample's move
_LIMITS = ".LowLimit", ".HighLimit"
_LAB = ".Lab.Value", ".Lab.Confirm", ".Lab.Withdraw"
_CURES = {
    "BadUserAccessDenied": "give --user an operator, or for prices an engineer",
    "BadNodeIdUnknown": "the station has no such node; check the name, and the controller's file",
}


class Move(NamedTuple):
    at: float  # plant time
    node: str
    value: Any
    over: float = 0.0
    age: float = 0.0  # of a lab's sample
    overtaken: bool = False

    @property
    def is_repeatable(self) -> bool:
        """A second write of it does what the first did."""
        return not (self.node.endswith(_LAB) or (self.node == "Profile" and self.value))


@dataclass
class Ramp:
    move: Move
    value: float  # as last written
    rate: float
    time: float


def moves_of(event: ScenarioEvent, prices_in_tags: Sequence[str]) -> Iterator[Move]:
    """In the order of a trial."""
    at = event.at
    if event.profile == "":
        yield Move(at, "Profile", "")
    yield from (Move(at, f"{name}.Setpoint", value, event.over) for name, value in event.setpoint.items())
    for leaf, limits in zip(_LIMITS, (event.low_limit, event.high_limit)):
        yield from (Move(at, name + leaf, value) for name, value in limits.items())
    for name, in_service in sorted(event.in_service.items(), key=lambda it: not it[1]):
        yield Move(at, f"{name}.InService", in_service)
    if event.mode:
        yield Move(at, "Mode.Target", int(Mode[event.mode.title()]))
    yield from (Move(at, f"{name}.Manual", value) for name, value in event.manual.items())
    if event.profile:
        yield Move(at, "Profile", event.profile)
    if event.profile_hold is not None:
        yield Move(at, "Profile.Hold", event.profile_hold)
    yield from (Move(at, f"{name}.Lab.Withdraw", True) for name in event.lab_withdraw)
    yield from (Move(at, f"{name}.Lab.Value", it.value, age=it.age) for name, it in event.lab.items())
    yield from (Move(at, f"{name}.Lab.Confirm", True) for name in event.lab_confirm)
    for name, value in event.prices.items():
        if name not in prices_in_tags:
            yield Move(at, f"Prices.{name}", value, event.over)


def count_moves(scenario: Scenario) -> int:
    return sum(1 for event in scenario.settings.events for _ in moves_of(event, list(scenario.settings.prices)))


def overtakes(later: Move, move: Move) -> bool:
    """Whether a move that has had to wait would only be undone by this one."""
    if move.node.endswith(_LAB):
        return False  # see `without_stale`
    if move.node.endswith(".Manual") and later.node == "Mode.Target":
        return bool(later.value != Mode.Manual)
    if move.node == "Profile.Hold" and later.node == "Profile":
        return True
    if move.node == "Profile" and not move.value:
        return False  # the next cannot start until this one has been ended
    return later.node == move.node and bool(later.value != move.value)


def without_stale(moves: Sequence[Move]) -> list[Move]:
    """Marks those that have been overtaken while the station was away."""
    marked = []
    for place, move in enumerate(moves):
        rest = moves[place + 1 :]
        stale = any(overtakes(later, move) for later in rest)
        if move.node.endswith(".Lab.Value"):
            withdrawal = move.node.removesuffix("Value") + "Withdraw"
            stale = next((it.node for it in rest if it.node in (move.node, withdrawal)), "") == withdrawal
        marked.append(move._replace(overtaken=move.overtaken or stale))
    return marked


def require_simulated(design: Design, scenario: Scenario) -> None:
    """Each of the controller's endpoints must be this simulator, and the scenario must suit the controller."""

    def place(address: str) -> tuple[str, int]:
        host, port = split_address(address)
        return "127.0.0.1" if host.lower() == "localhost" else host.lower(), port

    own = scenario.settings.endpoint
    for endpoint in design.settings.plc.endpoints:
        if place(endpoint) != place(own):
            raise BadInput(
                f"--operate: {design.path}: plc.endpoint has {endpoint}, and this simulator is {own}, so the moves "
                "could reach a real plant; use a controller file that names this simulator alone"
            )
    key = f"{scenario.path}: to match {design.path}"
    for name in design.model.input_names:
        require_known(name, scenario.model.input_names, "input", key)
    for event in scenario.settings.events:
        for name in event.prices:
            require_known(name, design.settings.prices, "price", key)
        if event.profile:
            require_known(event.profile, design.settings.profiles, "profile", key)


class Operator:
    """Moves wait while the station is away. Then those that still hold are made, in their order."""

    def __init__(self, simulator: Simulator, design: Design, user: str | None, password: str | None) -> None:
        require_simulated(design, simulator.plant.scenario)
        self._simulator, self._plant, self._design = simulator, simulator.plant, design
        self._station = Station(design, lambda: connect(design, user, password), ())
        self._in_tags = [name for name, price in design.settings.prices.items() if price.node]
        self._waiting: list[Move] = []
        self._ramps: dict[str, Ramp] = {}  # by node
        self._not_entered: set[str] = set()  # the measurements whose last lab result the station has not taken
        self._news, self._at_station, self._complaint = asyncio.Event(), False, ""
        simulator.listeners.append(self._take)

    def _take(self, event: ScenarioEvent) -> None:
        for move in moves_of(event, self._in_tags):
            self._waiting.append(move)
            self._news.set()
            if not self._at_station:
                log.warning("an operator's move waits for the station", **self._about(move))

    def _about(self, move: Move) -> dict[str, Any]:
        return {"node": move.node, "value": move.value, "due": move.at, "plant_time": round(self._plant.time, 3)}

    def _complain(self, why: str) -> None:
        if why != self._complaint:
            self._complaint = why
            log.warning("the operator cannot use the station", why=why)

    async def run(self) -> None:
        """Until it is cancelled."""
        pause = _RETRY_S
        while True:
            try:
                await self._station.open()
                pause = _RETRY_S
                await self._until_it_runs_this_plant()
                await self._operate()
            except LoopwrightError as error:
                self._complain(str(error))
                # The station records each refused login, so those are tried ever more rarely.
                absent = isinstance(error.__context__, OSError | TimeoutError)
                pause = _RETRY_S if absent else min(2 * pause, _LONGEST_RETRY_S)
            except Exception as error:  # whatever a station does, the plant goes on
                self._complain(f"it is out of reach ({str(error) or type(error).__name__})")
            finally:
                self._at_station = False
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(self._station.close(), _IDLE_S)
            await asyncio.sleep(pause)

    async def _until_it_runs_this_plant(self) -> None:
        """The station's controller may have been started from another file, or with another `plc.endpoint`."""
        model, inputs = self._design.model, self._plant.scenario.model.input_names
        reads, clock = self._simulator.reads, asyncio.get_running_loop().time
        patient_until = clock() + _IDLE_S + 2 * self._design.settings.sample_time / self._simulator.speed
        while True:
            shown = await self._station.read(*(f"{name}.Output" for name in model.input_names))
            if self._simulator.reads > reads and all(
                value is not None and abs(value - self._plant.plc.applied[inputs.index(name)]) <= _SAME_VALVE * span
                for name, value, span in zip(model.input_names, shown, model.input_spans)
            ):
                return
            if clock() > patient_until:
                self._complain(
                    f"it does not show this simulator's valves as those of {self._design.settings.name}, so nothing "
                    "is written; check the running controller's name and plc.endpoint"
                )
            await asyncio.sleep(_STEP_S)

    async def _require_station(self) -> None:
        if await self._station.read("Mode.Actual") == [None]:
            raise ConnectionError("its control process is not running")

    async def _operate(self) -> None:
        log.info("the operator is at the station", endpoint=self._design.settings.station.endpoint)
        self._at_station, self._complaint, self._waiting = True, "", without_stale(self._waiting)
        for ramp in self._ramps.values():  # it has stood still meanwhile
            ramp.time = self._plant.time
        while True:
            self._news.clear()
            await self._require_station()
            while self._waiting:
                await self._make_next()
            for ramp in list(self._ramps.values()):
                await self._advance(ramp)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._news.wait(), _STEP_S if self._ramps else _IDLE_S)

    async def _next_place(self) -> int:
        """Limits that widen come first, so that a band can move past itself."""
        if self._waiting[0].overtaken or not self._waiting[0].node.endswith(_LIMITS):
            return 0
        limits = {place: it for place, it in enumerate(self._waiting) if it.node.endswith(_LIMITS) and not it.overtaken}
        for (place, move), now in zip(limits.items(), await self._station.read(*(it.node for it in limits.values()))):
            is_first = all(it.node != move.node for it in self._waiting[:place] if not it.overtaken)
            if is_first and now is not None and (move.value > now) == move.node.endswith("HighLimit"):
                return place
        return 0

    async def _make_next(self) -> None:
        place = await self._next_place()
        move, made = self._waiting.pop(place), False
        signal = move.node.partition(".")[0]
        try:
            if move.overtaken:
                log.warning("an operator's move is left out", **self._about(move), why="a later one has overtaken it")
            elif move.node.endswith(_LAB[1:]) and signal in self._not_entered:  # it would meet an older result
                log.warning("an operator's move is left out", **self._about(move), why="its result was not entered")
            elif made := await self._make(move):
                log.info(
                    "an operator's move is made", **self._about(move), **({"over": move.over} if move.over else {})
                )
        except LOST:
            if move.is_repeatable:
                self._waiting.insert(place, move)
            else:
                log.warning("an operator's move got no answer, and is not repeated", **self._about(move))
            raise
        finally:
            if move.node.endswith(".Lab.Value"):
                (self._not_entered.discard if made else self._not_entered.add)(signal)

    async def _make(self, move: Move) -> bool:
        self._ramps.pop(move.node, None)
        if move.node.endswith(".Lab.Value"):
            taken = self._simulator.time_of_day(move.at - move.age)
            if not await self._write(move, move.node.removesuffix("Value") + "SampleTime", taken):
                return False
        if move.over and (start := await self._start_of_ramp(move)) is not None and start != move.value:
            self._ramps[move.node] = Ramp(move, start, abs(move.value - start) / move.over, self._plant.time)
            return True
        return await self._write(move, move.node, move.value)

    async def _start_of_ramp(self, move: Move) -> float | None:
        """None if there is none, or if its end is one for the station to refuse."""
        name, _, leaf = move.node.partition(".")
        if move.node.startswith("Prices.") and leaf in self._design.settings.prices:
            low, high = self._design.settings.prices[leaf].valid_range or (-math.inf, math.inf)
        elif name in self._design.model.controlled_names:
            low, high = self._design.setpoint_range(name)
        else:
            return None
        nodes = [f"{name}.WorkingSetpoint"] * (leaf == "Setpoint") + [move.node]
        starts = [it for it in await self._station.read(*nodes) if it is not None]
        return starts[0] if starts and low <= move.value <= high else None

    async def _advance(self, ramp: Ramp) -> None:
        """One write a sample at most, since the station records each."""
        move, now = ramp.move, self._plant.time
        step, way = ramp.rate * (now - ramp.time), move.value - ramp.value
        arrives = step >= abs(way) * (1 - 1e-9)
        if arrives or now - ramp.time >= self._design.settings.sample_time:
            value = move.value if arrives else ramp.value + math.copysign(step, way)
            if not await self._write(move, move.node, value) or arrives:
                del self._ramps[move.node]
            ramp.value, ramp.time = value, now

    async def _write(self, move: Move, node: str, value: Any) -> bool:
        """False if it is refused."""
        try:
            await self._station.node(node).write_value(ua.DataValue(ua.Variant(value)))
        except ua.UaStatusCodeError as error:
            await self._require_station()
            status = ua.StatusCode(error.code).name
            why = _CURES.get(status, "the station's log and audit say why")
            log.warning("an operator's move is refused", **self._about(move), status=status, why=why)
            return False
        return True
