"""Runs docs/commissioning.md, on free ports and with patient timeouts."""

import asyncio
import contextlib
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from tests.hil.harness import Peer, Program, free_endpoint, free_port
from tests.support import ROOT, invoke


async def steptest_stops(start, station):
    """The page's own command, with a band that is too tight, and with an operator who steps in."""
    arguments = shlex.split(start)
    with Program(*[part.replace("F=8:12", "F=8:10.3").replace("record", "tight") for part in arguments]) as tight:
        assert await asyncio.to_thread(tight.process.wait, 90) == 1 and "outside its band" in tight.text()
    await station.until("R1.Mode.Actual", 0)
    assert await station.read("R1.hot.Output") == pytest.approx(6, abs=1e-3) and Path("tight.csv").exists()
    with Program(*[part.replace("10 s", "40 s").replace("record", "cut") for part in arguments]) as cut:
        await station.until("R1.hot.Output", 6.5)
        await station.set("R1.cold.Manual", 4.2)
        assert await asyncio.to_thread(cut.process.wait, 90) == 1 and "an operator moved cold" in cut.text()
    assert await station.read_all("R1.hot.Manual", "R1.cold.Manual", "R1.Mode.Actual") == pytest.approx(
        [6, 4.2, 1], abs=1e-3
    )


async def test_the_walk_through(tmp_path, monkeypatch):
    plc, operators = free_endpoint(), free_endpoint()
    page = (ROOT / "docs/commissioning.md").read_text().replace(":8080", f":{free_port()}")
    monkeypatch.chdir(tmp_path)
    for key, value in {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PLANT_SIM__endpoint": plc,
        "PLANT_SIM__scan_time": "50 ms",
        "PLANT_SIM__handshake_timeout": "200 s",
        "LOOPWRIGHT__plc__endpoint": plc,
        "LOOPWRIGHT__plc__timeout": "10 s",
        "LOOPWRIGHT__plc__handshake__timeout": "200 s",
        "LOOPWRIGHT__request_time": "1 h",
        "LOOPWRIGHT__station__endpoint": operators,
    }.items():
        monkeypatch.setenv(key, value)
    for name, text in re.findall(r"```toml\n# (\S+)\n(.*?)```", page, re.DOTALL):
        Path(name).write_text(text)
    jobs, lines = [], re.findall(r"^\$ (.*)", page, re.MULTILINE)
    with contextlib.ExitStack() as stack:
        for number, line in enumerate(lines):
            if line.endswith("&"):
                jobs.append(stack.enter_context(Program(*shlex.split(line)[:-1])).wait_for("is listening"))
                if line.startswith("loopwright run"):
                    jobs[-1].wait_for("connected to the PLC")
            elif line.startswith("kill"):
                async with Peer(operators) as station:
                    assert await station.write("R1.Mode.Target", 2) == "BadInvalidState", "there is no law yet"
                    await steptest_stops(lines[number - 1], station)
                jobs[1].process.terminate()
                assert jobs[1].process.wait(30) == 0
            elif "--enter-manual" not in line:  # one that needs no signals is spared the start of a process
                result = await asyncio.to_thread(invoke, *shlex.split(line))
                assert result.exit_code == 0, result.output
            else:
                result = subprocess.run(shlex.split(line), capture_output=True, text=True)
                assert result.returncode == 0, result.stdout + result.stderr
        async with Peer(operators) as station, Peer(plc) as plant:
            for node, value in (("Mode.Target", 2), ("F.Setpoint", 12), ("T.Setpoint", 42)):
                await station.set(f"R1.{node}", value)
            await station.until("R1.Mode.Actual", 2)
            await plant.pass_plant_time(45)
            assert await plant.read_all("Sim.True.F", "Sim.True.T") == pytest.approx([12, 42], abs=0.2)
