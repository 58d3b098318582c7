"""The saved record, from a scripted history."""

from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from asyncua import ua

from controller.steptest.record import cycle_numbers, save_record
from tests.service.plants import LAG, design_of, loop

BEGAN = datetime(2026, 3, 1, tzinfo=UTC)


@pytest.mark.parametrize("phase", [0.0, 0.3, 0.5, 0.99])
def test_late_stamps_and_skipped_cycles_keep_their_cycles(phase):
    chance = np.random.default_rng(0)
    cycles = np.delete(np.arange(5000), [7, 8, 3000])
    lateness = chance.uniform(0, 0.1, len(cycles))
    lateness[[20, 400, 401]] = 0.6, 1.2, 0.45
    assert (cycle_numbers((cycles + phase + lateness) * 0.05, 0.05) == cycles).all()


@pytest.fixture
def save(tmp_path, monkeypatch):
    monkeypatch.setattr("controller.steptest.record._DISK_S", 0)

    async def save(series, lasted=0.15):
        def node(name):
            async def read_raw_history(*_):
                if name not in series:
                    raise ua.UaStatusCodeError(ua.StatusCodes.BadNodeIdUnknown)
                stamps = [BEGAN + timedelta(seconds=it) for it in (0.011, 0.064, 0.110)]
                return [ua.DataValue(ua.Variant(it), SourceTimestamp=at) for it, at in zip(series[name], stamps)]

            return SimpleNamespace(read_raw_history=read_raw_history)

        design, file = design_of(tmp_path, LAG, loop("y", "gain = 1")), tmp_path / "record.csv"
        said = await save_record(file, design, node, [BEGAN, BEGAN + timedelta(seconds=lasted)], 0.05)
        return file.read_text().splitlines(), said[1:]

    return save


async def test_a_disturbance_in_the_history_gets_a_column(save):
    rows, notes = await save({"u.Output": [1, 2, 3], "y.PV": [4, None, 6], "d.PV": [7, 8, 9]})
    assert (rows, notes) == (["time (s),u,y,d", "0.0,1,4,7", "0.5,2,,8", "1.0,3,6,9"], [])


async def test_what_the_history_lacks_is_told(save):
    rows, notes = await save({"u.Output": [], "y.PV": []}, lasted=5)
    assert rows == ["time (s),u,y"] and "lacks the disturbance d" in notes[0] and "lasted 100 samples" in notes[1]
