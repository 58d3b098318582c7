"""The history file. Times in it are microseconds since 1970, UTC; outside they are seconds."""

import itertools
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

from controller.station.history.spans import Span, Spans
from controller.support.storage import make_file
from controller.support.system import IS_POSIX

FILE_NAME = "history.sqlite"
VERSION = 1
SECOND = 1_000_000
# The lowest and highest value in each stretch of these lengths, so that a long trend reads few rows.
_SUMMARIES = {"seconds": SECOND, "half_minutes": 30 * SECOND, "quarter_hours": 900 * SECOND}
_TABLES = "samples", *_SUMMARIES, "events"
_TREND_POINTS = 500
_LEAST_BREAK_S = 60.0
_WRITING_LAG_S = 2.0
# Where the clock was set back and passed the same time twice, this picks the samples of the later pass.
_LATEST = "overtaken IS NULL"


class JournalEntry(NamedTuple):
    time: float
    kind: str  # alarm, mode, change, refused, login, start, stop, clock, or upset in the demo
    what: str
    text: str
    user: str = ""
    way: str = ""
    old: str = ""
    new: str = ""


_EVENT = f"time / 1e6, {', '.join(JournalEntry._fields[1:])}"


class OtherVersion(sqlite3.Error):
    pass


def _pragma(database: sqlite3.Connection, name: str) -> int:
    return int(database.execute(f"PRAGMA {name}").fetchone()[0])


def _version(database: sqlite3.Connection) -> int:
    if (version := _pragma(database, "user_version")) > VERSION:
        raise OtherVersion(f"it has version {version}, and this release reads {VERSION}; upgrade Loopwright")
    return version


def _has_spans(database: sqlite3.Connection) -> bool:
    """The first release wrote none, and leaves them alone."""
    return bool(database.execute("SELECT 1 FROM sqlite_master WHERE name = 'spans'").fetchone())


