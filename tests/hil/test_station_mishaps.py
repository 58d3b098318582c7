"""A bad users file and a wrong clock, in the running processes."""

import csv
import os
from pathlib import Path

import pytest
from asyncua import ua

from controller.station.history.database import JournalEntry, Writer
from tests.hil.harness import Peer, controller, free_endpoint, until
from tests.support import CFSTR, invoke

# Python runs this file at its start. The clock of the product's two processes then follows the number in `lead`.
FAKE_CLOCK = """import pathlib, time
true_time = time.time
time.time = lambda: true_time() + float(pathlib.Path(__file__).with_name("lead").read_text())
"""


@pytest.mark.slow
async def test_it_starts_with_a_damaged_users_file_and_a_clock_far_ahead(tmp_path, monkeypatch):
    def set_clock(lead):
        (tmp_path / "draft").write_text(str(lead))
        (tmp_path / "draft").replace(tmp_path / "lead")

    def audit():
        text = invoke("loopwright", "export", CFSTR / "controller.toml", "--state-dir", tmp_path, "--events").stdout
        return [(row["kind"], row["what"]) for row in csv.DictReader(text.splitlines())]

    set_clock(40 * 86400)
    (tmp_path / "sitecustomize.py").write_text(FAKE_CLOCK)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep if "PYTHONPATH" in os.environ else None)
    (users := tmp_path / "users.toml").write_text("[users.")
    writer = Writer(tmp_path, [])
    writer.write([], [JournalEntry(users.stat().st_mtime, "change", "setpoint C", "")])
    writer.close()
    endpoint, settings = free_endpoint(), [f"station.users={users}", "station.anonymous=view"]
    with controller(free_endpoint(), endpoint, tmp_path, settings) as program:
        program.wait_for("station is listening")
        pids = program.process.pid, program.events("station started")[0]["pid"]
        control, station = (int(Path(f"/proc/{pid}/oom_score_adj").read_text()) for pid in pids)
        assert station > control or control == 1000
        with pytest.raises(ua.UaStatusCodeError):
            async with Peer(endpoint, "shift", "correct horse"):
                pass
        async with Peer(endpoint) as viewer:
            await viewer.until("R1.Alarms.UsersUnreadable.Active", True)
            set_clock(0)
            assert await viewer.write("R1.C.Setpoint", 0.16) == "BadUserAccessDenied"
            await viewer.until("R1.Alarms.LinkLost.Active", True)
            users.write_text("version = 1")
            await viewer.until("R1.Alarms.UsersUnreadable.Active", False)
        await until(lambda: ("clock", "clock") in audit())
        assert audit()[0] == ("change", "setpoint C")
