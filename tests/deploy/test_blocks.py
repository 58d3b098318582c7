"""The PLC's blocks, executed. A PI's expected moves are gain × (change of reading + error × time / integral time)."""

import math
import random
import re
from datetime import timedelta

import pytest

from plant_sim import load_scenario
from plant_sim.plc import Plc
from plant_sim.settings import Fallback
from tests.deploy.structured_text import Runtime, Stopped
from tests.support import ROOT, mostly_slow

SCAN_S = 0.02
SCAN = timedelta(seconds=SCAN_S)
NOT_FINITE = math.nan, math.inf, -math.inf
PI = {"Fallback": 2, "Measurement": 50.0, "Setpoint": 50.0, "Gain": 2.0, "IntegralSeconds": 60.0, "Highest": 100.0}
COMMANDED = {"Holder": 1, "Fresh": True}


@pytest.fixture(scope="module")
def runtime():
    return Runtime().load((ROOT / "deploy/plc/loopwright.st").read_text())


@pytest.fixture
def valve(runtime):
    return runtime.new("LoopwrightValve")


def run(valve, scans=1, **inputs):
    """`Applied` after each scan. The inputs are written once, and stay."""
    return [valve(**inputs)["Applied"], *(valve()["Applied"] for _ in range(scans - 1))]


def near(expected, within=1e-4):
    return pytest.approx(expected, abs=within)


@pytest.mark.parametrize("false", [0.0, 100.0, -1e9])
@pytest.mark.parametrize("good_scans", [0, 1, 2, 5])
def test_one_false_reading_moves_nothing(valve, false, good_scans):
    valve(**PI | {"Fallback": 0}, Applied=70.0)
    readings = [50.0] * good_scans + [false] + [50.0] * 5
    assert {valve(Fallback=2, Measurement=reading)["Applied"] for reading in readings} == {70}


@pytest.mark.parametrize(("false", "limit"), [(0.0, 100), (100.0, 0), (-1e12, 100)])
def test_the_valve_returns_after_false_readings_that_took_it_to_a_limit(valve, false, limit):
    run(valve, 5, **PI, Applied=70.0)
    assert run(valve, 50, Measurement=false)[-1] == limit
    assert run(valve, 3, Measurement=50.0) == [limit, 70, 70]


def test_the_pi_answers_a_true_change_one_scan_late(valve):
    run(valve, 5, **PI, Applied=40.0)
    expected = [40] + [40 + 2 * 5 * (1 + scans * SCAN_S / 60) for scans in range(1, 200)]
    assert run(valve, 200, Measurement=45.0) == near(expected)


@pytest.mark.parametrize(
    "pause",
    [
        {"Fallback": 0},
        {"Fallback": 1, "Preset": 40.0},
        {"Holder": 1},
        {"BadMeasurement": True},
        {"Measurement": math.inf},
        {"IntegralSeconds": 0.0},
        {"Setpoint": math.nan},
        {"Highest": math.nan},
    ],
    ids=str,
)
def test_the_pi_resumes_from_where_the_valve_is(valve, pause):
    run(valve, 5, **PI, Applied=40.0)
    resume = {name: valve[name] for name in pause} | {"Measurement": 30.0}
    assert run(valve, 5, **{"Measurement": 30.0} | pause) == [40] * 5
    assert run(valve, 4, **resume) == near([40, 40, 40 + 40 * SCAN_S / 60, 40 + 80 * SCAN_S / 60])


@pytest.mark.parametrize(
    ("change", "start", "pull"),
    [
        ({"Setpoint": 70.0}, 50, 2 * 25),
        ({"Gain": 8.0}, 50, 8 * 5),
        ({"Gain": -2.0}, 50, -2 * 5),
        ({"Applied": 20.0}, 20, 2 * 5),
    ],
    ids=str,
)
def test_a_change_while_the_pi_runs_causes_no_jump(valve, change, start, pull):
    run(valve, 5, **PI, Applied=40.0, ScanSeconds=0.0)
    assert run(valve, 2, Measurement=45.0)[-1] == 50
    assert run(valve, 3, ScanSeconds=SCAN_S, **change) == near([start + pull * n * SCAN_S / 60 for n in (1, 2, 3)])


