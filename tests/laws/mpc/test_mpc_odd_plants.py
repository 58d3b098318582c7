"""The predictive law, untuned, on awkward plants. Each must come to a steady state that is known in closed form."""

import numpy as np
import pytest
import tomlkit

from plant_sim import run_trial
from tests.support import mostly_slow, write_files

SIGNAL = {"nominal": 0, "range": [-5, 5]}
LOAD = '{ at = "150 s", valves.u.bias = 0.5 }'


def path(valve, output, gain, *lags, **more):
    return {"input": valve, "output": output, "gain": gain, "time_constants": [f"{lag} s" for lag in lags], **more}


def of_paths(*paths, free=""):
    return {
        "inputs": {it["input"]: SIGNAL for it in paths},
        "outputs": {it["output"]: SIGNAL | {"controlled": it["output"] != free} for it in paths},
        "paths": list(paths),
    }


def of_rates(**rates):
    return {
        "time_unit": "s",
        "states": {name: {"rate": rate, "nominal": 0} for name, rate in rates.items()},
        "inputs": {"u": SIGNAL},
        "outputs": {"y": {"value": "a", "range": [-5, 5]}},
    }


def trial_of(folder, model, setpoint=1, seconds=400, controller="", plant="", event=""):
    tags = [f'measurements.{name}.node = "s={name}"' for name in model["outputs"]]
    tags += [f'valves.{name}.node = "s={name}"' for name in model["inputs"]]
    controller = "\n".join(['sample_time = "1 s"', 'laws.main.type = "mpc"', *tags, controller])
    events = f'events = [{{ at = "5 s", setpoint.y = {setpoint} }}, {event}]'
    plant = "\n".join(['scan_time = "1 s"', f'duration = "{seconds} s"', events, plant])
    trial = run_trial(*write_files(folder, tomlkit.dumps(model), controller, plant))
    assert trial.ended_in_auto and not trial.notes
    return trial


def assert_ends_at(trial, value):
    assert trial.outputs["y"][-40:] == pytest.approx(value, abs=0.01)


INVERSE = {"lead": "-30 s"}
# Neither path has an inverse response, but the two outputs together have.
CROSSED = path("u", "y", 1, 20), path("v", "y", 2, 20, 15), path("u", "z", 2, 25, 15), path("v", "z", 1, 25)
HIDDEN = [
    (of_paths(*CROSSED, free="z"), "measurements.z.high_limit = 0.1", 1),
    (of_paths(*CROSSED, path("w", "y", 0.02, 20)), "", 1),
    (of_paths(path("u", "y", 1, 20, 5, **INVERSE), path("v", "y", 1, 20, 5, **INVERSE)), "", 1),
    (of_paths(path("u", "y", 1, 20, 5, **INVERSE), path("u", "z", 1, 20, 5, **INVERSE)), "", 0.5),
    (
        of_paths(path("u", "y", 1, 20), path("u", "z", 1, 20, 5, **INVERSE), free="z"),
        "measurements.z.high_limit = 0.5",
        0.5,
    ),
    (of_paths(*CROSSED, *(path(f"w{n}", f"x{n}", 1, 3, 4, 5, 6, 7, 8) for n in range(10))), "", 1),
]


@pytest.mark.parametrize(("model", "limit", "end"), mostly_slow(HIDDEN, 0))
def test_it_sees_beyond_an_inverse_response_of_any_part_of_the_plant(tmp_path, model, limit, end):
    assert_ends_at(trial_of(tmp_path, model, controller=limit), end)


CHAINS = [
    of_rates(a="b", b="0.04*(u - a)"),
    of_rates(a="b", b="0.04*(u - a) - 0.004*b"),
    of_rates(a="b", b="0.01*u"),
    of_rates(a="b", b="c", c="0.001*u"),
    of_rates(a="(b - a)/10", b="0.02*u"),
]


@pytest.mark.parametrize("model", mostly_slow(CHAINS, 0))
def test_a_load_leaves_no_offset_behind_a_swing_or_an_integrator(tmp_path, model):
    assert_ends_at(trial_of(tmp_path, model, event=LOAD), 1)


SLOW_VALVES = [(of_rates(a="0.02*u"), 0.005), (of_rates(a="b", b="0.01*u"), 0.02)]


@pytest.mark.parametrize(("model", "rate"), mostly_slow(SLOW_VALVES, 1))
def test_a_slow_valve_brakes_in_time(tmp_path, model, rate):
    trial = trial_of(tmp_path, model, 3, 800, f"valves.u.max_rate = {rate}")
    assert_ends_at(trial, 3)
    assert trial.outputs["y"].max() < 3.5


def test_many_lags_in_a_row_do_not_throw_the_valve_to_and_fro(tmp_path):
    trial = trial_of(tmp_path, of_paths(path("u", "y", 1, *[10] * 6)), event=LOAD)
    assert_ends_at(trial, 1)
    assert np.abs(np.diff(trial.valves["u"])).sum() < 5 * np.ptp(SIGNAL["range"])


def test_an_unstable_plant_keeps_some_travel_to_be_caught_with(tmp_path):
    """At rest y = −u, and a tenth of the valve's travel is kept."""
    assert_ends_at(trial_of(tmp_path, of_rates(a="0.05*(a + u)"), 3, controller="valves.u.limits = [-2, 2]"), 1.6)


def test_an_unstable_plant_is_held_through_a_slow_valve(tmp_path):
    assert_ends_at(trial_of(tmp_path, of_rates(a="0.05*(a + u)"), 3, controller="valves.u.max_rate = 0.2"), 3)


def test_valves_that_do_the_same_are_not_set_against_each_other(tmp_path):
    model = of_paths(path("u", "y", 1, 20), path("v", "y", 1, 20), path("u", "z", 1, 20), path("v", "z", 1.001, 20))
    trial = trial_of(tmp_path, model, event='{ at = "5 s", setpoint.z = 0.99 }')
    assert [moves[-1] for moves in trial.valves.values()] == pytest.approx([0.5, 0.5], abs=0.02)


def test_a_valve_comes_back_from_where_its_curve_is_flat(tmp_path):
    back = '{ at = "200 s", setpoint.y = 0.5 }'
    assert_ends_at(trial_of(tmp_path, of_rates(a="(min(u, 1) - a)/20"), 2, event=back), 0.5)
