"""A decoupling network, running."""

from collections.abc import Mapping, Sequence

import numpy as np

from controller.analysis.decouplers import Network
from controller.laws.loops.filter import DelayedFilter
from controller.laws.loops.memory import carry_over


class Decoupler:
    MEMORY = "_outputs", "_biases"

    def __init__(self, network: Network, delays: Mapping[tuple[int, int], float], sample_time: float) -> None:
        self._size = 1 + max(valve for valve, _ in network)
        self._gains = np.zeros((self._size, self._size))
        self._constants, self._filters = [], []
        for (valve, loop), element in network.items():
            self._gains[valve, loop] = element(0).real
            delay = delays.get((valve, loop), 0.0)
            if element.poles or delay:
                self._filters.append((valve, loop, DelayedFilter(element, delay, sample_time)))
            else:
                self._constants.append((valve, loop, element.gain))
        self.reset()

    def reset(self) -> None:
        self._outputs: Sequence[float] = [0.0] * self._size
        self._biases = [0.0] * self._size
        for _, _, element in self._filters:
            element.reset()

    def rebalance(self, old: "Decoupler") -> None:
        """A bias on each valve takes up the change of the gains. A compensation of 0 has no cross terms to carry."""
        self._biases = (self._biases + (old._gains - self._gains) @ self._outputs).tolist()
        before = {(valve, loop): element for valve, loop, element in old._filters}
        for valve, loop, element in self._filters:
            if (valve, loop) in before:
                carry_over(before[valve, loop], element)
            else:
                element.rest_at(self._outputs[loop])

    def step(self, outputs: Sequence[float], ticks: int) -> list[float]:
        self._outputs, moves = outputs, self._biases.copy()
        for valve, loop, gain in self._constants:
            moves[valve] += gain * outputs[loop]
        for valve, loop, element in self._filters:
            moves[valve] += element.step(outputs[loop], ticks)
        return moves

    def shortfalls(self, at_valves: Sequence[float]) -> list[float]:
        """Blames only the loops whose own valves fell short, so that the others keep their setpoints."""
        held = [valve for valve, shortfall in enumerate(at_valves) if shortfall]
        at_loops = [0.0] * self._size
        if held:
            shares = np.linalg.lstsq(self._gains[np.ix_(held, held)], [at_valves[valve] for valve in held])[0]
            for loop, share in zip(held, shares.tolist()):
                at_loops[loop] = share
        return at_loops
