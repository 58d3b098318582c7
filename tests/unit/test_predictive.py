"""The unit around a predictive law: limits without setpoints, wishes that give way, and solves that fail."""

import csv

import numpy as np
import pytest

from controller import load_design
from controller.diagnostics.window import Window
from controller.laws.mpc.planner import Planner
from controller.model.sample import Sample
from controller.service.operators import describe
from controller.unit.concessions import Concessions
from controller.unit.handshake import PlcState
from controller.unit.messages import Mode
from controller.unit.standby import Standby
from plant_sim import load_scenario
from plant_sim.trial import run_trial
from tests.service.plants import LOAD, PAIR, design_of, model, path
from tests.support import cfstr, in_auto, invoke, invoke_json, mostly_slow, run_for, write_files
from tests.unit.loop import events, loop

MPC = "laws.mpc.type=mpc", "law=mpc"
TANK = """
states.level = { rate = "(inflow - outflow) / 100", nominal = 2 }
inputs.outflow = { nominal = 1, range = [0, 2] }
disturbances.inflow = { nominal = 1, range = [0.5, 1.5] }
outputs.level = { value = "level", range = [0, 4], controlled = false }
"""


def tank(folder, *timed, valve="", speed=1):
    return write_files(
        folder,
        TANK,
        'sample_time = "1 s"\nmeasurements.level = { node = "s=L", low_limit = 1, high_limit = 3, noise = 0.004 }\n'
        f'valves.outflow = {{ node = "s=F"{valve} }}\nlaws.main = {{ type = "mpc", speed = {speed} }}\n',
        'scan_time = "1 s"\nduration = "600 s"\nsensors.level.noise = 0.004\n'
        + events((10, "set.inflow = 1.3"), *timed),
    )


@pytest.mark.parametrize(("valve", "speed"), mostly_slow([("", 1), *((", deadband = 0.05", it) for it in (0.1, 1))], 1))
def test_a_level_with_limits_alone_is_kept_between_them(tmp_path, valve, speed):
    trial = run_trial(*tank(tmp_path, valve=valve, speed=speed))  # left alone, it would rise to 3.77
    assert trial.ended_in_auto and not trial.notes and trial.limited["level"].max() < 3.02
    assert trial.valves["outflow"][-100:].mean() == pytest.approx(1.3, abs=0.05)


def test_the_commands_bear_a_model_without_setpoints(tmp_path):
    assert describe(in_auto(*tank(tmp_path)).unit).measurements[0].allowed is None
    files = tmp_path / "controller.toml", tmp_path / "plant.toml", "--set-plant", "duration=30 s"
    scores = invoke_json("plant-sim", "trial", *files, "--csv", tmp_path / "t.csv", "--report", tmp_path / "t.html")
    with (tmp_path / "t.csv").open() as file:
        levels = [float(row["level"]) for row in csv.DictReader(file)]
    assert max(levels) == scores["laws"]["main"]["outputs"]["level"]["highest"] > 2
    flags = "--trials", 2, "--jobs", 1, "--vary", "inflow=0.9:1.1", "--report", tmp_path / "s.html"
    assert "0 of 2" in invoke("plant-sim", "sweep", *files, *flags).output


def test_a_frozen_level_with_limits_alone_is_noticed(tmp_path):
    trial = run_trial(*tank(tmp_path, (200, 'sensors.level.fault = "frozen"')))
    assert "frozen" in trial.notes[0][1] and not trial.ended_in_auto
    assert trial.extremes["level"][0] > 1 and trial.extremes["level"][1] < 3


@pytest.mark.parametrize("fallback", [True, False])
def test_a_law_that_finds_no_plan_moves_to_the_fallback_or_hands_back(monkeypatch, fallback):
    rig = in_auto(*loop([*MPC, *["fallback_law=main"] * fallback], [events((1, "set.load = 5"))]), ["mpc", "main"])
    run_for(rig, 100)
    monkeypatch.setattr(Planner, "replan", lambda *_: False)
    assert np.array(run_for(rig, 10)) == pytest.approx(45, abs=0.1)
    unit = rig.unit
    assert "law mpc failed: it found no plan" in unit.reason
    expected = ("main", Mode.Auto, True, False) if fallback else ("mpc", Mode.Tracking, False, True)
    assert (unit.law, unit.actual, unit.fell_back, unit.law_failed) == expected


def test_operators_are_told_of_a_setpoint_that_gives_way_for_as_long_as_it_does():
    rig = in_auto(*loop([*MPC, "measurements.y.high_limit=60"]), ["mpc"])
    for setpoint, reached, told in ((95, 60, {"y": "held by a limit: y's high limit"}), (55, 55, {})):
        rig.unit.set_setpoint("y", setpoint)
        run_for(rig, 150)
        assert rig.unit.actual == Mode.Auto and rig.unit.snapshot().status.given_way == told
        assert rig.plant.outputs[0] == pytest.approx(reached, abs=0.1)
    rig.unit.set_setpoint("y", 95)
    run_for(rig, 1)
    rig.unit.set_target(Mode.Manual)
    run_for(rig, 1)
    assert not rig.unit.snapshot().status.given_way


