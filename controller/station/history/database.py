"""The history file. Times in it are microseconds since 1970, UTC; outside they are seconds."""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

FILE_NAME = "history.sqlite"
VERSION = 1
SECOND = 1_000_000
# The lowest and highest value in each stretch of these lengths, so that a long trend reads few rows.
_SUMMARIES = {"seconds": SECOND, "half_minutes": 30 * SECOND, "quarter_hours": 900 * SECOND}
_TABLES = "samples", *_SUMMARIES, "events"
_TREND_POINTS = 500


class Event(NamedTuple):
    time: float
    kind: str  # alarm, mode, change or refused
    what: str
    text: str
    user: str = ""
    way: str = ""
    old: str = ""
    new: str = ""


class OtherVersion(sqlite3.Error):
    pass


def _version(database: sqlite3.Connection) -> int:
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version > VERSION:
        raise OtherVersion(f"it has version {version}, and this release reads {VERSION}; upgrade Loopwright")
    return version


class Writer:
    """A series has a numbered column, since SQLite's names ignore case and ours do not."""

    def __init__(self, folder: Path, names: Sequence[str]) -> None:
        self._database = database = sqlite3.connect(folder / FILE_NAME, timeout=2, isolation_level="IMMEDIATE")
        try:
            is_new = not _version(database)
            database.executescript(
                "PRAGMA journal_mode=WAL; PRAGMA synchronous=NORMAL; PRAGMA journal_size_limit=8000000"
            )
            with database:
                database.execute("BEGIN IMMEDIATE")
                if is_new:
                    self._create()
                numbers = [self._number(name) for name in names]
        except BaseException:
            database.close()
            raise
        filled = ", ".join(f"c{number}" for number in numbers)
        self._insert = f"INSERT OR IGNORE INTO samples (time, {filled}) VALUES (?{', ?' * len(names)})"
        everything = [number for (number,) in database.execute("SELECT number FROM series")]
        columns = ", ".join(f"low{n}, high{n}" for n in everything)
        self._summaries = [
            (width, f"INSERT OR REPLACE INTO {table} (time, {columns}) {_extremes(source, everything)}")
            for source, (table, width) in zip(_TABLES, _SUMMARIES.items())
        ]

    def _create(self) -> None:
        run = self._database.execute
        run("CREATE TABLE series (number INTEGER PRIMARY KEY, name TEXT UNIQUE)")
        run(f"CREATE TABLE events (time INTEGER, {', '.join(f'{field} TEXT' for field in Event._fields[1:])})")
        run("CREATE INDEX events_by_time ON events (time)")
        for table in ("samples", *_SUMMARIES):
            run(f"CREATE TABLE {table} (time INTEGER PRIMARY KEY)")
        run(f"PRAGMA user_version={VERSION}")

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

    def write(self, samples: Sequence[Sequence[Any]], events: Sequence[Event]) -> None:
        rows = [(round(time * SECOND), *values) for time, *values in samples]
        with self._database as database:
            database.executemany(self._insert, rows)
            marks = ", ".join("?" * len(Event._fields))
            database.executemany(
                f"INSERT INTO events VALUES ({marks})", [(round(e.time * SECOND), *e[1:]) for e in events]
            )
            times = [row[0] for row in rows]
            for width, summarise in self._summaries if rows else ():
                first, last = min(times) // width, max(times) // width
                database.execute(summarise, {"width": width, "start": first * width, "end": (last + 1) * width - 1})

    def prune(self, before: float, max_bytes: float) -> None:
        """Freed pages are used again, so the file stops growing."""
        self._delete(round(before * SECOND))
        run = self._database.execute
        for _ in range(20):
            pages, free, size = (
                run(f"PRAGMA {it}").fetchone()[0] for it in ("page_count", "freelist_count", "page_size")
            )
            ends = [
                run(f"SELECT {end}(time) FROM {table}").fetchone()[0]
                for end in ("min", "max")
                for table in ("samples", "events")
            ]
            times = [time for time in ends if time is not None]
            if (pages - free) * size <= max_bytes or not times:
                return
            self._delete(min(times) + (max(times) - min(times)) // 50 + 1)

    def _delete(self, before: int) -> None:
        with self._database as database:
            for table in _TABLES:
                database.execute(f"DELETE FROM {table} WHERE time < ?", [before - _SUMMARIES.get(table, 0)])

    def close(self) -> None:
        self._database.close()


def _extremes(table: str, numbers: Sequence[int]) -> str:
    low, high = ("c", "c") if table == "samples" else ("low", "high")
    columns = ", ".join(f"min({low}{number}), max({high}{number})" for number in numbers)
    rows = f"{table} WHERE time BETWEEN :start AND :end"
    return f"SELECT time / :width * :width AS stretch, {columns} FROM {rows} GROUP BY stretch"


class Reader(closing["Reader"]):
    def __init__(self, folder: Path) -> None:
        super().__init__(self)
        self._database = sqlite3.connect(f"{(folder / FILE_NAME).resolve().as_uri()}?mode=ro", uri=True)
        try:
            _version(self._database)
            self.series: dict[str, int] = dict(
                self._database.execute("SELECT name, number FROM series ORDER BY number")
            )
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._database.close()

    def _between(self, table: str, columns: str, start: float, end: float, limit: int) -> Iterator[tuple[Any, ...]]:
        """From `start` to `end`, backwards if that is their order."""
        order = "DESC" if end < start else "ASC"
        query = f"SELECT time / 1e6, {columns} FROM {table} WHERE time BETWEEN ? AND ? ORDER BY time {order} LIMIT ?"
        return self._database.execute(query, [*sorted((round(start * SECOND), round(end * SECOND))), limit])

    def samples(self, names: Sequence[str], start: float, end: float, limit: int = -1) -> Iterator[tuple[Any, ...]]:
        return self._between("samples", ", ".join(f"c{self.series[name]}" for name in names), start, end, limit)

    def events(self, start: float, end: float, limit: int = -1) -> Iterator[Event]:
        return map(Event._make, self._between("events", ", ".join(Event._fields[1:]), start, end, limit))

    def trend(self, names: Sequence[str], start: float, end: float) -> dict[str, Any]:
        """A few hundred stretches, each with its lowest and highest value, so that no peak is hidden."""
        width = max(round((end - start) * SECOND / _TREND_POINTS), 1)
        table = ["samples", *(table for table, finest in _SUMMARIES.items() if finest <= width)][-1]
        width -= width % _SUMMARIES.get(table, 1)
        span = {"width": width, "start": round(start * SECOND), "end": round(end * SECOND)}
        rows = self._database.execute(_extremes(table, [self.series[name] for name in names]), span).fetchall()
        return {
            "width": width / SECOND,
            "times": [row[0] / SECOND for row in rows],
            "series": {name: [row[1 + 2 * k : 3 + 2 * k] for row in rows] for k, name in enumerate(names)},
        }
