"""Implicit equations, tables, conditions, stiff models and levels, against closed forms and SciPy."""

import math
import re

import numpy as np
import pytest
from scipy.optimize import brentq

from controller import load_design, load_model
from controller.support.errors import BadInput
from plant_sim import load_scenario, run_trial
from plant_sim.plant import Plant
from tests.support import CASES, invoke, invoke_json, mostly_slow, write_files

PLANTS = CASES / "plants"


def lag_on(formula, more="", nominal=2):
    """At rest, y is the formula."""
    return f"""
        inputs.u = {{ nominal = {nominal}, range = [0, 60] }}
        states.x = {{ rate = "(({formula}) - x) / 10", nominal = 1 }}
        outputs.y = {{ value = "x", range = [0, 10] }}
        {more}
    """


def saved(folder, text):
    (folder / "model.toml").write_text(text)
    return folder / "model.toml"


CUBIC = 'algebraic.z = { zero = "z**3 + z - u", nominal = 1 }'
CIRCLE = 'algebraic = { a = { zero = "a*a + b*b - u", nominal = 1 }, b = { zero = "2*a - b", nominal = 1 } }'
CHAIN = """
    equations.half = "p / 2"
    algebraic.r = { zero = "exp(r) - q", nominal = 0 }
    algebraic.p = { zero = "3*p - 6*u", nominal = 0 }
    algebraic.q = { zero = "q*q - half", nominal = 1 }
"""
FAST = 'states.f = { rate = "(u - f*f) / 1e-5", nominal = 1 }'
EQUILIBRIUM = (
    'states.a = { rate = "1e5*(b - a) + (u - a)/5", nominal = 1 }\nstates.b = { rate = "1e5*(a - b)", nominal = 1 }'
)
TABLE = "interp(u, [0, 20, 50], [0, 1, 4])"