def test_the_pi_does_not_jump_back_when_a_limit_is_lifted(valve):
    run(valve, 5, **PI, Applied=70.0)
    assert run(valve, 2, Highest=60.0) + run(valve, 2, Highest=100.0) == [60] * 4


def test_the_pi_does_not_wind_up(valve):
    assert run(valve, 300, **PI | {"Setpoint": 60.0}, Applied=90.0, ScanSeconds=1.0)[-1] == 100
    assert run(valve, Setpoint=47.0) == near([100 - 2 * 3 / 60])


def test_a_demand_beyond_a_limit_fades_once_the_error_turns(valve):
    run(valve, 5, **PI, Applied=90.0, ScanSeconds=0.5)
    run(valve, 5, Measurement=20.0)
    # The excess x starts at 50 and obeys 60 x' = -x - 10, so it is gone after 60 ln 6 seconds.
    assert run(valve, 300, Setpoint=15.0).count(100) * 0.5 == near(60 * math.log(6), within=1)


@pytest.mark.parametrize(("position", "highest", "error"), [(70.0, 100.0, 0.5), (20000.0, 27648.0, -50.0)])
@pytest.mark.parametrize("wobble", [0.0, 1e-6])
def test_increments_too_small_for_a_real_add_up(valve, position, highest, error, wobble):
    slow = {"Gain": 0.5, "IntegralSeconds": 1800.0, "Setpoint": 50 + error, "Highest": highest}
    run(valve, 2, **PI | slow, Applied=position)
    for scan in range(1000):
        valve(Gain=0.5 + wobble * (scan % 2))
    assert valve["Applied"] - position == pytest.approx(0.5 * error * 1000 * SCAN_S / 1800, rel=0.005)


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        ({"Lowest": 4.0, "Highest": 20.0, "Preset": 20.0}, 20),
        ({"Lowest": 4.0, "Highest": 20.0, "Preset": 20.0, "Fallback": 2}, 20),
        ({"Lowest": 4.0, "Highest": 20.0, "Preset": 20.0, "Applied": math.nan}, 20),
        ({"Lowest": -20.0, "Highest": -4.0, "Preset": -20.0}, -20),
        ({"Preset": 100.0, "StartAtPreset": True}, 100),
    ],
    ids=str,
)
def test_a_cold_start_goes_to_the_preset_once(valve, inputs, expected):
    assert run(valve, 5, **inputs) == [expected] * 5
    assert run(valve, Applied=expected / 2) == [expected / 2]


@pytest.mark.parametrize("evidence", [{"Applied": 13824.0}, {"Preset": 27648.0}, {"Lowest": 5530.0}], ids=str)
def test_counts_pass_without_highest(valve, evidence):
    valve(**evidence)
    commands = [20000.0, 6000.0, 27648.0]
    assert [valve(**COMMANDED, CommandA=command)["Applied"] for command in commands] == commands
    assert valve["Fault"] and not valve(Highest=27648.0)["Fault"]


def test_a_valve_in_counts_is_held_and_can_open_again_after_it_was_shut(valve):
    assert run(valve, 2, Applied=13824.0) == [13824] * 2
    assert run(valve, 2, **COMMANDED, CommandA=0.0) + run(valve, CommandA=9000.0) == [0, 0, 9000]


def test_a_command_in_counts_to_a_valve_in_percent_is_refused(valve):
    assert run(valve, **COMMANDED, CommandA=13824.0, Applied=40.0) == [40] and valve["Fault"]
    assert run(valve, CommandA=120.0) == [100] and not valve["Fault"]


@pytest.mark.parametrize("value", [*NOT_FINITE, 3e38])
@pytest.mark.parametrize(
    ("name", "mode"),
    [
        ("CommandA", COMMANDED),
        ("CommandB", COMMANDED | {"Holder": 2}),
        ("Preset", {"Fallback": 1}),
        *((name, {}) for name in ("Applied", "Measurement", "Setpoint", "Gain", "IntegralSeconds", "ScanSeconds")),
    ],
)
def test_an_unusable_value_holds_the_valve_and_does_not_stop_the_runtime(valve, name, mode, value):
    run(valve, 5, **PI, Applied=40.0)
    assert run(valve, **mode | {name: value}) == [40] and valve["Fault"]
    assert run(valve, 4) == [40] * 4


