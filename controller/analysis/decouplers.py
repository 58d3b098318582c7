"""The decoupler N(s) that turns loop outputs into valve moves (Chen, chapter 5)."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from controller.linear.system import LinearSystem, Rational, describe_root
from controller.model.process import Model
from controller.support.errors import BadInput

Network = dict[tuple[int, int], Rational]  # (valve, loop): element; absent means zero
_MOST_LEAD = 5.0  # a cross term hurries a slow valve by no more than this factor


class LoopPath(NamedTuple):
    """From a loop's output to its measurement. `response` leaves out the dead time and the valve's lag."""

    response: Rational
    dead_time: float
    valve_lag: float

    @property
    def lagging(self) -> Rational:
        return self.response * _lag(self.valve_lag)


def _lag(time: float) -> Rational:
    return Rational(1 / time, (), (-1 / time,)) if time else Rational(1.0)


class Unrealisable(BadInput):
    pass


def _minor(plant: LinearSystem, row: int, column: int) -> Rational:
    everything = range(len(plant.d))
    return plant.part([i for i in everything if i != row], [j for j in everything if j != column]).determinant()


def _element(plant: LinearSystem, kind: str, valve: int, loop: int) -> Rational:
    if kind == "one_way":
        above = Rational(-1.0) * plant.part([valve], [loop]).determinant()
        below = plant.part([valve], [valve]).determinant()
    else:
        above = Rational((-1.0) ** (valve + loop)) * _minor(plant, loop, valve)
        below = plant.determinant() if kind == "ideal" else _minor(plant, loop, loop)
    if below.gain == 0:
        raise Unrealisable("it would divide by zero, since the paired valves do not move the outputs independently")
    element = above / below
    if kind == "ideal":
        return element * plant.part([loop], [loop]).determinant()
    if kind == "static":
        if any(abs(pole) < 1e-12 for pole in element.poles):
            raise Unrealisable("a path has no steady-state gain to divide by")
        return Rational(element(0).real)
    return element


def design_decoupler(
    plant: LinearSystem, model: Model, kind: str, shield: int | None = None, compensation: float = 1.0
) -> Network:
    """`plant` is square, with each loop's output and valve on the diagonal. `compensation` scales the cross terms."""
    network: Network = {}
    for valve in range(len(plant.d)):
        for loop in range(len(plant.d)):
            if valve == loop and kind != "ideal":
                network[valve, loop] = Rational(1.0)
            elif kind != "one_way" or valve == shield:
                element = _element(plant, kind, valve, loop) * Rational(1.0 if valve == loop else compensation)
                name = f"N{valve + 1}{loop + 1}"
                if element.unstable_poles:
                    pole = describe_root(element.unstable_poles[0], model)
                    raise Unrealisable(f"{name} is unstable, with a pole at {pole}")
                if not element.proper:
                    raise Unrealisable(f"{name} is improper: it would have to differentiate")
                if element.gain:
                    network[valve, loop] = element
    return network


def for_lagging_valves(network: Network, lags: Sequence[float]) -> Network:
    """Makes each cross term arrive through its valve at the pace of the loop's own valve, whose effect it cancels."""
    matched = dict(network)
    for (valve, loop), element in network.items():
        if lags[valve] != lags[loop]:
            smooths = len(element.poles) > len(element.zeros) and not lags[loop]
            pace = lags[loop] if smooths else max(lags[loop], lags[valve] / _MOST_LEAD)
            matched[valve, loop] = element * _lag(pace) / _lag(lags[valve])
    return matched


def survey_decouplers(plant: LinearSystem, model: Model, names: Sequence[str]) -> Iterator[tuple[str, str | None]]:
    """Each choice as it is written in the file, with the reason why it cannot run, or None if it can."""
    shields = [("one_way", index) for index in range(len(names))]
    for kind, shield in [("simplified", None), *shields, ("static", None), ("ideal", None)]:
        setting = f'kind = "{kind}"' + ("" if shield is None else f', shield = "{names[shield]}"')
        try:
            design_decoupler(plant, model, kind, shield)
            yield setting, None
        except Unrealisable as error:
            yield setting, str(error)


def loop_response(plant: LinearSystem, network: Network, loop: int) -> Rational:
    """From a loop's output, through the decoupler, to its own measurement."""
    parts = [(valve, element.realised()) for (valve, column), element in network.items() if column == loop]
    return _in_series(parts, plant.part([loop], [valve for valve, _ in parts])).determinant()


def _in_series(parts: list[tuple[int, LinearSystem]], plant: LinearSystem) -> LinearSystem:
    count = sum(len(part.a) for _, part in parts)
    a, c, start = np.zeros((count, count)), np.zeros((len(parts), count)), 0
    for row, (_, part) in enumerate(parts):
        end = start + len(part.a)
        a[start:end, start:end], c[row, start:end], start = part.a, part.c[0], end
    b, d = np.vstack([part.b for _, part in parts]), np.vstack([part.d for _, part in parts])
    return LinearSystem(
        np.block([[a, np.zeros((count, len(plant.a)))], [plant.b @ c, plant.a]]),
        np.vstack([b, plant.b @ d]),
        np.hstack([plant.d @ c, plant.c]),
        plant.d @ d,
    )
