"""The check in front of live tuning. Each limit is a closed form, or python-control's on the sampled plant."""

import asyncio
import math

import control
import numpy as np
import pytest

from controller import Unit, load_design
from controller.service.changes import Changes
from controller.unit.messages import Refused
from tests.service.plants import INTEGRATOR, LAG, PAIR, SERIES, SPLIT, UNSTABLE, WATCHED, design_of, loop, model, path
from tests.support import CONFIG, cfstr, mostly_slow

SAMPLE = 0.5
PI = 'gain = 0.5, integral_time = "4 s"'


def sampled(gain, below, delay=0):
    return control.c2d(control.tf(gain, below), SAMPLE) * control.tf(1, [1, *[0] * round(delay / SAMPLE)], SAMPLE)


def pi(integral_time):
    return 1 + control.tf([SAMPLE / integral_time, 0], [1, -1], SAMPLE)


def ultimate(open_loop, low=1e-3, high=1e3):
    for _ in range(40):
        gain = math.sqrt(low * high)
        low, high = (gain, high) if np.abs(control.feedback(gain * open_loop).poles()).max() < 1 else (low, gain)
    return low


async def is_taken(changes, key, value):
    before = changes.tuning()[key].value
    try:
        await changes.retune(key, value)
    except Refused as refusal:
        assert "unstable on the model" in str(refusal) and changes.tuning()[key].value == before
        return False
    assert changes.tuning()[key].value == value
    return True


@pytest.fixture
def changes_of(tmp_path):
    return lambda plant, law: Changes(Unit(design_of(tmp_path, plant, law)))


Y, W = sampled(2, [4, 1], 1), sampled(1, [2, 1], 1)
OVERRIDE = loop("y", PI) + loop("w", f"{PI}, setpoint = 30, limits = [5, 20]") + 'selectors.u = "low"'
CASCADE = loop("y", PI, 'drives = "w"') + loop("w", "gain = 1")
LIMITS = [
    (LAG, loop("y", PI), "y", lambda: ultimate(pi(4) * Y)),
    (WATCHED, OVERRIDE, "w", lambda: ultimate(pi(4) * W)),
    (LAG, loop("y", "gain = 0.5"), "y", lambda: ultimate(Y)),
    (LAG, loop("y", f"{PI}, setpoint = 7"), "y", lambda: ultimate(pi(4) * Y)),
    (INTEGRATOR, loop("y", "gain = 0.5"), "y", lambda: ultimate(sampled(0.1, [1, 0], 1))),
    (WATCHED, OVERRIDE, "y", lambda: ultimate(pi(4) * Y)),
    (SPLIT, loop("y", PI, "split = { v = [50, 0], u = [50, 100] }"), "y", lambda: ultimate(pi(4) * Y)),
    (SPLIT, loop("y", "gain = 0.1", "split = { v = [10, 0], u = [20, 100] }"), "y", lambda: ultimate(2.5 * Y)),
    (SERIES, CASCADE, "y", lambda: ultimate(pi(4) * sampled(2, [4, 5, 1]) * control.feedback(1, sampled(1, [1, 1])))),
]


@pytest.mark.parametrize(("plant", "law", "name", "limit"), mostly_slow(LIMITS, 0, 1, 7))
async def test_the_ultimate_gain_divides_what_is_taken_from_what_is_refused(changes_of, plant, law, name, limit):
    changes, key = changes_of(plant, law), f"main.loops.{name}.gain"
    assert [await is_taken(changes, key, factor * limit()) for factor in (1.02, 0.98)] == [False, True]


SLOW = model(path("u", "y", 1, [40_000, 30_000, 20_000]))
STABLE = [
    (INTEGRATOR, loop("y", 'gain = 1, integral_time = "400 s"'), "gain", 1e-5),
    (SLOW, loop("y", 'gain = 0.5, integral_time = "50000 s"'), "gain", 1.0),
    (LAG, loop("y", PI), "integral_time", 1e6),
    (LAG, loop("y", PI), "gain", 0.0),
    (INTEGRATOR, loop("y", "gain = 1"), "gain", 0.0),
    (INTEGRATOR, loop("y", 'type = "smith", gain = 1'), "gain", 5.0),
    (LAG, loop("y", f"{PI}, setpoint = 7"), "setpoint", 500.0),
    (LAG, loop("y", f'{PI}, setpoint = 2, ratio_to = "d"'), "gain", 0.6),
]


