"""At rest a retuned law moves no valve: every number of every kind of law, on a plant that is off its model."""

import numpy as np
import pytest

from controller.laws.registry import build_law
from controller.model.sample import Sample
from controller.model.stepping import DelayedModel
from controller.service.changes import Changes
from controller.settings.tuning import retuned, tunables
from tests.service.plants import INTEGRATOR, LAG, PAIR, SERIES, SPLIT, UNSTABLE, WATCHED, design_of, loop
from tests.support import QUIET, cfstr, in_auto, mostly_slow, run_for

PI = 'gain = 0.5, integral_time = "4 s"'
FULL = f'{PI}, derivative_time = "0.5 s", filter_time = "0.4 s", setpoint_weight = 0.5'
TERMS = 'feedforward = [{ source = "d", gain = -0.5, lead = "2 s", lag = "1 s", delay = "1 s" }, '
TERMS += '{ source = "d", gain = 0.2 }]'
SCHEDULE = 'schedule = { source = "d", points = [[0, 1], [10, 0.5]] }'
CHEN = 'type = "chen", loop_gain = 20, correction = 0.3'
SMITH = f'type = "smith", {PI}'
LINEARISED = (
    'loops.y = { valve = "u", response_time = "3 s"MORE }\nloops.w = { valve = "v", response_time = "4 s"MORE }\n'
)
OBSERVER = 'type = "observer"\nestimation_time = "6 s"\n'


def decoupled(kind, first, second, compensation=0.8):
    network = f'decoupler = {{ kind = "{kind}", compensation = {compensation} }}\n'
    return network + loop("y", first) + loop("w", second, 'valve = "v"')


def overridden(limit, tuning=PI):
    return loop("y", tuning) + loop("w", f"{tuning}, setpoint = {limit}") + 'selectors.u = "low"'


def cascade(inner):
    return loop("y", 'gain = 0.4, integral_time = "6 s", setpoint_weight = 0.5', 'drives = "w"') + loop("w", inner)


LAWS = {
    "pid": (LAG, loop("y", FULL)),
    "proportional": (LAG, loop("y", "gain = 0.8, setpoint_weight = 0.7")),
    "feedforward": (LAG, loop("y", f"{PI}, {TERMS}")),
    "proportional feedforward": (LAG, loop("y", f"gain = 0.5, {TERMS}, {SCHEDULE}")),
    "schedule": (LAG, loop("y", f"{FULL}, {SCHEDULE}")),
    "ratio": (LAG, loop("y", f'{FULL}, setpoint = 2, ratio_to = "d"')),
    "at a limit": (LAG, loop("y", f"{FULL}, limits = [-1, 1]")),
    "smith": (LAG, loop("y", f'type = "smith", {FULL}, dead_time = "1 s"')),
    "smith on an integrator": (INTEGRATOR, loop("y", 'type = "smith", gain = 1, dead_time = "1 s"')),
    "chen": (LAG, loop("y", CHEN)),
    "chen with reset": (LAG, loop("y", f'{CHEN}, correction_time = "3 s"')),
    "chen at a limit": (LAG, loop("y", f'{CHEN}, correction_time = "3 s", limits = [-1, 1]')),
    "dynamic chen": (LAG, loop("y", f'{CHEN}, model = "dynamic", correction_time = "3 s"')),
    "direct synthesis": (
        UNSTABLE,
        loop("y", 'type = "direct_synthesis", response_time = "4 s", setpoint_weight = 0.3'),
    ),
    "static decoupler": (PAIR, decoupled("static", f"{PI}, {TERMS}", "gain = 0.5")),
    "dynamic decoupler": (PAIR, decoupled("simplified", f'{CHEN}, model = "dynamic"', SMITH)),
    "decoupler at a limit": (PAIR, decoupled("simplified", f"{PI}, limits = [-1, 1]", PI)),
    "decoupled chen at a limit": (PAIR, decoupled("static", f'{CHEN}, correction_time = "3 s", limits = [-1, 1]', PI)),
    "ideal decoupler": (PAIR, decoupled("ideal", PI, CHEN)),
    "idle decoupler": (PAIR, decoupled("simplified", SMITH, CHEN, compensation=0.0)),
    "cascade": (SERIES, cascade(FULL)),
    "proportional cascade": (SERIES, cascade("gain = 1")),
    "cascade at a limit": (SERIES, cascade(f"{PI}, limits = [-1, 1]")),
    "split range": (SPLIT, loop("y", FULL, "split = { v = [50, 0], u = [50, 100] }")),
    "override waiting": (WATCHED, overridden(40)),
    "override acting": (WATCHED, overridden(2)),
    "proportional override": (WATCHED, overridden(2, "gain = 0.5")),
    "two_dof": (PAIR, 'type = "two_dof"\n' + LINEARISED.replace("MORE", ", rejection_gain = 0.2")),
    "observer": (
        PAIR,
        OBSERVER
        + 'jump_time = "2 s"\nuncertain = { u.drift = 2, v = {} }\n'
        + LINEARISED.replace("MORE", ", max_setpoint_rate = 1"),
    ),
    "observer giving way": (PAIR, OBSERVER + 'priority = ["y"]\nreserve = 0.47\n' + LINEARISED.replace("MORE", "")),
}


