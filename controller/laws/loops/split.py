"""Split range: one output, 0 to 100, shared out among several valves."""

from collections.abc import Mapping, Sequence


class SplitRange:
    def __init__(self, spans: Mapping[int, tuple[float, float]], limits: Sequence[tuple[float, float]]) -> None:
        self._parts = [(valve, *span, *limits[valve]) for valve, span in spans.items()]
        self.set_limits(limits)

    def set_limits(self, limits: Sequence[tuple[float, float]]) -> None:
        """Narrower ones cut a valve's stroke short, and leave the gain and the other valves' shares as they are."""
        self._limits = limits
        ends = [self._inverse(part, end) for part in self._parts for end in limits[part[0]]]
        self._lowest, self._highest = min(ends), max(ends)

    @staticmethod
    def _inverse(part: tuple[int, float, float, float, float], value: float) -> float:
        _, start, end, low, high = part
        return start + (end - start) * (value - low) / (high - low)

    def valves(self, output: float) -> list[tuple[int, float]]:
        found = []
        for valve, start, end, low, high in self._parts:
            least, most = self._limits[valve]
            found.append((valve, min(max(low + (high - low) * ((output - start) / (end - start)), least), most)))
        return found

    def output_for(self, applied: Sequence[float], near: float) -> float:
        """The output that best explains the applied values; `near` itself where that is as good as any."""

        def misfit(output: float) -> float:
            pairs = zip(self.valves(output), self._parts)
            return round(sum(abs(value - applied[valve]) / (part[4] - part[3]) for (valve, value), part in pairs), 9)

        inverses = [self._inverse(part, applied[part[0]]) for part in self._parts]
        return min([min(max(near, self._lowest), self._highest), *inverses], key=misfit)
