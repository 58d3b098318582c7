"""The Tennessee Eastman process under Ricker's regulatory loops, both from tep-studio."""

import copy
import dataclasses
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from tep_studio import RickerMultiLoopController, TennesseeEastmanProcess

SCAN_S = 72.0
_STEP_H = 0.0005  # of the process and of its loops, as published
_SETPOINTS = "production_rate", "pct_g", "reactor_pressure", "reactor_level", "reactor_temperature", "ya", "yac"
_INPUTS = (
    *("production_sp", "G_sp", "pressure_sp", "level_sp", "temperature_sp", "ya_sp", "yac_sp"),
    *("recycle", "steam", "agitator"),
)
_OUTPUTS = "production", "G", "pressure", "level", "separator", "stripper", "cost"
_FREE_VALVES = [4, 8, 11]  # recycle, steam, agitator
_MEASURED = [16, 39, 6, 7, 11, 14]  # production, G, pressure, and the levels of the reactor, separator and stripper
_MEASURED_COST, _TRUE_COST = 60, 61  # among the monitors
_AVERAGED_SCANS = 25
_BASE_COST = 170.0  # $/h, the model's nominal; shown until the first scan


class Tennessee:
    """`log` has a row for each scan: the hour, the ten inputs, the six measurements and the true cost, as means."""

    def start(self, values: Mapping[str, float]) -> dict[str, float]:
        process = TennesseeEastmanProcess()
        self._measured, _ = process.reset(seed=int(values["seed"]))
        self._kernel, self._state, self._steps = process.kernel, process.state, 0
        self._loops = RickerMultiLoopController()
        self._loops.reset(self._measured)
        self._costs: deque[float] = deque(maxlen=_AVERAGED_SCANS)
        self.disturbances = np.zeros(28)
        self.log: list[list[float]] = []
        self.shutdown = ""
        return dict(zip(_OUTPUTS, [*self._measured[_MEASURED].tolist(), _BASE_COST]))

    def step(self, values: Mapping[str, float], seconds: float) -> dict[str, float]:
        if seconds != SCAN_S:
            raise ValueError(f"scan_time must be {SCAN_S:g} s")
        return dict(zip(_OUTPUTS, self.scan([values[name] for name in _INPUTS])))

    @property
    def hours(self) -> float:
        return self._steps * _STEP_H

    def scan(self, inputs: Sequence[float]) -> list[float]:
        """The cost's tag is a half-hour mean."""
        kernel, loops, seen = self._kernel, self._loops, []
        loops.setpoints = dataclasses.replace(loops.setpoints, **dict(zip(_SETPOINTS, inputs)))
        for _ in range(round(SCAN_S / 3600 / _STEP_H)):
            valves = loops.compute_action(self._measured, time=self.hours)[0]
            valves[_FREE_VALVES] = inputs[len(_SETPOINTS) :]
            # Euler's method, as in the original. The package's own `advance` spends most of its time on copies.
            kernel.set_inputs(valves, self.disturbances)
            self._state = self._state + _STEP_H * kernel.derivatives(self.hours, self._state)
            self._steps += 1
            outputs = kernel.outputs(self.hours, self._state)
            self._measured = outputs["measurements"]
            seen.append((self._measured, outputs["process_monitors"]))
        measured, monitors = (np.mean(it, axis=0) for it in zip(*seen))
        code, message = kernel.shutdown_status()
        self.shutdown = self.shutdown or (message if code else "")
        self._costs.append(monitors[_MEASURED_COST])
        self.log.append([self.hours, *inputs, *measured[_MEASURED], monitors[_TRUE_COST]])
        return [*self._measured[_MEASURED].tolist(), float(np.mean(self._costs))]

    def save(self) -> tuple[Any, ...]:
        return self._kernel.snapshot(), copy.deepcopy(
            (self._measured, self._state, self._steps, self._loops, self._costs)
        )

    def restore(self, saved: tuple[Any, ...]) -> None:
        """The noise to come is restored too, so two runs from here meet the same."""
        self._kernel.restore(saved[0])
        self._measured, self._state, self._steps, self._loops, self._costs = copy.deepcopy(saved[1])
        self.disturbances, self.log, self.shutdown = np.zeros(28), [], ""