class Bench:
    """The law alone, without the unit's fading offset, on a plant whose valves are a fifth too strong and biased."""

    def __init__(self, folder, model, law):
        design = design_of(folder, model, law)
        self.plant, self.settings = design.plant, design.settings.laws["main"]
        self.law, self.truth = build_law(self.settings, self.plant), DelayedModel(self.plant)
        count = len(self.plant.point.outputs)
        self.sample = Sample([0.0] * count, [0.0] * count, [0.0] * len(self.plant.limits), [0.0])
        self.law.track(self.sample)
        self.sample.setpoints, self.sample.disturbances = [10.0, -4.0][:count], [3.0]

    def run(self, samples):
        sample, valves = self.sample, []
        for _ in range(samples):
            sample.measurements = list(self.truth.readings)
            sample.applied = [
                min(max(it, low), high) for it, (low, high) in zip(self.law.step(sample).demands, self.plant.limits)
            ]
            self.truth.advance([*(1.2 * it + 0.5 for it in sample.applied), *sample.disturbances])
            valves.append(sample.applied)
        return np.array(valves)

    def retune(self, key, value):
        self.settings = retuned(self.settings, key, value, value)
        old, self.law = self.law, build_law(self.settings, self.plant)
        self.law.inherit(old)


def trials(key, value):
    """Up, down, to nothing where that is allowed, and back."""
    if key == "reserve":
        return [0.49, 0.1, value]
    if key.endswith("lag") and not value:
        return [1.0, value]
    may_vanish = (
        "compensation",
        "delay",
        "dead_time",
        "lead",
        "derivative_time",
        "filter_time",
        "weight",
        "correction",
    )
    return [4 * value or 0.7, 0.2 * value, *([0.0] if key.endswith(may_vanish) else []), value]


@pytest.mark.parametrize("name", mostly_slow(LAWS, *range(0, len(LAWS), 3)))
def test_no_number_moves_a_valve_at_rest(tmp_path, name):
    bench, moved = Bench(tmp_path, *LAWS[name]), {}
    rest = bench.run(3000)[-1]
    assert np.abs(bench.run(50) - rest).max() < 1e-7 and np.abs(rest).max() > 0.1
    for key, it in tunables(bench.settings).items():
        if key.endswith(".setpoint"):
            continue
        needs_a_lag = key.endswith("1.lead")
        if needs_a_lag:
            bench.retune(key.replace("lead", "lag"), 1.0)
        for value in trials(key, it.value):
            bench.retune(key, value)
            if (move := np.abs(bench.run(25) - rest).max()) > 1e-5:
                moved[key, value] = move
                rest = bench.run(3000)[-1]
    assert not moved


@pytest.mark.parametrize("name", LAWS)
def test_a_law_that_is_given_its_own_numbers_on_the_move_does_not_notice(tmp_path, name):
    untouched, bench = Bench(tmp_path, *LAWS[name]), Bench(tmp_path, *LAWS[name])
    bench.run(6)
    for key, it in list(tunables(bench.settings).items())[:2]:
        bench.retune(key, it.value)
    assert bench.run(60) == pytest.approx(untouched.run(66)[6:], abs=1e-9)


