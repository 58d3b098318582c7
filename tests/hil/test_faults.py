"""The fault table of docs/faults.md, against a simulator that behaves like a small PLC."""

import asyncio
import contextlib
import math
import re

import pytest
from asyncua import ua

from controller.plc.link.connection import WrongSpeed
from controller.plc.link.wire import Wire
from controller.unit.messages import Mode
from tests.hil.harness import Peer, between_cycles, cycles, free_endpoint, service, sets, simulator, until
from tests.support import CFSTR, invoke

SMALL_PLC = [
    "events=[]",
    "plc.tag_type=int16",
    "plc.refuse_timestamps=true",
    "plc.max_nodes_per_request=3",
    "plc.max_sessions=3",
    'handshake_timeout="2 s"',
    # Held where a test left them, the valves would take the plant far off for the next.
    'plc.fallback={ Q = { kind = "preset", value = 10 }, Qc = { kind = "preset", value = 5 } }',
]
COUNTS = [f"{key}.raw_range=[0, 27648]" for key in ("measurements.C", "measurements.T", "valves.Q", "valves.Qc")]
SETTINGS = [
    *COUNTS,
    "law=pid",
    "start_mode=auto",
    "valves.Q.limits=[8, 12]",
    'plc.timeout="1.5 s"',
    'plc.handshake.timeout="2 s"',
]
# Row of the table: settings of the controller, the node to write, its faulty value, and what the operator is told.
FAULTS = {
    "Bad status": ([], "Sim.Sensors.C.Fault", "bad", "measurement C is bad: its status is BadSensorFailure"),
    "Out of range": (["measurements.T.valid_range=[440, 480]"], "Sim.Sensors.T.Bias", 25.0, "outside its valid range"),
    "Too old": (['measurements.C.max_age="0.5 s"'], "Sim.Sensors.C.Fault", "frozen", "it is older than 0.5 s"),
    "Frozen": (['measurements.C.frozen_after="0.6 s"'], "Sim.Sensors.C.Fault", "frozen", "it has been frozen"),
    "Jump": (["measurements.T.max_jump=0.5"], "Sim.Sensors.T.Bias", 12.0, "it jumped by more than 0.5"),
    "Bad disturbance": (
        [
            'disturbances.Ti={ node = "nsu=urn:plant-sim;s=Ti.PV", raw_range = [0, 27648] }',
            "laws.observer.uncertain=[]",
            "laws.mpc.uncertain=[]",
        ],
        "Sim.Sensors.Ti.Fault",
        "bad",
        "measurement Ti is bad",
    ),
    "Permit withdrawn": ([], "Handshake.Permit", False, "the PLC does not permit remote control"),
    "CPU stopped": ([], "Sim.Plc.Running", False, "the PLC's heartbeat stands still"),
    "Write refused": ([], "Sim.Plc.RefuseWrites", True, "the PLC refused the write to valves.Q.node"),
    "Write not stored": (
        ['valves.Qc.readback_time="0.3 s"', "measurements.T.setpoint=463"],
        "Sim.Plc.IgnoreWrites",
        True,
        "does not follow its command",
    ),
    "Request cleared by the PLC": ([], "Handshake.Request", 0, "the PLC took the valves back"),
    "Server stalls": ([], "Sim.Plc.Stall", 4.0, "did not answer within"),
    "Slow replies": ([], "Sim.Plc.ReplyDelay", 1.6, "did not answer within"),
    "Server unfit": ([], "Sim.Plc.ServerState", 3, "gives its State as Suspended"),
    "Idle half of a pair": ([], "Sim.Plc.ServiceLevel", 1, "gives its ServiceLevel as 1: it has no data"),
    "Connection dropped": ([], "Sim.Plc.DropConnections", 1.0, "is lost"),
    "Server restarts": ([], "Sim.Plc.Restart", 0.3, "is lost"),
}
PASSING = ("Sim.Plc.Stall", "Sim.Plc.DropConnections", "Sim.Plc.Restart", "Handshake.Request")


@pytest.fixture(scope="module")
def plc():
    endpoint = free_endpoint()
    with simulator(endpoint, SMALL_PLC) as program:
        program.wait_for("is listening")
        yield endpoint


@pytest.fixture
def written(monkeypatch):
    """Every (key, value) that the controller sends."""
    sent, write = [], Wire.write

    async def spy(self, items):
        sent.extend((tag.key, value) for tag, value in items)
        return await write(self, items)

    monkeypatch.setattr(Wire, "write", spy)
    return sent


@contextlib.asynccontextmanager
async def reconnected(plc):
    async with contextlib.AsyncExitStack() as stack:

        async def attempt():
            with contextlib.suppress(OSError):
                return await stack.enter_async_context(Peer(plc))

        yield await until(attempt)


