"""Figures recomputed independently from the sources' equations, to the digits given in docs/sources.md."""

from decimal import Decimal

import pytest

from controller.analysis.interaction import decoupled_relative_gain
from controller.laws.loops.synthesis import UnstableLag, synthesise
from tests.support import CONFIG, invoke_json


def analyze(example, *at):
    return invoke_json("loopwright", "analyze", CONFIG / example / "model.toml", *(f"--at={each}" for each in at))


def digits(text):
    """Numbers, each to within a unit of its last digit."""
    return [pytest.approx(float(x), abs=10.0 ** Decimal(x).as_tuple().exponent) for x in text.split()]


def flat(roots):
    """Real roots, and the two parts of each complex pair, from the slowest."""
    return [
        part for real, imag in sorted(roots, reverse=True) if imag >= 0 for part in ([real, imag] if imag else [real])
    ]


@pytest.mark.parametrize(
    ("example", "at", "states", "poles", "zeros"),
    [
        ("cfstr", [], "0.153103 460.911", "-0.01693 -0.30895", ""),
        ("cfstr-nakanishi", [], "1.0255 336.49", "-0.0050 0.00308", ""),
        ("van-de-vusse", [], "8.197 0.5855", "-11.67 -13.57", "-11.0"),
        ("van-de-vusse", ["FV=4"], "6.719 0.9881", "-5.667 -7.073", "-4.306"),
        ("van-de-vusse", [f"FV={4 / 7}"], "3.000 1.117", "-2.238 -2.405", "2.817"),
        ("heat-removal", ["F=0.30"], "11.11 273.24", "-2.111 -3.000", "-3.272"),
        ("heat-removal", [], "10.15 283.33", "-1.730 -3.800", "-4.790"),
        ("heat-removal", ["F=0.45"], "8.394 293.91", "-0.499 -4.500", "-10.89"),
        ("jacketed", [], "0.0997 383.78", "-0.966 4.346", "-10.03"),
        ("jacketed", ["Tc=320.6"], "0.0583 393.82", "-4.562 4.592", "-17.15"),
        ("jacketed", ["Tc=302.1", "T=374"], "0.169 373.81", "0.939 2.555", "-5.917"),
        ("jacketed", ["Tc=300", "T=350"], "0.500 350.0", "2.834 -0.454", "-2.0"),
    ],
)
def test_steady_states_poles_and_zeros(example, at, states, poles, zeros):
    found = analyze(example, *at)
    assert list(found["states"].values()) == digits(states)
    assert (flat(found["poles"]), flat(found["zeros"])) == (digits(poles), digits(zeros))
    assert (found["stable"], found["minimum_phase"]) == (poles[0] == "-", zeros[:1] in ("", "-"))


def test_interaction_on_chens_two_reactors():
    found = analyze("cfstr")
    assert [*found["gain"][0], *found["gain"][1]] == digits("-0.030453 0.048651 4.5785 -4.9061")
    assert [found["rga"][0][0], found["niederlinski"]] == digits("-2.037 -0.491")
    others = found["other_steady_states"]
    assert [other["outputs"]["T"] for other in others] == digits("414.94 346.88")
    assert [other["stable"] for other in others] == [False, True]
    assert found["pairing"] == {"C": "Qc", "T": "Q"}
    assert [analyze("cfstr-nakanishi")["rga"][0][0]] == digits("2.374")


@pytest.mark.parametrize(
    ("at", "outputs", "slow"),
    [
        ([], "311.656 384.432 0.28098", "-5.4e-4 1.6e-4"),
        (["Tji1=322.6", "Tji2=350", "F2=2.41e-4"], "344.013 381.803 0.47795", "-2.6e-4 5.4e-4"),
    ],
)
def test_two_reactors_in_series(at, outputs, slow):
    found = analyze("two-cstr", *at)
    assert list(found["outputs"].values()) == digits(outputs)
    assert max(pole for pole in found["poles"] if pole[1] > 0) == digits(slow)
    assert list(found["relative_order"].values()) == [2, 2, 1] and found["minimum_phase"]


