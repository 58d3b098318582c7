"""A PI loop on a first-order or integrating plant with dead time, simulated here and sampled each second."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq


@dataclass(frozen=True)
class Process:
    """dy/dt = (gain·u(t − delay) − y) / lag, without the last y if it integrates. Signals are about 50, of 100."""

    gain: float = 1.0
    lag: float = 10.0
    delay: int = 4
    integrates: bool = False

    def files(self):
        rate = f"({self.gain} * (u + d - 50){'' if self.integrates else ' - (x - 50)'}) / {self.lag}"
        model = f"""
        states.x = {{ rate = "{rate}", nominal = 50 }}
        inputs.u = {{ nominal = 50, range = [0, 100] }}
        disturbances.d = {{ nominal = 0, range = [-50, 50] }}
        outputs.y = {{ value = "x", range = [0, 100] }}
        """
        controller = f"""
        sample_time = "1 s"
        measurements.y = {{ node = "ns=2;s=y" }}
        valves.u = {{ node = "ns=2;s=u", delay = "{self.delay} s" }}
        disturbances.d = {{ node = "ns=2;s=d" }}
        laws.main = {{ type = "none" }}
        """
        return model, controller

    def simc(self):
        """Skogestad's gain and integral time."""
        delay = self.delay + 0.5
        return self.lag / (2 * self.gain * delay), 8 * delay if self.integrates else min(self.lag, 8 * delay)

    def ultimate(self, reset):
        """The gain at which a PI with that integral time cycles, and the period, by Nyquist's criterion."""

        def undelayed(w):
            return (1 + 1 / (1j * w * reset)) * self.gain / (1j * w * self.lag + (0 if self.integrates else 1))

        delay = self.delay + 0.5
        w = brentq(lambda w: np.angle(undelayed(w)) - w * delay + math.pi, 0.5 / delay, math.pi / delay)
        return 1 / abs(undelayed(w)), 2 * math.pi / w

    def run(self, gain, reset, loads, seed=0, noise=0.05, stick=0.0, manual=0, drag=0.0, quantum=0.0):
        """A valve that sticks jumps to `drag` short of its command once that is `stick` away.

        The last `manual` samples hold it.
        """
        noises, count = np.random.default_rng(seed).normal(0, noise, len(loads)), len(loads)
        left = 1.0 if self.integrates else math.exp(-1 / self.lag)
        push = self.gain * (1 / self.lag if self.integrates else 1 - left)
        state = command = before = 0.0
        positions, readings, commands = [0.0] * (self.delay + 1), [], []
        for k, (load, error) in enumerate(zip(loads.tolist(), noises.tolist())):
            reading = quantum * (math.floor((state + error) / quantum) + 0.5) if quantum else state + error
            move = gain * (reading - before + (reading + before) / (2 * reset))
            command, before = (min(max(command - move, -50), 50) if k < count - manual else 0.0), reading
            force = command - positions[-1]
            positions.append(command - math.copysign(drag, force) if abs(force) >= stick else positions[-1])
            state = left * state + push * (positions[-1 - self.delay] + load)
            readings.append(50 + reading)
            commands.append(50 + command)
        modes = [2] * (count - manual) + [1] * manual
        return {"y.PV": readings, "y.Setpoint": 50, "u.Output": commands, "Mode.Actual": modes}
