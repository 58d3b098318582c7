"""A controller and its simulator, as a test drives them. The names without an underscore are promised for good."""

import math
import time
from collections.abc import Callable
from typing import Any

from controller.settings.fields import flag_duration
from controller.support.errors import BadInput, LoopwrightError, require_known
from plant_sim.testing.session import Session, Unreachable
from plant_sim.testing.wiring import holds_soon

MODES = "tracking", "manual", "auto"
_TARGET = "Mode.Target"
_PASSING = "stall", "restart", "drop_connections"
_ORDERS = ".Lab.", "Alarms.", "Tuning.Insist"  # nodes whose earlier value cannot be written back
_NO_LIMIT = 1e30
_POLL_S, _PATIENCE_S = 0.02, 60.0


def _plant_node(key: str) -> str:
    """From the words of an event in plant.toml."""
    match key.split("."):
        case ["set", name]:
            return f"Sim.Parameters.{name}"
        case ["sensors" | "valves" as table, name, leaf]:
            return f"Sim.{table.title()}.{name}.{leaf.title().replace('_', '')}"
        case ["plc", leaf] | [leaf] if (leaf in _PASSING) == (leaf == key):
            return f"Sim.Plc.{leaf.title().replace('_', '')}"
    raise BadInput(
        f"'{key}' cannot be injected; write sensors.NAME.KEY, valves.NAME.KEY, set.NAME, plc.KEY or one of "
        + ", ".join(_PASSING)
    )


def _plain(value: Any, like: Any) -> Any:
    """As a type that OPC UA has, also from a number of numpy's."""
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        return value
    return int(value) if type(like) is int and value == int(value) else float(value)


