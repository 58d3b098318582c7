"""A measured disturbance at the station."""

import shutil

import pytest
from asyncua import ua

from controller.reporting.figures import review
from controller.station.commands import Commands
from controller.station.control import Control
from controller.station.history.database import FILE_NAME, Reader
from controller.station.history.recorder import Recorder
from controller.station.server import StationServer
from controller.unit.messages import CycleHealth, Report
from tests.support import ROOT, cfstr

# In another order than the model's, where Ci is 6.5 and Ti is 350.
MEASURED = ["disturbances.Ti.node=s=Ti", "disturbances.Ci.node=s=Ci"]
NOW = 2e9


def snapshots(rig):
    """All good; Ti bad; an answer that is late; good again; the link down."""
    yield rig.unit.snapshot()
    for fault in ("bad", "none"):
        rig.plant.change("sensors", "Ti", "fault", fault)
        rig.sample()
        yield rig.unit.snapshot()
        (rig.unit.miss if fault == "bad" else rig.unit.lose_link)("no answer")
        yield rig.unit.snapshot()


def record(rig, greeting):
    recorder = Recorder(greeting)
    recorder.take(Report([(NOW + k, it) for k, it in enumerate(snapshots(rig))], CycleHealth(0, 0, 0, 0)))
    recorder.close()


async def test_its_node_shows_the_reading_or_why_there_is_none(greet, monkeypatch):
    monkeypatch.setattr(Control, "stale", False)
    (rig, greeting), control, added = greet(MEASURED, state_dir=None), Control(), {}
    control._receive(greeting)
    server = StationServer(Commands(control))

    async def add(name, kind, get, put=None, **more):
        added[name] = get, put, more

    async def nothing(*_):
        pass

    monkeypatch.setattr(server.live, "add", add)
    for part, slow in (server, "prepare"), (server, "register_namespace"), (server.conditions, "build"):
        monkeypatch.setattr(part, slow, nothing)
    await server.build()
    get, put, more = added["R1.Ti.PV"]
    assert put is None and more["has_history"] and more["properties"]["EURange"] == ua.Range(340, 360)
    shown = []
    for control.snapshot in snapshots(rig):
        shown.append(get()[:2])
    bad, down = (None, ua.StatusCodes.BadSensorFailure), (None, ua.StatusCodes.BadNoCommunication)
    assert shown == [(350, 0), bad, bad, (350, 0), down]


def test_it_joins_a_released_history_which_stays_whole(greet, tmp_path):
    shutil.copy(ROOT / "tests/released/v1" / FILE_NAME, tmp_path)
    with Reader(tmp_path) as reader:
        names = list(reader.series)
        before = list(reader.samples(names, 0, NOW - 1))
    record(*greet(MEASURED))
    with Reader(tmp_path) as reader:
        assert len(before) == 32 and list(reader.samples(names, 0, NOW - 1)) == before
        rows = [row[1:] for row in reader.samples(["Ti.PV", "Ci.PV"], 0, 2**32)]
    assert rows == [(None, None)] * 32 + [(350, 6.5), (None, 6.5), (None, None), (350, 6.5), (None, None)]


@pytest.mark.parametrize(("kept", "gone"), [(MEASURED, []), (MEASURED[:1], ["Ci"])])
def test_a_report_knows_whether_it_is_still_in_the_file(greet, tmp_path, kept, gone):
    record(*greet(MEASURED))
    with Reader(tmp_path) as reader:
        assert review(cfstr(kept)[0], reader, None, None, 5, lambda _: None).figures["no_longer_in_file"] == gone