@pytest.mark.parametrize("row", FAULTS)
async def test_a_fault_gives_the_valves_back_and_says_why(plc, written, row):
    settings, node, faulty, told = FAULTS[row]
    async with service(plc, [*SETTINGS, *settings]) as running, Peer(plc) as plant:
        unit, healthy = running.unit, await plant.read(node)
        await until(lambda: unit.actual == Mode.Auto)
        if row == "Server restarts":
            await plant.set("Sim.Plc.NamespaceShift", 2)
        if row == "Request cleared by the PLC":
            async with between_cycles(running):  # a PLC changes Request and State in one scan, which a client cannot
                await plant.set(node, faulty, ua.VariantType.Int16)
                await plant.until("Handshake.State", 0)
        else:
            await plant.write(node, faulty)
        try:
            await until(lambda: unit.actual == Mode.Tracking)
            status = unit.snapshot().status
            await cycles(running, 1)
            handed_back_at = len(written)
        finally:
            if node not in PASSING:
                await plant.set(node, healthy)
        assert told in status.reason
        assert (status.target, status.handed_back) == (Mode.Tracking, True)
        async with reconnected(plc) if node in PASSING[1:3] else contextlib.nullcontext(plant) as plant:
            await until(lambda: unit.linked)
            await plant.until("Handshake.State", 0)
            await cycles(running, 3)
            assert set(written[handed_back_at:]) <= {("plc.handshake.request", 0)}
            unit.set_target(Mode.Auto)
            await until(lambda: unit.actual == Mode.Auto)
    assert all(math.isfinite(value) for _, value in written)
    assert all(8 <= value <= 12 for key, value in written if key == "valves.Q.node")


async def test_a_standby_shares_setpoints_through_tags_and_takes_over(plc):
    shared = [*SETTINGS, *(f"measurements.{name}.setpoint_node=nsu=urn:plant-sim;s={name}.SP" for name in "CT")]
    shared.append("plc.handshake.mode=nsu=urn:plant-sim;s=Handshake.Mode")
    tags = {key: key.title().replace("_", "") for key in ("request", "heartbeat", "state", "plc_heartbeat", "mode")}
    channel_b = [f"plc.handshake.{key}=nsu=urn:plant-sim;s=B.Handshake.{tag}" for key, tag in tags.items()]
    channel_b.append("plc.handshake.other_mode=nsu=urn:plant-sim;s=Handshake.Mode")
    channel_b += [f"valves.{name}.node=nsu=urn:plant-sim;s=B.{name}.Command" for name in ("Q", "Qc")]
    async with (
        service(plc, shared) as first,
        service(plc, [*shared, *channel_b, "standby=true"]) as second,
        Peer(plc) as plant,
    ):
        await until(lambda: first.unit.actual == Mode.Auto)
        first.unit.set_setpoint("C", 0.155)
        for each in first, second:  # either may be the first to read the tag back
            await until(lambda values=each.unit.setpoints.values: values[0] == pytest.approx(0.155, abs=2e-5))
        await plant.set("C.SP", 27000, ua.VariantType.Int16)
        await until(lambda: "C.Setpoint" in first.snapshot.status.bad_signals)
        assert first.unit.setpoints.values[0] == pytest.approx(0.155, abs=2e-5)
        await plant.set("C.SP", 10583, ua.VariantType.Int16)

        async def dead(ticks):
            pass

        first._cycle = dead
        moves, command = [], second.unit.valves[1].command
        second.unit.valves[1].command = lambda demand: moves.append(command(demand)) or moves[-1]
        await until(lambda: second.unit.actual == Mode.Auto)
        assert moves[0] == pytest.approx(5)


async def test_without_a_handshake_a_fault_stops_the_writing(plc, written):
    async with (
        service(plc, [*SETTINGS, "plc.handshake=none", 'valves.Qc.readback_time="1 h"']) as running,
        Peer(plc) as plant,
    ):
        assert any("cannot tell when this controller dies" in warning for warning in running.warnings)
        await until(lambda: written)
        await plant.set("Sim.Sensors.T.Fault", "bad")
        await until(lambda: running.unit.actual == Mode.Tracking)
        await plant.set("Sim.Sensors.T.Fault", "none")
        count = len(written)
        await cycles(running, 5)
        assert len(written) == count
        assert {key for key, _ in written} == {"valves.Q.node", "valves.Qc.node"}


async def test_a_speed_that_the_server_does_not_have_is_refused(plc, written):
    with pytest.raises(WrongSpeed):
        async with service(plc, SETTINGS, speed=5) as running:
            await until(lambda: running.clock.stopped)
    assert not written


async def test_check_reports_every_problem_at_once_and_writes_nothing(plc, written):
    def check(*settings):
        return invoke("loopwright", "check", CFSTR / "controller.toml", *sets([f"plc.endpoint={plc}", *settings]))

    good = await asyncio.to_thread(check, *COUNTS, 'sample_time="300 ms"', 'plc.timeout="5 s"')
    assert good.exit_code == 0, good.stdout
    async with Peer(plc) as plant:
        shown = float(re.search(r"T.PV +Int16 +read +([\d.]+) K", good.stdout)[1])
        assert shown == pytest.approx(await plant.read("Sim.True.T"), abs=2)
    bad = await asyncio.to_thread(
        check,
        "measurements.C.node=nsu=urn:plant-sim;s=C.Missing",
        "valves.Q.node=nsu=urn:plant-sim;s=B.Q.Applied",
        "valves.Qc.node=nsu=urn:plant-sim;s=Sim.Sensors.C.Fault",
        "plc.handshake.state=nsu=urn:other;s=State",
    )
    assert bad.exit_code == 1
    for told in (
        "no such tag",
        "may not be written",
        "its type is String",
        "no namespace urn:other",
        "outside its valid range",
    ):
        assert told in bad.stdout
    assert not written


async def test_browse_gives_ids_to_paste(plc):
    listing = await asyncio.to_thread(invoke, "loopwright", "browse", plc, "--match", "command")
    assert re.search(r"Int16 +read, write +\d+ +'nsu=urn:plant-sim;s=Q.Command'", listing.stdout)
    assert "C.PV" not in listing.stdout
