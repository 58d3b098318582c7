"""Records that break a fit's usual assumptions, and what the engineer knows beforehand."""

import numpy as np
import pytest
from scipy.signal import lfilter

from controller import load_model
from controller.identification.fitting.search import is_clearly_less
from controller.identification.knowledge import parse_known
from controller.identification.linear_fit import fit_linear
from controller.records import Record
from controller.support.errors import BadInput, LoopwrightError
from tests.identification.random_plants import Truth, random_record
from tests.identification.test_identify import save
from tests.identification.test_identify_real_life import LAG, ROWS, noisy, only_path, steps, under_control
from tests.support import CASES, invoke, invoke_json, mostly_slow

FITS = CASES / "fits"
LEVELS = np.repeat(np.random.default_rng(1).uniform(-1, 1, 15), 60)
RAMPS = np.interp(ROWS, [50, 150, 300, 400, 550, 650, 750, 850], [0, 3, 3, -2, -2, 2, 2, 0])


@pytest.mark.parametrize(
    ("file", "valve", "output", "gain"),
    [
        ("same_row", "valve", "temp", 0.8),
        ("setpoint_ramped", "valve", "flow", 2),
        ("sensor_top", "valve", "level", 1.6),
        ("pv_suffix", "MV", "PV", 2),
    ],
)
def test_each_record_gives_the_gain_that_made_it(file, valve, output, gain):
    (path,) = invoke_json("loopwright", "identify", FITS / f"{file}.csv", "--inputs", valve, "--outputs", output)[
        "paths"
    ]
    assert path["gain"] == pytest.approx(gain, rel=0.01) and path["verdict"] == "good"


def test_an_unstable_plant_is_called_that():
    """It is 1/(20 s − 1)."""
    with pytest.raises(LoopwrightError, match=r"temp is unstable: .* every (19\.\d|20(\.\d)?) s"):
        invoke("loopwright", "identify", FITS / "unstable.csv", "--inputs", "valve", "--outputs", "temp")


def test_a_level_under_control_is_not_called_unstable():
    random, level, integral, rows = np.random.default_rng(2), 0.0, 0.0, []
    for setpoint in steps((50, 3), (300, -5), (550, 4)):
        seen = level + 0.03 * random.standard_normal()
        integral += 0.05 * (setpoint - seen)
        rows.append((2 * (setpoint - seen) + integral, seen))
        level += 0.05 * rows[-1][0]
    path = only_path(*np.array(rows).T)
    assert path.integrating and path.gain == pytest.approx(0.05, rel=0.03)


@pytest.mark.parametrize("kept", mostly_slow([0.0, 0.3, 0.8], 0, 1))
def test_an_output_that_answers_within_the_row(kept):
    """With nothing kept from row to row, a proportional controller would leave the same record."""
    valve = np.random.default_rng(3).normal(size=len(ROWS))
    fit = fit_linear(Record(ROWS, {"u": valve}, {"y": noisy(lfilter([1 - kept], [1, -kept], valve))}, {}, []))
    assert fit.responses["u", "y"].gain == pytest.approx(1, rel=0.04) and fit.paths[0].within_row
    assert any("if a controller moved it" in note for note in fit.notes) == (not kept)


def test_ramped_setpoints_show_the_plant_and_their_column_removes_the_doubt(tmp_path):
    record = under_control(2 * RAMPS, 4)
    data = save(tmp_path / "data.csv", time=ROWS, **record.inputs, **record.outputs, aim=2 * RAMPS)
    for flags, closed_loop in ((), "--setpoints"), (("--setpoints", "aim"), "what else moved it"):
        found = invoke_json("loopwright", "identify", data, "--inputs", "u", "--outputs", "y", *flags)
        assert found["paths"][0]["gain"] == pytest.approx(2, rel=0.15) and closed_loop in found["notes"][1]


def test_a_tight_loop_under_ramps_is_not_taken_for_a_plant_that_answers_within_the_row():
    random, kept, state, integral, rows = np.random.default_rng(6), np.exp(-1 / 5), 0.0, 0.0, []
    for setpoint in RAMPS:
        seen = state + 0.25 * random.standard_normal()
        integral += 0.06 * (setpoint - seen)
        rows.append((0.3 * (setpoint - seen) + integral, seen))
        state = kept * state + (1 - kept) * 2 * rows[-1][0]
    path = only_path(*np.array(rows).T)
    assert not path.within_row and not path.lead and path.gain == pytest.approx(2, rel=0.1)


def test_a_curved_plant_is_not_told_to_take_larger_steps():
    path = only_path(LEVELS, noisy(LAG.respond(LEVELS + 0.7 * LEVELS**2)))
    assert path.verdict != "good" and "not linear" in path.advice and "smaller steps" in path.advice


