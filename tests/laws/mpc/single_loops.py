"""Single loops of many shapes, with a setpoint step and a load, and Skogestad's SIMC PID (2003) to compare with."""

import tempfile
from pathlib import Path
from typing import NamedTuple

import tomlkit

from plant_sim import load_scenario, run_trial
from tests.support import write_files

SIGNAL = {"nominal": 50, "range": [0, 100]}


class Shape(NamedTuple):
    """Times are in seconds. An integrator's gain is its slope."""

    lags: tuple[float, ...]
    dead_time: float
    sample_time: float
    gain: float = 1.0
    lead: float = 0.0
    integrating: bool = False

    def model(self, gain=1.0, delay=1.0):
        path = {"input": "u", "output": "y", "gain": gain * self.gain, "integrating": self.integrating}
        path |= {"time_constants": [f"{lag} s" for lag in self.lags], "lead": f"{self.lead} s"}
        path |= {"dead_time": f"{delay * self.dead_time} s"}
        return tomlkit.dumps({"inputs": {"u": SIGNAL}, "outputs": {"y": SIGNAL}, "paths": [path]})

    def simc(self):
        """The half rule to second order, τc = θ, and the series form turned into the standard one."""
        lags = [*[1e7] * self.integrating, *sorted(self.lags, reverse=True), 0, 0, 0]
        delay = self.dead_time + self.sample_time / 2 - self.lead + lags[2] / 2 + sum(lags[3:])
        first, second = max(lags[0], self.sample_time / 2), lags[1] + lags[2] / 2
        gain, reset = first / (self.gain * (1e7 if self.integrating else 1) * 2 * delay), min(first, 8 * delay)
        share = 1 + second / reset
        return f'gain = {gain * share}, integral_time = "{reset * share} s", derivative_time = "{second / share} s"'


SHAPES = {
    "dead time alone": Shape((), 40, 2),
    "lag 10, dead time 100": Shape((10,), 100, 5),
    "lag 30, dead time 30": Shape((30,), 30, 2),
    "lag 100, dead time 10": Shape((100,), 10, 2),
    "lag 200, dead time 5": Shape((200,), 5, 5),
    "lags 100 and 50, dead time 10": Shape((100, 50), 10, 5),
    "lags 60 and 10, dead time 20": Shape((60, 10), 20, 2),
    "four lags of 20": Shape((20,) * 4, 0, 2),
    "three lags of 20, lead −20": Shape((20,) * 3, 0, 2, lead=-20),
    "lags 50 and 20, lead −30, dead time 10": Shape((50, 20), 10, 2, lead=-30),
    "level, dead time 10": Shape((), 10, 2, 0.01, integrating=True),
    "level, lag 20, dead time 10": Shape((20,), 10, 2, 0.005, integrating=True),
}


def random_shape(random):
    lag, ratio = random.uniform(20, 300), 10 ** random.uniform(-1.3, 0.7)
    others = tuple(lag * random.uniform(0.1, 0.8, random.integers(3)))
    sample_time = float(f"{lag * (1 + ratio) / random.uniform(15, 50):.2g}")
    if random.random() < 0.2:
        return Shape(others[:1], lag * min(ratio, 0.5), sample_time, 0.5 / lag, integrating=True)
    lead = -lag * random.uniform(0.2, 1) if others and random.random() < 0.25 else 0.0
    return Shape((lag, *others), lag * ratio, sample_time, 10 ** random.uniform(-0.3, 0.3), lead)


def trial_of(shape, law="main", gain=1.0, delay=1.0, noise=0.1):
    settle = 8 * (sum(shape.lags) + 2 * shape.dead_time - shape.lead + (0.5 / shape.gain if shape.integrating else 0))
    step, start = shape.sample_time, 30 * shape.sample_time
    controller = f"""
        sample_time = "{step} s"
        measurements.y = {{ node = "i=1", noise = {noise} }}
        valves.u.node = "i=2"
        laws.main.type = "mpc"
        laws.simc = {{ type = "loops", loops.y = {{ valve = "u", type = "pid", {shape.simc()} }} }}
    """
    plant = f"""
        scan_time = "{step / 2} s"
        duration = "{start + 2 * settle} s"
        sensors.y.noise = {noise}
        events = [{{ at = "{start} s", setpoint.y = 55 }}, {{ at = "{start + settle} s", valves.u.bias = 8 }}]
    """
    with tempfile.TemporaryDirectory() as name:
        design, _ = write_files(folder := Path(name), shape.model(), controller, plant)
        (folder / "true.toml").write_text(shape.model(gain, delay))
        return run_trial(design, load_scenario(folder / "plant.toml", ['model="true.toml"']), law)


def iae(trial):
    return trial.scores()["measurements"]["y"]["iae"]
