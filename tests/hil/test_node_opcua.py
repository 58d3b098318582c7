"""Against a second OPC UA stack, as the PLC and as the operator."""

import os
import re
import shutil
import signal

import pytest

from controller.opcua.pki import Pki
from controller.unit.messages import Mode
from tests.hil.harness import PATIENT_CONTROLLER, Program, controller, cycles, free_endpoint, service, sets, until
from tests.support import ROOT, invoke

PEERS = ROOT / "tests/peers"
pytestmark = pytest.mark.skipif(
    not (shutil.which("node") and (PEERS / "node_modules").is_dir()),
    reason="the second OPC UA stack needs Node 20 or later; install it and run `make test` again",
)
SECRET = "s3cret-of-the-plc"
MODEL = """
inputs.u = { nominal = 25, range = [0, 100] }
outputs.y = { nominal = 50, range = [0, 200] }
paths = [{ input = "u", output = "y", gain = 2, time_constants = ["1 s"] }]
"""
CONTROLLER = """
name = "U"
model = "model.toml"
sample_time = "100 ms"
law = "pi"
start_mode = "auto"
laws.pi = { type = "loops", loops.y = { type = "pid", valve = "u", gain = 0.6, integral_time = "1 s" } }
measurements.y = { node = TAG(PV) }
valves.u = { node = TAG(Command), readback = TAG(Applied) }
alarms.y.high = 68
[plc]
endpoint = "ENDPOINT"
handshake.request = TAG(Request)
handshake.heartbeat = TAG(Heartbeat)
handshake.state = TAG(State)
handshake.plc_heartbeat = TAG(PlcHeartbeat)
"""


@pytest.fixture(scope="module")
def plc(tmp_path_factory):
    folder, endpoint = tmp_path_factory.mktemp("node"), free_endpoint()
    tagged = re.sub(r"TAG\((\w+)\)", r"""'nsu=http://example.org/plc;s="DB1"."\1"'""", CONTROLLER)
    (folder / "controller.toml").write_text(tagged.replace("ENDPOINT", endpoint))
    (folder / "model.toml").write_text(MODEL)
    (folder / "password").write_text(f"{SECRET}\r\n")
    port = endpoint.rpartition(":")[2]
    with Program(
        "node", PEERS / "plc.js", port, folder / "plc-pki", env=os.environ | {"PLC_PASSWORD": SECRET}
    ) as program:
        invoke("loopwright", "cert", "create", folder / "controller.toml")
        program.wait_for("listening with")
        program.endpoint, program.file = endpoint, folder / "controller.toml"
        program.pinned = f"plc.server_certificate={re.search('listening with (.*)', program.text())[1]}"
        yield program


LOGIN = ["plc.username=loopwright", "plc.password_file=password", *PATIENT_CONTROLLER]


def check(plc, *settings):
    return invoke("loopwright", "check", plc.file, *sets([*LOGIN, 'sample_time="1 s"', *settings]))


def test_certificate_and_login_trouble_is_told_in_plain_words(plc):
    assert "offers no endpoint" in invoke("loopwright", "check", plc.file, "--set", "plc.security=none").stdout
    assert (
        "is not the one in plc.server_certificate"
        in check(plc, "plc.server_certificate=pki/own/certificate.der").stdout
    )
    assert "refused the login" in check(plc, plc.pinned, "plc.username=other").stdout
    digits = re.search(r"thumbprint (\w+)\) is not trusted", check(plc).stdout)[1]
    assert not list(Pki(plc.file.parent / "pki").listed("plc", "rejected")), "check writes nothing"
    invoke("loopwright", "cert", "trust", plc.file, digits)
    assert check(plc).exit_code == 0
    assert (
        """'nsu=http://example.org/plc;s="DB1"."PV"'""" in invoke("loopwright", "browse", plc.file, *sets(LOGIN)).stdout
    )


