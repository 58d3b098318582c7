"""The sources' servo and load tests. The figures are those of an independent prototype; see docs/sources.md."""

import numpy as np
import pytest

from controller import load_design
from plant_sim import load_scenario, run_trial
from tests.support import CONFIG, invoke, mostly_slow


def trial(example, scenario, law="two_dof", controller=(), plant=()):
    variant = next((end for end in ("-delayed", "-no-delay", "-low-feed") if f"-{scenario}".endswith(end)), "")
    design = load_design(CONFIG / example / f"controller{variant}.toml", controller)
    return run_trial(design, load_scenario(CONFIG / example / f"{scenario}.toml", plant), law)


def late_swing(result, name):
    return np.ptp(result.outputs[name][-len(result.times) // 8 :])


@pytest.mark.parametrize(
    ("example", "scenario", "law", "score", "figures"),
    mostly_slow(
        [
            ("van-de-vusse", "plant", "two_dof", "iae", [0.249 * 60]),
            ("van-de-vusse", "load", "two_dof", "peak_error", [0.0065]),
            ("van-de-vusse", "load", "imc", "peak_error", [0.030]),
            ("heat-removal", "servo-delayed", "two_dof", "iae", [10.08 * 3600]),
            ("heat-removal", "load-delayed", "two_dof", "peak_error", [0.85]),
            ("heat-removal", "load-delayed", "imc", "peak_error", [1.66]),
            ("two-cstr", "load", "two_dof", "peak_error", [0.139, 0.100, 0.005]),
            ("two-cstr", "load", "imc", "peak_error", [1.33, 1.02, 0.032]),
            ("two-cstr", "load-delayed", "two_dof", "peak_error", [2.44, 1.61, 0.069]),
            ("jacketed", "plant", "two_dof", "iae", [6.04 * 60]),
            ("jacketed", "load", "two_dof", "peak_error", [3.3]),
        ],
        0,
        2,
        4,
        7,
        8,
        10,
    ),
)
def test_published_figures(example, scenario, law, score, figures):
    result = trial(example, scenario, law)
    assert not result.notes
    assert [scores[score] for scores in result.scores()["measurements"].values()] == pytest.approx(figures, rel=0.015)


@pytest.mark.slow
def test_the_printed_third_gain_never_settles_with_dead_time():
    printed = ["laws.two_dof.loops.CC2.rejection_gain=0.001", "supervisor.enabled=false"]
    assert late_swing(trial("two-cstr", "load-delayed", controller=printed), "CC2") > 1.5
    assert late_swing(trial("two-cstr", "load-delayed"), "CC2") < 1e-6


@pytest.mark.parametrize(
    ("delay", "event"),
    mostly_slow([(0.1, "setpoint.T = 373.8"), (0.2, "set.F = 90"), (0.2, "set.F = 110")], 0),
)
def test_where_two_dof_loses_the_jacketed_reactor(delay, event):
    delayed = f'valves.Tc.delay="{delay} min"'
    unguarded = [delayed, "supervisor.enabled=false", "laws.two_dof.setpoint_range.T=[345, 400]"]
    result = trial(
        "jacketed",
        "load",
        "two_dof",
        unguarded,
        [delayed, 'duration="40 min"', f'events=[{{ at = "0.5 min", {event} }}]'],
    )
    assert np.abs(result.outputs["T"] - result.setpoints["T"])[-1000:].max() > 20


def test_more_feed_leaves_the_jacketed_reactor_ringing():
    result = trial("jacketed", "load", controller=["supervisor.enabled=false"], plant=["events.0.set.F=110"])
    assert np.abs(result.outputs["T"] - result.setpoints["T"])[-300:].max() == pytest.approx(0.9, rel=0.05)


@pytest.mark.parametrize(
    "scenario", mostly_slow(["plant", "load", "servo-no-delay", "load-no-delay", "low-feed"], 0, 4)
)
def test_the_bioreactor_holds_its_unstable_points(scenario):
    result = trial("bioreactor", scenario, "synthesis")
    assert not result.notes and abs(result.scores()["measurements"]["ce"]["final_error"]) < 0.007


@pytest.mark.parametrize(
    ("weight", "band"), [([], (1.77, 1.91)), (["laws.synthesis.loops.ce.setpoint_weight=1"], (1.51, 2.53))]
)
def test_the_setpoint_weight_tames_the_bioreactors_step(weight, band):
    exit_concentration = trial("bioreactor", "plant", "synthesis", weight).outputs["ce"]
    assert (exit_concentration.min(), exit_concentration.max()) == pytest.approx(band, rel=0.05)


@pytest.mark.parametrize(
    "path", mostly_slow(sorted(CONFIG.glob("*/variation*.toml")), 0), ids=lambda path: path.parent.name
)
def test_random_variation_is_no_oscillation_to_the_supervisor(path):
    assert not trial(path.parent.name, path.stem).notes


@pytest.mark.parametrize("kind", ["simplified", "ideal", 'one_way", shield = "T'])
def test_a_decoupler_shields_the_temperature(kind):
    step = ['events=[{ at = "1 min", setpoint.C = 1.03 }]', 'duration="20 min"']
    setting = [f'laws.decoupled.decoupler={{ kind = "{kind}" }}']
    peaks = [
        trial("cfstr-nakanishi", "plant", law, setting, step).scores()["measurements"]["T"]["peak_error"]
        for law in ("decoupled", "pid")
    ]
    assert peaks[0] < peaks[1] / 3


def test_a_report_is_self_contained_and_text_stays_text(folder):
    model = folder / "model.toml"
    model.write_text(model.read_text().replace("Exothermic CFSTR", "<b>R</b>").replace('"mol/L"', '"</script><i>"'))
    files = folder / "controller.toml", folder / "plant.toml", "--set-plant", 'duration="25 s"'
    invoke("plant-sim", "trial", *files, "--law", "pid", "--law", "chen", "--report", folder / "out.html")
    page = (folder / "out.html").read_text()
    body = page[page.rindex("<h1>") :]
    assert "<script src" not in page and "<b>" not in body and "<i>" not in body
    assert "&lt;b&gt;R" in body and "setpoint.C = 0.16841" in body and "<th>chen</th>" in body
