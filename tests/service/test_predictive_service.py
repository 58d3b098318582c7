"""Live tuning of a predictive law, and what `check` and `run` say of laws."""

import itertools

import numpy as np
import pytest
from structlog.testing import capture_logs

from controller.commissioning.inspection import Inspection
from controller.service import step_time
from controller.service.changes import Changes
from controller.service.service import Service, _log_change
from controller.unit.messages import Refused
from controller.unit.unit import Unit
from tests.service.plants import LOAD, PAIR, UNSTABLE, design_of, model, path
from tests.service.test_retuning import Bench
from tests.support import NO_STATE, in_auto, mostly_slow
from tests.unit.loop import loop

MPC = "laws.mpc.type=mpc", "law=mpc"
SPARE = model(path("u", "y", 2, [4], 1), path("v", "y", 1, [2], 1), LOAD)
LAW = 'type = "mpc"\nweights = { y = 2, u = 1 }\n'


@pytest.mark.parametrize(("plant", "more"), mostly_slow([(PAIR, ""), (SPARE, "rest.v = 3")], 0))
def test_speed_and_weights_move_no_valve_at_rest(tmp_path, plant, more):
    bench = Bench(tmp_path, plant, LAW + more)
    rest = bench.run(1000)[-1]
    for key, value in (("speed", 3.0), ("weights.y", 10.0), ("weights.u", 5.0), ("speed", 0.3)):
        bench.retune(key, value)
        assert np.abs(bench.run(25) - rest).max() < 1e-3, key


def test_a_new_resting_value_moves_the_spare_valve_and_keeps_the_setpoint(tmp_path):
    bench = Bench(tmp_path, SPARE, LAW + "rest.v = 3")
    bench.run(200)
    bench.retune("rest.v", -5.0)
    assert bench.run(600)[-1, 1] == pytest.approx(-5, abs=0.02)
    assert bench.truth.outputs[0] == pytest.approx(10, abs=0.01)


@pytest.mark.parametrize(("plant", "more"), mostly_slow([(PAIR, ""), (SPARE, "rest.v = 3"), (UNSTABLE, "")], 0))
async def test_an_engineer_may_change_each_number_without_insisting(tmp_path, plant, more):
    changes = Changes(Unit(design_of(tmp_path, plant, LAW + more)))
    assert {"main.speed", "main.weights.y", "main.weights.u"} <= set(changes.tuning())
    for key in ("speed", "weights.u", *["rest.v"] * bool(more)):
        await changes.retune(f"main.{key}", 1.5)
        assert changes.tuning()[f"main.{key}"].value == changes.kept[f"tuning.main.{key}"].value == 1.5
    with pytest.raises(Refused, match=r"weights\.y"):
        await changes.retune("main.weights.y", -1.0)


def test_the_time_of_a_step_is_a_median():
    readings = itertools.accumulate(itertools.chain([0, 60], itertools.cycle([1, 0.25])))  # one slow step at first
    assert step_time.time_step(loop(MPC)[0], "mpc", lambda: next(readings)) == 0.25


@pytest.mark.parametrize(("seconds", "slow"), [(0.2, False), (0.3, True)])
def test_check_refuses_a_step_of_over_half_the_sample_time_and_run_warns(monkeypatch, seconds, slow):
    monkeypatch.setattr(step_time, "time_step", lambda _, name: seconds * (name == "mpc"))
    design = loop(MPC)[0]
    for findings in (Inspection(design, NO_STATE).problems, Service(design).warnings):
        assert any(it.startswith("laws.mpc") and "lengthen sample_time to 1200 ms" in it for it in findings) == slow


def test_check_names_the_laws_that_do_not_keep_limits():
    warnings = Inspection(loop([*MPC, "measurements.y.high_limit=60"])[0], NO_STATE).warnings
    named = {it.partition(":")[0] for it in warnings if "limits of y are not enforced" in it}
    assert named == {"laws.main", "laws.two_dof", "laws.observer"}


def test_the_log_tells_when_giving_way_begins_and_ends():
    plain = in_auto(*loop(), ["main"]).unit.snapshot().status
    giving = plain._replace(given_way={"y": "why"})
    with capture_logs() as lines:
        for before, now in itertools.pairwise([plain, giving, giving, plain]):
            _log_change(before, now)
    assert [(it["event"], it["measurement"]) for it in lines] == [("giving way", "y"), ("no longer giving way", "y")]
