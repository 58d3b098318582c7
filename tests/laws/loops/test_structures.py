"""Enhanced single loops on linear plants. The figures are from Seborg's chapter 16, or closed forms."""

import control
import numpy as np
import pytest

from plant_sim import run_trial
from tests.support import mostly_slow, write_files

WIDE = "nominal = 0, range = [-1000, 1000]"


def path(source, output, gain, lags=(), **more):
    extra = "".join(f", {key} = {value}" for key, value in more.items())
    lags = [f"{lag} s" for lag in lags]
    return f'{{ input = "{source}", output = "{output}", gain = {gain}, time_constants = {lags}{extra} }}'


@pytest.fixture
def run(tmp_path):
    def run(model, law, events, duration=60, sample=0.02, valves="u", watched="", controller="", plant="", true=None):
        text = f"paths = [{', '.join(model)}]\n" if isinstance(model, list) else model
        text += f"disturbances.d = {{ {WIDE} }}\n" + "".join(f"inputs.{name} = {{ {WIDE} }}\n" for name in valves)
        if isinstance(model, list):
            text += f"outputs.y = {{ {WIDE} }}\n"
            text += "".join(f"outputs.{name} = {{ {WIDE}, controlled = false }}\n" for name in watched)
        tags = [*(f"measurements.{name}" for name in f"y{watched}"), *(f"valves.{name}" for name in valves)]
        head = f'sample_time = "{sample} s"\nsupervisor.enabled = false\ndisturbances.d.node = "ns=2;s=d"\n'
        head += "".join(f'{tag}.node = "ns=2;s={tag}"\n' for tag in tags)
        moves = ", ".join(f'{{ at = "{at} s", {what} }}' for at, what in events)
        files = (
            f'transfer_time = "0 s"\n{head}{controller}\n[laws.main]\ntype = "loops"\n{law}',
            f'scan_time = "{sample} s"\nduration = "{duration} s"\nevents = [{moves}]\n{plant}',
        )
        design, scenario = write_files(tmp_path, text, *files)
        if true:
            scenario = write_files(tmp_path, text.replace(*true), *files)[1]
        run.design = design
        return run_trial(design, scenario)

    return run


STEP = [(1, "setpoint.y = 1")]


def grows(trial):
    y = trial.outputs["y"]
    quarter = len(y) // 4
    return trial.diverged or np.ptp(y[-quarter:]) > np.ptp(y[-2 * quarter : -quarter])


def pid(name, moves, gain, more=""):
    return f'loops.{name} = {{ type = "pid", {moves}, gain = {gain}{more} }}\n'


CASCADE = [path("u", "w", 1, [1]), path("u", "y", 1, [1, 4, 2])]  # with the sensors' gains folded in


@pytest.mark.parametrize(
    ("inner", "integral", "ultimate"), mostly_slow([(4, "", 43.3), (5, "", 48.75), (5, "5 s", 34.66)], 2)
)
@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_the_ultimate_gain_of_a_cascade(run, inner, integral, ultimate, factor):
    more = f', integral_time = "{integral}"' * bool(integral)
    law = pid("y", 'drives = "w"', factor * ultimate, more) + pid("w", 'valve = "u"', inner)
    assert grows(run(CASCADE, law, [(0.1, "setpoint.y = 0.01")], 40, 0.004, watched="w")) == (factor > 1)


@pytest.mark.parametrize("factor", [0.95, 1.05])
def test_the_margins_of_an_inner_loop(run, factor):
    plant = [path("u", "y", 1, [2, 5, 1])]
    assert grows(run(plant, pid("y", 'valve = "u"', 5.3 * 2.38 * factor), STEP, 100)) == (factor > 1)
    crossover = control.margin(5.3 * control.tf(1, np.polymul([10, 7, 1], [1, 1])))[3]
    delay = f'sensors.y.delay = "{np.radians(30.7) / crossover * factor} s"'
    assert grows(run(plant, pid("y", 'valve = "u"', 5.3), STEP, 100, plant=delay)) == (factor > 1)


@pytest.mark.parametrize("gain", [2.8, 3.2])
def test_an_unstable_plant_is_held_by_a_gain_above_three(run, gain):
    """(s + 1)/(s − 3) feeds through, so a short filter keeps the sampled loop from chattering."""
    model = 'states.x = { rate = "3*x + u", nominal = 0 }\noutputs.y = { value = "4*x + u", range = [-1000, 1000] }\n'
    assert grows(run(model, pid("y", 'valve = "u"', gain, ', filter_time = "20 ms"'), STEP, 20, 0.002)) == (gain < 3)


SMITH = 'loops.y = { type = "smith", valve = "u", gain = 2.5, integral_time = "5 s" }'
DELAYED = [path("u", "y", 2, [5], dead_time='"2 s"')]


def test_a_perfect_smith_predictor_gives_the_delay_free_response_delayed(run):
    trial = run(DELAYED, SMITH, STEP, 20)
    assert trial.outputs["y"] == pytest.approx(-np.expm1(-np.maximum(trial.times - 3, 0)), abs=0.01)


@pytest.mark.parametrize("error", [0.8, 1.2])
def test_a_smith_predictor_bears_errors_of_a_fifth(run, error):
    wrong = path("u", "y", 2 * error, [5 * error], dead_time=f'"{2 * error} s"')
    assert run(DELAYED, SMITH, STEP, true=(DELAYED[0], wrong)).outputs["y"][-200:] == pytest.approx(1, abs=1e-4)


