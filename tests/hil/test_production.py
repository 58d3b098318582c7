"""Wind-up, prices, profiles, lab results and a scenario's operator moves, between processes."""

import asyncio
import csv
import os
import re
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from controller import load_design
from controller.station.users import Account, hash_password, write_users
from controller.support.errors import BadInput
from plant_sim import load_scenario
from plant_sim.operator import Move, require_simulated, without_stale
from tests.hil.harness import Peer, Program, controller, free_endpoint, sets, simulator, until
from tests.support import invoke

HEATER = Path(__file__).parents[1] / "cases" / "heater"
FILE, PLANT = HEATER / "controller.toml", HEATER / "saturated.toml"
PASSWORD, TAG, MINUTE, AUTO = "a long password", "nsu=urn:plant-sim;s=", 60, 2
NODE_LEFT_OUT = "a node is left out, as a signal has its id; rename that signal to have both"
WIND_UP = [f"valves.fuel.cannot_raise={TAG}fuel.CannotRaise", f"valves.fuel.cannot_lower={TAG}fuel.CannotLower"]
PRODUCTION = [
    *WIND_UP,
    'laws.mpc.maximise="product*feed - gas*fuel - 0.5*air"',
    "prices.gas=300",
    f'prices.product={{node="{TAG}Prices.product"}}',
    "measurements.Tout.setpoint_rate=0.01",
    'measurements.Tout.lab={tolerance=3, gain=1, blend_time="2 min"}',
    'profiles.warm.Tout=[["0 min", 360], ["100 h", 370]]',
]


def patience(speed):
    """The handshake's timeout: short enough for the PLC to see a kill while the next controller starts."""
    return f'"{5 * speed} s"'


def run_controller(plc, operators, folder, settings, speed):
    patient = ['plc.timeout="10 s"', f"plc.handshake.timeout={patience(speed)}"]
    return controller(plc, operators, folder, [*patient, *settings], FILE, speed)


def run_heater(plc, operators, settings, speed, events, scenario=(), flags=()):
    """With an operator for the controller that has these settings."""
    flags = ["--operate", FILE, *flags]
    for assignment in (*settings, f"plc.endpoint={plc}", f"station.endpoint={operators}"):
        flags += ["--set-controller", assignment]
    scenario = [f"handshake_timeout={patience(speed)}", f"events=[{', '.join(events)}]", *scenario]
    return simulator(plc, scenario, PLANT, speed, flags, env=os.environ | {"LOOPWRIGHT_PASSWORD": PASSWORD})


def moves(simulated, how):
    return [it["node"] for it in simulated.events(f"an operator's move is {how}")]


def written(control, what):
    return [it["new"] for it in control.events("change accepted") if it["what"] == what]


def with_engineer(folder):
    write_users(folder / "users.toml", {"erik": Account(role="engineer", password_hash=hash_password(PASSWORD))})
    return f"station.users={folder / 'users.toml'}"


async def said(program, text="station is listening", count=1):
    await asyncio.to_thread(program.wait_for, text, count)


