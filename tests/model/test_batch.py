"""Batches, and plants that begin away from rest."""

import math

import numpy as np
import pytest

from controller import load_design, load_model
from controller.model.batch import running_states
from controller.support.errors import BadInput
from plant_sim import load_scenario, run_trial
from plant_sim.plant import Plant
from tests.support import CASES, CONFIG, invoke, mostly_slow, write_files

BATCH, EXTRACTION = CONFIG / "batch", CASES / "trials/pc-gym-extraction"
MOVING = (
    "start={ X1 = 0.55, Y1 = 0.3, X2 = 0.45, Y2 = 0.25, X3 = 0.4, Y3 = 0.2, X4 = 0.35, Y4 = 0.15, X5 = 0.25, Y5 = 0.1 }"
)
FERMENTER = """
time_unit = "h"
equations.mu = "0.3*S/(0.5 + S)*exp(-((T - 32)/10)**2)"
states.X = { rate = "(mu - F/V)*X", nominal = 5 }
states.S = { rate = "F/V*(200 - S) - 2*mu*X", nominal = 1 }
states.V = { rate = "F", nominal = 100 }
states.T = { rate = "3*mu*X + 300/V*(Tj - T)", nominal = 30 }
inputs = { F = { nominal = 1, range = [0, 10] }, Tj = { nominal = 29, range = [5, 50] } }
outputs.S = { value = "S", range = [0, 5] }
outputs.T = { value = "T", range = [10, 50] }
outputs.V = { value = "V", range = [0, 200], controlled = false }
"""


def model_of(folder, rates):
    states = "".join(f'states.{name} = {{ rate = "{rate}", nominal = 1 }}\n' for name, rate in rates.items())
    text = 'inputs.u = { nominal = 1, range = [0, 2] }\noutputs.y = { value = "T", range = [0, 5] }\n'
    (folder / "model.toml").write_text(text + states)
    return folder / "model.toml"


@pytest.mark.parametrize(
    ("rates", "running"),
    [
        ({"A": "-0.01*A*T"}, ["A"]),
        ({"A": "-0.01*A**2"}, ["A"]),
        ({"A": "-0.01*A", "B": "0.01*A - 0.02*B", "C": "0.02*B"}, ["A", "B", "C"]),
        ({"X": "0.01*X*S/(1 + S)", "S": "-0.02*X*S/(1 + S)"}, ["X", "S"]),
        ({"V": "0.01*u"}, ["V"]),
        ({"A": "-0.02*T*(A - 0.1*B)", "B": "0.02*T*(A - 0.1*B)"}, ["A", "B"]),
        ({"E": "-50*T*E + 5*ES", "ES": "50*T*E - 5*ES"}, []),
        ({"A": "0.1*(0.5 - A) - 0.01*A"}, []),
        ({"X": "(1.2 - u)*X - 0.1*X**2"}, []),
        ({"level": "u - 1.2"}, []),
    ],
)
def test_what_never_rests_is_told_from_what_is_fed_or_balanced(tmp_path, rates, running):
    model = load_model(model_of(tmp_path, {"T": "u - T"} | rates))
    assert [model.state_names[state] for state in running_states(model)] == running


def test_a_total_that_acts_on_nothing_leaves_the_plant_at_rest(tmp_path):
    model_of(tmp_path, {"T": "2*u - T", "used": "u"})
    (tmp_path / "plant.toml").write_text('model = "model.toml"')
    assert load_scenario(tmp_path / "plant.toml").point.outputs == pytest.approx([2])


@pytest.mark.slow
@pytest.mark.parametrize("limit", ["", 'measurements.V = { node = "s=V", high_limit = 190 }'])
def test_a_fed_batch_is_held_while_its_cells_and_its_volume_grow(tmp_path, limit):
    controller = 'sample_time = "30 s"\nlaws.main.type = "mpc"\nvalves = { F.node = "s=F", Tj.node = "s=J" }\n'
    controller += f'measurements.S = {{ node = "s=S", setpoint = 1 }}\nmeasurements.T.node = "s=T"\n{limit}'
    trial = run_trial(*write_files(tmp_path, FERMENTER, controller, 'scan_time = "30 s"\nduration = "6 h"'))
    assert not trial.notes and trial.valves["F"][-1] > 3  # the cells have grown e-fold in 5 h
    assert trial.extremes["S"] == pytest.approx((1, 1), abs=0.1) and trial.extremes["T"] == pytest.approx(
        (30, 30), abs=0.2
    )