class Writer:
    """A series has a numbered column, since SQLite's names ignore case and ours do not."""

    def __init__(self, folder: Path, names: Sequence[str], period: float = 0.0) -> None:
        # SQLite gives its other two files the owner and mode of this one.
        path = make_file(folder / FILE_NAME)
        self._database = database = sqlite3.connect(path, timeout=2, isolation_level="IMMEDIATE")
        try:
            is_new = not _version(database)
            database.executescript(
                "PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL; PRAGMA journal_size_limit=8000000"
            )
            with database:
                database.execute("BEGIN IMMEDIATE")
                if is_new:
                    self._create()
                if not _has_spans(database):
                    self._add_spans()
                self._spans = Spans(database, round(max(3 * period, _LEAST_BREAK_S) * SECOND))
                numbers = [self._number(name) for name in names]
        except BaseException:
            database.close()
            raise
        # A trend ends now, a little after the last sample written, and must not end in an earlier pass.
        self._ahead = round((period + _WRITING_LAG_S) * SECOND)
        filled = ", ".join(f"c{number}" for number in numbers)
        self._insert = f"INSERT OR IGNORE INTO samples (time, span, {filled}) VALUES (?, ?{', ?' * len(names)})"
        everything = [number for (number,) in database.execute("SELECT number FROM series")]
        columns = ", ".join(f"low{n}, high{n}" for n in everything)
        self._summaries = [
            (width, f"INSERT OR REPLACE INTO {table} (time, {columns}) {_extremes(source, everything, _LATEST)}")
            for source, (table, width) in zip(_TABLES, _SUMMARIES.items())
        ]

    def _create(self) -> None:
        run = self._database.execute
        run("CREATE TABLE series (number INTEGER PRIMARY KEY, name TEXT UNIQUE)")
        run(f"CREATE TABLE events (time INTEGER, {', '.join(f'{field} TEXT' for field in JournalEntry._fields[1:])})")
        run("CREATE INDEX events_by_time ON events (time)")
        for table in ("samples", *_SUMMARIES):
            run(f"CREATE TABLE {table} (time INTEGER PRIMARY KEY)")
        run(f"PRAGMA user_version={VERSION}")

    def _add_spans(self) -> None:
        run = self._database.execute
        run("CREATE TABLE spans (number INTEGER PRIMARY KEY, first INTEGER, last INTEGER, last_event INTEGER)")
        run("ALTER TABLE samples ADD span INTEGER")
        run("ALTER TABLE samples ADD overtaken INTEGER")

    def _number(self, name: str) -> int:
        run = self._database.execute
        if known := run("SELECT number FROM series WHERE name = ?", [name]).fetchone():
            return int(known[0])
        number = run("INSERT INTO series (name) VALUES (?)", [name]).lastrowid or 0
        run(f"ALTER TABLE samples ADD c{number} REAL")
        for table in _SUMMARIES:
            run(f"ALTER TABLE {table} ADD low{number} REAL")
            run(f"ALTER TABLE {table} ADD high{number} REAL")
        return number

    def write(self, samples: Sequence[Sequence[Any]], events: Sequence[JournalEntry]) -> None:
        """Each in the order in which they happened. After an error, go on with a new writer."""
        with self._database as database:
            sampled: dict[Span, tuple[int, int]] = {}  # from the sample before these, to the last of them
            for seconds, *values in samples:
                time = round(seconds * SECOND)
                span, previous = self._spans.place_sample(time)
                while not database.execute(self._insert, (time, span.number, *values)).rowcount:
                    time += 1  # the clock has shown this very microsecond before
                span.cover(time)
                sampled[span] = sampled[span][0] if span in sampled else previous, time
            for event in events:
                self._spans.place_event(time := round(event.time * SECOND))
                database.execute(f"INSERT INTO events VALUES (?{', ?' * len(event[1:])})", (time, *event[1:]))
            self._spans.save()
            for span, (start, end) in sampled.items():
                self._summarise(span, start, end)

    def _summarise(self, span: Span, start: int, end: int) -> None:
        run, passed = self._database.execute, (start, end + self._ahead)
        earlier = "time BETWEEN ? AND ? AND coalesce(span, 0) < ?"
        if run(f"UPDATE samples SET overtaken = 1 WHERE {earlier}", (*passed, span.number)).rowcount:
            for table in _SUMMARIES:
                run(f"DELETE FROM {table} WHERE time BETWEEN ? AND ?", passed)
        for width, summarise in self._summaries:
            run(summarise, {"width": width, "start": start - start % width, "end": end})

    def prune(self, max_age: float, max_bytes: float) -> None:
        """Age is the time recorded since, whatever the clock says. Freed pages are used again."""
        self._forget(self._spans.recorded() - round(max_age * SECOND))
        for _ in range(20):
            pages, free, size = (_pragma(self._database, it) for it in ("page_count", "freelist_count", "page_size"))
            if (pages - free) * size <= max_bytes:
                return
            self._forget(self._spans.recorded() // 50 + 1)

    def _forget(self, duration: int) -> None:
        with self._database as database:
            for span in self._spans.cut_oldest(duration):
                run, ends, within = database.execute, (span.first, span.last), "time BETWEEN ? AND ?"
                run(f"DELETE FROM samples WHERE {within} AND coalesce(span, 0) <= ?", (*ends, span.number))
                run(f"DELETE FROM events WHERE {within} AND rowid <= ?", (*ends, span.last_event))
                for table, width in _SUMMARIES.items():
                    left = f"SELECT 1 FROM samples WHERE time BETWEEN {table}.time AND {table}.time + {width - 1}"
                    run(f"DELETE FROM {table} WHERE {within} AND NOT EXISTS ({left})", (span.first - width, span.last))

    def close(self) -> None:
        self._database.close()


def _extremes(table: str, numbers: Sequence[int], latest: str) -> str:
    low, high = ("c", "c") if table == "samples" else ("low", "high")
    columns = ", ".join(f"min({low}{number}), max({high}{number})" for number in numbers)
    rows = f"{table} WHERE time BETWEEN :start AND :end AND {latest if table == 'samples' else 'TRUE'}"
    return f"SELECT time / :width * :width AS stretch, {columns} FROM {rows} GROUP BY stretch"


def _open_to_read(path: Path) -> sqlite3.Connection:
    """To read as usual, SQLite makes two files beside the history unless they are there, as they are while in use.

    It cannot in a folder that is read-only, and should not in another user's, whose controller they would lock out.
    """
    is_guest = IS_POSIX and path.exists() and os.geteuid() not in (0, path.stat().st_uid)
    has_log, has_index = (os.path.exists(f"{path}-{ending}") for ending in ("wal", "shm"))
    if (has_log and has_index) or (not is_guest and os.access(path.parent, os.W_OK) and os.access(path, os.W_OK)):
        return sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)
    if not has_log:
        return sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)
    # The newest rows are in the log, as in a backup of a running unit. With no locks, its index is kept in memory.
    unlocked = "unix-none" if IS_POSIX else "win32-none"
    database = sqlite3.connect(f"{path.as_uri()}?mode=ro&vfs={unlocked}", uri=True)
    database.execute("PRAGMA locking_mode=EXCLUSIVE")
    return database


