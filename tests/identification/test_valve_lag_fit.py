"""The true lags are those given to the simulator, or those of a closed form."""

import numpy as np
import pytest

from controller import load_model
from controller.support.errors import BadInput
from tests.support import CFSTR, QUIET, cfstr, in_auto, invoke, invoke_json, mostly_slow

REACTOR = "--inputs", "Q,Qc", "--outputs", "C,T", "--model", CFSTR / "model.toml"


def save(path, headings, rows):
    np.savetxt(path, rows, delimiter=",", header=headings, comments="")
    return path


def step_test(path, lags, seed=1):
    truth = ["operating_point={ UA = 10.8 }", QUIET[0], f"seed={seed}"]
    truth += [f'valves.{name}.lag="{lag} s"' for name, lag in lags.items()]
    rig, rows = in_auto(*cfstr(["law=pid"], truth), ["pid"]), []
    rig.unit.set_target(1)
    for sample in range(1600):
        rig.unit.set_manual("Q", 10 + (0, 1, -1, 1, -1, 1, -1, 0)[sample // 200])
        rig.unit.set_manual("Qc", 5 + (0, 0, 2, -2, 2, -2, 2, -2, 2, -2, 0)[sample // 150])
        rig.sample()
        rows.append([sample / 10, *rig.plant.plc.applied, *rig.unit.snapshot().measurements])
    return save(path, "time,Q,Qc,C,T", rows[::2])


@pytest.mark.parametrize(
    "lags", mostly_slow([{"Q": 1, "Qc": 3}, {"Q": 0, "Qc": 0}, {"Q": 0, "Qc": 2}, {"Q": 4, "Qc": 4}], 0, 1)
)
def test_the_simulators_lags_are_found_and_none_is_invented(tmp_path, lags):
    data = step_test(tmp_path / "data.csv", lags)
    found = invoke_json("loopwright", "identify", data, *REACTOR, "--fit", "UA,valves.lag", "-o", tmp_path / "m.toml")
    assert load_model(tmp_path / "m.toml").file.parameters["UA"] == pytest.approx(10.8, rel=5e-4)
    assert found["delays"]["C"]["value"] == pytest.approx(2, abs=0.06)
    for valve, lag in lags.items():
        fitted, key = found["lags"][valve], f"valves.{valve}.lag"
        assert abs(fitted["value"] - lag) < 1.5 * fitted["uncertainty"]
        assert (key in found["settings"]) == (key in (tmp_path / "m.toml").read_text()) == bool(lag)
        if lag:
            design, _ = cfstr([f'{key}="{found["settings"][key]}"'], [])
            assert design.settings.valves[valve].lag == pytest.approx(lag, rel=0.02)
            assert f"For controller.toml: {key}" in (tmp_path / "m.html").read_text()
        else:
            assert any(note.startswith(key) and "no lag" in note for note in found["notes"])


def test_a_lag_alone_by_the_closed_form_and_a_second_fit_replaces_the_first(tmp_path):
    model = tmp_path / "model.toml"
    model.write_text(
        'version = 1\ntime_unit = "min"\nstates.x = { rate = "6 * (u - x)", nominal = 0 }\n'
        'inputs.u = { nominal = 0, range = [-2, 2] }\noutputs.y = { value = "x + u", range = [-4, 4] }\n'
    )
    times = np.arange(0, 60, 0.25)
    since, noise = np.maximum(times - 5, 0), 1e-3 * np.random.default_rng(0).standard_normal(len(times))
    for lag in (2, 4):
        valve = 1 - np.exp(-since / lag)
        state = 1 - (10 * np.exp(-since / 10) - lag * np.exp(-since / lag)) / (10 - lag)
        data = save(tmp_path / "data.csv", "time,u,y", np.column_stack([times, times >= 5, state + valve + noise]))
        flags = "--inputs", "u", "--outputs", "y", "--model", model, "--fit", "valves.u.lag", "-o", model
        found = invoke_json("loopwright", "identify", data, *flags)
        assert found["lags"]["u"]["value"] == pytest.approx(lag, rel=0.002)
    assert model.read_text().count("valves.u.lag") == 1
    assert f'valves.u.lag = "{found["settings"]["valves.u.lag"]}"' in model.read_text()


@pytest.mark.parametrize(("fit", "said"), [("valves.QC.lag", "did you mean"), ("valves.Qc.lag", "no move of Qc")])
def test_a_lag_that_cannot_be_fitted_is_refused(tmp_path, fit, said):
    rows = [[time, 10 + (time > 20), 5, 0.15 + time / 1e4, 460 + time / 100] for time in range(100)]
    data, flags = save(tmp_path / "data.csv", "time,Q,Qc,C,T", rows), ("--inputs", "Q", *REACTOR[2:])
    with pytest.raises(BadInput, match=said):
        invoke("loopwright", "identify", data, *flags, "--fit", fit)
