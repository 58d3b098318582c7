"""The page's routes, the audit and HistoryRead, on a station whose PLC is away."""

import asyncio
import csv
import random
import ssl
from datetime import UTC, datetime, timedelta

import aiohttp
import pytest
from aiohttp.test_utils import make_mocked_request
from asyncua import ua
from prometheus_client.parser import text_string_to_metric_families

from controller import load_design
from controller.opcua.pki import Pki
from controller.service.operators import check_station_files
from controller.station.store import read_store
from controller.station.users import Users
from controller.station.web.auth import Auth
from controller.support.errors import BadInput
from tests.hil.harness import Peer, controller, free_endpoint, free_port, until
from tests.hil.kills import kill_at_random
from tests.support import CFSTR, invoke

PASSWORD = "correct horse"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    file, endpoint, port = tmp_path_factory.mktemp("web") / "controller.toml", free_endpoint(), free_port()
    invoke("loopwright", "init", "cfstr", file.parent)
    invoke("loopwright", "cert", "create", file, "--host", "127.0.0.1")
    for role in ("operator", "engineer"):
        invoke("loopwright", "user", "add", file, role, "--role", role, input=PASSWORD)
    tls = "tls_certificate=pki/own/certificate.der", "tls_private_key=pki/own/private_key.pem"
    settings = [f"station.{key}" for key in (f"http=127.0.0.1:{port}", "anonymous=none", *tls)]
    with controller(free_endpoint(), endpoint, file.parent / "state/controller", settings, file) as program:
        program.wait_for("station is listening")
        program.file, program.endpoint, program.url = file, endpoint, f"https://127.0.0.1:{port}"
        yield program


@pytest.fixture
async def web(site):
    trust = ssl.create_default_context(cadata=Pki(site.file.parent / "pki").certificate_path.read_bytes())
    options = {"connector": aiohttp.TCPConnector(ssl=trust), "cookie_jar": aiohttp.CookieJar(unsafe=True)}
    async with aiohttp.ClientSession(site.url, **options) as session:
        yield session


async def log_in(web, name, password=PASSWORD):
    return (await web.post("/api/login", json={"name": name, "password": password})).status


async def change(web, subject, name, value, **options):
    return (await web.post("/api/change", json={"subject": subject, "name": name, "value": value}, **options)).status


async def test_only_the_health_needs_no_login(web):
    assert [(await web.get(path)).status for path in ("/healthz", "/metrics", "/api/state", "/api/trend")] == [
        200,
        401,
        401,
        401,
    ]
    assert (await change(web, "mode", "", 2), await log_in(web, "operator", "wrong")) == (401, 403)

    async def after_a_cycle():
        scraped = await web.get("/metrics", headers={"Authorization": aiohttp.encode_basic_auth("operator", PASSWORD)})
        families = text_string_to_metric_families(await scraped.text())
        values = {it.name: it.value for family in families for it in family.samples}
        return values["loopwright_cycles_total"] > 0 and values

    values = await until(after_a_cycle)
    assert (values["loopwright_running"], values["loopwright_link_up"]) == (1, 0)


async def test_another_sites_request_is_refused(web):
    await log_in(web, "operator")
    assert await change(web, "setpoint", "T", 462, headers={"Origin": "https://elsewhere.example"}) == 403
    assert await change(web, "setpoint", "T", 462, headers={"Sec-Fetch-Site": "cross-site"}) == 403
    assert await change(web, "setpoint", "T", 462, headers={"Content-Type": "text/plain"}) == 403
    assert (await (await web.get("/api/state")).json())["setpoints"][1] != 462
    await web.post("/api/logout", json={})
    assert await change(web, "setpoint", "T", 462) == 401


async def test_a_change_that_was_held_up_lapses(web):
    await log_in(web, "operator")
    long_ago = (await (await web.get("/api/state")).json())["elapsed"] - 11
    late = await web.post("/api/change", json={"subject": "setpoint", "name": "T", "value": 462, "as_of": long_ago})
    assert late.status == 503 and (await (await web.get("/api/state")).json())["setpoints"][1] != 462


async def test_beyond_loopback_it_needs_tls_and_a_login(tmp_path):
    settings = load_design(CFSTR / "controller.toml", ["station.http=0.0.0.0:8080", f"pki={tmp_path}"]).settings
    with pytest.raises(BadInput, match="loopwright cert create"):
        check_station_files(settings)
    users, request = Users(tmp_path / "users.toml", "operate"), make_mocked_request("GET", "/api/state")
    with pytest.raises(aiohttp.web.HTTPUnauthorized):
        await Auth(settings.station, "0.0.0.0:8080", users).viewer(request)
    plain = Auth(settings.station.model_copy(update={"allow_insecure": True}), "0.0.0.0:8080", users)
    assert await plain.viewer(request)
    rebound = make_mocked_request("GET", "/api/state", headers={"Host": "elsewhere.example:8080"})
    assert (await plain.guard(rebound, None)).status == 403


