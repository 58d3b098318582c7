import numpy as np
import pytest

from controller.support.errors import BadInput, LoopwrightError
from plant_sim.plant import Plant
from plant_sim.scenario import load_scenario
from plant_sim.sweep import varied
from plant_sim.sweep_variables import variables
from tests.support import CFSTR, CONFIG, invoke, invoke_json

SHORT = CFSTR / "controller.toml", CFSTR / "plant.toml", "--set-plant", 'duration="15 s"', "--trials", 3, "--law", "pid"


@pytest.mark.slow
def test_the_results_do_not_depend_on_the_workers():
    distributed = pytest.importorskip("distributed")
    alone = invoke_json("plant-sim", "sweep", *SHORT, "--jobs", 1)
    assert alone == invoke_json("plant-sim", "sweep", *SHORT, "--jobs", 2)
    with distributed.LocalCluster(
        1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        assert alone == invoke_json("plant-sim", "sweep", *SHORT, "--scheduler", cluster.scheduler_address)
    trials = alone["laws"]["pid"]["trials"]
    assert set(alone["ranges"]) == {"activity", "UA", "sensors.C.delay", "sensors.T.delay"}
    assert (
        alone["laws"]["pid"]["measurements"]["C"]["iae"]["median"]
        == sorted(it["measurements"]["C"]["iae"] for it in trials)[1]
    )
    assert len({trial["factors"]["UA"] for trial in trials}) == 3


def test_a_trial_that_diverges_is_a_result(tmp_path):
    files = CONFIG / "bioreactor/controller.toml", CONFIG / "bioreactor/plant.toml"
    flags = "--vary", "delays=20:30", "--trials", 2, "--jobs", 1, "--report", tmp_path / "out.html"
    law = invoke_json("plant-sim", "sweep", *files, *flags)["laws"]["synthesis"]
    assert (law["stable"], law["diverged"], law["measurements"]["ce"]["iae"]["worst"]) == (0, 1, None)
    assert "Worst cases" in (tmp_path / "out.html").read_text()


@pytest.mark.parametrize(
    ("vary", "said"),
    [
        ("ua=1:2", "did you mean 'UA'"),
        ("UA=1,2", "LOW:HIGH"),
        ("UA=-1:2", "negative"),
        ("UA=1s:2s", "takes factors"),
        ("valves.lag=0:4", "values with a unit"),
        ("valves.Q.stroke=5:20", "values with a unit"),
        ("valves.lag=0:4s", "not a duration"),
        ("valves.lag=4s", "two ends"),
        ("valves.lag=4s:1s", "low end first"),
        ("valves.lag=-1s:1s", "negative"),
        ("valves.lag=0%:1%", "unit does not fit"),
        ("valves.stiction=0%:101%", "share of the range"),
        ("valves.Qx.lag=0s:1s", "did you mean"),
    ],
)
def test_a_wrong_range_is_named(vary, said):
    with pytest.raises(BadInput, match=said):
        invoke("plant-sim", "sweep", *SHORT, "--vary", vary)


def drawn(table, *assignments, seed=1):
    scenario = load_scenario(CFSTR / "plant.toml", assignments)
    draw = variables(scenario, table).draw(seed)
    return draw, varied(scenario, draw)


def test_a_drawn_valve_moves_as_its_figures_say():
    """Both ranges are 20 wide. By the closed forms of a delayed lag and of a ramp."""
    table = {
        "valves.lag": ("2 s", "2 s"),
        "valves.Qc.lag": ("0 s", "0 s"),
        "valves.Qc.stroke": ("10 s", "10 s"),
        "valves.Q.delay": ("500 ms", "500 ms"),
        "valves.stiction": ("1 %", "1 %"),
    }
    valves = Plant(drawn(table, 'valves.Q.delay_range=["5 s", "6 s"]')[1]).valves
    assert [valves["Q"].move(11, scan) for scan in range(125)][-1] == pytest.approx(11 - np.exp(-1))
    assert valves["Qc"].move(5.19, 0) == 5 < valves["Qc"].move(5.21, 1) < 5.21
    assert [valves["Qc"].move(20, scan) for scan in range(100)][-1] == pytest.approx(5.04 + 2 * 2)


def test_each_valve_has_its_own_draw_and_the_factors_keep_theirs():
    table = {"UA": (0.8, 1.2), "sensors.noise": (0.5, 2), "valves.lag": ("1 s", "4 s")}
    scenario = load_scenario(CFSTR / "plant.toml")
    draws = [variables(scenario, table).draw(seed) for seed in range(200)]
    lags = np.array([list(draw.values.values()) for draw in draws])
    assert 1 <= lags.min() < 1.1 and 3.9 < lags.max() <= 4 and abs(np.corrcoef(lags.T)[0, 1]) < 0.25
    expected = np.random.default_rng([7, 0]).uniform([0.8, 0.5, 0.5], [1.2, 2, 2])
    assert draws[7].factors == dict(zip(["UA", "sensors.C.noise", "sensors.T.noise"], expected))


def test_plain_numbers_stay_factors_and_a_named_valve_goes_first():
    table = {"valves.Q.lag": (3, 3), "valves.lag": ("1 s", "1 s"), "delays": (2, 2), "valves.delay": ("0 s", "0 s")}
    draw, scenario = drawn(table, 'valves.Q={ lag = "2 s", delay = "1 s" }')
    valves = scenario.settings.valves
    assert (valves["Q"].lag, valves["Qc"].lag, valves["Q"].delay) == (6, 1, 0) and "valves.Q.delay" not in draw.factors
    with pytest.raises(BadInput, match="varies the same thing"):
        drawn({"valves.Q.max_rate": (1, 2), "valves.Q.stroke": ("5 s", "9 s")}, "valves.Q.max_rate=2")


def test_a_parameter_may_be_named_like_an_instruments_figure(tmp_path):
    model = (CFSTR / "model.toml").read_text().replace("order = 1", "order = 1\nlag = 1\nstroke = 1\nnoise = 1")
    (tmp_path / "model.toml").write_text(model)
    table = dict.fromkeys(["lag", "stroke", "noise"], (2, 2)) | {"sensors.noise": (3, 3)}
    draw, _ = drawn(table, f"model='{tmp_path / 'model.toml'}'")
    assert draw.factors == {"lag": 2, "stroke": 2, "noise": 2, "sensors.C.noise": 3, "sensors.T.noise": 3}


def test_the_table_and_the_flags_agree_and_travel_is_summed_up(tmp_path):
    table = 'sweep={ valves.stroke = ["5 s", "20 s"], "valves.Q.stiction" = ["0 %", "1 %"], noise = [0.5, 2] }'
    flags = "--vary=valves.stroke=5s:20s", "--vary=valves.Q.stiction=0%:1%", "--vary=noise=0.5:2"
    found = invoke_json("plant-sim", "sweep", *SHORT, "--jobs", 1, "--set-plant", table)
    assert found == invoke_json("plant-sim", "sweep", *SHORT, "--jobs", 1, *flags)
    assert found["value_ranges"]["valves.Qc.stroke"] == {"low": 5, "high": 20, "unit": "s"}
    law = found["laws"]["pid"]
    travels = np.array([[valve["travel"] for valve in trial["valves"].values()] for trial in law["trials"]])
    assert law["travel"]["median"] == np.median(travels.sum(axis=1)) > 0 == law["stopped_count"]
    assert law["valves"]["Qc"]["travel"]["median"] == np.median(travels[:, 1])


@pytest.mark.parametrize(
    ("table", "said"),
    [
        ('valves.lag = [0, "4 s"]', r"sweep.*valves\.lag.*no unit"),
        ("valves.lag = [0, 4]", r"plant\.toml: \[sweep\] valves\.lag.*with a unit"),
        ("UA = [2, 1]", "low end first"),
        ("UA = [1, inf]", "UA"),
    ],
)
def test_a_wrong_table_is_named(table, said):
    with pytest.raises(BadInput, match=said):
        invoke("plant-sim", "sweep", *SHORT, "--set-plant", f"sweep={{ {table} }}")


def test_a_hand_back_counts_as_a_stop_even_if_auto_resumes(tmp_path):
    outage = "--set-plant", 'events=[{ at = "2 s", restart = "2 s" }]', "--set", "auto_resume=true"
    found = invoke_json("plant-sim", "sweep", *SHORT, "--jobs", 1, *outage, "--report", tmp_path / "out.html")
    law = found["laws"]["pid"]
    assert (law["stopped_count"], law["stopped"], law["fell_back"], law["diverged"]) == (3, 1, 0, 0)
    assert all(trial["ended_in_auto"] for trial in law["trials"])
    page = (tmp_path / "out.html").read_text()
    assert "3 of 3" in page and "the link to the PLC is down" in page and "Travel of all valves, median" in page


@pytest.mark.slow
def test_a_cluster_without_loopwright_is_named(monkeypatch):
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        1, processes=False, protocol="tcp", host="127.0.0.1", dashboard_address=None
    ) as cluster:
        monkeypatch.setattr(distributed.Client, "run", lambda *_: {"tcp://127.0.0.1:1": False})
        with pytest.raises(LoopwrightError, match=r"Loopwright is not installed on the worker tcp://127\.0\.0\.1:1;"):
            invoke("plant-sim", "sweep", *SHORT, "--scheduler", cluster.scheduler_address)
