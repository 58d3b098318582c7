"""What a trial remarks on: instruments, what gave way, and limits that were broken. None of it is a stop."""

from collections.abc import Mapping, Sequence

from controller.unit.design import Design
from controller.unit.messages import SensorFigures, Status


def concessions(given_way: dict[tuple[str, str], list[float]], sample_time: float) -> list[str]:
    return [
        f"{name}: {why}, for {len(times) * sample_time:g} s between {times[0] - sample_time:g} s and {times[-1]:g} s"
        for (name, why), times in given_way.items()
    ]


def sensor_remarks(status: Status, sensors: dict[str, SensorFigures]) -> list[str]:
    wild = [
        f"{count} wild reading{'s' if count > 1 else ''} of {name} set aside"
        for name, figures in sensors.items()
        if (count := figures.wild_readings)
    ]
    positions = [f"{name} is not used: {why}" for name, why in status.bad_signals.items() if name.endswith(".Position")]
    faults = [f"law {law} was stopped: {why}" for law, why in status.law_faults.items()]
    return [*faults, *wild, *status.advice.values(), *positions, *status.mismatches.values()]


class Breaches:
    """The times at which a true output was beyond a limit, the file's or an operator's, by more than its noise."""

    def __init__(self, design: Design, true_names: list[str]) -> None:
        self._plant, self._names = design.plant, design.model.output_names
        self._places = {output: true_names.index(name) for output, name in enumerate(self._names) if name in true_names}
        self._seen: dict[tuple[int, str, float], list[tuple[float, float]]] = {}

    def take(self, time: float, outputs: Sequence[float], limits: Mapping[int, tuple[float, float]]) -> None:
        for output in limits.keys() & self._places.keys() if limits else ():
            value, (low, high) = outputs[self._places[output]], limits[output]
            if max(low - value, value - high) > self._plant.usual_noise(output):
                limit = (output, "below its low", low) if value < low else (output, "above its high", high)
                self._seen.setdefault(limit, []).append((time, value))

    def remarks(self) -> list[str]:
        found = []
        for (output, side, limit), seen in self._seen.items():
            worst = max((value for _, value in seen), key=lambda value: abs(value - limit))
            found.append(
                f"{self._names[output]}: {side} limit of {limit:g}, as far as {worst:.4g}, "
                f"for {len(seen) * self._plant.sample_time:g} s between {seen[0][0]:g} s and {seen[-1][0]:g} s"
            )
        return found