def audit(folder):
    invoke("loopwright", "export", FILE, "--events", "--state-dir", folder, "-o", folder / "audit.csv")
    with (folder / "audit.csv").open(encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


async def select_auto(station):
    await station.until("H1.Tout.PV", bool)
    await station.set("H1.Mode.Target", AUTO)
    await station.until("H1.Mode.Actual", AUTO)


@pytest.mark.slow
async def test_the_heater_is_safe_with_its_fuel_loop_saturated_for_three_hours(tmp_path):
    """The scenario's operator selects Auto, and afterwards enters a lab result and ramps the setpoint."""
    plc, operators, speed = free_endpoint(), free_endpoint(), 2400
    settings = [*WIND_UP, "measurements.Tout.lab.tolerance=2"]
    events = [
        '{at="0 min", mode="auto"}',
        '{at="90 min", valves.fuel.ceiling=4.4}',
        '{at="270 min", valves.fuel.ceiling=99}',
        '{at="300 min", lab.Tout={value=357, age="1 h"}, lab_confirm=["Tout"], setpoint.Tout=358, over="20 min"}',
    ]
    with run_controller(plc, operators, tmp_path, settings, speed) as control:
        await said(control)
        with run_heater(plc, operators, settings, speed, events) as simulated:
            await said(simulated, "simulator is listening")
            async with Peer(plc) as plant, Peer(operators) as station:
                seen, words = [], set()

                async def is_over():
                    seen.append(await plant.read_all("Sim.True.O2", "Sim.True.skin", "fuel.CannotRaise"))
                    words.add(await station.read("H1.fuel.Status"))
                    return await station.read("H1.Tout.Setpoint") == 358

                await until(is_over)
                assert await station.read_all("H1.Mode.Actual", "H1.Law") == [AUTO, "mpc"]
                assert "357 was used" in await station.read("H1.Tout.Lab.Status")
                await plant.set("Sim.Valves.fuel.Ceiling", 3.0)
                await plant.until("fuel.CannotRaise", True)
                assert await plant.read("fuel.CannotLower") is False
            oxygen, skin, limited = zip(*seen)
            print(f"oxygen from {min(oxygen):.2f} %, tubes up to {max(skin):.1f} degC")
            assert min(oxygen) > 1.5 and max(skin) < 575 and any(limited) and not limited[-1]
            assert "cannot go up, as the loop under it is limited" in words
            assert control.text().count('"actual": "Auto"') == 1
            assert moves(simulated, "made") == ["Mode.Target", "Tout.Setpoint", "Tout.Lab.Value", "Tout.Lab.Confirm"]
            ramp = list(map(float, written(control, "setpoint Tout")))
            assert ramp == sorted(ramp, reverse=True) and 358 < ramp[0] < 360


LATE_EVENTS = [
    '{at="0 s", setpoint.Tout=340, mode="manual", manual.fuel=6, profile="warm", lab.Tout={value=362, age="0 s"}}',
    '{at="0 s", profile="", setpoint.Tout=360.5, mode="auto", lab_withdraw=["Tout"], prices.product=10.5}',
    '{at="0 s", low_limit.feed=150, high_limit.feed=180, in_service.O2=false}',
    '{at="0 s", low_limit.feed=190, high_limit.feed=255, prices.gas=310, over="5 min"}',
]


async def see_late_moves(station, simulated, control):
    await station.until("H1.Prices.gas", 310.0)
    await station.until("H1.Mode.Actual", AUTO)
    nodes = "Tout.Setpoint", "feed.LowLimit", "feed.HighLimit", "Prices.product", "Profile"
    assert await station.read_all(*(f"H1.{it}" for it in nodes)) == [360.5, 190, 255, 10.5, ""]
    stale = "Tout.Setpoint", "Mode.Target", "fuel.Manual", "Profile", "Tout.Lab.Value", "Tout.Lab.Withdraw"
    assert moves(simulated, "left out") == [*stale, "feed.LowLimit", "feed.HighLimit"]
    assert moves(simulated, "refused") == ["O2.InService"]
    assert written(control, "mode") == ["Auto"]


async def try_prices(plant, station, engineer):
    assert await station.write("H1.Prices.gas", 900.0) == "BadUserAccessDenied"
    assert await engineer.write("H1.Prices.product", 11.0) == "BadNotWritable"
    assert await engineer.write("H1.Prices.gas", float("nan")) == "BadOutOfRange"
    await engineer.set("H1.Prices.gas", 320)
    await plant.set("Prices.product", 11.0)
    await station.until("H1.Prices.product", 11.0)
    cost, feed, fuel, air = await station.read_all("H1.Cost", "H1.feed.Output", "H1.fuel.Output", "H1.air.Output")
    assert cost == pytest.approx(11 * feed - 320 * fuel - 0.5 * air, rel=0.03)
    await station.until("H1.skin.LimitWorth", lambda worth: worth > 0)

    async def costs():
        now = datetime.now(UTC)
        rows = await station.node("H1.Cost").read_raw_history(now - timedelta(minutes=5), now)
        return [row.Value.Value for row in rows]

    async def is_recorded():
        return cost in await costs()

    await until(is_recorded)


async def try_lab_entries(station, speed):
    async def enter(value):
        await station.set("H1.Tout.Lab.SampleTime", datetime.now(UTC) - timedelta(seconds=3 * MINUTE / speed))
        return await station.write("H1.Tout.Lab.Value", value)

    assert await station.write("H1.Tout.Lab.Value", 361.0) == "BadInvalidState"
    assert await station.write("H1.Tout.Lab.SampleTime", "noon") == "BadTypeMismatch"
    assert await station.write("H1.Tout.Lab.Confirm", True) == "BadInvalidState"
    assert await enter(3600.0) == "BadOutOfRange"
    assert await enter(400.0) == "Good"
    await station.until("H1.Alarms.Tout.LabDoubtful.Active", True)
    assert await station.read_all("H1.Tout.Lab.Doubtful", "H1.Tout.Lab.Bias") == [True, 0.0]
    await station.set("H1.Tout.Lab.Withdraw", True)
    await station.until("H1.Alarms.Tout.LabDoubtful.Active", False)
    assert await enter(365.0) == "Good"
    await station.set("H1.Tout.Lab.Confirm", True)
    aim = float((await station.read("H1.Tout.Lab.Status")).rpartition(" ")[2])
    assert aim == pytest.approx(5, abs=1.5)
    await station.until("H1.Tout.Lab.Bias", pytest.approx(aim, abs=0.001))
    return aim


@pytest.mark.slow
async def test_prices_lab_results_and_a_profile_work_and_outlast_a_kill(tmp_path):
    plc, operators, speed = free_endpoint(), free_endpoint(), 600
    assay = 'assay = { value = "skin", unit = "degC", range = [450, 650], controlled = false }\n'
    (tmp_path / "model.toml").write_text((HEATER / "model.toml").read_text() + assay)
    scenario = [f"model={tmp_path / 'model.toml'}", 'sensors.assay={report_every="20 min", delay="5 min", bias=2}']
    tags = f'node="{TAG}assay.PV", time_node="{TAG}assay.SampleTime"'
    lab = f'measurements.skin.lab={{gain=1, blend_time="1 min", {tags}}}'
    settings = [*PRODUCTION, lab, with_engineer(tmp_path)]
    with run_heater(plc, operators, settings, speed, LATE_EVENTS, scenario, ["--user", "erik"]) as simulated:
        with run_controller(plc, operators, tmp_path, settings, speed) as control:
            await said(control)
            flags = "--state-dir", tmp_path / "unused", *sets([f"plc.endpoint={plc}", *settings])
            with Program(sys.executable, "-m", "controller", "check", FILE, *flags) as check:
                async with Peer(plc) as plant, Peer(operators) as station, Peer(operators, "erik", PASSWORD) as erik:
                    await see_late_moves(station, simulated, control)
                    await try_prices(plant, station, erik)
                    await station.until("H1.skin.Lab.Bias", pytest.approx(2, abs=0.7))
                    bias = await try_lab_entries(station, speed)

                    await station.set("H1.Tout.Setpoint", 363.0)
                    assert await station.read("H1.Tout.WorkingSetpoint") < 363
                    await station.until("H1.Tout.WorkingSetpoint", 363.0)
                    assert await station.read("H1.Profile.Names") == ["warm"]
                    assert await station.write("H1.Profile", "cool") == "BadOutOfRange"
                    assert await station.write("H1.Profile.Hold", True) == "BadInvalidState"
                    assert await asyncio.to_thread(check.process.wait, 90) == 0
                    for row in ("cannot_raise .* Boolean", "prices.product.node .* Double", "time_node .* DateTime"):
                        assert re.search(row, check.text())
                    await station.set("H1.Profile", "warm")
                    assert await station.write("H1.Tout.Setpoint", 361.0) == "BadInvalidState"
                    await station.set("H1.Profile.Hold", True)
                    assert await station.read("H1.Profile.Status") == "held by an operator"
                    await station.set("H1.Profile.Hold", False)
                    await station.until("H1.Profile.Time", lambda time: time > 2.2 * speed)
                    before = await station.read("H1.Profile.Time")
                    control.process.kill()
        with run_controller(plc, operators, tmp_path, settings, speed) as control:
            await said(control)
            async with Peer(operators) as station:
                await select_auto(station)
                assert await station.read_all("H1.Profile", "H1.Profile.Hold", "H1.Prices.gas") == ["warm", True, 320]
                time, setpoint = await station.read_all("H1.Profile.Time", "H1.Tout.Setpoint")
                assert time == pytest.approx(before, abs=2 * speed)  # it is stored once a second
                assert setpoint == pytest.approx(360 + 10 * time / (6000 * MINUTE))
                assert await station.read("H1.Tout.Lab.Bias") == pytest.approx(bias, abs=0.001)
                await station.set("H1.Profile.Hold", False)
                await station.until("H1.Profile.Time", lambda later: later > time)
                await station.set("H1.Profile", "")
                await station.set("H1.Tout.Lab.Withdraw", True)
                await station.until("H1.Tout.Lab.Bias", 0.0)
            await said(simulated, "the operator is at the station", 2)
            assert not written(control, "price gas") and not written(control, "setpoint Tout")
    entries = [set(row.values()) for row in audit(tmp_path)]
    assert any({"change", "price gas", "erik", "310.0", "320"} <= it for it in entries)
    assert any({"refused", "price gas", "900.0"} <= it for it in entries)
    assert any({"refused", "lab Tout", "None"} <= it for it in entries)


async def test_signals_named_cost_profile_and_prices_keep_their_nodes(tmp_path):
    names = {"skin": "Cost", "O2": "Profile", "air": "Prices"}
    for path in (FILE, HEATER / "model.toml"):
        text = re.sub(r"\b(skin|O2|air)\b", lambda found: names[found[0]], path.read_text())
        (tmp_path / path.name).write_text(text)
    operators, profile = free_endpoint(), 'profiles.warm.Tout=[["1 h", 370]]'
    with controller(free_endpoint(), operators, tmp_path, [profile, "prices.gas=3"], tmp_path / FILE.name) as control:
        await said(control)
        async with Peer(operators) as station:
            limits = await station.read_all("H1.Cost.HighLimit", "H1.Profile.LowLimit", "H1.Prices.HighLimit")
            assert limits == [570, 2, 120] and await station.read("H1.Prices.gas") == 3
            for name in names.values():
                children = {it.BrowseName.Name for it in await station.node(f"H1.{name}").get_children_descriptions()}
                assert {"Status", "InService", "SteadyTarget"} <= children
            await station.set("H1.Profile", "warm")
            assert await station.read("H1.Profile.Status") != "running"
        assert [it["node"] for it in control.events(NODE_LEFT_OUT)] == ["Profile.Status"]


@pytest.mark.parametrize("endpoint", ['"opc.tcp://127.0.0.1:{other}"', '["{own}", "opc.tcp://127.0.0.1:{other}"]'])
def test_a_controller_of_another_plant_is_not_operated(endpoint):
    own = free_endpoint()
    endpoint = endpoint.format(own=own, other=free_endpoint().rpartition(":")[2])
    with pytest.raises(BadInput, match="could reach a real plant"):
        require_simulated(load_design(FILE, [f"plc.endpoint={endpoint}"]), load_scenario(PLANT, [f"endpoint={own}"]))


def test_what_still_holds_is_kept_for_a_late_station():
    due = [("Profile", ""), ("Profile", "warm"), ("Mode.Target", 1), ("fuel.Manual", 5.0), ("Mode.Target", 1)]
    due += [("T.Lab.Value", 1.0), ("T.Lab.Value", 2.0), ("T.Lab.Withdraw", True)]
    marked = without_stale([Move(0.0, *it) for it in due])
    assert [(it.node, it.value) for it in marked if it.overtaken] == [("T.Lab.Value", 2.0)]
