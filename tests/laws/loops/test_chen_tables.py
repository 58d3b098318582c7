"""Chen (1990), appendix H, on the plant 0.41456/(s + 0.4245)."""

import numpy as np
import pytest

from plant_sim import run_trial
from tests.support import write_files

MODEL = """
states.C = { rate = "-0.4245 * C + 0.41456 * Q", nominal = 0 }
inputs.Q = { nominal = 0, range = [-1000, 1000] }
outputs.C = { value = "C", range = [-2, 2] }
"""
TABLE_H9 = {
    1: {0.1: 0.040, 0.4: 0.141, 1: 0.281, 2: 0.402, 3: 0.454, 5: 0.487},
    10: {0.1: 0.333, 0.2: 0.543, 0.4: 0.761, 0.6: 0.849, 1: 0.898, 2: 0.907, 5: 0.907},
    100: {0.1: 0.975, 0.2: 0.989, 0.4: 0.990, 5: 0.990},
}
TABLE_H12 = {  # at 1, 2, ... 20 s
    0.2: [0.37, 0.60, 0.75, 0.84, 0.89, 0.93, 0.95, 0.97, 0.98, 0.98, 0.98] + [0.99] * 9,
    1: [0.38, 0.61, 0.76, 0.85, 0.90, 0.94, 0.96, 0.97, 0.98, 0.98] + [0.99] * 10,
    2: [0.38, 0.62, 0.77, 0.86, 0.92, 0.94, 0.97, 0.98, 0.98] + [0.99] * 11,
    5: [0.38, 0.63, 0.79, 0.89, 0.95, 0.98, 0.99] + [1.0] * 6 + [0.99] * 7,
}


def step_response(folder, block, sample_time, delay, duration, times):
    design, scenario = write_files(
        folder,
        MODEL,
        f'sample_time = "{sample_time} s"\ntransfer_time = "0 s"\nsupervisor.enabled = false\n'
        'measurements.C = { node = "s=C", valid_range = [-1e9, 1e9] }\nvalves.Q.node = "s=Q"\n'
        f'laws.main = {{ type = "loops", loops.C = {{ valve = "Q", {block} }} }}',
        f'scan_time = "{sample_time} s"\nduration = "{duration} s"\nsensors.C.delay = "{delay} s"\n'
        'events = [{ at = "0 s", setpoint.C = 1 }]',
    )
    trial = run_trial(design, scenario)
    return np.interp(list(times), trial.times, trial.outputs["C"])


@pytest.mark.parametrize("gain", TABLE_H9)
def test_table_h9(tmp_path, gain):
    response = step_response(tmp_path, f'type = "pid", gain = {gain}', 0.002, 0, 5, TABLE_H9[gain])
    assert response == pytest.approx(list(TABLE_H9[gain].values()), abs=0.004)


@pytest.mark.parametrize("sample_time", [0.01, 0.1])
@pytest.mark.parametrize("delay", TABLE_H12)
def test_table_h12(tmp_path, delay, sample_time):
    block = 'type = "chen", loop_gain = 97.6, correction = 0.0976'
    assert step_response(tmp_path, block, sample_time, delay, 20, range(1, 21)) == pytest.approx(
        TABLE_H12[delay], abs=0.02
    )


@pytest.mark.parametrize(("delay", "ultimate"), [(2, 2.594), (0.2, 19.60)])
def test_p_control_is_lost_at_the_gain_that_a_true_delay_allows(tmp_path, delay, ultimate):
    """The gain at which atan(ω/0.4245) + ω·delay = π."""
    late = np.linspace(40 * delay, 50 * delay, 200)
    swings = [
        np.ptp(
            step_response(tmp_path, f'type = "pid", gain = {share * ultimate}', delay / 100, delay, 50 * delay, late)
        )
        for share in (0.9, 1.0)
    ]
    assert swings[0] < 0.12 < 1.6 < swings[1]
