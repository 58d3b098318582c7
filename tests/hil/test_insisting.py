"""Insisting on an unstable tuning value, on a station whose PLC is away."""

import csv

import aiohttp
import pytest

from tests.hil.harness import Peer, controller, free_endpoint, free_port, until
from tests.support import invoke

PASSWORD = "correct horse"
GAIN, INSIST, REFUSAL = "R1.Tuning.pid.loops.C.gain", "R1.Tuning.Insist", "R1.Tuning.Refusal"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    file, endpoint, port = tmp_path_factory.mktemp("insist") / "controller.toml", free_endpoint(), free_port()
    invoke("loopwright", "init", "cfstr", file.parent)
    invoke("loopwright", "cert", "create", file, "--host", "127.0.0.1")
    for name, role in (("olga", "operator"), ("erik", "engineer"), ("eva", "engineer")):
        invoke("loopwright", "user", "add", file, name, "--role", role, input=PASSWORD)
    settings = [f"station.http=127.0.0.1:{port}"]
    with controller(free_endpoint(), endpoint, file.parent / "state/controller", settings, file) as program:
        program.wait_for("station is listening")
        program.file, program.endpoint, program.url = file, endpoint, f"http://127.0.0.1:{port}"
        yield program


@pytest.mark.slow
async def test_insisting_holds_for_one_engineer_and_one_write(site):
    async with (
        Peer(site.endpoint, "olga", PASSWORD) as olga,
        Peer(site.endpoint, "erik", PASSWORD) as erik,
        Peer(site.endpoint, "eva", PASSWORD) as eva,
    ):
        assert await erik.write(GAIN, 400.0) == "BadOutOfRange" and await erik.read(GAIN) == 57.3
        assert "unstable" in await erik.read(REFUSAL) and f"write true to {INSIST}" in await erik.read(REFUSAL)
        assert [await olga.write(INSIST, True), await erik.write(INSIST, 1)] == [
            "BadUserAccessDenied",
            "BadTypeMismatch",
        ]
        await erik.set(INSIST, True)
        assert await eva.write(GAIN, 400.0) == "BadOutOfRange" and await erik.read(INSIST)
        await erik.set(GAIN, 400.0)
        assert await erik.read_all(GAIN, INSIST, REFUSAL) == [400, False, ""]
        assert await erik.write(GAIN, 4000.0) == "BadOutOfRange"
        await erik.set(GAIN, 57.3)

    def audit():
        rows = csv.DictReader(invoke("loopwright", "export", site.file, "--events").stdout.splitlines())
        rows = [(it["what"], it["new"], it["text"]) for it in rows if (it["kind"], it["user"]) == ("change", "erik")]
        return len(rows) == 3 and rows

    what = "tuning pid.loops.C.gain"
    assert await until(audit) == [("insist", "True", ""), (what, "400.0", "insisted"), (what, "57.3", "")]


@pytest.mark.slow
async def test_the_page_is_told_which_refusals_can_be_overruled(site):
    login = {"Authorization": aiohttp.encode_basic_auth("eva", PASSWORD)}
    async with aiohttp.ClientSession(site.url, headers=login) as web:

        async def write(value, **more):
            body = {"subject": "tuning", "name": "chen.loops.T.gain", "value": value, **more}
            response = await web.post("/api/change", json=body)
            return response.status, (await response.json()).get("may_insist", False)

        answers = [await write(-900), await write(-900, insist="no"), await write(5), await write(-900, insist=True)]
        assert answers == [(400, True), (400, True), (400, False), (200, False)]
