import itertools

import control
import numpy as np
import pytest

from controller import load_model
from controller.identification.linear_fit import fit_linear
from controller.records import Record
from controller.support.errors import BadInput, LoopwrightError
from tests.identification.random_plants import judge
from tests.support import CASES, CFSTR, DATA, QUIET, cfstr, in_auto, invoke, invoke_json, mostly_slow

TCLAB = DATA / "tclab"
RECORDS = CASES / "records"
needs_tclab = pytest.mark.skipif(not TCLAB.exists(), reason="the TCLab records are not here")
TIMES = np.arange(0, 600, 0.5)
STEPS = np.select([TIMES < 20, TIMES < 200, TIMES < 380, TIMES < 400], [0, 1, -1, 1], 0.0)
NOISE = 0.01 * np.random.default_rng(0).standard_normal(len(TIMES))


@needs_tclab
@pytest.mark.parametrize("file", ["one-heater.csv", "one-heater.xlsx"])
def test_one_real_heater(file):
    found = invoke_json("loopwright", "identify", TCLAB / file, "--inputs", "u=2", "--outputs", "T=3")
    (path,) = found["paths"]
    assert (path["gain"], *path["time_constants"]) == pytest.approx((0.361, 138), rel=0.01)
    assert found["rmse"]["T"] <= 0.4


@pytest.mark.slow
@needs_tclab
def test_two_real_heaters():
    found = invoke_json("loopwright", "identify", TCLAB / "two-heaters.txt", "--inputs", "2,3", "--outputs", "4,5")
    assert max(found["rmse"].values()) <= 0.5
    assert all(0 < path["gain"] < 1 and not path["integrating"] for path in found["paths"])
    assert {("1", "1"), ("2", "2")} <= {(path["input"][-1], path["output"][-1]) for path in found["paths"]}


@needs_tclab
@pytest.mark.parametrize("start", ["50 s", "150 s"])
def test_a_real_heater_cut_in_mid_transient(start):
    flags = "--inputs", "u=2", "--outputs", "T=3", "--from", start
    (path,) = invoke_json("loopwright", "identify", TCLAB / "one-heater.csv", *flags)["paths"]
    assert path["gain"] == pytest.approx(0.361, rel=0.15) and path["verdict"] == "rough"
    assert "hold each step" in path["advice"]


@pytest.mark.parametrize("seed", mostly_slow([0, 3, 4, 5, 10, 42], 2))
def test_random_plants(seed):
    """All 200 are in `benchmarks/identify.py`. 10 tempts a long dead time, and 5 and 42 tempt shared modes."""
    found = judge(seed)
    assert max(found.main_errors) < 0.05 and max(found.good_errors) < 0.05


@pytest.mark.parametrize(
    ("file", "expected"),
    mostly_slow(
        [
            ("four_inputs.csv", [(0.5, 8, 1), (1, 9, 2), (1, 6, 3), (0.8, 4, 2)]),
            ("five_inputs.csv", [(1.5, 7, 2), (1.6, 4, 2), (1.4, 4, 1), (1, 6, 1), (1.6, 5, 2)]),
        ],
        1,
    ),
)
def test_many_inputs_stepped_in_turn(file, expected):
    inputs = ",".join(f"u{number + 1}" for number in range(len(expected)))
    paths = invoke_json("loopwright", "identify", RECORDS / file, "--inputs", inputs, "--outputs", "y")["paths"]
    assert np.array([(it["gain"], *it["time_constants"], it["dead_time"]) for it in paths]) == pytest.approx(
        np.array(expected), rel=0.06
    )
    assert {it["verdict"] for it in paths} == {"good"}


ONE_INPUT = ["pi_one_step.csv", "not_at_rest.csv", "bool_input.csv", "no_time.csv", "ftview_datalog.csv", "twincat.csv"]
ONE_INPUT += ["date_time_cols.xlsx", "grafana_units.csv", "influx1_ns.csv", "labview_x.lvm", "rslogix_1s.csv"]


