import asyncio

from controller.plc.link import link
from tests.hil.harness import PATIENCE_S, free_endpoint
from tests.support import cfstr


async def test_the_first_cycle_waits_for_an_attempt_to_connect_and_no_longer(monkeypatch):
    monkeypatch.setattr(link, "_FIRST_ATTEMPT_S", 10 * PATIENCE_S)
    plc = link.Link(cfstr([f"plc.endpoint={free_endpoint()}"])[0])
    connecting, maintaining = plc.why, asyncio.create_task(plc.maintain())
    await asyncio.wait_for(plc.first_attempt(), PATIENCE_S)
    maintaining.cancel()
    assert plc.connection is None and plc.why != connecting