class Reader(closing["Reader"]):
    def __init__(self, folder: Path) -> None:
        super().__init__(self)
        path = (folder / FILE_NAME).resolve()
        self._database = _open_to_read(path)
        try:
            _version(self._database)
            self._spanned = _has_spans(self._database)
            self._latest = _LATEST if self._spanned else "TRUE"
            self.series = dict[str, int](self._database.execute("SELECT name, number FROM series ORDER BY number"))
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._database.close()

    def freeze(self) -> None:
        """From now on every query sees the same history, whatever a running station adds or deletes."""
        self._database.execute("BEGIN")

    def count(self, start: float, end: float) -> int:
        """Of samples."""
        query = "SELECT count(*) FROM samples WHERE time BETWEEN ? AND ?"
        return int(self._database.execute(query, (round(start * SECOND), round(end * SECOND))).fetchone()[0])

    def _samples(
        self, names: Sequence[str], which: str, start: int, end: int, limit: int = -1
    ) -> Iterator[tuple[Any, ...]]:
        columns, order = ", ".join(f"c{self.series[name]}" for name in names), "DESC" if end < start else "ASC"
        rows = f"samples WHERE time BETWEEN ? AND ? AND {which} ORDER BY time {order} LIMIT ?"
        return self._database.execute(f"SELECT time / 1e6, {columns} FROM {rows}", [*sorted((start, end)), limit])

    def samples(self, names: Sequence[str], start: float, end: float, limit: int = -1) -> Iterator[tuple[Any, ...]]:
        """From `start` to `end`, backwards if that is their order. Of a time that came twice, the later pass."""
        return self._samples(names, self._latest, round(start * SECOND), round(end * SECOND), limit)

    def samples_as_recorded(self, names: Sequence[str], start: float, end: float) -> Iterator[tuple[Any, ...]]:
        """Every one, in the order in which they were taken."""
        low, high = round(start * SECOND), round(end * SECOND)
        if not self._spanned:
            return self._samples(names, "TRUE", low, high)
        query = "SELECT number, first, last FROM spans WHERE last >= ? AND first <= ? ORDER BY number"
        parts = [("span IS NULL", low, high)] + [
            (f"span = {number}", max(first, low), min(last, high))
            for number, first, last in self._database.execute(query, (low, high))
        ]
        return itertools.chain.from_iterable(self._samples(names, *part) for part in parts)

    def events(self, start: float, end: float) -> Iterator[JournalEntry]:
        """In the order in which they happened."""
        query = f"SELECT {_EVENT} FROM events WHERE time BETWEEN ? AND ? ORDER BY rowid"
        return map(JournalEntry._make, self._database.execute(query, (round(start * SECOND), round(end * SECOND))))

    def latest_events(
        self, count: int, before: int | None = None, kinds: Sequence[str] = (), words: Sequence[str] = ()
    ) -> dict[int, JournalEntry]:
        """By their numbers, the newest first. Those of any of the `kinds` that hold all the `words`, in any case."""
        text = " || ' ' || ".join(JournalEntry._fields[1:])
        tests = ["rowid < ?", *[f"instr(lower({text}), lower(?))"] * len(words)]
        tests += [f"kind IN ({', '.join('?' * len(kinds))})"] if kinds else []
        query = f"SELECT rowid, {_EVENT} FROM events WHERE {' AND '.join(tests)}"
        rows = self._database.execute(f"{query} ORDER BY rowid DESC LIMIT ?", [before or 2**62, *words, *kinds, count])
        return {number: JournalEntry(*rest) for number, *rest in rows}

    def trend(self, names: Sequence[str], start: float, end: float) -> dict[str, Any]:
        """A few hundred stretches, each with its lowest and highest value, so that no peak is hidden."""
        width = max(round((end - start) * SECOND / _TREND_POINTS), 1)
        table = ["samples", *(table for table, finest in _SUMMARIES.items() if finest <= width)][-1]
        width -= width % _SUMMARIES.get(table, 1)
        span = {"width": width, "start": round(start * SECOND), "end": round(end * SECOND)}
        query = _extremes(table, [self.series[name] for name in names], self._latest)
        rows = self._database.execute(query, span).fetchall()
        return {
            "width": width / SECOND,
            "times": [row[0] / SECOND for row in rows],
            "series": {name: [row[1 + 2 * k : 3 + 2 * k] for row in rows] for k, name in enumerate(names)},
        }