@pytest.mark.parametrize(
    ("formula", "more", "at", "value", "gain"),
    [
        ("z", CUBIC, 10, 2, 1 / 13),
        ("z", CUBIC, 0, 0, 1),
        ("z", CUBIC.replace("- u", "- 1e8*u").replace("+ z", "+ 0*z"), 10, 1000, 100 / 3),
        ("z", 'algebraic.z = { zero = "z*z - u", nominal = 0 }', 9, 3, 1 / 6),
        ("z", 'algebraic.z = { zero = "z*z - u", nominal = -1 }', 9, -3, -1 / 6),
        ("z", 'algebraic.z = { zero = "log(z) - u", nominal = -1 }', 1, math.e, math.e),
        ("1e9*z", 'algebraic.z = { zero = "z*z - 1e-18*u", nominal = 1e-9 }', 4, 2, 1 / 4),
        ("b", CIRCLE, 20, 4, 1 / 10),
        ("r", CHAIN, 4, math.log(2), 1 / 8),
        (TABLE, "", 10, 0.5, 0.05),
        (TABLE, "", 0, 0, 0.05),
        (TABLE, "", 35, 2.5, 0.1),
        (TABLE, "", 50, 4, 0.1),
        (TABLE, "", 55, 4, 0),
        ("interp(u, [-1, 3], [k, 2*k])", "parameters.k = 4", 1, 6, 1),
        ("sqrt(u - 10) if u > 10 else u / 10", "", 14, 2, 1 / 4),
        ("sqrt(u - 10) if u > 10 else u / 10", "", 5, 0.5, 1 / 10),
        ("u if 1 < u <= 5 and not u == 4 or u > 50 else -u", "", 4, -4, -1),
        (" + ".join(["u / 300"] * 600), "", 3, 6, 2),
        ("f", FAST, 9, 3, 1 / 6),
        ("b", EQUILIBRIUM, 3, 3, 1),
    ],
    ids=lambda it: str(it)[:24],
)
def test_steady_states_and_gains(tmp_path, formula, more, at, value, gain):
    found = invoke_json("loopwright", "analyze", saved(tmp_path, lag_on(formula, more)), "--at", f"u={at}")
    assert (found["outputs"]["y"], found["gain"][0][0]) == pytest.approx((value, gain), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize(
    ("formula", "more", "said"),
    [
        ("u – 1", "", "– (en dash) is not arithmetic; write -"),
        ("u^2", "", "^ is not a power here; write **"),
        ("2 × u", "", "write *"),
        ("ln(u)", "", "write log"),
        ("u (1 + u)", "", "write u * (...)"),
        ("lambda * u", "", "reserved word"),
        ("u if u > 1", "", "both cases"),
        ("u if u else 1", "", "comes a comparison"),
        ("u > 1", "", "a condition is no number"),
        ("interp(u, [0, 2, 1], [0, 1, 2])", "", "has 1 after 2"),
        ("interp(u, [0, 1], [0])", "", "2 and 1 entries"),
        ("interp(u, [0, u], [0, 1])", "", "only numbers"),
        ("interp(u)", "", "two lists"),
        ("a", 'equations.a = "u - a**3"', 'algebraic.a = { zero = "a - (its formula)"'),
        ("z", 'algebraic.z = { zero = "z*z + u", nominal = 1 }', "algebraic.z: no root was found"),
        ("z", 'algebraic.z = { zero = "u - 1", nominal = 1 }', "no zero has z in it"),
        ("z", 'algebraic.z = { zero = "w", nominal = 1 }', "algebraic.z.zero: unknown name 'w'"),
        ("u", 'algebraic.x = { zero = "x", nominal = 1 }', "rename one of them"),
    ],
)
def test_a_slip_is_named_with_its_cure(tmp_path, formula, more, said):
    with pytest.raises(BadInput, match=re.escape(said)):
        load_model(saved(tmp_path, lag_on(formula, more)))


# A formula, what else it needs, and the valve that gives y = 1.5.
FORMS = {
    "implicit": ("z", CUBIC, 4.875),
    "table": (TABLE, "", 25),
    "condition": ("u / 4 if u > 4 else u**2 / 16", "", 6),
    "stiff": ("f", FAST, 2.25),
    "equilibrium": ("b", EQUILIBRIUM, 1.5),
}
LAWS = {
    "mpc": 'type = "mpc"',
    "observer": 'type = "observer", loops.y = { valve = "u", response_time = "4 s" }',
    "two_dof": 'type = "two_dof", loops.y = { valve = "u", response_time = "4 s", rejection_gain = 1 }',
    "pid": 'type = "loops"',
}


def closed_loop(folder, form, law):
    controller = (
        f'sample_time = "0.5 s"\nmeasurements.y.node = "i=1"\nvalves.u.node = "i=2"\nlaws.main = {{ {LAWS[law]} }}'
    )
    plant = 'scan_time = "0.5 s"\nduration = "150 s"\nevents = [{ at = "1 s", setpoint.y = 1.5 }]'
    return run_trial(*write_files(folder, lag_on(*FORMS[form][:2]), controller, plant))


CAN_RUN = [(form, law) for form in FORMS for law in LAWS if form != "equilibrium" or law in ("mpc", "pid")]


@pytest.mark.parametrize(("form", "law"), mostly_slow(CAN_RUN, 0, 5, 10, 12, 13))
def test_each_law_controls_each_form(tmp_path, form, law):
    trial = closed_loop(tmp_path, form, law)
    assert not trial.notes
    assert (trial.outputs["y"][-1], trial.valves["u"][-1]) == pytest.approx((1.5, FORMS[form][2]), rel=0.01)


def test_a_law_that_cannot_invert_a_fast_equilibrium_says_so(tmp_path):
    with pytest.raises(BadInput, match=r'fast equilibrium.*use type = "mpc"'):
        closed_loop(tmp_path, "equilibrium", "observer")


def test_the_simulator_slides_along_a_condition(tmp_path):
    """A thermostat inside the plant holds x at 1."""
    model = lag_on("u + (3 if x < 1 else -3)", nominal=5)
    (tmp_path / "plant.toml").write_text('model = "model.toml"\nscan_time = "0.1 s"')
    saved(tmp_path, model)
    plant = Plant(load_scenario(tmp_path / "plant.toml"))
    plant.plc.applied[0] = 2.0
    plant.run_until(10)
    assert plant.outputs[0] == pytest.approx(1, abs=0.002)


@pytest.mark.parametrize(
    ("formula", "more", "rest"),
    mostly_slow([("k*z", CUBIC, None), ("k*f", FAST, math.sqrt), (f"k*{TABLE}", "", lambda u: u / 20)], 1),
)
def test_identify_fits_a_parameter_of_each_form(tmp_path, formula, more, rest):
    rest = rest or (lambda u: brentq(lambda z: z**3 + z - u, 0, 9))
    moves, level, rows = np.repeat([2.0, 8, 4, 12], 40), 1.3 * rest(2), ["t,u,y"]
    for time, move in enumerate(moves):
        rows.append(f"{time},{move},{level + 1e-4 * math.sin(time * time)}")
        level += (1.3 * rest(move) - level) * -math.expm1(-0.1)
    (tmp_path / "test.csv").write_text("\n".join(rows))
    model = saved(tmp_path, lag_on(formula, f"parameters.k = 1\n{more}"))
    flags = "--inputs", "u", "--outputs", "y", "--model", model, "--fit", "k", "-o", tmp_path / "fitted.toml"
    assert invoke("loopwright", "identify", tmp_path / "test.csv", *flags).exit_code == 0
    assert load_model(tmp_path / "fitted.toml").file.parameters["k"] == pytest.approx(1.3, rel=0.005)


TANK = """
    states.level = { rate = "(feed + 0.333 - 2*drain - spill) / 3", nominal = 2 }
    states.salt = { rate = "(0.333*(1 - salt) - feed*salt) / level", nominal = 0.2 }
    disturbances.feed = { nominal = 1, range = [0, 2] }
    inputs = { drain = { nominal = 0.67, range = [0, 2] }, spill = { nominal = 0, range = [0, 2] } }
    outputs.level = { value = "level", range = [0, 4] }
"""


@pytest.mark.parametrize(("at", "feed"), [((), 1), (("--at", "feed=0.8"), 0.8)])
def test_a_level_is_held_while_its_flows_are_balanced_within_the_valves_ranges(tmp_path, at, feed):
    found = invoke_json("loopwright", "analyze", saved(tmp_path, TANK), *at)
    assert found["states"] == pytest.approx({"level": 2, "salt": 0.333 / (feed + 0.333)})
    assert found["inputs"] == pytest.approx({"drain": (feed + 0.333) / 2, "spill": 0})
    assert any(f"drain from 0.67 to {(feed + 0.333) / 2:g}" in line for line in found["advice"])


def test_the_evaporator_rests_where_newell_and_lee_have_it():
    found = invoke_json("loopwright", "analyze", PLANTS / "evaporator/model.toml")
    assert [*found["states"].values(), *found["inputs"].values()] == pytest.approx(
        [1, 25, 50.5, 2, 194.7, 208], rel=2e-3
    )


def implicit_ph(folder):
    balance = "Wa + 10**(pH - 14) - 10**(-pH) + Wb*(1 + 2*10**(pH - pK2))/(1 + 10**(pK1 - pH) + 10**(pH - pK2))"
    text = (PLANTS / "ph/implicit.toml").read_text()
    return saved(folder, re.sub(r"equations.pH = .*", f'algebraic.pH = {{ zero = "{balance}", nominal = 7 }}', text))


@pytest.mark.parametrize(
    ("law", "told", "within"), mostly_slow([("mpc", False, 1e-3), ("loops", True, 1e-3), ("observer", True, 0.02)], 0)
)
def test_the_implicit_ph_model_gives_the_explicit_ones_trial(tmp_path, law, told, within):
    """As the plant, or as the controller's model too if it is `told`. A filter is linearised in the model's states."""

    def scores(*model):
        settings = [*(model if told else ()), f'laws={{ it.type = "{law}" }}', "law=it"]
        design = load_design(PLANTS / "ph/controller.toml", settings)
        found = run_trial(design, load_scenario(PLANTS / "ph/plant.toml", model)).scores()
        return found["measurements"]["pH"]["iae"], found["valves"]["q3"]["travel"]

    assert scores(f'model="{implicit_ph(tmp_path)}"') == pytest.approx(scores(), rel=within)