@pytest.mark.parametrize("file", mostly_slow([*ONE_INPUT, "tia_trace.csv", "wincc_long.csv"], 2))
def test_exports_of_plant_tools_give_their_true_plant(file):
    flags = ["--inputs", "Valve", "--outputs", "Temp"]
    flags = ["--inputs", "CV", "--outputs", "PV", "--sample-time", "1 s"] if file == "no_time.csv" else flags
    (path,) = invoke_json("loopwright", "identify", RECORDS / file, *flags)["paths"]
    row, gain = {"ftview_datalog.csv": 0.5, "tia_trace.csv": 0.3}.get(file, 1), 20 if file == "bool_input.csv" else 2
    assert (path["gain"], *path["time_constants"], path["dead_time"]) == pytest.approx((gain, 10 * row, 3 * row), 0.015)


def response(system):
    """By python-control, with 3.25 s of dead time."""
    fine = np.arange(0, 600, 0.25)
    outputs = control.forced_response(control.c2d(system, 0.25), fine, np.repeat(STEPS, 2)).outputs
    return np.interp(TIMES - 3.25, fine, outputs) + NOISE


@pytest.mark.parametrize(
    ("above", "below", "expected"),
    mostly_slow(
        [
            ([2], [120, 34, 1], (2, [30, 4], 0, False)),
            ([-30, 2], [120, 34, 1], (2, [30, 4], -15, False)),
            ([100, 2], [120, 34, 1], (2, [30, 4], 50, False)),
            ([2], [100, 6, 1], (2, [10], 0, False)),
            ([0.02], [1, 0], (0.02, [], 0, True)),
            ([-0.05], [12, 1, 0], (-0.05, [12], 0, True)),
        ],
        1,
        4,
    ),
)
def test_each_kind_of_path_is_recognised(above, below, expected):
    idle = np.where((TIMES > 100) & (TIMES < 300), 1.0, 0.0)
    fit = fit_linear(Record(TIMES, {"u": STEPS, "v": idle}, {"y": response(control.tf(above, below))}, {}, []))
    (path,) = fit.paths
    assert (path.gain, path.time_constants, path.lead, path.integrating) == tuple(
        pytest.approx(it, rel=0.015) for it in expected
    )
    assert path.dead_time == pytest.approx(3.25, abs=0.1) and "v to y is left out" in fit.notes[0]


def save(path, **columns):
    np.savetxt(path, np.array(list(columns.values())).T, delimiter=",", header=",".join(columns), comments="")
    return path


def test_a_test_that_tells_nothing_says_so_and_writes_no_model(tmp_path):
    data = save(tmp_path / "data.csv", time=TIMES, u=STEPS, v=2 * STEPS, y=NOISE + 1e-4 * STEPS)
    with pytest.raises(LoopwrightError, match="moved too little"):
        invoke("loopwright", "identify", data, "--inputs", "u", "--outputs", "y", "-o", tmp_path / "model.toml")
    with pytest.raises(BadInput, match="u and v move together"):
        invoke("loopwright", "identify", data, "--inputs", "u,v", "--outputs", "y")
    assert not list(tmp_path.glob("*.toml"))


def test_the_files_that_it_writes_run_as_they_are_and_nothing_is_lost(tmp_path):
    data = save(tmp_path / "data.csv", time=TIMES, u=50 + STEPS, y=20 + response(control.tf(2, [30, 1])))
    flags = data, "--inputs", "u", "--outputs", "y", "-o", tmp_path / "new/model.toml"
    invoke("loopwright", "identify", *flags, "--range", "u=0:80")
    scores = invoke_json("plant-sim", "trial", tmp_path / "new/controller.toml", tmp_path / "new/plant.toml")
    errors = scores["laws"]["mpc"]["measurements"]["y"]
    assert abs(errors["final_error"]) < errors["peak_error"] / 50
    (tmp_path / "new/controller.toml").write_text("mine")
    invoke("loopwright", "identify", *flags, "--range", "y=0:40")
    assert (tmp_path / "new/controller.toml").read_text() == "mine" and (tmp_path / "new/model.old-1.toml").exists()
    assert load_model(tmp_path / "new/model.toml").input_ranges == [(0, 80)]


