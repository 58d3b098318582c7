"""Expected values are from OPC UA Parts 4 and 11, on HistoryRead."""

from datetime import UTC, datetime

import pytest
from asyncua import ua

from tests.opcua.raw import BOTH, names, node

pytestmark = pytest.mark.asyncio(loop_scope="session")
START, END = (datetime(2020, 1, day, tzinfo=UTC) for day in (1, 2))
DAY = ua.ReadRawModifiedDetails(False, START, END, 0, False)
PV = ua.HistoryReadValueId(node("R1.T.PV"))


@pytest.fixture(autouse=True)
def one_sample(station, monkeypatch):
    async def read(_query):
        return [(START.timestamp(), 460.0)]

    monkeypatch.setattr(station.commands.recorder, "read", read)


async def test_each_node_gets_its_own_answer(client):
    beyond_the_end = str(round(END.timestamp() + 1) * 10**6).encode()
    asked = {
        "BadNodeIdUnknown": ua.HistoryReadValueId(node("Nothing")),
        "BadHistoryOperationUnsupported": ua.HistoryReadValueId(node("R1.Laws")),
        "BadIndexRangeNoData": ua.HistoryReadValueId(PV.NodeId, "0"),
        "BadIndexRangeInvalid": ua.HistoryReadValueId(PV.NodeId, "x"),
        "BadContinuationPointInvalid": ua.HistoryReadValueId(PV.NodeId, ContinuationPoint=beyond_the_end),
        "Good": PV,
    }
    assert names(await client.ask("HistoryRead", DAY, BOTH, False, list(asked.values()))) == list(asked)
    assert names(await client.ask("HistoryRead", None, BOTH, False, [PV])) == ["BadHistoryOperationInvalid"]


async def test_history_has_the_timestamps_that_were_asked_for_and_needs_one(client):
    (result,) = await client.ask("HistoryRead", DAY, ua.TimestampsToReturn.Source, False, [PV])
    assert [(it.SourceTimestamp, it.ServerTimestamp) for it in result.HistoryData.DataValues] == [(START, None)]
    refused = await client.ask("HistoryRead", DAY, ua.TimestampsToReturn.Neither, False, [PV])
    assert refused == "BadTimestampsToReturnInvalid"