def test_a_smith_predictor_leaves_an_offset_on_an_integrator_and_says_so(run):
    model = [path("u", "y", 2, integrating="true", dead_time='"3 s"')]
    assert run(model, SMITH, [(1, "valves.u.bias = 1")]).outputs["y"][-1] == pytest.approx(6, rel=1e-4)
    assert "offset" in run.design.build_law("main").structure.warnings[0]


def test_the_direct_synthesis_pid_answers_a_load_as_its_closed_form(run):
    law = pid(
        "y", 'valve = "u"', 5.333, ', integral_time = "8 s", derivative_time = "1.875 s", derivative_filter = 200'
    )
    trial = run([path("u", "y", 1, [3, 5])], law, [(0, "valves.u.bias = 1")], 30)
    expected = control.step_response(control.tf([1.5, 0], np.polymul([15, 8, 1], [1.5, 1])), trial.times).outputs
    assert trial.outputs["y"] == pytest.approx(expected, abs=0.002)


def test_lead_lag_feedforward_cancels_a_load(run):
    model = [path("u", "y", 2, [5]), path("d", "y", 3, [2], dead_time='"1 s"')]
    term = ', feedforward = [{ source = "d", gain = -1.5, lead = "5 s", lag = "2 s", delay = "1 s" }]'
    peaks = [
        np.abs(run(model, pid("y", 'valve = "u"', 1, more), [(1, "set.d = 1")], 20).outputs["y"]).max()
        for more in (term, "")
    ]
    assert peaks[0] < peaks[1] / 30


def test_a_ratio_follows_the_wild_flow(run):
    law = pid("y", 'valve = "u"', 2, ', integral_time = "1 s", setpoint = 0.4, ratio_to = "d"')
    assert run([path("u", "y", 1, [1])], law, [(1, "set.d = 5")], 10).outputs["y"][-1] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize(("kind", "sign"), [("low", 1), ("high", -1)])
def test_a_selector_holds_a_limit_and_the_loop_left_out_does_not_wind_up(run, kind, sign):
    pi = ', integral_time = "1 s"'
    law = pid("y", 'valve = "u"', 1, pi) + pid("w", 'valve = "u"', 1, f"{pi}, setpoint = {4 * sign}")

    def release(after):
        events = [(1, f"setpoint.y = {5 * sign}"), (after, f"setpoint.y = {sign}")]
        model = [path("u", "y", 1, [1]), path("u", "w", 2, [1])]
        return run(model, f'{law}selectors.u = "{kind}"', events, after + 12, watched="w").outputs["y"][-600:]

    assert release(20) == pytest.approx(release(80), abs=1e-3)
    assert release(20)[[0, -1]] == pytest.approx([2 * sign, sign], abs=0.03)


def test_an_outer_loop_does_not_wind_up_behind_a_saturated_inner_one(run):
    law = pid("y", 'drives = "w"', 1, ', integral_time = "5 s"') + pid("w", 'valve = "u"', 2, ', integral_time = "1 s"')

    def release(after):
        events = [(1, "setpoint.y = 3"), (after, "setpoint.y = 0.5")]
        return run(CASCADE, law, events, after + 40, 0.1, watched="w", controller="valves.u.limits = [-1, 1]")

    assert release(80).outputs["y"][-400:] == pytest.approx(release(300).outputs["y"][-400:], abs=1e-3)
    assert release(80).outputs["y"][[-400, -1]] == pytest.approx([1, 0.5], abs=5e-4)


def test_split_range_never_heats_and_cools_at_once(run):
    law = pid("y", "split = { c = [50, 0], h = [50, 100] }", 5, ', integral_time = "2 s"')
    model, limits = (
        [path("h", "y", 1, [2]), path("c", "y", -1, [2])],
        "valves.h.limits = [0, 10]\nvalves.c.limits = [0, 10]",
    )
    trial = run(model, law, [(1, "setpoint.y = 3"), (30, "setpoint.y = -2")], valves="hc", controller=limits)
    heat, cool = trial.valves["h"], trial.valves["c"]
    assert (heat * cool).max() == 0 and (heat[1490], cool[-1]) == pytest.approx((3, 2), abs=1e-5)


def test_a_gain_schedule_evens_out_a_plant_whose_gain_changes(run):
    model = 'states.x = { rate = "u - x", nominal = 0 }\noutputs.y = { value = "(1 + d)*x", range = [-9, 9] }\n'
    law = pid(
        "y", 'valve = "u"', 1, ', integral_time = "1 s", schedule = { source = "d", points = [[0, 1], [3, 0.25]] }'
    )
    low, high = (run(model, law, [(0.5, f"set.d = {d}"), *STEP], 8).outputs["y"] for d in (0, 3))
    assert high == pytest.approx(low, abs=1e-9) and low[-1] == pytest.approx(1, abs=0.002)


def test_an_inferred_measurement_is_controlled_without_its_sensor(tmp_path):
    model = """
        states.x = { rate = "u + d - x", nominal = 1 }
        inputs.u = { nominal = 1, range = [0, 5] }
        disturbances.d = { nominal = 0, range = [-1, 1] }
        outputs = { w = { value = "x", range = [0, 5], controlled = false }, y = { value = "x**2", range = [0, 9] } }
    """
    controller = 'sample_time = "50 ms"\nmeasurements = { w.node = "ns=2;s=w", y.inferred = true }\n'
    controller += 'valves.u.node = "ns=2;s=u"\n[laws.main]\ntype = "loops"\n'
    controller += pid("y", 'valve = "u"', 0.3, ', integral_time = "1 s"')
    plant = 'duration = "30 s"\nevents = [{ at = "1 s", setpoint.y = 4, set.d = 0.05 }]'
    assert run_trial(*write_files(tmp_path, model, controller, plant)).outputs["y"][-1] == pytest.approx(4, abs=0.02)