@pytest.mark.parametrize(("plant", "law", "key", "value"), mostly_slow(STABLE, 0))
async def test_a_slow_or_an_open_loop_is_not_taken_for_an_unstable_one(changes_of, plant, law, key, value):
    assert await is_taken(changes_of(plant, law), f"main.loops.y.{key}", value)


@pytest.mark.parametrize(("gain", "taken"), mostly_slow([(0.9, False), (1.1, True), (0.0, False), (0.998, False)], 0))
async def test_an_unstable_plant_needs_a_gain_over_one(changes_of, gain, taken):
    assert await is_taken(changes_of(UNSTABLE, loop("y", "gain = 3")), "main.loops.y.gain", gain) == taken


async def test_an_unstable_law_may_be_made_calmer_but_not_wilder(changes_of):
    changes = changes_of(PAIR, loop("y", 'gain = 8, integral_time = "4 s"') + loop("w", PI, 'valve = "v"'))
    assert ultimate(pi(4) * Y) < 4
    writes = ("y.gain", 20.0), ("w.gain", 0.6), ("y.gain", 7.9), ("y.gain", 4.0), ("y.gain", 8.0)
    taken = [await is_taken(changes, f"main.loops.{key}", value) for key, value in writes]
    assert taken == [False, True, True, True, False]


async def test_it_is_judged_at_the_present_setpoint(tmp_path):
    squared = """
        states.x = { rate = "(u - x) / 4", nominal = 1 }
        inputs.u = { nominal = 1, range = [0.5, 5] }
        outputs.y = { value = "x**2", range = [0, 50] }
    """
    unit = Unit(design_of(tmp_path, squared, loop("y", "gain = 0.5")))
    changes, taken = Changes(unit), []
    gain = ultimate(sampled(2, [4, 1])) / 3  # the plant's gain is 2·√y, so this holds up to y = 9
    for setpoint in (10, 8, 49):  # the valve cannot reach the last, which leaves the design point
        await changes.retune("main.loops.y.gain", 0.5, insisted=True)
        unit.set_setpoint("y", setpoint)
        taken.append(await is_taken(changes, "main.loops.y.gain", gain))
    assert taken == [False, True, True]


async def test_insisting_skips_the_check_for_stability_and_no_other(tmp_path):
    changes = Changes(Unit(cfstr()[0], ["pid"]))
    assert not await is_taken(changes, "pid.loops.C.gain", 400.0) and not changes.kept
    await changes.retune("pid.loops.C.gain", 400.0, insisted=True)
    assert changes.kept["tuning.pid.loops.C.gain"].value == 400
    with pytest.raises(Refused, match="wrong way"):
        await changes.retune("pid.loops.C.gain", -1.0, insisted=True)


@pytest.mark.parametrize(
    ("limit", "said", "kind"), [("CHECK_S", "checked in time", "must_insist"), ("_LAPSE_S", "lapsed", "unavailable")]
)
async def test_without_time_nothing_is_changed(changes_of, monkeypatch, limit, said, kind):
    monkeypatch.setattr(f"controller.service.changes.{limit}", 0.0)
    changes = changes_of(LAG, loop("y", PI))
    with pytest.raises(Refused, match=said) as caught:
        await changes.retune("main.loops.y.gain", 0.6)
    assert caught.value.kind == kind and not changes.kept


async def test_two_values_that_are_stable_only_apart_are_not_both_taken(changes_of):
    assert min(ultimate(pi(4) * Y), 4 * ultimate(pi(0.8) * Y)) > 2 > ultimate(pi(0.8) * Y)
    changes = changes_of(LAG, loop("y", 'gain = 0.2, integral_time = "4 s"'))
    writes = is_taken(changes, "main.loops.y.gain", 2.0), is_taken(changes, "main.loops.y.integral_time", 0.8)
    assert await asyncio.gather(*writes) == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("file", sorted(CONFIG.glob("*/controller.toml")), ids=lambda it: it.parent.name)
async def test_every_law_of_the_examples_may_be_changed_a_little(tmp_path, file):
    changes = Changes(Unit(load_design(file)))
    times = {key.partition(".")[0]: (key, it.value) for key, it in changes.tuning().items() if it.unit and it.value}
    for key, value in times.values():
        assert await is_taken(changes, key, 1.1 * value), key
