"""What the cost came to with control on and off, and what the limits that held it back were worth.

The cost J is a rate for each hour of the plant, and a recorded sample stands for one sample time T of the plant,
however fast a simulator ran. A total is therefore Σ J·T / 3600 s over the samples, to which a gap adds nothing.
"""

import copy
from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np

from controller.model.expressions import compile_expression
from controller.reporting.batches import Batch
from controller.reporting.tallies import MODE, Mean
from controller.settings.laws import MpcSettings
from controller.station.history.database import Reader
from controller.support.errors import within
from controller.unit.design import Design
from controller.unit.messages import Mode

COST = "Cost"
_ENDS = {"low": -1, "high": 1}  # the sign of a recorded worth


class _Sides:
    """One quantity with control on, and with it off. Every sample weighs the same."""

    def __init__(self) -> None:
        self.on, self.off = Mean(), Mean()

    def add(self, values: np.ndarray, modes: np.ndarray) -> None:
        weights = np.ones(len(values))
        self.on.add(values, weights, modes == Mode.Auto)
        self.off.add(values, weights, modes < Mode.Auto)

    @property
    def has_both(self) -> bool:
        return bool(self.on.samples and self.off.samples)


class _Expression:
    """The cost as the file has it, on recorded signals. `signals` and `prices` are those that it names."""

    def __init__(self, text: str, design: Design) -> None:
        file = design.model.file
        symbols = {name: ca.SX.sym(name) for name in (*file.inputs, *file.outputs, *design.settings.prices)}
        cost = compile_expression(text, symbols)
        named = [name for name, symbol in symbols.items() if ca.depends_on(cost, symbol)]
        self.prices = [name for name in named if name in design.settings.prices]
        self.signals = {
            name: f"{name}.{'Output' if name in file.inputs else 'PV'}" for name in named if name not in self.prices
        }
        prices = ca.vertcat(ca.SX(0, 1), *(symbols[name] for name in self.prices))
        self.is_linear_in_prices = bool(ca.is_linear(cost, prices))
        signals = ca.vertcat(ca.SX(0, 1), *(symbols[name] for name in self.signals))
        self._function = ca.Function("cost", [signals, prices], [ca.vertcat(cost, ca.gradient(cost, prices))])

    def at(self, batch: Batch, prices: np.ndarray) -> np.ndarray:
        """A row of costs, and one of slopes for each price. NaN where a signal is, which `max` or `if` would hide."""
        signals = np.array([batch[series] for series in self.signals.values()])
        return np.where(np.isfinite(signals).all(axis=0), self._function(signals, prices).full(), np.nan)


class _Repricing:
    """Control on against control off where prices p changed, from the recorded signals x, in two ways.

    One values both at the last prices. That counts against control what it did for earlier prices. The other asks what
    running as with control off would have come to at each moment of Auto. Where the cost is linear in the prices, that
    is its mean at the mean prices of Auto: mean_off J(x, p_last) + mean_off ∂J/∂p · (mean_on p − p_last).
    """

    def __init__(self, expression: _Expression, last_prices: Mapping[str, float]) -> None:
        self._expression, self._last = expression, np.array(list(last_prices.values()))
        self.at_last_prices, self._at_own_prices = _Sides(), _Sides()
        self._slopes, self._shifts = [_Sides() for _ in last_prices], [_Sides() for _ in last_prices]

    def add(self, batch: Batch, modes: np.ndarray) -> None:
        costs, *slopes = self._expression.at(batch, self._last)
        shifts = np.array([batch[f"Prices.{name}"] for name in self._expression.prices]) - self._last[:, None]
        at_own_prices = costs + (shifts * slopes).sum(axis=0)
        self.at_last_prices.add(costs, modes)
        self._at_own_prices.add(at_own_prices, modes)
        for sides, values in zip([*self._slopes, *self._shifts], [*slopes, *shifts]):
            sides.add(values, np.where(np.isfinite(at_own_prices), modes, np.nan))

    def at_prices_in_auto(self) -> _Sides | None:
        if not (self._expression.is_linear_in_prices and self._at_own_prices.has_both):
            return None
        sides = _Sides()
        sides.on, sides.off = self._at_own_prices.on, copy.copy(self.at_last_prices.off)
        change = sum((it.off.mean or 0.0) * (shift.on.mean or 0.0) for it, shift in zip(self._slopes, self._shifts))
        sides.off.total += change * sides.off.samples
        return sides


def _last_prices(reader: Reader, span: tuple[float, float], names: list[str]) -> dict[str, float] | None:
    """Of the last sample that has them all."""
    series = [f"Prices.{name}" for name in names]
    if not names or any(it not in reader.series for it in series):
        return None
    rows = (row[1:] for row in reader.samples(series, span[1], span[0]))
    return next((dict(zip(names, row)) for row in rows if all(isinstance(it, float) for it in row)), None)


