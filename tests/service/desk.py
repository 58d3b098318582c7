"""A controller's state folder and its station's part in it, without the processes."""

import contextlib
from types import SimpleNamespace

import pytest

from controller import Unit
from controller.service.restoring import Restored
from controller.service.state_folder import StateFolder
from controller.station.store import write_store
from controller.support.storage import write_atomically
from tests.unit.pair import design

# A folder in the place of each file's draft stops its writing, as a file's mode would not for root.
_DRAFTS = ".probe.new", ".changes.json.new", ".stops.json.new"


@pytest.fixture
def at_once_on_disk(monkeypatch):
    """No thread of a controller that a test has killed may write later."""

    def background_file(path):
        def write(data):
            with contextlib.suppress(OSError):
                write_atomically(path, data)

        return SimpleNamespace(write=write, flush=lambda: None)

    for module in ("service.stops", "service.state_folder", "station.alarm_store"):
        monkeypatch.setattr(f"controller.{module}.BackgroundFile", background_file)
    monkeypatch.setattr("os.fsync", lambda _: None)


class Desk:
    def __init__(self, folder):
        self.folder, self._holds = folder, []

    def start(self, *settings, finding="whole", cut=0.5):
        """`finding` is whole, read-only, locked, or the name of a file that is cut short to that share."""
        self.stop()
        self.folder.mkdir(exist_ok=True)
        for draft in (self.folder / name for name in _DRAFTS):
            if finding == "read-only":
                draft.mkdir(exist_ok=True)
            elif draft.exists():
                draft.rmdir()
        if finding == "locked":
            self._holds.append(StateFolder(self.folder))
        if finding.endswith(".json"):
            text = (self.folder / finding).read_text()
            (self.folder / finding).write_text(text[: int(cut * len(text))])
        self.unit = Unit(design(*settings))
        self.restored = Restored(self.unit, self.folder)
        self._holds.append(self.restored.folder)
        self._store()
        return self.unit

    def stop(self):
        while self._holds:
            self._holds.pop().release()

    def say(self, subject, name, value):
        self.restored.changes.apply(subject, name, value)
        self.restored.folder.note_change()
        self._store()

    def keep_up(self):
        if self.restored.changes.catch_up():
            self._store()

    def _store(self):
        self.stores = False
        if self.restored.folder.own:
            with contextlib.suppress(OSError):
                write_store(self.folder, self.restored.changes.kept)
                self.stores = True

    @property
    def alarmed(self):
        """Whether the station would raise `ChangesDropped` or `NotStored`."""
        return bool(self.restored.dropped or self.restored.problem or not self.stores)
