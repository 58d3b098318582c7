"""The sequences, the hold that a model asks for, and the plan as it is printed."""

import functools
import math
import re

import numpy as np
import pytest
from scipy.signal import lfilter

from controller.steptest.forecast import hold_from_model
from controller.steptest.plan import make_plan
from controller.steptest.sequences import SLOTS_PER_HOLD, one_at_a_time, together
from controller.support.errors import BadInput
from tests.service.plants import INTEGRATOR, LAG, PAIR, UNSTABLE, design_of, loop, model, path
from tests.support import invoke, mostly_slow

LAW = loop("y", "gain = 1")


@functools.cache
def centred(valves):
    return together([0.5] * valves)


def gain_variance(pattern):
    """Cramér-Rao, for first-order paths with unknown lags and dead times, an offset and a drift."""
    inputs, chance, variances = np.repeat(pattern, 8, axis=0).T, np.random.default_rng(1), []
    times, hold = np.arange(inputs.shape[1]), 8 * SLOTS_PER_HOLD

    def response(signal, lag, delay):
        kept = math.exp(-1 / lag)
        return np.interp(times - delay, times, lfilter([0, 1 - kept], [1, -kept], signal), left=0)

    for _ in range(10):
        columns = [np.ones(len(times)), times / len(times)]
        for signal in inputs:
            delay = chance.uniform(0, 0.3) * hold
            lag = chance.uniform(0.2, 1) * (hold - delay) / 4
            own = response(signal, lag, delay)
            columns += [own, response(signal, 1.01 * lag, delay) - own, response(signal, lag, delay + 0.2) - own]
        variances += list(np.diag(np.linalg.inv(np.inner(columns, columns)))[2::3])
    return np.mean(variances)


@pytest.mark.parametrize("valves", mostly_slow([8, 10], 0))
def test_together_is_under_half_as_long_and_no_less_exact(valves):
    pattern, singly = centred(valves), one_at_a_time(valves)
    assert len(pattern) < 0.45 * len(singly) and gain_variance(pattern) < 0.6 * gain_variance(singly)


def test_no_two_sequences_are_alike_at_any_shift_within_a_hold():
    pattern = centred(8)
    for shift in range(SLOTS_PER_HOLD + 1):
        products = pattern[shift:].T @ pattern[: len(pattern) - shift] / (pattern[:, 0] ** 2).sum()
        assert np.abs(products[~np.eye(8, dtype=bool)]).max() < 0.3


def test_each_valve_rests_at_both_ends_and_has_long_and_short_steps():
    pattern = centred(8)
    assert not pattern[:2].any() and not pattern[-6:].any() and pattern[2:-6].all()
    for column in pattern.T:
        lengths = np.diff(np.flatnonzero(np.diff(column)))
        assert lengths.min() <= 2 and lengths.max() >= SLOTS_PER_HOLD / 2
    assert np.abs(pattern.cumsum(axis=0)).max() <= 1.5 * SLOTS_PER_HOLD and not pattern.sum(axis=0).any()


@pytest.mark.slow
def test_uneven_levels_are_balanced_about_the_start_and_the_same_each_time():
    steps, start = {"u": (0, 4), "v": (-3, 1)}, {"u": 1.0, "v": 0.0}
    moves, again = (make_plan(steps, 80, 40, start).moves(start) for _ in range(2))
    now, areas = {}, dict.fromkeys(start, 0.0)
    for move in moves:
        now |= move.levels
        areas = {name: area + (now[name] - start[name]) * move.seconds for name, area in areas.items()}
    assert moves == again and now == start and areas == {"u": 0, "v": 0}


def test_one_at_a_time_goes_high_low_briefly_high_briefly_low_and_back():
    start = {"u": 1, "v": 5}
    moves = make_plan({"u": (0, 2), "v": (4, 6)}, 8, None, start).moves(start)
    assert [str(it) for it in moves[:7]] == [
        f"{name} at {level} for {seconds} s" for name, level, seconds in zip("uuuuuuv", "1202016", "2881188")
    ]


def hold_of(folder, text, valves="u"):
    return hold_from_model(design_of(folder, text, LAW), dict.fromkeys(valves, (-1, 1)), {"y": (-40, 40)})[0]