@pytest.mark.parametrize(("feed", "k_p_tau"), [(6.485, "-0.1728 4.466 3.087"), (3.289, "2.205 -11.13 98.2")])
def test_the_bioreactors_unstable_points(feed, k_p_tau):
    first = analyze("bioreactor", "ce=1.8")
    points = [point for point in (first, *first["other_steady_states"]) if abs(point["outputs"]["ce"] - 1.8) < 1e-6]
    (exact,) = (point["inputs"]["cf"] for point in points if abs(point["inputs"]["cf"] - feed) < 1e-3)
    found = analyze("bioreactor", f"cf={exact}", "ce=1.8")
    assert [-found["gain"][0][0], 1 / found["zeros"][0][0], 1 / found["poles"][0][0]] == digits(k_p_tau)
    assert analyze("bioreactor", "cf=7.026", "ce=1.8")["stable"]


def test_the_shower_meets_its_closed_forms():
    found = analyze("shower")
    assert found["rga"][0][0] == pytest.approx(6 / (6 + 4)) and found["poles"] == []
    # Both supplies 5 K warmer: (6 + 4)·5/(55 − 15) L/min moves from one valve to the other, of 11.5 L/min each.
    worst = max(found["disturbance_cost"], key=lambda corner: corner["cost"])
    assert worst["cost"] == pytest.approx(1.25 / 11.5 * 2**0.5)
    assert worst["disturbances"]["Th"] - worst["disturbances"]["Tc"] == 40


def test_chens_printed_linear_model_gives_his_relative_gain(tmp_path):
    (tmp_path / "model.toml").write_text("""
        states.C = { rate = "-0.4245*C + 6.347e-6*Q - 4.215e-6*T", nominal = 0 }
        states.T = { rate = "-0.129*T - 0.1109*Q - 11205*C - Qc", nominal = 0 }
        inputs = { Q = { nominal = 0, range = [-1, 1] }, Qc = { nominal = 0, range = [-1, 1] } }
        outputs = { C = { value = "C", range = [-1, 1] }, T = { value = "T", range = [-1, 1] } }
    """)
    assert invoke_json("loopwright", "analyze", tmp_path / "model.toml")["rga"][0][0] == pytest.approx(11.3, rel=0.02)


@pytest.mark.parametrize(
    ("relative_gain", "table"),
    [
        (11.3, {0: 11.3, 0.1: 9.42, 0.3: 6.49, 0.5: 4.33, 0.7: 2.68, 0.9: 1.39, 1: 1, 1.03: 1.28, 1.045: 5.52}),
        (11.3, {1.04: 2.17, 1.05: -4.22, 1.2: -0.32, 1.5: -1.45, 2: -2.89}),
        (5.65, {0.1: 4.80, 0.5: 2.46, 0.9: 1.14, 1.08: 1.74, 1.1: 12.18, 1.11: -3.01, 1.5: -0.36, 2: -1.03}),
        (16.95, {0.1: 14.04, 0.5: 6.21, 0.9: 1.67, 1.02: 1.30, 1.03: 9.49, 1.04: -0.43, 1.5: -2.57, 2: -4.77}),
    ],
)
def test_tables_h3_to_h5(relative_gain, table):
    assert {e: decoupled_relative_gain(relative_gain, e) for e in table} == pytest.approx(table, abs=0.02)


@pytest.mark.parametrize(
    ("compensation", "row"),
    [
        (0.8, [1.2, 1.8, 2.5, 3.1, 3.8]),
        (0.9, [0.9, 1.3, 1.6, 2.0, 2.3]),
        (0.95, [0.91, 1.09, 1.28, 1.47, 1.66]),
        (1.03, [1.6, 1.4, 1.1, 0.8, 0.5]),
        (1.04, [3.1, 2.4, 1.6, 0.9, 0.1]),
        (1.045, [8.6, 6.2, 3.9, 1.5, -0.8]),
        (1.07, [-0.41, -0.21, -0.01, 0.19, 0.38]),
    ],
)
def test_tables_h6_to_h8(compensation, row):
    errors = [(1 - 11.3) * true / ((1 - true) * 11.3) for true in (5, 10, 15, 20, 25)]
    assert [decoupled_relative_gain(11.3, compensation, d) for d in errors] == pytest.approx(row, abs=0.2)


@pytest.mark.parametrize(
    ("plant", "delay", "response", "settings"),
    [
        ((-0.1727, 4.473, 3.1), 0, 10, "-4.8615 -128.09 0.000 -0.113"),
        ((-0.1727, 4.473, 3.1), 0.1, 30, "-5.3713 -827.67 -0.1338 -0.0417"),
        ((2.2078, -11.133, 98.32), 20, 50, "1.5456 153.99 7.728 0.252"),
    ],
)
def test_sree_and_chidambarams_settings(plant, delay, response, settings):
    assert list(synthesise(UnstableLag(*plant), delay, response, response)) == digits(settings)