def test_a_bad_measurement_is_not_compared_at_all(runtime, valve, monkeypatch):
    monkeypatch.setattr(runtime, "quiet_equality", False)
    assert run(valve, 5, **PI | {"Measurement": math.nan}, BadMeasurement=True, Applied=40.0) == [40] * 5
    with pytest.raises(Stopped):
        valve(BadMeasurement=False)


def test_no_mix_of_extreme_values_stops_the_runtime_or_passes_a_limit(valve):
    dice = random.Random(1)
    extremes = [*NOT_FINITE, 3e38, -3e38, 9e37, 9e14, -9e14, 1e-30, 0.0, -1.0]
    ordinary = {name: 30.0 for name in valve.parameters if type(valve[name]) is float} | {"Lowest": 10.0} | PI
    for _ in range(300):
        odd = {name: dice.choice(extremes) for name in ordinary if name != "Fallback" and dice.random() < 0.15}
        assert all(map(math.isfinite, applied := run(valve, 4, **ordinary | odd)))
        assert odd.keys() & {"Lowest", "Highest"} or all(10 <= value <= 100 for value in applied)


@pytest.mark.parametrize(
    ("inputs", "expected"),
    [
        (COMMANDED | {"CommandA": 150.0}, 100),
        (COMMANDED | {"CommandA": -5.0, "Applied": 40.0}, 0),
        (COMMANDED | {"CommandA": 13824.0, "Highest": 100.0}, 100),
        (COMMANDED | {"CommandA": 1e6, "Lowest": -math.inf, "Highest": math.inf}, 1e6),
        ({"Applied": 120.0}, 100),
        ({"Applied": 40.0, "Fallback": 1}, 0),
        ({"Applied": 40.0, "Lowest": 5.0, "Highest": 0.0}, 0),
        ({"Applied": 90.0, "Fallback": 2, "Setpoint": 1e4, "Gain": 2.0}, 100),
        ({"Preset": 30.0}, 0),
        ({"Lowest": 4.0, "Highest": 20.0}, 4),
        ({"Lowest": 4.0, "Highest": 20.0, "Preset": 20.0, "Applied": 12.0}, 12),
    ],
    ids=str,
)
def test_released_calls_keep_their_results(valve, inputs, expected):
    assert run(valve, 5, **inputs)[-1] == expected


def test_released_calls_keep_their_order(runtime, valve):
    assert " ".join(valve.parameters[:14]) == (
        "Holder Fresh CommandA CommandB Lowest Highest Fallback Preset Measurement Setpoint Gain IntegralSeconds "
        "ScanSeconds Applied"
    )
    runtime.load(
        "PROGRAM Positional VAR V : LoopwrightValve; Out : REAL; END_VAR\n"
        "V(2, TRUE, 1.0, 12.0, 4.0, 20.0, 0, 0.0, 0.0, 0.0, 0.0, 60.0, 0.02, Out);\nEND_PROGRAM\n"
    )
    assert runtime.new("Positional")()["Out"] == 12


def test_the_handshake_ignores_a_request_left_high_and_wraps_its_heartbeat(runtime):
    handshake = runtime.new("LoopwrightHandshake")
    handshake["PlcHeartbeat"] = 32766
    scans = [dict(handshake(Permit=True, RequestA=request).variables) for request in (1, 1, 0, 1)]
    assert [(scan["StateA"], scan["PlcHeartbeat"]) for scan in scans] == [(0, 32767), (0, 0), (0, 1), (1, 2)]


def test_the_program_in_the_manual(runtime):
    (source,) = re.findall(r"```iecst\n(.*?)```", (ROOT / "docs/plc.md").read_text(), re.DOTALL)
    program = runtime.load(source).new("Reactor")

    def after(scans, **tags):
        for _ in range(scans):
            runtime.now += SCAN
            program(**tags)
        return program["StateA"], program["QcApplied"], program["QcAlarm"]

    assert after(5, T=460.0) == (3, 16, False)
    assert after(1, Remote=True, RequestA=1, QcCommandA=12.0) == (1, 16, False)
    assert after(51, HeartbeatA=1) == (1, 12, False)
    assert after(1) == (4, 12, False)
    after(5)
    cooling = near(12 - 0.5 * 2 * (1 + 1 / 60))
    assert after(51, T=462.0) == (4, cooling, False)
    assert after(5, T=0.0, TBad=True) == (4, cooling, True)


