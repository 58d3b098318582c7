"""Seeded random linear plants, and their outputs in closed form."""

from typing import NamedTuple

import numpy as np

from controller.model.stepping import InputDelays
from tests.support import write_files

LOW, HIGH = np.array([-4.0, -10.0, -1.0]), np.array([6.0, 10.0, 2.0])


class Paths(NamedTuple):
    """First-order paths by output and valve. The sample time is 1 s, and a dead time includes the valve's delay."""

    gains: np.ndarray
    time_constants: np.ndarray
    dead_times: np.ndarray
    valve_lags: np.ndarray

    def respond(self, times, moments, commands):
        """By time, output and valve: a sum of step responses of two lags, from rest at 0."""
        since = np.maximum(times[:, None, None, None] - moments[:, None, None] - self.dead_times, 0)
        slow, quick = self.time_constants, np.maximum(self.valve_lags, 1e-12)
        steps = 1 - (slow * np.exp(-since / slow) - quick * np.exp(-since / quick)) / (slow - quick)
        return self.gains * np.einsum("tmyu,mu->tyu", steps, np.diff(commands, axis=0, prepend=0))

    def positions(self, moments, commands):
        """Of the valves at time 0, before their delays."""
        closed = -np.expm1(moments[:, None] / np.maximum(self.valve_lags, 1e-12))
        return (closed * np.diff(commands, axis=0, prepend=0)).sum(axis=0)

    def mean_positions(self, moments, commands):
        """During each sample from the first of the `moments` up to time 0."""
        lags, edges = np.maximum(self.valve_lags, 1e-12), np.arange(moments[0], 1)
        since = np.maximum(edges[:, None, None] - moments[:, None], 0)
        areas = (since + lags * np.expm1(-since / lags)) * np.diff(commands, axis=0, prepend=0)
        return np.diff(areas.sum(axis=1), axis=0)


def random_plant(folder, random, late=True, lagging=True, keys=""):
    """Two measurements and two or three valves."""
    shape = 2, int(random.integers(2, 4))
    gains = (random.uniform(-0.6, 0.6, shape) + 2 * np.eye(*shape)) * 10 / (HIGH - LOW)[: shape[1]]
    slow, waits = random.uniform(15, 50, shape), random.uniform(0, 6, shape).round(2) * late
    delays, lags = random.uniform(0, 2, shape[1]).round(2) * late, random.uniform(0.5, 3, shape[1]).round(2) * lagging
    model = "".join(f"outputs.y{y} = {{ nominal = 0, range = [-20, 20] }}\n" for y in range(2))
    controller = 'sample_time = "1 s"\nlaws.main.type = "mpc"\n' + keys
    controller += "".join(f'measurements.y{y}.node = "s=y{y}"\n' for y in range(2))
    for u in range(shape[1]):
        model += f"inputs.u{u} = {{ nominal = 0, range = [{LOW[u]}, {HIGH[u]}] }}\n"
        controller += (
            f'valves.u{u}.node = "s=u{u}"\nvalves.u{u}.delay = "{delays[u]} s"\nvalves.u{u}.lag = "{lags[u]} s"\n'
        )
    for y, u in np.ndindex(shape):
        model += f'[[paths]]\ninput = "u{u}"\noutput = "y{y}"\ngain = {gains[y, u]}\n'
        model += f'time_constants = ["{slow[y, u]} s"]\ndead_time = "{waits[y, u]} s"\n'
    return write_files(folder, model, controller)[0], Paths(gains, slow, waits + delays, lags)


def after(plant, paths, moments, commands):
    """The states, the valves' positions and the dead times' contents at time 0, after these commands."""
    inputs, means = InputDelays(plant), paths.mean_positions(moments, commands)
    for sent in means:
        inputs.push(sent.tolist())
    # As the filter has them, which takes each sample's mean position as held, like the dead times.
    held = paths._replace(valve_lags=0 * paths.valve_lags)
    states = held.respond(np.zeros(1), np.arange(moments[0], 0), means).ravel()
    return states.tolist(), paths.positions(moments, commands).tolist(), inputs
