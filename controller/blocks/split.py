"""Split range: one output, 0 to 100, shared out among several valves."""

from collections.abc import Mapping, Sequence


class SplitRange:
    def __init__(self, spans: Mapping[int, tuple[float, float]], limits: Sequence[tuple[float, float]]) -> None:
        self._parts = [(valve, *span, *limits[valve]) for valve, span in spans.items()]
        ends = [end for span in spans.values() for end in span]
        self._lowest, self._highest = min(ends), max(ends)

    def valves(self, output: float) -> list[tuple[int, float]]:
        return [
            (valve, low + (high - low) * min(max((output - start) / (end - start), 0.0), 1.0))
            for valve, start, end, low, high in self._parts
        ]

    def output_for(self, applied: Sequence[float], near: float) -> float:
        """The output that best explains the applied values; `near` itself where that is as good as any."""

        def misfit(output: float) -> float:
            pairs = zip(self.valves(output), self._parts)
            return round(sum(abs(value - applied[valve]) / (part[4] - part[3]) for (valve, value), part in pairs), 9)

        inverses = [
            start + (end - start) * (applied[valve] - low) / (high - low)
            for valve, start, end, low, high in self._parts
        ]
        return min([min(max(near, self._lowest), self._highest), *inverses], key=misfit)
