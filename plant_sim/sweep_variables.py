"""What a sweep varies, and what each trial draws."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from controller.support.errors import BadInput, require_known
from plant_sim.instruments import Dice
from plant_sim.scenario import Scenario
from plant_sim.sweep_ranges import ValueRange, Written, value_range

Factors = dict[str, tuple[float, float]]
_GROUPS = {"delays": (".delay", ".dead_time"), "noise": (".noise",), "sensors.noise": (".noise",)}


class _ValveFigure(NamedTuple):
    key: str  # of the valve's settings
    unit: str
    example: str


_VALVE_FIGURES = {
    "lag": _ValveFigure("lag", "s", '"0 s" to "4 s"'),
    "stroke": _ValveFigure("max_rate", "s", '"5 s" to "20 s"'),
    "stiction": _ValveFigure("stiction", "%", '"0 %" to "1 %"'),
    "delay": _ValveFigure("delay", "s", '"0 s" to "0.5 s"'),
}


class Draw(NamedTuple):
    seed: int
    factors: dict[str, float]
    values: dict[str, float]


class Variables(NamedTuple):
    """By full name, such as `valves.Q.lag`. A factor multiplies the scenario's figure, and a value replaces it."""

    factors: Factors
    values: dict[str, ValueRange]

    def draw(self, seed: int) -> Draw:
        """Each value has dice of its own, so that varying one more changes no other draw."""
        random = np.random.default_rng([seed, 0])
        factors = {name: float(random.uniform(*self.factors[name])) for name in sorted(self.factors)}
        values = {
            name: low + (high - low) * Dice(seed, f"sweep {name}")[0] for name, (low, high, _) in self.values.items()
        }
        return Draw(seed, factors, values)


def valve_settings(figure: str, value: float, span: float) -> dict[str, float | None]:
    """The keys of a valve that give it this figure. `span` is the width of its range."""
    if figure == "stroke":
        return {"max_rate": span / value if value else None}
    if figure == "stiction":
        return {"stiction": span * value / 100}
    return {"delay": value, "delay_range": None} if figure == "delay" else {figure: value}


def _scalable(scenario: Scenario) -> list[str]:
    model, settings = scenario.model, scenario.settings
    at_rest = zip(model.value_names, scenario.point.values)
    known = [name for name, value in at_rest if value and name not in model.input_names]
    for table in ("sensors", "valves"):
        for name, instrument in getattr(settings, table).items():
            known += [f"{table}.{name}.{key}" for key, value in instrument if isinstance(value, float) and value]
    return known + [f"paths.{number}.dead_time" for number, path in enumerate(model.file.paths) if path.dead_time]


def _valve_names(scenario: Scenario) -> list[str]:
    prefixes = ["valves", *(f"valves.{valve}" for valve in scenario.model.input_names)]
    return [f"{prefix}.{figure}" for prefix in prefixes for figure in _VALVE_FIGURES]


def _factors(scenario: Scenario, asked: Factors, source: str) -> Factors:
    known = _scalable(scenario)
    ranges: Factors = {}
    for name, (low, high) in asked.items():
        if name not in known and name in _valve_names(scenario):
            example = _VALVE_FIGURES[name.split(".")[-1]].example
            raise BadInput(f"{source} {name}: there is no figure to multiply; give values with a unit, as {example}")
        require_known(name, [*known, *_GROUPS], "setting that is not zero named", source)
        if low < 0:
            raise BadInput(f"{source} {name}: these are factors, so they cannot be negative; write such as 0.8:1.2")
        members = [name] if name in known else [key for key in known if key.endswith(_GROUPS[name])]
        if not members:
            raise BadInput(f"{source} {name}: {scenario.path} has none to multiply; give it some, or leave this out")
        ranges |= dict.fromkeys(members, (low, high))
    return ranges


def _values(scenario: Scenario, name: str, ends: Written, source: str) -> ValueRange:
    if name not in _valve_names(scenario) and name in (*_scalable(scenario), *_GROUPS):
        raise BadInput(f"{source} {name}: this takes factors; write them without a unit, such as 0.5 to 2")
    require_known(name, _valve_names(scenario), "figure of a valve named", source)
    try:
        values = value_range(ends)
    except ValueError as error:
        raise BadInput(f"{source} {name}: {error}") from None
    figure = _VALVE_FIGURES[name.split(".")[-1]]
    if values.unit != figure.unit:
        raise BadInput(f"{source} {name}: the unit does not fit; write such as {figure.example}")
    return values


def variables(scenario: Scenario, asked: Mapping[str, Written], source: str = "--vary") -> Variables:
    """With each group spelt out for its instruments. What is asked for one valve goes before what is asked for all."""
    plain, given = {}, {}
    for name, ends in asked.items():
        if isinstance(ends[0], str):
            given[name] = _values(scenario, name, ends, source)
        else:
            plain[name] = ends[0], float(ends[1])
    factors, values = _factors(scenario, plain, source), {}
    for valve in scenario.model.input_names:
        for word, figure in _VALVE_FIGURES.items():
            name, setting = f"valves.{valve}.{word}", f"valves.{valve}.{figure.key}"
            if name in given and setting in plain:
                raise BadInput(f"{source} {name}: {setting} varies the same thing; leave one of them out")
            chosen = given.get(name) or given.get(f"valves.{word}")
            if chosen and setting not in plain:
                values[name] = chosen
                factors.pop(setting, None)
    return Variables(factors, values)