def simulator(folder, timeout, measure):
    (folder / "model.toml").write_text(
        'inputs.u = { nominal = 40, range = [10, 90] }\noutputs.y = { value = "u", range = [0, 100] }'
    )
    (folder / "plant.toml").write_text('model = "model.toml"')
    return Plc(load_scenario(folder / "plant.toml"), timeout, measure)


def random_rule(dice):
    return Fallback(
        kind=dice.choice(["hold", "preset", "pi", "pi", "pi", "pi"]),
        value=dice.randrange(400) / 4,
        measurement="y",
        gain=dice.choice([-2.0, 0.5, 2.0, 6.0]),
        integral_time=dice.choice(["10 ms", "0.5 s", "5 s", "1800 s"]),
    )


def stir(dice, channel, beating):
    if dice.random() < 0.02:
        channel.request = 1 - channel.request
    if beating and dice.random() < 0.5:
        channel.heartbeat = (channel.heartbeat - 1) % 32768
    channel.commands[0] = dice.choice(NOT_FINITE) if dice.random() < 0.05 else dice.uniform(-10, 110)


@pytest.mark.parametrize("seed", mostly_slow(range(4), 0, 1))
def test_the_blocks_and_the_simulator_agree(runtime, valve, tmp_path, seed):
    dice, handshake = random.Random(seed), runtime.new("LoopwrightHandshake")
    level = reading = 50.0
    plc = simulator(tmp_path, 8 * SCAN_S, lambda name: math.nan if bad else reading)
    a, b = plc.channels
    # The two differences that the simulator declares: no cold start, and a timeout that counts from a scan earlier.
    handshake(Timeout=7 * SCAN)
    valve(Lowest=10.0, Highest=90.0, Applied=40.0)
    plc.scan(SCAN_S)
    rule, permit, beating, states, pi_moves = random_rule(dice), True, True, set(), 0
    for scan in range(2000):
        permit ^= dice.random() < (0.005 if permit else 0.03)
        beating ^= dice.random() < 0.05
        stir(dice, a, beating)
        stir(dice, b, beating)
        if dice.random() < 0.04:
            rule = random_rule(dice)
        if dice.random() < 0.01:
            valve["Applied"] = plc.applied[0] = dice.uniform(10, 90)
        level = dice.uniform(0, 100) if dice.random() < 0.03 else level + dice.gauss(0, 0.3)
        reading = dice.choice([0.0, 1e20, *NOT_FINITE]) if dice.random() < 0.02 else round(level * 64) / 64
        bad, before = dice.random() < 0.01, plc.applied[0]

        plc.settings, plc._fallbacks = plc.settings.model_copy(update={"permit": permit}), {0: rule}
        plc.scan(SCAN_S)
        runtime.now += SCAN
        handshake(Permit=permit, RequestA=a.request, HeartbeatA=a.heartbeat, RequestB=b.request, HeartbeatB=b.heartbeat)
        valve(
            Holder=handshake["Holder"],
            Fresh=handshake["Fresh"],
            CommandA=a.commands[0],
            CommandB=b.commands[0],
            Fallback=("hold", "preset", "pi").index(rule.kind),
            Preset=rule.value,
            Measurement=reading,
            BadMeasurement=bad,
            Setpoint=rule.value,
            Gain=rule.gain,
            IntegralSeconds=rule.integral_time,
        )

        tags = [handshake[name] for name in ("StateA", "StateB", "PlcHeartbeat")]
        assert tags == [plc.state(a), plc.state(b), plc.heartbeat], scan
        assert valve["Applied"] == near(plc.applied[0], within=1e-3), scan
        states.add(handshake["StateA"])
        if plc.holder is None and rule.kind == "pi" and plc.applied[0] != before:
            pi_moves += 1
    assert states == {0, 1, 2, 3, 4} and pi_moves > 200
