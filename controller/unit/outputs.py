"""The unit's valves, with the values that they are to keep in Manual or while out of service."""

from collections.abc import Container, Iterable, Mapping, Sequence

from controller.signals.validation import Reading
from controller.unit.design import Design
from controller.unit.modes import State
from controller.unit.valve import ValveOutput


class Outputs:
    def __init__(self, design: Design) -> None:
        settings, model = design.settings, design.model
        self.valves = [
            ValveOutput(name, settings.valves[name], limits, span, settings.sample_time)
            for name, limits, span in zip(model.input_names, design.plant.limits, model.input_spans)
        ]
        self._manual: dict[int, float] = {}
        self._followed: set[int] = set()  # valves whose manual value is no operator's, but where they stand
        self.commands: Sequence[float] | None = None  # of this sample
        self.bad: dict[str, str] = {valve.name: valve.problem for valve in self.valves}

    @property
    def manual(self) -> Mapping[int, float]:
        return self._manual

    @property
    def applied(self) -> list[float]:
        return [valve.applied for valve in self.valves]

    def take(self, readbacks: Sequence[Reading], ticks: int, lag: int = 0) -> None:
        """`lag` is how many commands are known to be still on their way."""
        for valve, reading in zip(self.valves, readbacks):
            valve.take(reading, ticks, lag)
        self.commands, self.bad = None, {valve.name: valve.problem for valve in self.valves if valve.problem}

    def forget(self) -> None:
        self.commands = None
        for valve in self.valves:
            valve.forget()

    def enter(self, state: State) -> None:
        if state not in (State.MANUAL, State.LEAVING_MANUAL, State.RESUMING_MANUAL):
            self._manual.clear()
        for valve in () if state.actual else self.valves:
            valve.release()

    def set_manual(self, index: int, value: float) -> None:
        self._manual[index] = value

    def return_to_service(self, valves: Iterable[int]) -> None:
        for index in valves:
            self._manual.pop(index, None)
            self._followed.discard(index)

    def follow_others(self, held: Iterable[int], in_local: Container[str], in_control: bool) -> None:
        """The command follows a valve that somebody else has, so that its return is smooth."""
        for index in held:
            valve = self.valves[index]
            if valve.readback is not None and (valve.astray or valve.name in in_local):
                valve.follow()
                self._manual[index] = valve.applied
                self._followed.add(index)
            elif index in self._followed:
                self._followed.discard(index)
                if not in_control:  # the PLC may move it before the unit has it
                    self._manual.pop(index, None)

    def command(self, demands: Sequence[float], by_hand: Container[int]) -> None:
        """The valves that go `by_hand` keep their manual values, or else stay where they are."""
        self.commands = [
            valve.command(self._manual.setdefault(index, valve.applied) if index in by_hand else demand)
            for index, (valve, demand) in enumerate(zip(self.valves, demands))
        ]
