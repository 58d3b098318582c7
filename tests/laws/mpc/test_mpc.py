"""The predictive law in closed loop, with no tuning. Expected values are closed forms, or another law's scores."""

import re

import numpy as np
import pytest

from controller.laws.base import LawGaveUp
from controller.model.sample import Sample
from controller.support.errors import BadInput
from plant_sim import run_trial
from tests.support import in_auto, mostly_slow, run_for, write_files

# At rest, a = u + v and b = u − v, and w acts like half of u on a alone.
MODEL = """
inputs.u = { nominal = 0, range = [-1, 1] }
inputs.v = { nominal = 0, range = [-1, 1] }
inputs.w = { nominal = 0, range = [-1, 1] }
outputs.a = { nominal = 0, range = [-4, 4] }
outputs.b = { nominal = 0, range = [-4, 4] }
outputs.c = { nominal = 0, range = [-4, 4], controlled = false }
paths = [
  { input = "u", output = "a", gain = 1, time_constants = ["20 s"], dead_time = "3 s" },
  { input = "v", output = "a", gain = 1, time_constants = ["12 s"] },
  { input = "w", output = "a", gain = 0.5, time_constants = ["15 s"] },
  { input = "u", output = "b", gain = 1, time_constants = ["10 s"] },
  { input = "v", output = "b", gain = -1, time_constants = ["25 s"], dead_time = "2 s" },
  { input = "u", output = "c", gain = 2, time_constants = ["8 s"] },
]
"""


def small(folder, law="", limit="", model=MODEL, setpoints="a = 1, b = 0.5"):
    controller = f"""
        sample_time = "1 s"
        measurements = {{ a.node = "i=1", b.node = "i=2", c = {{ node = "i=3"{limit} }} }}
        valves = {{ u.node = "i=4", v.node = "i=5", w.node = "i=6" }}
        laws.main = {{ type = "mpc"{law} }}
    """
    plant = f'scan_time = "1 s"\nevents = [{{ at = "2 s", setpoint = {{ {setpoints} }} }}]'
    return write_files(folder, model, controller, plant)


@pytest.mark.parametrize(
    ("law", "limit", "setpoints", "valves", "gave_way"),
    mostly_slow(
        [
            (", rest.w = 0.4", "", "a = 1, b = 0.5", [0.65, 0.15, 0.4], {}),
            (', minimise = "w"', "", "a = 1, b = 0.5", [1, 0.5, -1], {}),
            (', maximise = "-(w - 0.2)**2"', "", "a = 1, b = 0.5", [0.7, 0.2, 0.2], {}),
            (', minimise = "w"', ", high_limit = 1.6", "a = 1, b = 0.5", [0.8, 0.3, -0.2], {}),
            (', priority = ["b"]', ", high_limit = 0.6", "a = 1, b = 0.5", [0.3, -0.2, 1], {"a": "c's high limit"}),
            (
                ', priority = ["a"]',
                "",
                "a = 2.3, b = 1",
                [1, 0.8, 1],
                {"b": "given way to a, with valve u at its high limit"},
            ),
        ],
        3,
        5,
    ),
)
def test_it_settles_where_the_wishes_lead_in_their_order(tmp_path, law, limit, setpoints, valves, gave_way):
    rig = in_auto(*small(tmp_path, law, limit, setpoints=setpoints))
    assert run_for(rig, 700)[-1] == pytest.approx(valves, abs=0.01)
    told = rig.unit.manager.decision.given_way
    assert told.keys() == gave_way.keys() and all(cause in told[name] for name, cause in gave_way.items())


def test_a_measured_load_is_met_before_it_shows(tmp_path):
    model = """
        inputs.u = { nominal = 0, range = [-5, 5] }
        disturbances.d = { nominal = 0, range = [-1, 1] }
        outputs.y = { nominal = 0, range = [-5, 5] }
        paths = [
          { input = "u", output = "y", gain = 1, time_constants = ["20 s"], dead_time = "5 s" },
          { input = "d", output = "y", gain = 1, time_constants = ["20 s"], dead_time = "15 s" },
        ]
    """

    def peak(tag):
        controller = (
            f'sample_time = "1 s"\nmeasurements.y.node = "i=1"\nvalves.u.node = "i=2"\n{tag}\nlaws.main.type = "mpc"'
        )
        plant = 'scan_time = "1 s"\nduration = "200 s"\nevents = [{ at = "10 s", set.d = 1 }]'
        return np.abs(run_trial(*write_files(tmp_path, model, controller, plant)).outputs["y"]).max()

    assert peak('disturbances.d.node = "i=3"') < peak("") / 5


def test_a_failed_solve_uses_the_last_plan_is_counted_and_is_not_borne_for_long(tmp_path):
    law = small(tmp_path)[0].build_law("main")
    sample = Sample([1, 0.5, 0], [0, 0, 0], [0, 0, 0], [])
    law.step(sample)
    second_move = law.planner.plan[1] * 2
    law.planner.replan = lambda *_: False
    assert law.step(sample).demands == pytest.approx(second_move)
    with pytest.raises(LawGaveUp):
        for _ in range(3):
            law.step(sample)
    assert dict(zip(law.structure.estimated, law.track(sample).estimates))["FailedSolves"] == 4


LEVEL = MODEL.replace('gain = 2, time_constants = ["8 s"]', "gain = 0.01, integrating = true")


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"limit": ", low_limit = 1, high_limit = 0"}, "low_limit (1) is not under high_limit (0)"),
        ({"law": ', minimise = "x"'}, "minimise: unknown name 'x'"),
        ({"law": ', minimise = "3"'}, "names no valve"),
        ({"law": ', minimise = "log(u + 1)"'}, "no bound, or no value, at u = -1"),
        ({"law": ', maximise = "c"', "model": LEVEL}, "add measurements.c.high_limit"),
        ({"law": ', minimise = "u", maximise = "v"'}, "both set"),
        ({"law": ', priority = ["c"]'}, "there is no controlled measurement 'c'"),
        ({"law": ", weights.z = 2"}, "weights"),
        ({"law": ", rest.w = 3"}, "outside the valve's limits"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, changes, said):
    with pytest.raises(BadInput, match=re.escape(said)):
        small(tmp_path, **changes)[0].build_law("main")