def test_a_logarithm_is_suggested_and_then_gives_the_plant(tmp_path):
    data = save(tmp_path / "data.csv", time=ROWS, u=50 + LEVELS, y=3 * np.exp(noisy(LAG.respond(LEVELS / 2), 0.01)))
    flags = "loopwright", "identify", data, "--inputs", "u", "--outputs", "y"
    assert any("add --log y" in note for note in invoke_json(*flags)["notes"])
    (path,) = invoke_json(*flags, "--log", "y", "-o", tmp_path / "model.toml")["paths"]
    assert path["gain"] == pytest.approx(1, rel=0.01) and path["verdict"] == "good"
    assert load_model(tmp_path / "model.toml").file.outputs["y"].transform == "log"
    save(data, time=ROWS, u=LEVELS, y=LAG.respond(LEVELS))
    with pytest.raises(BadInput, match="--log y: it falls to"):
        invoke(*flags, "--log", "y")


def test_a_rival_must_be_better_by_enough_and_by_more_than_chance():
    incumbent = np.ones(5)
    assert is_clearly_less(incumbent / 2, incumbent)
    assert not is_clearly_less(incumbent / 1.1, incumbent)
    assert not is_clearly_less(np.array([0.1, 1, 1, 1, 1]), incumbent)


def fit_of_a_pair(*statements):
    """The two valves act on both outputs in the ratio −1.05."""
    random, moves = np.random.default_rng(5), {"u": LEVELS, "v": np.roll(LEVELS[::-1], 20)}
    both = Truth(1.0, [15.0], None, 2.0, True).respond(1.05 * moves["u"] - moves["v"])
    outputs = {name: gain * both + 0.2 * random.standard_normal(len(ROWS)) for name, gain in (("y", 2), ("z", -3))}
    return fit_linear(Record(ROWS, moves, outputs, {}, []), known=parse_known(statements, moves, outputs))


def test_a_nearly_collinear_pair_is_offered_and_can_be_made_exactly_so():
    (offer,) = (note for note in fit_of_a_pair().notes if "nearly one ratio" in note)
    gains = {key: it.gain for key, it in fit_of_a_pair(*offer.split('"')[1::2]).responses.items()}
    assert gains["u", "y"] / gains["v", "y"] == pytest.approx(gains["u", "z"] / gains["v", "z"], rel=1e-6)
    assert gains["u", "y"] / gains["v", "y"] == pytest.approx(-1.05, rel=0.03)


def test_a_known_gain_sign_or_absence_is_kept():
    fit = fit_of_a_pair("y/u=2.5", "y/v=+", "z/u=0", "z/v=+")
    assert set(fit.responses) == {("u", "y"), ("v", "z")} and fit.responses["u", "y"].gain == pytest.approx(2.5)
    assert fit.responses["u", "y"].gain_width > 0.2 and fit.paths[0].verdict != "good"  # the record shows about 2.1
    assert any("v to y is left out: the record shows the other sign" in note for note in fit.notes)


@pytest.mark.parametrize("text", ["y=2", "y/w=2", "y/u=2*y/u", "y/u=two", "y/u=1e999"])
def test_a_statement_that_makes_no_sense_is_refused(text):
    with pytest.raises(BadInput, match="--known"):
        parse_known([text], ["u"], ["y"])


def test_large_effects_that_all_but_cancel_are_found():
    """As in a test along a weak direction: the valves move far together, and a little apart."""
    together, apart = 20 * LEVELS, np.roll(LEVELS[::-1], 20)
    moves, slow = {"u": together + apart, "v": together - apart}, Truth(1.0, [40.0], None, 4.0, True)
    seen = slow.respond(moves["u"] - moves["v"]) - Truth(0.02, [1.0], None, 4.0, True).respond(moves["v"])
    fit = fit_linear(Record(ROWS, moves, {"y": noisy(seen, 0.02)}, {}, []))
    assert [it.gain for it in fit.responses.values()] == pytest.approx([1, -1.02], rel=0.1)


@pytest.mark.slow
def test_a_cost_that_swings_with_a_recycle_gets_its_true_slopes():
    """Ricker's optimum has a higher pressure and a lower level than this test of Tennessee Eastman."""
    table = np.genfromtxt(FITS / "recycle_cost.csv", delimiter=",", names=True)
    moves = {name: table[name] for name in table.dtype.names[1:-1]}
    fit = fit_linear(Record(table["time"], moves, {"cost": table["cost"]}, {}, []))
    assert fit.responses["pressure_sp", "cost"].gain < 0 < fit.responses["level_sp", "cost"].gain
    assert fit.unseen_rmse["cost"] < table["cost"].std() / 3


@pytest.mark.slow
def test_another_inputs_answer_does_not_pass_for_a_good_late_path():
    """The inputs are stepped in turn, so u5's steps are u3's of 720 rows before."""
    record, truth = random_record(2140, within_row=True)
    good = [path for path in fit_linear(record).paths if path.verdict == "good"]
    assert good and all(it.gain == pytest.approx(truth[it.input, it.output].gain, rel=0.15) for it in good)
