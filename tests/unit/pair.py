"""Two tanks' worth of linear plant, with up to two controllers on its PLC, on virtual time."""

import tempfile
from functools import cache
from pathlib import Path

from controller import Mode, Unit, load_design
from controller.support.errors import Late, LinkDown
from controller.unit.cycle import run_cycle
from plant_sim import load_scenario
from plant_sim.plant import Plant
from plant_sim.port import SimulatedPort, at_once

MODEL = """
inputs.feed = { nominal = 50, range = [0, 100] }
inputs.heat = { nominal = 50, range = [0, 100] }
disturbances.draught = { nominal = 0, range = [-100, 100] }
outputs.L = { nominal = 50, range = [0, 100] }
outputs.T = { nominal = 50, range = [0, 100] }
paths = [
  { input = "feed", output = "L", gain = 1, time_constants = ["20 s"] },
  { input = "heat", output = "T", gain = 0.8, time_constants = ["30 s"] },
  { input = "feed", output = "T", gain = -0.2, time_constants = ["30 s"] },
  { input = "draught", output = "T", gain = -1, time_constants = ["30 s"] },
]
"""
CONTROLLER = """
name = "U"
model = "model.toml"
sample_time = "1 s"
law = "pi"
plc.endpoint = "opc.tcp://127.0.0.1:4841"
plc.security = "none"
plc.handshake = { request = "s=R", heartbeat = "s=H", state = "s=S", plc_heartbeat = "s=P", timeout = "3 s" }
measurements = { L.node = "s=L", T.node = "s=T" }
valves.feed = { node = "s=F", readback = "s=FA" }
valves.heat = { node = "s=Q", readback = "s=QA" }
laws.pi.type = "loops"
laws.pi.loops.L = { valve = "feed", type = "pid", gain = 1, integral_time = "20 s" }
laws.pi.loops.T = { valve = "heat", type = "pid", gain = 2, integral_time = "30 s" }
"""
NOISY = "sensors.L.noise=0.05", "sensors.T.noise=0.05"
SHARED_SETPOINTS = "measurements.L.setpoint_node=s=LS", "measurements.T.setpoint_node=s=TS"
_FOLDER = tempfile.TemporaryDirectory()


@cache
def _folder():
    folder = Path(_FOLDER.name)
    (folder / "model.toml").write_text(MODEL)
    (folder / "controller.toml").write_text(CONTROLLER)
    (folder / "plant.toml").write_text('model = "model.toml"\nscan_time = "0.5 s"\nhandshake_timeout = "3 s"\n')
    return folder


@cache
def design(*settings):
    return load_design(_folder() / "controller.toml", settings)


@cache
def scenario(*settings):
    return load_scenario(_folder() / "plant.toml", settings)


class _Port(SimulatedPort):
    def __init__(self, site, number):
        super().__init__(site.units[number].design, site.plant, number)
        self._site, self._number = site, number

    async def read(self):
        if self._number in self._site.unlinked:
            raise LinkDown("the link is down")
        if self._number in self._site.late:
            raise Late("the answer is late")
        return await super().read()

    async def write_setpoint(self, name, value):
        return "" if self._site.setpoints_locked else await super().write_setpoint(name, value)


class Site:
    """`units` has the controller on each channel; None is a dead one."""

    def __init__(self, *settings, second=None, plant=()):
        self.plant = Plant(scenario(*plant))
        self.plc = self.plant.plc
        self.units = [Unit(design(*settings)), None if second is None else Unit(design(*second))]
        self.unlinked, self.late = set(), set()
        self.setpoints_locked = False

    @property
    def unit(self):
        return self.units[0]

    def cycle(self, number):
        at_once(run_cycle(self.units[number], _Port(self, number), 1))

    def run(self, seconds):
        """The valves after each sample."""
        seen = []
        for _ in range(seconds):
            for number in (number for number, unit in enumerate(self.units) if unit):
                self.cycle(number)
            self.plant.run_until(self.plant.time + 1)
            seen.append(list(self.plc.applied))
        return seen

    def fail(self, sensor, fault="bad"):
        self.plant.change("sensors", sensor, "fault", fault)

    def permit(self, allowed):
        self.plant.change("plc", "", "permit", allowed)

    def blip(self, seconds=6):
        self.unlinked.add(0)
        self.run(seconds)
        self.unlinked.clear()
        return self.run(15)

    def in_manual(self, **values):
        self.unit.set_target(Mode.Manual)
        for name, value in values.items():
            self.unit.set_manual(name, value)
        self.run(10)
        assert self.unit.actual == Mode.Manual
