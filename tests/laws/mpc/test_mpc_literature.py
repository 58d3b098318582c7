"""The predictive law, untuned, on plants from the literature. The figures to beat are those of conventional tunings."""

import re
import tomllib

import numpy as np
import pytest
import tomlkit

from controller import load_design
from plant_sim import load_scenario, run_trial
from tests.support import CASES, mostly_slow

PLANTS = CASES / "plants"
UNTUNED = ["laws.mpc.type=mpc", "law=mpc"]
NAMES = "two-valves", "exothermic-cstr", "klatt-engell", "ph", "wood-berry", "evaporator", "four-tanks", "surge"


def model_of(name):
    return tomllib.loads((PLANTS / name / "model.toml").read_text())


def saved(folder, model):
    (folder / "model.toml").write_text(tomlkit.dumps(model))
    return f'model="{folder / "model.toml"}"'


def untuned(name, controller=(), plant=(), scenario="plant.toml"):
    design = load_design(PLANTS / name / "controller.toml", [*UNTUNED, *controller])
    return design, load_scenario(PLANTS / name / scenario, plant)


def summed(trial, design):
    scores, spans = trial.scores(), dict(zip(design.model.output_names, design.model.output_spans))
    iae = sum(it["iae"] / spans[name] for name, it in scores["measurements"].items())
    return iae, sum(it["travel"] for it in scores["valves"].values())


def assert_settled(trial, design, share=0.01):
    assert trial.ended_in_auto and not trial.notes
    for name, output in trial.outputs.items():
        errors = (output - trial.setpoints[name])[-len(output) // 20 :]
        assert np.abs(errors).max() < share * design.model.output_spans[design.model.output_names.index(name)]


@pytest.mark.parametrize("name", mostly_slow([*NAMES, "fractionator"], 0, 1))
def test_it_holds_each_plant_and_beats_its_conventional_tuning(name):
    design, scenario = untuned(name)
    trial = run_trial(design, scenario)
    assert_settled(trial, design)
    if "reference" in design.settings.laws:
        ratios = np.divide(summed(trial, design), summed(run_trial(design, scenario, "reference"), design))
        assert ratios[0] <= 0.72 and ratios[1] <= (3.2 if name == "wood-berry" else 1.3)
    if name == "two-valves":
        assert (np.minimum(*trial.valves.values()) > 1).mean() < 0.02


def test_a_setpoint_beyond_the_best_yield_does_not_run_away():
    trial = run_trial(*untuned("klatt-engell", scenario="feed-dip.toml"))
    assert trial.ended_in_auto and trial.outputs["cB"].min() > 1.04 and np.ptp(trial.outputs["T"]) < 1


def with_wrong_model(folder, name, gain, delay):
    """The plant's gains and delays are these multiples of those that the controller is told."""
    model = model_of(name)
    equations = model.get("equations", {})

    def shorter(duration):
        number, unit = duration.split()
        return f"{float(number) / delay} {unit}"

    def at_rest(text):
        """With the valves at their nominal values."""
        for valve, signal in model["inputs"].items():
            text = re.sub(rf"\b{valve}\b", f"({signal['nominal']})", text)
        return re.sub(r"\w+", lambda word: word[0] + "_0" * (word[0] in equations), text)

    for path in model.get("paths", []):
        path.update(gain=path["gain"] / gain, dead_time=shorter(path["dead_time"]))
    for state in model.get("states", {}).values():
        state["rate"] = f"({state['rate']})/{gain} + ({at_rest(state['rate'])})*(1 - 1/{gain})"
    model["equations"] = equations | {f"{key}_0": at_rest(text) for key, text in equations.items()}
    told = tomllib.loads((PLANTS / name / "controller.toml").read_text())["measurements"]
    delays = [f'measurements.{key}.delay="{shorter(it["delay"])}"' for key, it in told.items() if "delay" in it]
    return untuned(name, [saved(folder, model), *delays])


WRONG = [
    (name, gain, delay)
    for name in (*NAMES, "fractionator")
    for gain in (1.2, 0.8)
    for delay in ((1.3, 0.7) if name in ("two-valves", "ph", "wood-berry", "fractionator") else (1,))
]


@pytest.mark.parametrize(("name", "gain", "delay"), mostly_slow(WRONG, 0))
def test_it_settles_with_every_gain_and_delay_wrong(tmp_path, name, gain, delay):
    design, scenario = with_wrong_model(tmp_path, name, gain, delay)
    assert_settled(run_trial(design, scenario), design, 0.012)


@pytest.mark.slow
def test_a_level_with_limits_alone_makes_the_outflow_calmer(tmp_path):
    model, load = model_of("surge"), 'events=[{ at = "5 min", set.inflow = 1.3 }]'
    model["outputs"]["level"]["controlled"] = False
    limits = "measurements.level.low_limit=1", "measurements.level.high_limit=3", 'laws={ mpc.type = "mpc" }'
    trial = run_trial(*untuned("surge", [saved(tmp_path, model), *limits], [load]))
    reference = run_trial(*untuned("surge", plant=[load]), "reference")
    assert trial.ended_in_auto and trial.extremes["level"][1] < 3.05
    moves, usual = (np.abs(np.diff(it.valves["outflow"])) for it in (trial, reference))
    assert moves.sum() < usual.sum() and moves.max() < usual.max()


# Prett and Morari's uncertainties, and for each of their five cases: ε, the loads, a textbook controller's IAE,
# and the least u3 by a linear program.
SPREADS = {
    "y1": [2.11, 0.39, 0.59, 0.12, 0.16],
    "y2": [3.29, 0.57, 0.89, 0.13, 0.13],
    "y7": [3.11, 0.73, 1.33, 0.18, 0.18],
}
CASES = [
    ([0, 0, 0, 0, 0], (0.5, 0.5), 7078, -0.2178),
    ([-1, -1, -1, 1, 1], (-0.5, -0.5), 11698, 0.0782),
    ([1, -1, 1, 1, 1], (-0.5, -0.5), 7023, -0.2146),
    ([1, 1, 1, 1, 1], (0.5, -0.5), 4026, -0.3407),
    ([-1, 1, 0, 0, 0], (-0.5, -0.5), 10761, 0.0386),
]


def fractionator_case(folder, errors, loads):
    model = model_of("fractionator")
    for path in model["paths"]:
        column = ["u1", "u2", "u3", "d1", "d2"].index(path["input"])
        path["gain"] += errors[column] * SPREADS.get(path["output"], [0] * 5)[column]
    rates = [f"valves.u{n}.max_rate={0.05 / 60}" for n in (1, 2, 3)]
    events = f'events=[{{ at = "0 s", set = {{ d1 = {loads[0]}, d2 = {loads[1]} }} }}]'
    wishes = "measurements.y7.low_limit=-0.5", "laws.mpc.minimise=u3"
    return run_trial(*untuned("fractionator", [*wishes, *rates], [saved(folder, model), events, 'duration="1200 min"']))


@pytest.mark.parametrize(("errors", "loads", "textbook", "least"), mostly_slow(CASES, 2))
def test_the_shell_problem(tmp_path, errors, loads, textbook, least):
    trial = fractionator_case(tmp_path, errors, loads)
    scores = trial.scores()
    assert all(abs(it["final_error"]) < 0.002 for it in scores["measurements"].values())
    # The textbook's is tuned for these five cases. This law must also bear dead times that are 50 % off.
    assert sum(it["iae"] for it in scores["measurements"].values()) <= (2.4 if textbook == 7023 else 1.4) * textbook
    assert trial.valves["u3"][-1] == pytest.approx(least, abs=0.001) and trial.extremes["y7"][0] > -0.52