class Money:
    def __init__(
        self, design: Design, law: MpcSettings, reader: Reader, span: tuple[float, float], least_samples: int
    ) -> None:
        self._text, self._is_gain = law.minimise or law.maximise or "", not law.minimise
        self._sample_hours, self._least_samples = design.plant.sample_time / 3600, least_samples
        self._expression = expression = _Expression(self._text, design)
        signals = design.model.file.outputs | design.model.file.inputs
        self._units = {name: it.unit for name, it in (signals | design.settings.prices).items()}
        self._last_prices = _last_prices(reader, span, expression.prices)
        self._price_ranges = dict.fromkeys(expression.prices, (np.inf, -np.inf))
        self._cost = _Sides()
        self._repricing = (
            _Repricing(expression, self._last_prices) if self._last_prices and expression.signals else None
        )
        self._signals = {name: _Sides() for name in expression.signals}
        limited = [name for name in signals if f"{name}.LimitWorth" in reader.series]
        self._worths = {(name, end): Mean() for name in limited for end in _ENDS}
        self._samples = self._in_auto = self._optimised = 0
        self.price_series = [f"Prices.{name}" for name in expression.prices]
        self._worth_series = [f"{name}.LimitWorth" for name in limited]
        self.series = [COST, *self.price_series, *expression.signals.values(), *self._worth_series]

    def add(self, batch: Batch) -> None:
        in_auto, is_known = batch[MODE] == Mode.Auto, np.isfinite(batch[COST])
        modes = np.where(is_known, batch[MODE], np.nan)
        self._samples += len(modes)
        self._in_auto += int(in_auto.sum())
        self._cost.add(batch[COST], modes)
        for name, series in self._expression.signals.items():
            self._signals[name].add(batch[series], modes)
        for name, (low, high) in self._price_ranges.items():
            prices = batch[f"Prices.{name}"][is_known]
            self._price_ranges[name] = np.fmin.reduce(prices, initial=low), np.fmax.reduce(prices, initial=high)
        if self._repricing:
            self._repricing.add(batch, modes)
        self._optimised += int((in_auto & np.isfinite([batch[it] for it in self._worth_series]).any(axis=0)).sum())
        for (name, end), worth in self._worths.items():
            gains = _ENDS[end] * batch[f"{name}.LimitWorth"]
            worth.add(gains, np.ones(len(gains)), in_auto & (gains > 0))

    def _side(self, cost: Mean) -> dict[str, Any]:
        return {
            "hours": cost.samples * self._sample_hours,
            "mean": cost.mean,
            "total": cost.total * self._sample_hours,
            "enough": cost.samples >= self._least_samples,
        }

    def _comparison(self, cost: _Sides) -> dict[str, Any]:
        """The benefit is positive if control helped, whichever way the cost is to go."""
        benefit = None
        if cost.on.mean is not None and cost.off.mean is not None:
            per_hour = cost.on.mean - cost.off.mean if self._is_gain else cost.off.mean - cost.on.mean
            benefit = {"per_hour": per_hour, "total": per_hour * cost.on.samples * self._sample_hours}
        return {"on": self._side(cost.on), "off": self._side(cost.off), "benefit": benefit}

    def _repriced(self, prices_changed: bool) -> dict[str, Any]:
        repricing = self._repricing if prices_changed else None
        last, in_auto = (repricing.at_last_prices, repricing.at_prices_in_auto()) if repricing else (None, None)
        return {
            "at_last_prices": self._comparison(last) if last and last.has_both else None,
            "at_prices_in_auto": self._comparison(in_auto) if in_auto else None,
        }

    def _limits(self) -> list[dict[str, Any]]:
        """Those that bound longest come first. Worths are for unlike units, so they only break ties."""
        binding = sorted(self._worths.items(), key=lambda it: (-it[1].samples, -it[1].total))
        return [
            {
                "name": name,
                "end": end,
                "unit": self._units[name],
                "hours": worth.samples * self._sample_hours,
                "share": worth.samples / self._in_auto,
                "worth_per_hour": worth.mean,
                "worth_total": worth.total * self._sample_hours,
            }
            for (name, end), worth in binding
            if worth.samples
        ]

    def figures(self) -> dict[str, Any] | None:
        if not (known := self._cost.on.samples + self._cost.off.samples):
            return None
        last = self._last_prices or {}
        prices = {
            name: {"unit": self._units[name], "lowest": float(low), "highest": float(high), "last": last.get(name)}
            for name, (low, high) in self._price_ranges.items()
            if low <= high
        }
        changed = any(low < high for low, high in self._price_ranges.values())
        return {
            "expression": self._text,
            "goal": "maximise" if self._is_gain else "minimise",
            **self._comparison(self._cost),
            "unknown_hours": (self._samples - known) * self._sample_hours,
            "prices": prices,
            "prices_changed": changed,
            **self._repriced(changed),
            "signals": {
                name: {"unit": self._units[name], "on": it.on.mean, "off": it.off.mean}
                for name, it in self._signals.items()
            },
            "optimised_hours": self._optimised * self._sample_hours,
            "limits": self._limits(),
        }


def money_tally(design: Design, reader: Reader, span: tuple[float, float], least_samples: int) -> Money | None:
    """Of the first law that has a cost, which is the one that is recorded. None if the file or the history has none."""
    for name, law in design.settings.laws.items():
        if COST in reader.series and isinstance(law, MpcSettings) and (law.minimise or law.maximise):
            with within(design.path), within(f"laws.{name}.{'minimise' if law.minimise else 'maximise'}"):
                return Money(design, law, reader, span, least_samples)
    return None