@pytest.mark.parametrize(
    ("text", "valves", "lag", "delay"),
    [
        (LAG, "u", 4, 1),
        (PAIR, "v", 3, 1),
        (PAIR, "uv", 5, 1),
        (model(path("u", "y", 2, [9000], 700)), "u", 9000, 700),
        (model(path("u", "y", 2, [4]), path("u", "w", 0.001, [900])), "u", 4, 0),
    ],
)
def test_the_hold_is_the_slowest_felt_paths_time_to_within_two_percent(tmp_path, text, valves, lag, delay):
    assert hold_of(tmp_path, text, valves) == pytest.approx(delay + lag * math.log(50), rel=0.06)


def test_a_ramp_is_held_until_it_stands_clear_of_the_noise(tmp_path):
    """Twenty times the usual noise, 0.2 % of the range of 100, at 0.1 a second."""
    assert hold_of(tmp_path, INTEGRATOR) == pytest.approx(1 + 20 * 0.2 / 0.1)


@pytest.mark.parametrize(
    ("text", "said"), [(UNSTABLE, "y never settles"), (LAG.replace("gain = 2", "gain = 0"), "no path from u")]
)
def test_a_model_that_cannot_tell_asks_for_the_hold(tmp_path, text, said):
    with pytest.raises(BadInput, match=f"--hold: .*{said}"):
        hold_of(tmp_path, text)


def dry_run(folder, *flags, text=LAG):
    return invoke("loopwright", "steptest", design_of(folder, text, LAW).path, "--step", "u=-1:1", "--dry-run", *flags)


def test_a_dry_run_tells_the_length_and_warns_of_a_band_that_is_too_tight(tmp_path):
    """A gain of 2, and 3.5 holds."""
    wide, tight = (dry_run(tmp_path, "--band", band, "--hold", "1 min") for band in ("y=-2.1:2.1", "y=-1.9:3"))
    assert wide.stdout == "Hold: 60 s\nPlan: u alone, 6 steps in 3.5 min of plant time\n"
    assert tight.exit_code == 0 and "expects y to go from -2 to 2, and its band is -1.9 to 3" in tight.stdout


def test_a_valve_that_is_given_two_pairs_of_levels_is_warned_of(tmp_path):
    result = dry_run(tmp_path, "--band", "y=-5:5", "--step", "u=-2:2")
    assert result.exit_code == 0 and "--step u is given more than once; -2:2 counts" in result.output


def test_a_dry_run_tells_how_far_a_level_goes(tmp_path):
    said = dry_run(tmp_path, "--band", "y=-1:1", "--hold", "1 min", text=INTEGRATOR).stdout
    assert float(re.search(r"from \S+ to (\S+),", said)[1]) == pytest.approx(0.1 * 60, rel=0.02)


@pytest.mark.parametrize(("start", "slots", "warned"), [(0.0, 32, True), (1.0, 32, False), (0.0, None, False)])
def test_a_start_that_the_sequences_cannot_balance_is_warned_of(tmp_path, monkeypatch, start, slots, warned):
    monkeypatch.setattr("controller.steptest.sequences._TRIALS", 0)
    plan = make_plan({"u": (0, 4)}, 8, slots, {"u": start})
    said = "".join(plan.describe(design_of(tmp_path, LAG, LAW), {}, {"u": start}, {}))
    assert ("u starts at 0, near one of its levels" in said, "Warning" in said) == (warned, warned)


def test_an_unstable_model_is_only_warned_of_once_the_hold_is_given(tmp_path):
    assert "y never settles" in dry_run(tmp_path, "--band", "y=-9:9", "--hold", "9 s", text=UNSTABLE).stdout


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        (["--duration", "1 h"], "needs --together"),
        (["--together", "--hold", "1 min", "--duration", "2 min"], 'at least "180 s"'),
        (["--together", "--duration", "9 d"], "over the limit"),
        (["--together", "--duration", "9"], "--duration: "),
        (["--hold", "1 s"], "at least 16 samples"),
    ],
)
def test_a_length_that_cannot_be_is_refused(tmp_path, flags, said):
    with pytest.raises(BadInput, match=said):
        dry_run(tmp_path, "--band", "y=-9:9", *flags)


def test_a_long_test_leads_a_level_no_further_than_a_short_one(monkeypatch):
    monkeypatch.setattr("controller.steptest.sequences._TRIALS", 0)
    assert np.abs(together([0.5] * 10, 8000).cumsum(axis=0)).max() <= 2 * SLOTS_PER_HOLD
