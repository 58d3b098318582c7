import math
import re
from types import SimpleNamespace

import pytest

from controller.laws import registry
from controller.settings.laws import LoopsSettings
from tests.support import ROOT, in_auto, run_for, write_files

GAIN_OF_TWO = """
inputs.u = { nominal = 0, range = [-10, 10] }
outputs.y = { nominal = 0, range = [-10, 10] }
paths = [{ input = "u", output = "y", gain = 2 }]
"""
WIRING = """
sample_time = "1 s"
transfer_time = "0 s"
measurements.y.node = "i=1"
valves.u.node = "i=2"
"""
CONTROLLER = WIRING + 'laws.main = { type = "loops", loops.y = { valve = "u", type = "pid", gain = 1 } }\n'


def test_the_law_in_the_guide_controls_a_plant(tmp_path, monkeypatch):
    """On a plain gain, each sample leaves 1 − 2·0.05 of the error."""
    exec(re.search(r"```python\n(.*?)```", (ROOT / "CONTRIBUTING.md").read_text(), re.S)[1], names := {})
    added = registry.LawType(lambda _, plant: names["Integral"](SimpleNamespace(gain=0.05), plant), lambda *_: ())
    monkeypatch.setitem(registry._TYPES, LoopsSettings, added)
    rig = in_auto(*write_files(tmp_path, GAIN_OF_TWO, CONTROLLER))
    rig.unit.set_setpoint("y", 1)
    run_for(rig, 10)
    assert rig.plant.outputs[0] == pytest.approx(1 - math.pow(0.9, 10))
    assert rig.unit.snapshot().steady_measurements == [1]