def test_a_concession_that_comes_and_goes_is_shown_steadily():
    concessions = Concessions()
    for sample in range(100):
        concessions.take({} if sample % 7 else {"y": "why"}, 1)
        assert concessions.shown == {"y": "why"}


@pytest.mark.parametrize(
    ("setting", "cause"),
    mostly_slow(
        [("measurements.w.high_limit=4", "w's high limit"), ("valves.u.limits=[-4, 4]", "valve u at its high")], 0
    ),
)
def test_giving_way_is_a_remark_and_no_stop(tmp_path, setting, cause):
    paths = path("u", "y", 2, [8], 1), path("u", "w", 1, [4], 1), LOAD
    design_of(tmp_path, model(*paths, watched="w"), 'type = "mpc"')
    plant = "duration=300 s", "sensors.y.noise=0.05", events((5, "setpoint.y = 45"), (100, "set.d = -8"))
    flags = ["--set", setting, *(word for it in plant for word in ("--set-plant", it))]
    files = tmp_path / "controller.toml", tmp_path / "plant.toml"
    scores = invoke_json("plant-sim", "trial", *files, *flags)["laws"]["main"]
    assert scores["ended_in_auto"] and not scores["notes"]
    assert scores["measurements"]["y"]["final_error"] == pytest.approx(2 * 4 - 8 - 45, abs=0.3)
    assert any(remark.startswith("y: ") and cause in remark for remark in scores["remarks"])


@pytest.mark.parametrize(
    ("fault", "event"),
    mostly_slow(
        [
            ("valves.Qc.stiction=100", "set.Ti = 356"),
            ("valves.Qc.stiction=100", "set.Ti = 344"),
            ("seed=5", 'sensors.T.fault = "frozen"'),
        ],
        0,
    ),
)
def test_a_dead_instrument_does_the_reactor_no_harm(fault, event):
    trial = run_trial(*cfstr([], [fault, "duration=150 s", events((20, event))]), "mpc")
    assert trial.notes and trial.scores()["measurements"]["T"]["peak_error"] < 10


@pytest.mark.parametrize(("speed", "event"), mostly_slow([(s, e) for s in (0.05, 0.3, 1) for e in (0.7, 10)], 0, 1))
def test_a_deadband_does_not_lock_small_moves(speed, event):
    settings = [*MPC, f"laws.mpc.speed={speed}", "valves.u.deadband=1"]
    trial = run_trial(*loop(settings, [events((5, f"setpoint.y = {50 + event}")), "duration=600 s"]))
    assert trial.ended_in_auto and abs(trial.scores()["measurements"]["y"]["final_error"]) < 0.15
    assert np.count_nonzero(np.diff(trial.valves["u"][-400:])) < 20


@pytest.mark.parametrize("mode", [Mode.Auto, Mode.Manual, None])
def test_with_limits_alone_a_standby_goes_on_in_auto_only_if_the_other_says_it_was(tmp_path, mode):
    design = tank(tmp_path)[0]
    standby = Standby(design, Window(design.plant))
    standby.observe(PlcState.HELD_BY_OTHER, Sample([2.0], [2.5], [1.0], [1.0]), mode)
    assert bool(standby.objection(design.build_law("main").structure)) == (mode != Mode.Auto)


_OUT_OF_REACH = [
    (limit, position, f'priority=["{first}"]' if first else "speed=1")
    for limit in ("valves.u.limits=[-3, 3]", "measurements.y.high_limit=5")
    for position in (False, True)
    for first in ("", "w")
]


@pytest.mark.parametrize(("limit", "position", "tuning"), mostly_slow(_OUT_OF_REACH, 1))
def test_a_loop_that_wins_at_the_cost_of_one_that_gave_way_is_not_stopped(tmp_path, limit, position, tuning):
    design_of(tmp_path, PAIR, 'type = "mpc"')
    settings = [limit, f"laws.main.{tuning}", *["valves.u.position=ns=2;s=P"] * position]
    timed = events((5, "setpoint.y = 20"), (60, "setpoint.w = -25"), (120, "set.d = -10"))
    plant = load_scenario(tmp_path / "plant.toml", ["duration=200 s", "sensors.y.noise=0.05", timed])
    trial = run_trial(load_design(tmp_path / "controller.toml", settings), plant)
    assert trial.ended_in_auto and not trial.notes and any("given way" in it or "held by" in it for it in trial.remarks)
