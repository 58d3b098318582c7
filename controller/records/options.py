"""The flags that settle what a table leaves open, and that choose the part of it to use."""

from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    time: str | None = None
    time_unit: str | None = None  # ns, us, ms, s, min, h or d
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None  # "point" or "comma"
    encoding: str | None = None
    sheet: str | None = None
    sample_time: str | None = None
    start: Sequence[str] = ()  # --from
    end: Sequence[str] = ()  # --to
    value: str | None = None  # the column of values, in a table with a row for each tag and time
