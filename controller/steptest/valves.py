"""Which valves a step test still holds, where they began, and what it has sent them."""

from collections.abc import Mapping

from controller.steptest.plan import Values
from controller.steptest.station import UNANSWERED, Station, refusal
from controller.steptest.view import View
from controller.unit.design import Design
from controller.unit.messages import Mode


class HeldValves:
    """A valve is the test's until an operator moves it or changes the mode."""

    def __init__(self, design: Design, station: Station) -> None:
        self._design, self._station = design, station
        self._limits = dict(zip(design.model.input_names, design.plant.limits))
        self._sending: dict[str, float] = {}  # written, and not yet answered
        self.sent: dict[str, float] = {}  # of those that are held
        self.start: dict[str, float] = {}
        self.operator_came = False

    def within_limits(self, values: Mapping[str, float]) -> dict[str, float]:
        """A REAL reads a valve at its limit as just beyond it, which the station would refuse."""
        return {name: min(max(it, self._limits[name][0]), self._limits[name][1]) for name, it in values.items()}

    @property
    def aims(self) -> dict[str, float]:
        return self.within_limits(self.sent)

    def take(self, view: View) -> None:
        self.sent, self.start = dict(view.manual), self.within_limits(view.manual)

    async def move(self, levels: Mapping[str, float]) -> dict[str, str]:
        """Returns why, for each valve whose move was refused. The others have moved all the same."""
        if not levels:
            return {}
        self._sending = dict(levels)
        codes = dict(zip(levels, await self._station.write({f"{name}.Manual": it for name, it in levels.items()})))
        self.sent |= {name: levels[name] for name, code in codes.items() if not code}
        self._sending = {name: levels[name] for name, code in codes.items() if code == UNANSWERED}
        if self._sending:
            raise ConnectionError
        return {name: refusal(f"{name}.Manual", code) for name, code in codes.items() if code}

    def give_up(self, name: str) -> None:
        del self.sent[name]

    def give_up_all(self) -> None:
        self.operator_came, self.sent = True, {}

    def give_up_what_was_taken(self, view: View) -> str:
        """Returns why the test cannot go on; empty if it can."""
        if view.resuming:  # it would come back to the steps, so they are still ours to undo
            return f"the unit left Manual ({view.reason})"
        if (view.actual, view.target) != (Mode.Manual, Mode.Manual):
            self.give_up_all()
            why = view.reason or "an operator changed the mode"
            return f"the unit left Manual ({why}), and the valves are no longer ours"
        self.sent |= {name: level for name, level in self._sending.items() if view.manual[name] == level}
        self._sending = {}
        moved = [name for name, sent in self.sent.items() if view.manual[name] != sent]
        for name in moved:
            self.operator_came = True
            self.give_up(name)
        return f"an operator moved {', '.join(moved)}, which is left where they put it" if moved else ""

    def astray(self, outputs: Values) -> list[str]:
        """A line for each valve that is not known to be back."""
        lines, seen = [], self._station.seen
        for (name, start), span in zip(self.start.items(), self._design.model.input_spans):
            now, began = outputs.get(name), f"began at {start:.6g}"
            if now is None:
                sent = self._sending.get(name, self.sent.get(name))
                past = [f"was last seen at {seen[name]:.6g}"] if name in seen else []
                past += [] if sent is None else [f"was last sent {sent:.6g}"]
                lines.append(f"Where {name} stands is not known: it {', '.join([*past, began])}")
            elif abs(now - start) > (self._design.settings.valves[name].readback_tolerance or span / 1000):
                lines.append(f"{name} stands at {now:.6g}; it {began}")
        return lines
