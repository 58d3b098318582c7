"""A measured cost on a fitted model. Expected: the steepest descent of a linear cost, in closed form."""

import pytest
import tomlkit

from controller.support.errors import BadInput
from tests.laws.mpc.test_mpc_odd_plants import SIGNAL, of_paths, path
from tests.support import in_auto, mostly_slow, run_for, write_files

TESTED = {"u": [-0.1, 0.1], "v": [0.0, 0.2], "w": [-0.5, 0.5]}


def settled_valves(folder, law, setpoint=0.0, tested=TESTED, limited=()):
    """u holds y. For a step of each, v saves 3 and w costs 4, so downhill is 0.6 of v's step and -0.8 of w's."""
    paths = path("u", "y", 1, 5), path("u", "cost", 7, 5), path("v", "cost", -30, 5), path("w", "cost", 8, 5)
    model = of_paths(*paths, *limited, free="cost")
    model["inputs"] = {name: SIGNAL | ({"tested": tested[name]} if name in tested else {}) for name in "uvw"}
    model["outputs"]["cost"]["range"] = [-500, 500]
    tags = [
        f'{table}.{name}.node = "s={name}"'
        for table, names in (("measurements", ("y", "cost")), ("valves", "uvw"))
        for name in names
    ]
    controller = [
        'sample_time = "1 s"',
        f'laws.main = {{ type = "mpc", {law} }}',
        f"measurements.y.setpoint = {setpoint}",
    ]
    if limited:
        model["outputs"]["z"]["controlled"] = False
        controller.append('measurements.z = { node = "s=z", high_limit = 4 }')
    rig = in_auto(*write_files(folder, tomlkit.dumps(model), "\n".join(controller + tags), 'scan_time = "1 s"'))
    run_for(rig, 300)
    return rig.plant.plc.applied


@pytest.mark.parametrize(
    ("law", "setpoint", "expected"),
    mostly_slow(
        [
            ('minimise = "cost"', 0, (0, 0.1 + 3 * 0.06, 3 * -0.4)),
            ('minimise = "cost", reach = 10', 4, (4, 0.1 + 10 * 0.06, 10 * -0.4)),
            ('maximise = "cost", reach = 20', 0, (0, 0.1 - 20 * 0.06, 5)),
            ('minimise = "cost", rest.w = 2', 0, (0, 0.1 + 3 * 0.06, 2 + 3 * -0.4)),
            ('minimise = "v"', 0, (0, -5, 0)),
        ],
        0,
        1,
    ),
)
def test_the_cost_leads_the_valves_only_so_far(tmp_path, law, setpoint, expected):
    assert settled_valves(tmp_path, law, setpoint) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("step", [1e-3, 1e-9])
def test_a_valve_with_a_tiny_step_does_not_spoil_the_others(tmp_path, step):
    settled = settled_valves(tmp_path, 'minimise = "cost"', 4, TESTED | {"u": [-step, step]})
    assert settled == pytest.approx((4, 0.1 + 3 * 0.06, 3 * -0.4), abs=0.01)


@pytest.mark.parametrize(
    ("tested", "told"), [({}, "reach: no input .* has a `tested` span"), (TESTED | {"w": [40, 60]}, "inputs.w.tested")]
)
def test_a_reach_that_would_end_at_the_stops_is_refused(tmp_path, tested, told):
    with pytest.raises(BadInput, match=told):
        settled_valves(tmp_path, 'minimise = "cost", reach = 1', tested=tested)


@pytest.mark.parametrize("cost", ["cost + 0.001 * y * y", "v"])
def test_a_reach_that_would_not_apply_is_refused(tmp_path, cost):
    with pytest.raises(BadInput, match="reach: it applies only to a linear cost"):
        settled_valves(tmp_path, f'minimise = "{cost}", reach = 1')


def test_a_far_limit_whose_gain_has_an_open_sign_does_not_hold_the_cost_back(tmp_path):
    unsure = path("v", "z", 0.01, 5, uncertainty=0.05), path("w", "z", 0.01, 5, uncertainty=0.05)
    valves = settled_valves(tmp_path, 'minimise = "cost"', limited=unsure)
    assert valves == pytest.approx((0, 0.1 + 3 * 0.06, 3 * -0.4), abs=0.01)