def test_a_long_filter_does_not_bring_a_waiting_override_in(tmp_path):
    bench = Bench(tmp_path, *LAWS["override waiting"])
    rest = bench.run(1000)[-1]
    bench.retune("loops.w.filter_time", 20.0)
    bench.run(5)
    bench.retune("loops.w.setpoint", 25.0)
    assert np.abs(bench.run(200) - rest).max() < 1e-6


def test_a_loop_at_a_limit_leaves_it_with_its_new_numbers(tmp_path):
    bench = Bench(tmp_path, LAG, loop("y", f"{PI}, limits = [-50, 1]"))
    bench.run(500)
    bench.retune("loops.y.gain", 0.1)
    bench.run(5)
    bench.sample.setpoints = [-30.0]
    first, second = bench.run(2)[:, 0]
    error = -30 - (2 * (1.2 + 0.5) + 3)  # the dead time hides the first move
    assert second - first == pytest.approx(0.1 * error * 0.5 / 4)


def test_a_proportional_loop_answers_the_next_change_with_its_new_gain(tmp_path):
    bench = Bench(tmp_path, LAG, loop("y", "gain = 0.2"))
    bench.run(500)
    bench.retune("loops.y.gain", 0.5)
    before, bench.sample.setpoints = bench.truth.outputs[0], [11.0]
    bench.run(500)
    loop_gain = 0.5 * 2 * 1.2
    assert bench.truth.outputs[0] - before == pytest.approx(loop_gain / (1 + loop_gain))


def test_chen_keeps_no_passing_error_as_an_offset(tmp_path):
    bench = Bench(tmp_path, LAG, loop("y", f'{CHEN}, model = "dynamic", correction_time = "3 s", limits = [-5, 5]'))
    bench.run(2)
    bench.retune("loops.y.loop_gain", 1000.0)
    bench.run(1000)
    assert bench.truth.outputs[0] == pytest.approx(10, abs=1.1 * 10 / (1 + 20))  # the old gain's own offset


def test_a_shorter_lag_on_the_move_only_hastens_the_feedforward(tmp_path):
    bench = Bench(tmp_path, LAG, loop("y", 'gain = 0, feedforward = [{ source = "d", gain = 1, lag = "50 s" }]'))
    before = bench.run(20)[-1, 0]
    bench.retune("loops.y.feedforward.0.lag", 2.0)
    expected = 3 - (3 - before) * np.exp(-(np.arange(40) + 0.5) * 0.5 / 2)
    assert bench.run(40)[:, 0] == pytest.approx(expected, abs=0.03)


def test_a_fixed_setpoint_is_followed(tmp_path):
    bench = Bench(tmp_path, LAG, loop("y", f"{FULL}, setpoint = 2"))
    bench.run(500)
    bench.retune("loops.y.setpoint", 5.0)
    bench.run(500)
    assert bench.truth.outputs[0] == pytest.approx(5)


def test_a_new_reserve_counts_from_the_next_setpoint(tmp_path):
    bench = Bench(tmp_path, *LAWS["observer giving way"])
    assert bench.run(1000)[-1, 0] == pytest.approx(50 - 0.47 * 100)
    bench.retune("reserve", 0.48)
    bench.sample.setpoints = [10.1, -4.0]
    assert bench.run(1000)[-1, 0] == pytest.approx(50 - 0.48 * 100)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["observer", "two_dof", "chen", "pid"])
async def test_no_number_moves_a_valve_of_the_reactor_at_rest(tmp_path, law):
    rig = in_auto(*cfstr([f"law={law}"], [*QUIET, "operating_point.activity=0.95", 'scan_time="100 ms"']), [law])
    rig.unit.set_setpoint("C", 0.16)
    rig.plant.change("set", "Ci", "", 6.35)
    rest, changes = run_for(rig, 1500)[-1], Changes(rig.unit)
    for key, it in changes.tuning().items():
        for value in (0.8 * it.value or 0.1, it.value) if key.startswith(f"{law}.") else ():
            await changes.retune(key, value, insisted=True)
            assert np.abs(np.array(run_for(rig, 10)) - rest).max() < 1e-3, key
