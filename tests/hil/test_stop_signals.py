"""A signal to the whole process group, as a terminal sends it, at chosen moments of a service's start and end."""

import contextlib
import os
import signal
import sys

import psutil
import pytest

from tests.hil.harness import PATIENCE_S, Program, free_endpoint, free_port, sets
from tests.support import CFSTR, mostly_slow

# Every Python process of the test runs this first. The one whose module is WHO signals the group as it imports WHEN.
HOOK = """
import atexit, os, signal, sys, weakref

who, when, how, number = os.environ["STOP_AT"].split()
group = int(os.environ.setdefault("STOP_GROUP", str(os.getpid())))
with open(os.environ["STOP_PIDS"], "a") as pids:
    print(os.getpid(), file=pids)

def plainly(*_):
    os.killpg(group, int(number))
    for _ in range(1000):  # so that the handler runs here
        pass

def in_a_finaliser():
    gone = set()
    watch = weakref.ref(gone, plainly)
    del gone

def under_a_library_that_raises_its_own():
    try:
        plainly()
    except BaseException as error:
        raise ImportError("initialisation failed") from error

def audit(event, arguments):
    global when
    if event == "import" and arguments[0] == when:
        when = ""
        globals()[how]()

if who in sys.orig_argv:
    sys.addaudithook(audit)
if group == os.getpid():  # and once more as it ends, as an impatient user does
    atexit.register(plainly)
"""
MOMENTS = [
    ("run", "controller.station", "structlog", "plainly"),
    ("run", "controller", "numpy", "in_a_finaliser"),
    ("run", "controller", "numpy", "under_a_library_that_raises_its_own"),
    ("run", "controller", "uvloop", "plainly"),
    ("run", "controller.station", "aiohttp", "plainly"),
    ("demo", "controller", "uvloop", "plainly"),
    ("demo", "controller", "numpy", "plainly"),
    ("demo", "plant_sim", "typer", "plainly"),
    ("demo", "controller.station", "structlog", "plainly"),
    ("serve", "plant_sim", "numpy", "plainly"),
    ("serve", "plant_sim", "uvloop", "plainly"),
]
CASES = [(number, *moment) for number in ("SIGINT", "SIGTERM", "SIGHUP") for moment in MOMENTS]


@contextlib.contextmanager
def stopped(folder, command, who, when, how, number):
    (folder / "sitecustomize.py").write_text(HOOK)
    (temporary := folder / "tmp").mkdir()
    addresses = f"plc.endpoint={free_endpoint()}", f"station.endpoint={free_endpoint()}"
    flags = sets([*addresses, f"station.http=127.0.0.1:{free_port()}"])
    words = {
        "run": ["controller", "run", CFSTR / "controller.toml", "--state-dir", folder / "state", *flags],
        "demo": ["controller", "demo", *flags],
        "serve": ["plant_sim", "serve", CFSTR / "plant.toml", "--set", f"endpoint={free_endpoint()}"],
    }[command]
    hook = {"STOP_AT": f"{who} {when} {how} {number:d}", "STOP_PIDS": str(folder / "pids")}
    environment = os.environ | hook | {"PYTHONPATH": str(folder), "TMPDIR": str(temporary)}

    def as_in_a_terminal():
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.signal(signal.SIGHUP, signal.SIG_DFL)

    with Program(sys.executable, "-m", *words, env=environment, process_group=0, preexec_fn=as_in_a_terminal) as it:
        it.process.wait(PATIENCE_S)
        yield it
    assert not [pid for pid in (folder / "pids").read_text().split() if psutil.pid_exists(int(pid))]
    assert not list(temporary.iterdir())


@pytest.mark.parametrize(("name", "command", "who", "when", "how"), mostly_slow(CASES, 0, 2, 27, 32))
def test_a_service_ends_quietly_and_leaves_nothing(tmp_path, name, command, who, when, how):
    with stopped(tmp_path, command, who, when, how, signal.Signals[name]) as program:
        assert [line for line in program.text().splitlines() if not line.startswith("{")] == []
        assert '"error"' not in program.text() and program.process.returncode == 0


@pytest.mark.parametrize(("command", "who"), [("run", "controller"), ("serve", "plant_sim")])
def test_ctrl_c_before_the_command_is_known_prints_nothing(tmp_path, command, who):
    with stopped(tmp_path, command, who, "typer", "plainly", signal.SIGINT) as program:
        assert (program.text(), program.process.returncode) == ("", -signal.SIGINT)
