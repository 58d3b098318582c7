"""The flags that settle what a table leaves open."""

from dataclasses import dataclass


@dataclass(frozen=True)
class ReadOptions:
    time: str | None = None
    time_unit: str | None = None
    timezone: str | None = None
    date_order: str | None = None
    decimal: str | None = None  # "point" or "comma"
    encoding: str | None = None
    sheet: str | None = None