async def test_roles_checks_and_the_audit_are_the_same_both_ways(site, web):
    await log_in(web, "operator")
    assert [await change(web, "setpoint", "C", value) for value in (0.9, "0.16", True, [0.16], 0.16)] == [400] * 4 + [
        200
    ]
    assert await change(web, "tuning", "pid.loops.C.gain", 50) == 403
    async with Peer(site.endpoint, "operator", PASSWORD) as station:
        assert await station.write("R1.Tuning.pid.loops.C.gain", 50.0) == "BadUserAccessDenied"
        await station.until("R1.Alarms.LinkLost.Active", True)
        await station.set("R1.Alarms.LinkLost.Acknowledged", True)
        assert await station.read("R1.Alarms.LinkLost.Acknowledged")
    async with Peer(site.endpoint, "engineer", PASSWORD) as station:
        await station.set("R1.Tuning.pid.loops.C.integral_time", 3)
        assert await station.read("R1.Tuning.pid.loops.C.integral_time") == 3

    def audit():
        rows = csv.DictReader(invoke("loopwright", "export", site.file, "--events").stdout.splitlines())
        rows = [[row[key] for key in ("kind", "what", "user", "way", "old", "new")] for row in rows if row["user"]]
        return len(rows) == 9 and rows

    rows = await until(audit)
    assert rows[0][:4] + rows[0][5:] == ["refused", "setpoint C", "operator", "page", "0.9"]
    assert rows[-1] == ["change", "tuning pid.loops.C.integral_time", "engineer", "OPC UA", "2.6", "3"]


async def test_a_change_is_seen_through_when_its_client_goes(site):
    async with Peer(site.endpoint, "engineer", PASSWORD) as station:
        writing = asyncio.create_task(station.write("R1.Tuning.observer.estimation_time", 20.0))
        await asyncio.sleep(0.02)
        station.client.uaclient.protocol.transport.close()
        writing.cancel()
    async with Peer(site.endpoint, "engineer", PASSWORD) as station:
        await station.set("R1.Tuning.observer.reserve", 0.2)  # its answer brings all that the control process keeps
        kept = read_store(site.file.parent / "state/controller").get("tuning.observer.estimation_time")
        assert await station.read("R1.Tuning.observer.estimation_time") == (kept.value if kept else 36)


async def test_history_is_read_in_pages_and_backwards(site):
    async with Peer(site.endpoint, "operator", PASSWORD) as station:
        await station.until("R1.Cycle.Count", lambda count: count > 14)
        node, end = station.node("R1.T.Setpoint"), datetime.now(UTC)

        async def is_written():
            later = await node.read_raw_history(end, end + timedelta(hours=1), return_bounds=False)
            return any(it.SourceTimestamp > end for it in later)

        await until(is_written)
        whole = await node.read_raw_history(end - timedelta(hours=1), end)
        details, paged, resume = ua.ReadRawModifiedDetails(False, end - timedelta(hours=1), end, 7), [], None
        while resume or not paged:
            page = await node.history_read(details, resume)
            paged, resume = paged + page.HistoryData.DataValues, page.ContinuationPoint
        backwards = await node.read_raw_history(None, end, numvalues=3)
        assert (await station.node("R1.T.PV").read_raw_history(None, end, 1))[0].StatusCode.name == "BadNoData"
    times = [[value.SourceTimestamp for value in values] for values in (whole, paged, backwards)]
    assert len(whole) > 14 and times[0] == times[1] == sorted(set(times[0])) and times[2] == times[0][:-4:-1]


@pytest.mark.slow
async def test_kills_lose_no_acknowledged_change(tmp_path):
    assert await kill_at_random(tmp_path, random.Random(1), 2) == [True, True]
    assert not list(tmp_path.glob("*damaged*"))


async def test_a_trend_takes_its_series_and_its_end(web):
    await log_in(web, "operator")
    usual = await (await web.get("/api/trend")).json()
    leaves = "PV", "Setpoint", "Predicted"
    assert set(usual["series"]) == {"Q.Output", "Qc.Output", *(f"{name}.{leaf}" for name in "CT" for leaf in leaves)}

    async def once_written():
        trend = await (await web.get("/api/trend?span=600&names=T.HighLimit,Qc.Advice")).json()
        return trend["times"] and trend

    chosen = await until(once_written)
    assert list(chosen["series"]) == ["T.HighLimit", "Qc.Advice"] and chosen["series"]["T.HighLimit"][0] == [490, 490]
    past = await (await web.get("/api/trend?span=60&end=1000000.5")).json()
    assert (past["start"], past["end"], past["times"]) == (999940.5, 1000000.5, [])
    for query in ("names=T.Nothing", "end=nan", "end=1e99", "end=noon"):
        assert (await web.get(f"/api/trend?{query}")).status == 400


async def test_shelving_is_the_same_both_ways(site, web):
    await log_in(web, "operator")
    assert (await web.post("/api/shelve", json={"name": "T.High", "seconds": 3600})).status == 200
    assert (await web.post("/api/acknowledge", json={"names": "T.High"})).status == 400
    assert (await web.post("/api/inject", json={"kind": "clear"})).status == 403
    async with Peer(site.endpoint, "operator", PASSWORD) as station:
        left, shelved = await station.read_all("R1.Alarms.T.High.ShelvedFor", "R1.Alarms.T.High/SuppressedOrShelved")
        assert 3000 < left <= 3600 and shelved
        await station.set("R1.Alarms.T.High.ShelvedFor", 0)
        assert not await station.read("R1.Alarms.T.High/SuppressedOrShelved")
        assert await station.write("R1.Alarms.LinkLost.ShelvedFor", 60) == "BadInvalidState"
        assert await station.write("R1.Alarms.T.Low.ShelvedFor", 1e6) == "BadOutOfRange"
        await station.set("R1.Alarms.T.Low.ShelvedFor", 0.2)
        await station.until("R1.Alarms.T.Low/SuppressedOrShelved", False)