def test_parameters_of_the_nonlinear_reactor(tmp_path):
    truth = ["operating_point={ UA = 10.8, activity = 0.9 }", QUIET[0], 'scan_time="100 ms"']
    rig, rows = in_auto(*cfstr(["law=pid"], truth), ["pid"]), []
    rig.unit.set_target(1)
    for sample in range(3000):
        rig.unit.set_manual("Q", 10 + 0.4 * (500 <= sample < 1500))
        rig.unit.set_manual("Qc", 5 - 0.4 * (1000 <= sample < 2200))
        rig.sample()
        rows.append([sample / 10, *rig.plant.plc.applied, *rig.unit.snapshot().measurements])
    data = save(tmp_path / "data.csv", **dict(zip(("time", "Q", "Qc", "C", "T"), np.array(rows[::3]).T)))
    flags = "--inputs", "Q,Qc", "--outputs", "C,T", "--model", CFSTR / "model.toml", "--fit", "UA,activity"
    found = invoke_json("loopwright", "identify", data, *flags, "-o", tmp_path / "model.toml")
    parameters = load_model(tmp_path / "model.toml").file.parameters
    assert (parameters["UA"], parameters["activity"]) == pytest.approx((10.8, 0.9), rel=5e-4)
    assert found["delays"]["C"]["value"] == pytest.approx(2, abs=0.1)
    assert "# cal/(s K)" in (tmp_path / "model.toml").read_text()


@pytest.mark.slow
def test_the_reactor_is_controlled_from_its_step_test_alone(tmp_path):
    rig, rows = in_auto(*cfstr(["law=pid"], [QUIET[0], 'scan_time="100 ms"']), ["pid"]), []
    rig.unit.set_target(1)
    moves = [(0, 400), (0.3, 1600), (-0.3, 1600), (0.3, 200), (-0.3, 200), (0, 1600)]
    for valve, (step, samples) in itertools.product(("Q", "Qc"), moves):
        for name, rest in (("Q", 10), ("Qc", 5)):
            rig.unit.set_manual(name, rest + step * (name == valve))
        for _ in range(samples):
            rig.sample()
            rows.append([rig.plant.time, *rig.plant.plc.applied, *rig.unit.snapshot().measurements])
    data = save(tmp_path / "data.csv", **dict(zip(("time", "Q", "Qc", "C", "T"), np.array(rows[::4]).T)))
    ranges = [f"--range={it}" for it in ("Q=0:20", "Qc=0:20", "C=0:0.4", "T=430:490")]
    found = invoke_json(
        "loopwright", "identify", data, "--inputs=Q,Qc", "--outputs=C,T", "-o", tmp_path / "model.toml", *ranges
    )
    assert [path["gain"] for path in found["paths"]] == pytest.approx([-0.030453, 0.048651, 4.5785, -4.9061], rel=0.05)
    assert found["paths"][0]["lead"] == pytest.approx(-1 / 0.0251, rel=0.1)
    invoke("loopwright", "tune", tmp_path / "controller.toml", "--law", "observer", "--write")
    flags = "--law", "observer", "--set-plant", 'duration="215 s"'
    errors = invoke_json("plant-sim", "trial", tmp_path / "controller.toml", CFSTR / "plant.toml", *flags)["laws"][
        "observer"
    ]
    assert all(abs(it["final_error"]) < it["peak_error"] / 20 for it in errors["measurements"].values())


def test_an_integrator_is_written_at_its_balance_and_other_units_are_refused(tmp_path):
    level = 40 + response(control.tf(0.02, [1, 0])) - 0.02 * 0.3 * TIMES
    flags = "--inputs", "u", "--outputs", "y", "-o", tmp_path / "model.toml"
    invoke("loopwright", "identify", save(tmp_path / "a.csv", time=TIMES, u=20 + STEPS, **{"y (m)": level}), *flags)
    assert load_model(tmp_path / "model.toml").nominal_values == pytest.approx([20.3], abs=0.01)
    with pytest.raises(BadInput, match="y is in ft, but in m"):
        invoke(
            "loopwright", "identify", save(tmp_path / "b.csv", time=TIMES, u=20 + STEPS, **{"y (ft)": level}), *flags
        )
