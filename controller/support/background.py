"""A file that the control process keeps without waiting for the disk."""

import atexit
import threading
import time
from pathlib import Path

import structlog

from controller.support.storage import write_atomically

_RETRY_S, _FLUSH_S = 1.0, 2.0  # so that a flush includes one more try


class BackgroundFile:
    """The newest content wins, and a write that fails is tried again."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._unwritten: bytes | None = None
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None

    def write(self, data: bytes) -> None:
        with self._changed:
            self._unwritten = data
            self._changed.notify_all()
        if self._thread is None:
            # A daemon, so that a write that never returns cannot keep the process alive.
            self._thread = threading.Thread(target=self._keep_writing, name=self._path.name, daemon=True)
            self._thread.start()
            atexit.register(self.flush)

    def flush(self) -> None:
        with self._changed:
            self._changed.wait_for(lambda: self._unwritten is None, _FLUSH_S)

    def _keep_writing(self) -> None:
        complained = False
        while True:
            with self._changed:
                data = self._changed.wait_for(lambda: self._unwritten)
            try:
                write_atomically(self._path, data or b"")
            except OSError as error:
                if not complained:
                    structlog.get_logger().error("a file cannot be written", file=str(self._path), why=error.strerror)
                complained = True
                time.sleep(_RETRY_S)
                continue
            with self._changed:
                complained, self._unwritten = False, None if self._unwritten is data else self._unwritten
                self._changed.notify_all()