def _words(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else repr(value)


class Pair:
    def __init__(
        self,
        station: Session,
        plant: Session,
        require_running: Callable[[], None] = lambda: None,
        before_write: Callable[[], None] = lambda: None,
    ) -> None:
        """Both functions raise if the pair may no longer be driven. The second guards the station alone."""
        self._station, self._plant = station, plant
        self._require_running, self._before_write = require_running, before_write
        self._speed: float = plant.read("Sim.Speed")
        self._first_mode = station.read("Mode.Actual")
        self._before: dict[tuple[Session, str], Any] = {}
        self._seen: dict[str, tuple[Any, Any]] = {}  # the first and the last value in a wait

    def _saw(self, name: str, value: Any) -> Any:
        self._seen[name] = self._seen.get(name, (value,))[0], value
        return value

    def read(self, node: str) -> Any:
        """A node of the station, without the unit's name: `C.PV`, `Q.Output`. NaN while it is bad."""
        __tracebackhide__ = True
        return self._saw(node, self._station.read(node))

    def read_plant(self, node: str) -> Any:
        """A node of the simulator: `Q.Applied`, `Sim.Time`. NaN while it is bad."""
        __tracebackhide__ = True
        return self._saw(node, self._plant.read(node))

    def true_value(self, name: str) -> float:
        """An output of the plant, without its sensor's noise, delay and faults."""
        __tracebackhide__ = True
        return float(self.read_plant(f"Sim.True.{name}"))

    @property
    def mode(self) -> str:
        """The one reached: `tracking`, `manual` or `auto`; `stopped` while the control cycle does not run."""
        number = self._station.read("Mode.Actual")
        return "stopped" if math.isnan(number) else MODES[number]

    def _put(self, server: Session, node: str, value: Any, before: Any) -> None:
        __tracebackhide__ = True
        self._require_running()
        if server is self._station:
            self._before_write()
        is_new = (server, node) not in self._before
        if not any(part in node for part in _ORDERS):
            # First, since a write may land without an answer.
            self._before.setdefault((server, node), before)
        if (status := server.write(node, _plain(value, before))) != "Good":
            if is_new and status != "BadNoCommunication":
                self._before.pop((server, node), None)
            raise LoopwrightError(f"the {server.kind} refused {node} = {value!r} ({status}); {self._state()}")

    def write(self, node: str, value: Any) -> None:
        """As an operator: `Law`, `Q.Manual`, `T.HighLimit`."""
        __tracebackhide__ = True
        self._put(self._station, node, value, self._station.read(node))

    def set_setpoint(self, name: str, value: float) -> None:
        __tracebackhide__ = True
        self.write(f"{name}.Setpoint", value)

    def set_mode(self, mode: str) -> None:
        """Selects it, and waits until it is reached."""
        __tracebackhide__ = True
        require_known(mode, MODES, "mode")
        if self._station.read(_TARGET) != MODES.index(mode) or self.mode != mode:
            self.write(_TARGET, MODES.index(mode))
        self._wait_for_mode(mode)

    def _wait_for_mode(self, mode: str) -> None:
        __tracebackhide__ = True
        give_up_at = time.monotonic() + _PATIENCE_S + 20 * self._station.read("Cycle.Period")
        while self.mode != mode:
            self._require_running()
            if self._station.read(_TARGET) != MODES.index(mode) or time.monotonic() > give_up_at:
                raise AssertionError(f"{mode} was not reached; {self._state()}")
            time.sleep(_POLL_S)

    def inject(self, key: str, value: Any) -> None:
        """Changes the plant, in the words of an event in plant.toml: `inject("sensors.C.delay", "4 s")`."""
        __tracebackhide__ = True
        node = _plant_node(key)
        before = self._plant.read(node)
        if key == "drop_connections" and value is True:
            value = 1.0
        elif isinstance(value, str) and isinstance(before, float):
            value = flag_duration(value, key)
        self._before.setdefault((self._station, _TARGET), self._station.read(_TARGET))  # a fault may change it
        # No limit reads as 0, which cannot be written.
        self._put(self._plant, node, value, _NO_LIMIT if node.endswith(".MaxRate") and not before else before)
        if key in _PASSING:
            del self._before[self._plant, node]

    def wait_until(self, condition: Callable[[], object], within: str = "60 s", hold: str = "0 s") -> None:
        """Fails unless the condition comes true `within` this much plant time, and then stays true for `hold`."""
        __tracebackhide__ = True
        longest, needed = flag_duration(within, "within"), flag_duration(hold, "hold")
        self._seen, elapsed = {}, self._stopwatch()
        true_since: float | None = None
        while True:
            self._require_running()
            now, trouble = elapsed(), ""
            try:
                is_true = bool(condition())
            except Unreachable as error:
                is_true, trouble = False, f"\n  {error}"
            true_since = (now if true_since is None else true_since) if is_true else None
            if true_since is not None and now - true_since >= needed:
                return
            if true_since is None and now >= longest:
                seen = "".join(
                    f"\n  {name} was {_words(first)} at first and {_words(last)} at last"
                    for name, (first, last) in self._seen.items()
                )
                self._require_running()
                lasting = f" for {hold}" if needed else ""
                failure = f"the condition did not hold{lasting} within {within} of plant time"
                raise AssertionError(f"{failure}{seen}{trouble}\n  {self._state()}")
            time.sleep(_POLL_S)

    def run_for(self, duration: str) -> None:
        """Lets this much plant time pass."""
        __tracebackhide__ = True
        flag_duration(duration, "run_for")
        self.wait_until(lambda: True, hold=duration)

    def _stopwatch(self) -> Callable[[], float]:
        """Plant time from now. While the simulator is away it is reckoned from the clock."""
        start, known, known_at = None, 0.0, time.monotonic()

        def elapsed() -> float:
            nonlocal start, known, known_at
            reckoned = known + (time.monotonic() - known_at) * self._speed
            try:
                now = self._plant.read("Sim.Time")
            except Unreachable:
                return reckoned
            if start is None or now - start < known:  # the simulator may have been started anew
                start = now - reckoned
            known, known_at = now - start, time.monotonic()
            return known

        return elapsed

    def _state(self) -> str:
        try:
            mode, reason, law = self.mode, self._station.read("Mode.Reason"), self._station.read("Law")
        except Unreachable as error:
            return str(error)
        if mode == "stopped":
            return "the control cycle is not running"
        return f"the mode is {mode}, with the law {law}" + (f": {reason}" if reason else "")

    def _write_back(self, server: Session, node: str, value: Any) -> None:
        give_up_at = time.monotonic() + _PATIENCE_S
        while True:  # an injected restart may not be over
            try:
                now = server.read(node)
                break
            except Unreachable:
                if time.monotonic() > give_up_at:
                    raise
                time.sleep(10 * _POLL_S)
        was_bad = isinstance(value, float) and math.isnan(value)
        if now != value and not was_bad:
            if server is self._station:
                self._before_write()
            status = server.write(node, value)
            if status != "Good" and not (node.endswith(".Manual") and status == "BadInvalidState"):
                raise LoopwrightError(status)

    def _undo(self) -> None:
        """The plant first and the mode last, since a fault would keep the mode from coming back."""
        __tracebackhide__ = True
        changes = list(self._before.items())[::-1]
        changes.sort(key=lambda it: (it[0][0] is self._station, it[0][1] == _TARGET))
        self._before, left = {}, []
        for (server, node), value in changes:
            try:
                if node == _TARGET:
                    holds_soon(self._station, lambda: False)  # a fault that has just ended may yet change the mode
                self._write_back(server, node, value)
                if node == _TARGET and self._first_mode == value:
                    self._wait_for_mode(MODES[value])
            except (LoopwrightError, AssertionError) as error:
                left.append(f"\n  {node} = {_words(value)}: {error}")
        if left:
            raise LoopwrightError(f"these could not be put back in the running pair:{''.join(left)}")
