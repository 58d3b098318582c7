"""All that the model says about one steady state. What does not exist there is None."""

from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np

from controller.analysis.decouplers import survey_decouplers
from controller.analysis.interaction import Corner, disturbance_corners, niederlinski, relative_gains
from controller.analysis.pairing import advised_pairing
from controller.analysis.sureness import is_pairing_sure
from controller.linear.open_directions import warning_of
from controller.linear.system import is_singular, linearise, relative_orders
from controller.model.process import Model
from controller.model.steady import NoSteadyState, SteadyState, operating_point, search, walk_to, within_ranges

_MAX_CORNER_DISTURBANCES = 8
_MAX_DECOUPLED_LOOPS = 6
_STEPS_TO_AN_END = 12  # of a valve's range


class Operability:
    """Matrices have a row for each controlled output and a column for each input. Roots are per second."""

    def __init__(self, model: Model, at: Mapping[str, float]) -> None:
        self.model, self.at = model, at
        self.point: SteadyState | None = None
        self.why_no_point = ""
        try:
            self.point = operating_point(model, at)
        except NoSteadyState as error:
            self.why_no_point = str(error)
        self._valves = range(len(model.input_names))
        self._whole = linearise(model, self.point or SteadyState(model.nominal_states, model.nominal_values, []))
        system = self.system = self._whole.part(model.controlled, self._valves)
        self.valve_paths = self._whole.part(model.controlled or range(len(model.output_names)), self._valves)
        finite = all(np.isfinite(matrix).all() for matrix in (system.a, system.b, system.c, system.d))
        if self.point and not finite:
            self.point, self.why_no_point = None, "the equations have no finite slope at the steady state; move off it"
        self.relative_orders = dict(zip(model.controlled_names, relative_orders(system))) if finite else {}
        self.poles = self.zeros = self.gain = self.rga = self.niederlinski = self.pairing = None
        self.stable = self.minimum_phase = self.singular = None
        self.open_sign, self.pairing_is_open = warning_of(model), False
        if self.point is None:
            return
        self.poles = system.poles()
        self.stable = not (system.right_half_plane(self.poles) or system.integrating)
        if not model.controlled:
            self.zeros = np.zeros(0)
            return
        self.zeros, self.gain = system.zeros(), system.gain()
        self.minimum_phase = not system.right_half_plane(self.zeros)
        slow = system.slow_gain()
        self.singular, self.rga = is_singular(slow), relative_gains(slow)
        self.niederlinski = niederlinski(slow)
        pairing = advised_pairing(model, self.point)
        self.pairing_is_open = bool(self.open_sign or (pairing and not is_pairing_sure(model, pairing)))
        self.pairing = None if self.pairing_is_open else pairing

    @cached_property
    def other_points(self) -> list[tuple[SteadyState, bool]]:
        """With the same inputs, or with the same outputs if those were given; each with whether it is stable."""
        model, point = self.model, self.point
        if point is None or self.system.integrating or model.file.paths:
            return []
        targets = {model.output_names.index(name): y for name, y in self.at.items() if name in model.output_names}
        free = [valve for valve in self._valves if model.input_names[valve] not in self.at]
        same_outputs = search(model, point.values, targets, free) if targets and len(free) == len(targets) else []
        found = []
        for other in (*search(model, point.values), *same_outputs):
            is_this = np.allclose([*other.states, *other.values], [*point.states, *point.values], rtol=1e-5, atol=1e-9)
            # A state that is positive by nature, such as a concentration, also has roots that mean nothing.
            physical = all(state >= 0 or nominal <= 0 for state, nominal in zip(other.states, model.nominal_states))
            if physical and not is_this and within_ranges(other.values, model.input_ranges):
                system = linearise(model, other)
                found.append((other, not system.right_half_plane(system.poles())))
        return found

    @cached_property
    def corners(self) -> list[Corner]:
        model, loads = self.model, list(self.model.file.disturbances.values())
        if not (self.point and 0 < len(loads) <= _MAX_CORNER_DISTURBANCES) or self.pairing is None:
            return []
        gains, count = self._whole.slow_gain()[model.controlled], len(self._valves)
        box = [load.range for load in loads]
        return list(disturbance_corners(gains[:, :count], gains[:, count:], self.point.values, model.input_ranges, box))

    @cached_property
    def dead_times(self) -> list[float]:
        """Of the paths from a valve to a controlled output."""
        model = self.model
        return [
            path.dead_time
            for path in model.file.paths
            if path.gain and path.input in model.input_names and path.output in model.controlled_names
        ]

    @cached_property
    def sign_change(self) -> tuple[str, float] | None:
        """A valve, and about where in its range the determinant of the gains changes sign while the others stand."""
        model, start = self.model, self.point
        if start is None or self.gain is None or self.singular or not self.stable:
            return None
        if len(self.gain) != len(self._valves):
            return None
        sign = np.linalg.slogdet(self.gain)[0]
        for valve in () if model.file.paths and not model.file.states else self._valves:
            for end in model.input_ranges[valve]:
                last = start
                # The end itself is left out: with a valve shut, a gain is often zero or has no value.
                for position in np.linspace(start.values[valve], end, _STEPS_TO_AN_END + 1)[1:-1].tolist():
                    point = walk_to(model, last, [*last.values[:valve], position, *last.values[valve + 1 :]], steps=1)
                    if point is None or (gain := self._stable_gain(point)) is None:
                        break
                    if not is_singular(gain):
                        if np.linalg.slogdet(gain)[0] != sign:
                            return model.input_names[valve], (position + last.values[valve]) / 2
                        last = point
        return None

    def _stable_gain(self, point: SteadyState) -> np.ndarray | None:
        system = linearise(self.model, point).part(self.model.controlled, self._valves)
        finite = all(np.isfinite(matrix).all() for matrix in (system.a, system.b, system.c, system.d))
        return system.gain() if finite and not system.right_half_plane(system.poles()) else None

    def affordable(self, corner: Corner) -> bool:
        return within_ranges(corner.inputs, self.model.input_ranges)

    @cached_property
    def decouplers(self) -> dict[tuple[tuple[int, int], ...], list[tuple[str, str | None]]]:
        """For the pairing in file order and for the best one: each kind, with why it cannot run."""
        names = self.model.controlled_names
        if self.rga is None or not 2 <= len(names) <= min(len(self._valves), _MAX_DECOUPLED_LOOPS):
            return {}
        in_order = tuple((index, index) for index in range(len(names)))
        return {
            pairs: list(survey_decouplers(self.system.part(*zip(*pairs)), self.model, names))
            for pairs in dict.fromkeys([in_order, tuple(self.pairing or in_order)])
        }

    def describe_pairs(self, pairs: Iterable[tuple[int, int]]) -> str:
        return ", ".join(f"{self.model.controlled_names[y]} with {self.model.input_names[u]}" for y, u in pairs)
