import tomllib

import control
import numpy as np
import pytest

from controller import load_design
from controller.support.errors import BadInput, UnsuitableLaw
from controller.tuning.families import KINDS
from controller.tuning.margins import loop_margins
from controller.tuning.search import as_settings, tune
from plant_sim import load_scenario, run_trial
from tests.support import CONFIG, invoke, invoke_json, mostly_slow, write_files

MODEL = """
inputs.u = { nominal = 0, range = [-50, 50] }
outputs.y = { nominal = 0, range = [-50, 50] }
paths = [{ input = "u", output = "y", gain = 2, time_constants = ["20 s"], dead_time = "4 s" }]
"""
CONTROLLER = """# my own comment
sample_time = "0.5 s"
supervisor.enabled = false
measurements.y.node = "i=1"
valves.u.node = "i=2"
laws.main.type = "loops"
"""
PLANT = 'scan_time = "0.25 s"\nduration = "1500 s"\nevents = [{ at = "1 s", valves.u.bias = 0.01 }]\n'


@pytest.fixture
def design(tmp_path):
    return write_files(tmp_path, MODEL, CONTROLLER, PLANT)[0]


def test_a_law_left_empty_gets_the_simc_rule_with_python_controls_margins(design):
    loop = design.settings.laws["main"].loops["y"]
    # τc = 1.5 θ, since τc = θ just misses a peak sensitivity of 1.6 when sampled.
    assert (loop.gain, loop.integral_time) == pytest.approx((20 / (2 * 2.5 * 4.25), 20), rel=0.001)
    z = control.tf([1, 0], [1], 0.5)
    open_loop = loop.gain * (1 + 0.5 / 20 * z / (z - 1)) * control.c2d(control.tf(2, [20, 1]), 0.5) / z**8
    gain, phase, distance, _, crossover, _ = control.stability_margins(
        control.frd(open_loop, np.geomspace(0.01, 3, 600))
    )
    margins = loop_margins(design.settings.laws["main"], design.plant)[0]
    assert margins == pytest.approx((1 / distance, gain, 0, np.radians(phase) / crossover), rel=0.003)


@pytest.mark.parametrize("kind", mostly_slow(KINDS, 0, 3))
def test_the_trial_goes_unstable_at_the_stated_delay_margin(design, kind):
    invoke("loopwright", "tune", design.path, "--law", kind, "--write")
    margins = invoke_json("loopwright", "tune", design.path, "--law", kind)["laws"][kind]["margins"]["y"]
    assert margins["peak_sensitivity"] <= (1.8 if kind == "mpc" else 1.6)

    def grows(share):
        plant = load_scenario(
            design.path.with_name("plant.toml"), [f'sensors.y.delay="{share * margins["delay_margin"]} s"']
        )
        trial = run_trial(load_design(design.path), plant, kind)
        return trial.diverged or np.ptp(trial.outputs["y"][-600:]) > np.ptp(trial.outputs["y"][-1200:-600])

    assert (grows(0.9), grows(1.1)) == (False, True)


def test_the_knob_trades_speed_for_margin(design):
    quick, slow = (tune("pid", design.plant, robustness) for robustness in (0.5, 2))
    assert quick.table["loops"]["y"]["gain"] > 6 * slow.table["loops"]["y"]["gain"] and slow.peak < 1.3 < quick.peak


def test_it_prints_toml_and_changes_the_file_only_when_asked(design):
    before = design.path.read_text()
    printed = tomllib.loads(invoke("loopwright", "tune", design.path).stdout)["laws"]
    assert (
        list(printed) == list(KINDS) and all(map(as_settings, printed.values())) and design.path.read_text() == before
    )
    invoke("loopwright", "tune", design.path, "--write")
    assert (
        "# my own comment" in design.path.read_text()
        and design.path.with_name("controller.old-1.toml").read_text() == before
    )
    assert tomllib.loads(design.path.read_text())["laws"] == {"main": {"type": "loops"}, **printed}


def test_what_the_user_wrote_wins_and_a_misspelling_is_no_omission(design):
    partial = 'laws.main={ type = "two_dof", loops.y = { valve = "u", response_time = "9 s" } }'
    loop = load_design(design.path, [partial]).settings.laws["main"].loops["y"]
    assert loop.response_time == 9 and loop.rejection_gain > 0
    with pytest.raises(BadInput, match="did you mean 'response_time'"):
        load_design(design.path, [partial.replace("response", "respons")])


@pytest.mark.slow
def test_an_unstable_plant_gets_a_law_with_a_filter_or_a_reason():
    at = ["operating_point={ Tc = 300, T = 350 }"]
    found = invoke_json("loopwright", "tune", CONFIG / "jacketed/controller.toml", "--set", at[0])
    assert list(found["laws"]) == ["observer", "mpc"] and "not stable" in found["refused"]["two_dof"]
    with pytest.raises(UnsuitableLaw, match="none can be found"):
        load_design(CONFIG / "jacketed/controller.toml", [*at, 'laws.pid.type="loops"'])


def test_writing_keeps_a_loops_limits_and_refuses_to_drop_its_wiring(design):
    law = 'laws.pid = { type = "loops", loops.y = { type = "pid", valve = "u", gain = 1, limits = [-4, 4] } }\n'
    plain = design.path.read_text()
    design.path.write_text(plain + law)
    invoke("loopwright", "tune", design.path, "--law", "pid", "--write")
    assert load_design(design.path).settings.laws["pid"].loops["y"].limits == (-4, 4)
    design.path.write_text(plain + law.replace("gain = 1", "gain = 1, setpoint = 3"))
    with pytest.raises(BadInput, match="would lose its setpoint"):
        invoke("loopwright", "tune", design.path, "--law", "pid", "--write")


def test_filled_in_settings_without_a_margin_are_refused(design):
    with pytest.raises(UnsuitableLaw, match="peak sensitivity"):
        load_design(design.path, ['laws.main.loops.y={ valve = "u", integral_time = "5 s" }'])
