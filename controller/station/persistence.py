"""Puts operators' changes on the disk, without letting a failing disk hold anybody up for long."""

import asyncio
import contextlib
import threading
from collections.abc import Callable

import structlog

from controller.station.control import Control
from controller.station.store import write_store
from controller.unit.messages import Report

log = structlog.get_logger()
_PATIENCE_S, _RETRY_S = 3.0, 1.0
_NOT_STORED = "changes apply but are not stored, and a restart would lose them"


class Persistence:
    def __init__(self, control: Control) -> None:
        self._control, self._folder = control, control.greeting.state_dir
        self._at_start, self._write_problem = control.greeting.state_problem, ""
        self._asked = self._written = 0
        self._stuck = False
        self._due, self._progress = threading.Event(), asyncio.Event()
        if self._folder:
            # A daemon, so that a write that never returns cannot keep the process alive.
            tell = asyncio.get_running_loop().call_soon_threadsafe
            threading.Thread(target=self._write_when_due, args=[tell], name="store", daemon=True).start()
            self._due.set()

    def take(self, report: Report) -> None:
        if report.kept is not None:
            self._due.set()

    @property
    def problem(self) -> str:
        return self._write_problem or self._at_start

    def _write_when_due(self, tell: Callable[..., object]) -> None:
        problem = ""
        while self._folder:
            self._due.wait(_RETRY_S if problem else None)
            self._due.clear()
            asked, problem = self._asked, ""
            try:
                write_store(self._folder, self._control.kept)
            except OSError as error:
                problem = f"{_NOT_STORED}: {self._folder} cannot be written ({error.strerror})"
            with contextlib.suppress(RuntimeError):  # the loop has ended
                tell(self._done, asked, problem)

    def _done(self, asked: int, problem: str) -> None:
        self._written, self._write_problem, self._stuck = asked, problem, False
        self._progress.set()

    async def store(self) -> None:
        """Returns once all changes so far are on the disk, or `problem` says that they are not."""
        self._asked = asked = self._asked + 1
        self._at_start = "" if self._folder else self._at_start
        self._due.set()
        try:
            async with asyncio.timeout(_PATIENCE_S):
                while self._folder and self._written < asked and not self._stuck:
                    self._progress.clear()
                    await self._progress.wait()
        except TimeoutError:
            self._stuck = True
            self._write_problem = f"{_NOT_STORED}: {self._folder} does not answer"
        if self.problem:
            log.error("a change is not stored", why=self.problem)
