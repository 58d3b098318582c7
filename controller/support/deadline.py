"""Runs other people's code under a time limit, in a thread that can be left behind."""

import contextlib
import ctypes
import queue
import threading
import weakref
from collections.abc import Callable
from typing import Any

_SLICES = 10  # a pause of the whole process then costs the job one of them, and not its limit


class Overrun(Exception):
    pass


class Worker:
    def __init__(self) -> None:
        self._jobs: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self._answers: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()
        self._thread = threading.Thread(target=_work, args=[self._jobs, self._answers], name="own law", daemon=True)
        self._thread.start()
        self._end = weakref.finalize(self, self._jobs.put, None)

    @property
    def is_alive(self) -> bool:
        return self._thread.is_alive()

    def run(self, job: Callable[[], Any], seconds: float) -> tuple[Any, BaseException | None]:
        """Its result, or what it raised. After an `Overrun` this worker is of no more use."""
        self._jobs.put(job)
        for _ in range(_SLICES):
            with contextlib.suppress(queue.Empty):
                return self._answers.get(timeout=seconds / _SLICES)
        self._end()
        # An endless loop would otherwise take half of the interpreter for good.
        ctypes.pythonapi.PyThreadState_SetAsyncExc(
            ctypes.c_ulong(self._thread.ident or 0), ctypes.py_object(SystemExit)
        )
        raise Overrun


def _work(jobs: queue.SimpleQueue[Callable[[], Any] | None], answers: queue.SimpleQueue[Any]) -> None:
    while job := jobs.get():
        try:
            answers.put((job(), None))
        except BaseException as error:
            answers.put((None, error))
        del job  # it refers to the worker's owner, whose end is what ends this