@pytest.mark.parametrize(
    "settings",
    [
        [*LOGIN, "plc.policy=Basic256Sha256", "plc.security=sign"],
        [*LOGIN, "plc.policy=Aes128_Sha256_RsaOaep"],
        [
            *PATIENT_CONTROLLER,
            "plc.user_certificate=pki/own/certificate.der",
            "plc.user_private_key=pki/own/private_key.pem",
        ],
    ],
    ids=["signed", "Aes128", "Aes256 with a user certificate"],
)
async def test_each_policy_and_identity_reaches_auto(plc, settings):
    async with service(plc.endpoint, [plc.pinned, *settings], plc.file) as running:
        await until(lambda: running.unit.actual == Mode.Auto)


async def test_auto_holds_across_renewals_of_the_channel(plc):
    async with service(plc.endpoint, [plc.pinned, *LOGIN, 'plc.channel_lifetime="3 s"'], plc.file) as running:
        await until(lambda: running.unit.actual == Mode.Auto)
        connection = running.link.session.client.uaclient.protocol._connection
        first = connection.security_token.TokenId
        await until(lambda: connection.security_token.TokenId >= first + 2 or not running.unit.actual)
        await cycles(running, 2)
        assert (running.unit.actual, running.unit.reason) == (Mode.Auto, "")


def hand_back(control):
    """A controller that was killed would keep the next one waiting for the handshake's timeout."""
    control.process.terminate()
    control.process.wait(90)


@pytest.mark.slow
def test_an_operator_on_node_opcua_moves_a_plant_on_node_opcua(plc, monkeypatch):
    folder, station = plc.file.parent, free_endpoint()
    monkeypatch.setenv("STATION_PASSWORD", "operator's password")
    invoke("loopwright", "user", "add", plc.file, "shift", "--role", "operator", input="operator's password")
    monkeypatch.setenv("LOOPWRIGHT__plc__password", SECRET)
    settings = [plc.pinned, "plc.username=loopwright", "station.security=sign_and_encrypt", *PATIENT_CONTROLLER]
    with controller(plc.endpoint, station, folder / "state", settings, plc.file) as control:
        control.wait_for("station is listening")
        with Program("node", PEERS / "operator.js", station, folder / "operator-pki", "shift") as operator:
            operator.wait_for("waiting to be trusted")
            ((path, _),) = Pki(folder / "pki").listed("clients", "rejected")
            path.rename(folder / "pki/clients/trusted" / path.name)
            assert operator.process.wait(90) == 0
            (seen,) = operator.events("seen")
        assert SECRET not in control.text()
        hand_back(control)
    assert "U" in seen["objects"] and {"PV", "Setpoint", "Predicted"} <= set(seen["loop"])
    assert (seen["refused"], seen["accepted"]) == ("BadOutOfRange", "Good")
    assert seen["reached"] == pytest.approx(70, abs=0.5)
    assert (seen["refresh"], seen["wrongEvent"], seen["acknowledge"]) == ("Good", "BadEventIdUnknown", "Good")
    assert seen["history"] == [50, 70]


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["cable", "station"])
def test_node_opcua_gets_its_filtered_alarms_after_a_reconnection(plc, tmp_path, loss):
    station, settings = free_endpoint(), [plc.pinned, *LOGIN, "alarms.y.high=75", "alarms.y.low=25"]
    settings += ["station.anonymous=operate", "station.security=none"]
    arguments = station.rpartition(":")[2], tmp_path / "pki", *["cut"] * (loss == "cable")
    with controller(plc.endpoint, station, tmp_path / "state", settings, plc.file) as control:
        control.wait_for("station is listening")
        with Program("node", PEERS / "alarms.js", *arguments) as alarm_list:
            if loss == "station":
                alarm_list.wait_for("ready to lose the connection")
                os.kill(control.events("station started")[0]["pid"], signal.SIGKILL)
            assert alarm_list.process.wait(90) == 0
            (seen,) = alarm_list.events("seen")
        hand_back(control)
    # The filter passes only active limit alarms. The plant may start below its low limit, and a station that has
    # restarted may raise the high alarm anew before it is asked to refresh.
    assert seen["before"][-1] == "y.High" and seen["refresh"] == "Good"
    assert seen["refreshed"][-3:] == ["RefreshStartEventType", "y.High", "RefreshEndEventType"]
    assert seen["after"] == ["y.Low"]
