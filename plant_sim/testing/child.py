"""One of our commands as a child process, with its log in a file."""

import contextlib
import os
import signal
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path

from controller.support.errors import LoopwrightError
from plant_sim.testing import tether

_START_S = 120.0
_SHOWN = 30  # lines of a log


class Child:
    def __init__(self, name: str, arguments: Sequence[object], folder: Path) -> None:
        """`arguments` begin with the module."""
        self._name, self._log = name, folder / f"{name}.log"
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", tether.__name__, *map(str, arguments)],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                start_new_session=True,  # so that Ctrl-C reaches the test alone, which then stops the two in order
            )

    def _text(self) -> str:
        return self._log.read_text(encoding="utf-8", errors="replace")

    def _tail(self) -> str:
        return "\n".join(self._text().splitlines()[-_SHOWN:])

    def require_running(self) -> None:
        __tracebackhide__ = True
        if (code := self._process.poll()) is not None:
            raise LoopwrightError(f"the {self._name} has ended with code {code}:\n{self._tail()}")

    def wait_for(self, text: str) -> None:
        __tracebackhide__ = True
        give_up_at = time.monotonic() + _START_S
        while text not in self._text():
            self.require_running()
            if time.monotonic() > give_up_at:
                raise LoopwrightError(f"the {self._name} has not started in {_START_S:g} s:\n{self._tail()}")
            time.sleep(0.02)

    def stop(self) -> None:
        assert self._process.stdin
        try:
            self._process.stdin.close()
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(tether.GRACE_S)
        finally:  # also after a second Ctrl-C
            if sys.platform != "win32":
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()
            self._process.wait()
        print(f"The {self._name}'s log:\n{self._tail()}")  # pytest shows it if the test has failed
