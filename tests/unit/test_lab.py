"""Lab results. Expected values are from b ← b + 0.7·(result − estimate then)."""

import numpy as np
import pytest

from controller import Mode, load_design
from controller.support.errors import BadInput
from controller.unit.messages import Refused
from plant_sim import load_scenario, run_trial
from tests.service.desk import Desk, at_once_on_disk  # noqa: F401
from tests.support import CASES
from tests.unit.pair import Site, design
from tests.unit.test_wind_up import site_in_auto

LAB = "measurements.T.lab=true"


def bias(site):
    return site.unit.snapshot().lab_biases[0]


def test_a_result_is_compared_with_the_reading_of_its_own_time_and_comes_in_slowly():
    site = site_in_auto(LAB)
    site.unit.set_setpoint("T", 70)
    site.run(300)
    site.unit.tell_lab("lab", "T", (52, 315))
    moves = np.diff(np.array(site.run(30))[:, 1])
    assert bias(site) == pytest.approx(0.7) and np.abs(moves).max() < 0.1
    site.run(300)
    assert bias(site) == pytest.approx(1.4) and site.plant.outputs[1] == pytest.approx(68.6, abs=0.01)
    site.unit.tell_lab("lab_withdraw", "T")
    site.run(60)
    assert bias(site) == pytest.approx(0)


def test_a_late_analysers_reading_is_waited_for():
    site = site_in_auto(LAB, 'measurements.T.delay="20 s"')
    site.unit.tell_lab("lab", "T", (52, 5))
    site.run(14)
    assert bias(site) == 0
    site.run(62)
    assert bias(site) == pytest.approx(1.4)


@pytest.mark.parametrize(("word", "expected"), [("lab_confirm", 7), ("lab_withdraw", 0)])
def test_a_doubtful_result_moves_nothing_until_it_is_confirmed(word, expected):
    site = site_in_auto(LAB)
    site.unit.tell_lab("lab", "T", (60, 10))
    assert np.ptp(site.run(100), axis=0).max() == 0 and site.unit.snapshot().status.labs["T"].doubtful
    site.unit.tell_lab(word, "T")
    site.run(60)
    assert bias(site) == pytest.approx(expected) and not site.unit.snapshot().status.labs["T"].doubtful


@pytest.mark.parametrize(
    ("result", "words"),
    [
        ((500, 5), "must be from"),
        ((51, -600), "future"),
        ((51, 1e6), "max_age"),
        ((51, 500), "no reading"),
        ((51, 12), "in use"),
    ],
)
def test_a_result_that_cannot_be_used_is_refused(result, words):
    site = site_in_auto(LAB)
    site.unit.tell_lab("lab", "T", (50, 10))
    with pytest.raises(Refused, match=words):
        site.unit.tell_lab("lab", "T", result)


@pytest.mark.parametrize("when", ['delay = "30 s"', 'time_node = "s=when"'])
def test_a_tag_corrects_a_formula_and_its_first_value_is_no_news(when):
    """T is inferred as 3 too high."""
    sensor = f'measurements.T={{ inferred = "L + 0.8*(heat - 50) + 3", lab = {{ node = "s=lab", {when} }} }}'
    lab = 'sensors.T={ report_every = "200 s", delay = "30 s", noise = 0.001 }'
    site = Site(sensor, plant=[lab])
    site.run(199)
    assert bias(site) == 0 and site.unit.snapshot().measurements[1] == pytest.approx(53)
    site.run(300)
    assert bias(site) == pytest.approx(-3 * (1 - 0.3**2), abs=0.01)


def test_a_formula_needs_its_sensor():
    site = site_in_auto('measurements.T={ inferred = "L" }')
    site.fail("L")
    site.run(10)
    assert site.unit.actual == Mode.Tracking and "measurement L is bad" in site.unit.reason
    with pytest.raises(BadInput, match=r"measurements\.T\.inferred"):
        design('measurements.T={ inferred = "heat" }')


@pytest.mark.usefixtures("at_once_on_disk")
def test_a_bias_survives_a_restart_and_can_still_be_withdrawn(tmp_path):
    site, desk = Site(), Desk(tmp_path)
    site.units[0] = desk.start(LAB)
    site.run(30)
    desk.say("lab", "T", (52, 10))
    site.units[0] = desk.start(LAB)
    site.run(3)
    assert site.unit.snapshot().measurements[1] == pytest.approx(51.4)
    desk.say("lab_withdraw", "T", True)
    site.run(60)
    desk.stop()
    assert bias(site) == pytest.approx(0)


@pytest.mark.slow
def test_the_columns_drifting_inference_is_corrected_and_a_slipped_decimal_moves_nothing():
    """Uncorrected, the tray's 0.3 K would leave the top 0.65 × 0.3 off."""
    top = '{ inferred = "1 + 0.65*(T30 - 82.49)", noise = 0.01, setpoint = 1, lab = { node = "s=lab", delay = "2 h" } }'
    design = load_design(CASES / "column/controller.toml", ["model=lab-model.toml", f"measurements.top={top}"])
    drift, slip = (
        '{ at = "1 h", over = "12 h", set.Tbias = 0.3 }',
        '{ at = "28 h", lab.top = { value = 10, age = "2 h" } }',
    )
    trial = run_trial(
        design, load_scenario(CASES / "column/lab.toml", ['duration="44 h"', f"events=[{drift}, {slip}]"])
    )
    assert trial.ended_in_auto and any("10 is far from" in it for it in trial.remarks)
    assert np.abs(trial.outputs["top"][-1000:] - 1).max() < 0.1