def test_the_plant_begins_at_its_given_states(tmp_path):
    model_of(tmp_path, {"T": "u - T"})
    (tmp_path / "plant.toml").write_text('model = "model.toml"\nstart.T = 3')
    plant = Plant(load_scenario(tmp_path / "plant.toml"))
    plant.run_until(1)
    assert plant.outputs[0] == pytest.approx(1 + 2 / math.e)
    with pytest.raises(BadInput, match=r"start: .*Q"):
        load_scenario(tmp_path / "plant.toml", ["start.Q=1"])


@pytest.mark.parametrize("model", mostly_slow(["growing", "reactor"], 0))
def test_init_says_that_it_is_a_batch_and_its_trial_holds(tmp_path, model):
    source = BATCH / "model.toml" if model == "reactor" else model_of(tmp_path, {"T": "(u - T)/V", "V": "0.001"})
    assert "this is a batch" in invoke("loopwright", "init", source, tmp_path / "new").stdout
    design, scenario = load_design(tmp_path / "new/controller.toml"), load_scenario(tmp_path / "new/plant.toml")
    assert scenario.point.states == scenario.model.nominal_states
    trial = run_trial(design, scenario)
    (scores,) = trial.scores()["measurements"].values()
    assert trial.ended_in_auto and not trial.notes and abs(scores["final_error"]) < 0.002 * design.model.output_spans[0]


def test_the_law_is_sized_where_the_batch_is_hot_and_still_full():
    """By the end of the first ramp, A = exp(−∫k dt) is 0.86."""
    point = load_design(BATCH / "controller.toml").plant.point
    assert point.outputs == pytest.approx([70, 0.86], rel=0.06)


@pytest.mark.parametrize("rise", mostly_slow([60, 78, 42], 1))
def test_the_example_follows_its_ramps_though_its_heat_of_reaction_is_off(rise):
    scenario = load_scenario(BATCH / "plant.toml", [f"operating_point.rise={rise}"])
    trial = run_trial(load_design(BATCH / "controller.toml"), scenario)
    assert np.abs(trial.outputs["T"] - trial.setpoints["T"]).max() < 0.3 and not trial.notes
    assert trial.setpoints["T"][[300, 960, -1]].tolist() == pytest.approx([70, 90, 40]) and trial.extremes["A"][1] == 1


@pytest.mark.slow
def test_a_moving_plant_is_not_taken_as_at_rest():
    """An estimate that is told the true states is the best that any could do."""
    scenario = load_scenario(EXTRACTION / "plant.toml", [MOVING, 'duration="19 h"'])
    trials = (run_trial(load_design(EXTRACTION / "controller.toml", it), scenario) for it in ([], [MOVING]))
    untold, told = (np.square(it.outputs["X5"] - 0.3).sum() for it in trials)
    assert untold < 1.05 * told


def test_a_trials_csv_has_the_readings_and_the_disturbances(tmp_path):
    files = CONFIG / "shower/controller.toml", CONFIG / "shower/plant.toml"
    flags = "--law=two_dof", '--set-plant=duration="5 s"', "--set-plant=sensors.F={ bias = 0.5 }"
    invoke(
        "plant-sim",
        "trial",
        *files,
        *flags,
        '--set-plant=events=[{ at = "2 s", set.Th = 51 }]',
        "--csv",
        tmp_path / "t.csv",
    )
    table = np.genfromtxt(tmp_path / "t.csv", delimiter=",", names=True, deletechars="")
    assert table["F.PV"] == pytest.approx(table["F"] + 0.5) and table["Th"][19] != table["Th"][20] == 51
