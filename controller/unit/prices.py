"""The prices that a cost may name: an engineer's, or a tag's."""

import math
from collections.abc import Mapping

from controller.signals.validation import Reading
from controller.unit.design import Design
from controller.unit.messages import Refused
from controller.unit.setpoints import check_range

ANY_PRICE = -1e100, 1e100


class Prices:
    def __init__(self, design: Design) -> None:
        self._settings, self._names = design.settings.prices, list(design.settings.prices)
        self.values = list(design.plant.prices.values())  # replaced, never changed, since snapshots share it
        self._in_tags = [name for name, price in self._settings.items() if price.node]
        self.bad: dict[str, str] = {}

    def change(self, name: str, value: float) -> None:
        if name not in self._settings:
            raise Refused(
                "out_of_range", f"there is no price {name!r:.70}; choose from {', '.join(self._names) or 'none'}"
            )
        if name in self._in_tags:
            raise Refused("wrong_state", f"a tag in the PLC holds the price {name}; change it there")
        self._put(name, value)

    def _put(self, name: str, value: float) -> None:
        check_range(f"the price {name}", value, self._settings[name].valid_range or ANY_PRICE)
        self.values = [value if its == name else old for its, old in zip(self._names, self.values)]

    def take(self, readings: Mapping[str, Reading]) -> None:
        """A bad or forbidden value is reported and the last good one kept."""
        self.bad = {}
        for name in self._in_tags:
            reading = readings.get(f"prices.{name}.node", "it was not read")
            try:
                if isinstance(reading, str) or math.isnan(reading):
                    self.bad[f"Prices.{name}"] = reading if isinstance(reading, str) else "it is not a number"
                else:
                    self._put(name, reading)
            except Refused as refusal:
                self.bad[f"Prices.{name}"] = str(refusal)
