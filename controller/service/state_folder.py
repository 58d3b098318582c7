"""The state folder: whether this controller may write there, and whether what it holds can be the last word."""

import contextlib
import os
from pathlib import Path
from typing import IO

from controller.service import stops
from controller.settings.files import is_there
from controller.station import store
from controller.support.background import BackgroundFile
from controller.support.storage import make_file, make_folder, write_atomically

_LOCK, _PROBE, _UNSTORED = "lock", "probe", "unstored"


class StateFolder:
    """`own` is None if another controller has the folder, or it cannot be had at all.

    A folder that takes no writes now may have taken none before the restart either. `doubt` then says so.
    """

    def __init__(self, path: Path, claim: bool = True) -> None:
        """Without `claim` it is only read, as beside a running controller."""
        self.path, self.problem, self.doubt = path, "", ""
        self.own: Path | None = None
        self._lock: IO[str] | None = None
        self._mark: BackgroundFile | None = None
        if os.path.exists(path / _UNSTORED):
            self.doubt = "changes were made while another controller had the state folder"
        if claim:
            self._claim()

    def _claim(self) -> None:
        import fcntl  # not on Windows, where `check` only reads the folder

        path = self.path
        was_used = any(is_there(path / name) for name in (_LOCK, store.FILE_NAME, stops.FILE_NAME))
        try:
            make_folder(path)
            self._lock = self._open_lock()
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            self.own = path
            write_atomically(path / _PROBE, b"A full disk takes an empty file.")
            (path / _PROBE).unlink()
        except BlockingIOError:
            self.problem = f"another controller uses {path}; give this one its own with --state-dir"
            self.doubt, self._mark = "another controller uses the state folder", BackgroundFile(path / _UNSTORED)
        except OSError as error:
            self.doubt = f"the state folder cannot be written ({error.strerror})" if was_used else ""
            if not self.own:  # or else the station keeps trying, and says so
                self.problem = f"{path} cannot be used ({error.strerror}); name another with --state-dir"

    def _open_lock(self) -> IO[str]:
        path = self.path / _LOCK
        if not path.exists():
            make_file(path)
        try:
            return path.open("a")  # NFS locks only what is open for writing
        except OSError:
            return path.open()

    def note_change(self) -> None:
        """If it cannot be stored for another controller's lock, the next to have the folder must know of it."""
        if self._mark:
            self._mark.write(b"Operators made changes at a controller that could not store them here.\n")
            self._mark = None

    def forget_unstored(self) -> None:
        """Once that doubt is in the record of stops."""
        with contextlib.suppress(OSError):
            (self.path / _UNSTORED).unlink()

    def release(self) -> None:
        if self._lock:
            self._lock.close()
