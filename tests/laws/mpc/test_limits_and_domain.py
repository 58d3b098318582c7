"""A setpoint buys no breach of a limit, and a plan stays where the model's equations hold."""

import numpy as np
import pytest

from controller import load_model
from plant_sim import run_trial
from plant_sim.integrator import Integrator
from tests.laws.mpc.test_mpc_odd_plants import of_paths, path, trial_of
from tests.laws.mpc.test_sizing import case
from tests.support import write_files


def test_a_limit_that_a_valve_acts_on_at_once_is_kept():
    """At 5 a minute, the 139 from 60 to 199 take 27.8 minutes."""
    trial = run_trial(*case("trials/ramp-limit"))
    assert np.abs(trial.limited["ramp"]).max() < 5.1 and not trial.notes
    assert all("given way" in remark or "out of reach" in remark for remark in trial.remarks)
    assert trial.times[np.argmax(trial.outputs["x"] > 199)] / 60 == pytest.approx(2 + 27.8, abs=0.6)


@pytest.mark.parametrize(("dead_time", "most"), [("0 s", 0.525), ("6 s", 0.55), ("20 s", 0.7)])
def test_a_passing_limit_is_kept_however_far_the_setpoint(tmp_path, dead_time, most):
    """z is the valve less its own lag, so a full step would take it to 4. A dead time makes the plan coarse."""
    model = of_paths(path("u", "y", 1, 60), path("u", "z", 0.02, 20, 2, lead="1000 s", dead_time=dead_time), free="z")
    step = '{ at = "50 s", setpoint.y = 4 }'
    trial = trial_of(tmp_path, model, 0, seconds=650, controller="measurements.z.high_limit = 0.5", event=step)
    assert 0.45 < trial.limited["z"].max() < most and trial.outputs["y"][-1] == pytest.approx(4, abs=0.02)


def test_a_trial_remarks_on_a_breach_that_no_law_could_prevent(tmp_path):
    model = of_paths(path("u", "y", 1, 20, dead_time="30 s"))
    load, limit = '{ at = "300 s", valves.u.bias = 2 }', "measurements.y.high_limit = 1.5"
    trial = trial_of(tmp_path, model, seconds=600, controller=limit, event=load)
    assert trial.extremes["y"][1] > 1 + 2 * (1 - np.exp(-30 / 20))
    assert any(
        it.startswith(f"y: above its high limit of 1.5, as far as {trial.extremes['y'][1]:.4g}") for it in trial.remarks
    )


@pytest.mark.parametrize("truth", ["true", "model"])
def test_a_tank_that_runs_empty_on_the_way_stops_nothing(truth):
    trial = run_trial(*case("trials/upper-tank", plant=[f'model="{truth}.toml"']))
    assert trial.ended_in_auto and not trial.notes and not trial.diverged
    assert trial.outputs["level"][-50:] == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("outflow", ["sqrt(h)", "h ** 0.5"])
def test_the_simulator_empties_a_tank_as_torricelli_says(tmp_path, outflow):
    """h = (1 − t/20)² until it is empty at 20 s."""
    text = (
        f'inputs.u = {{ nominal = 0.1, range = [0, 1] }}\nstates.h = {{ rate = "u - 0.1 * {outflow}", nominal = 1 }}\n'
    )
    (tmp_path / "model.toml").write_text(text + 'outputs.y = { value = "h", range = [0, 2] }')
    integrator, states = Integrator(load_model(tmp_path / "model.toml"), 1.0), [1.0]
    for time in range(1, 30):
        states = integrator.advance(states, [0.0])[0]
        assert states[0] == pytest.approx(max(1 - time / 20, 0) ** 2, abs=1e-5)


TANKS = """
inputs.u = { nominal = 50, range = [0, 100] }
states.upper = { rate = "(u / 100 - 0.5 * sqrt(upper)) / 30", nominal = 1 }
states.lower = { rate = "0.5 * (sqrt(upper) - sqrt(lower)) / 40", nominal = 1 }
outputs.y = { value = "lower", range = [0, 3] }
"""
WIRED = 'sample_time = "2 s"\nmeasurements.y = { node = "i=1", noise = 0.005 }\nvalves.u.node = "i=2"\n'


def test_two_tanks_are_emptied_with_the_feed_shut_and_filled_again(tmp_path):
    events = '[{ at = "100 s", setpoint.y = 0 }, { at = "1200 s", setpoint.y = 1 }]'
    plant = f'scan_time = "1 s"\nduration = "2400 s"\nsensors.y.noise = 0.005\nevents = {events}'
    trial = run_trial(*write_files(tmp_path, TANKS, WIRED + 'laws.main.type = "mpc"', plant))
    assert not trial.notes and trial.valves["u"][100:595].max() < 3
    assert trial.outputs["y"][[595, -1]] == pytest.approx([0, 1], abs=0.02)
