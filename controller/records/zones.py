"""Local times, and the changes of daylight saving."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from controller.support.errors import BadInput

DAY, HOUR, EPOCH = 86400, 3600, datetime(1970, 1, 1)
_FEW = 10  # so few times have no usual interval from which an hour could stand out


def universal(local: np.ndarray, zone: str | None, lines: Sequence[int]) -> np.ndarray:
    if zone:
        return _from_local(local, zone, lines)
    if len(local) > _FEW:
        _refuse_a_change_of_clocks(local, lines)
    return local


def on_the_wall(seconds: np.ndarray, name: str | None) -> np.ndarray:
    """What the zone's clocks showed at these seconds since 1970."""
    if not name:
        return seconds
    zone, (quarters, which) = _zone(name), np.unique(seconds // 900, return_inverse=True)
    offsets = [datetime.fromtimestamp(900 * quarter, zone).utcoffset() or timedelta() for quarter in quarters.tolist()]
    return seconds + np.array([offset.total_seconds() for offset in offsets])[which]


def _zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise BadInput(f"--timezone: there is none named {name!r}; write such as Europe/Berlin or UTC") from None


def _refuse_a_change_of_clocks(seconds: np.ndarray, lines: Sequence[int]) -> None:
    steps = np.diff(seconds)
    usual = np.median(steps)
    slack = min(max(3 * abs(usual), 2.0), HOUR / 3)
    for row in np.flatnonzero(np.abs(np.abs(steps - usual) - HOUR) < slack).tolist():
        if (seconds[row] + HOUR + slack) % DAY < 5 * HOUR + 2 * slack:
            raise BadInput(
                f"the time jumps by an hour at row {lines[row + 1]}, as at a change of daylight saving; give "
                "--timezone, such as --timezone Europe/Berlin, or --timezone UTC if the clocks did not change"
            )


def _from_local(seconds: np.ndarray, name: str, lines: Sequence[int]) -> np.ndarray:
    """In the hour that comes twice, the order of the rows tells the first time from the second."""
    zone = _zone(name)
    minutes, which = np.unique(seconds // 60, return_inverse=True)
    moments = [EPOCH + timedelta(minutes=minute) for minute in minutes.tolist()]
    before, after = (
        np.array([(zone.utcoffset(it.replace(fold=fold)) or timedelta()).total_seconds() for it in moments])[which]
        for fold in (0, 1)
    )
    if (before < after).any():
        raise BadInput(f"row {lines[int((before < after).argmax())]} has a time that {name} skips; check --timezone")
    twice = np.flatnonzero(before > after)[:: -1 if np.sign(np.diff(seconds)).sum() < 0 else 1]
    for day in np.unique(seconds[twice] // DAY):
        rows = twice[seconds[twice] // DAY == day]
        back = np.flatnonzero(np.diff(seconds[rows]) < 0)
        second = rows[back[0] + 1 :] if len(back) else rows if seconds[rows[0]] == seconds.min() else []
        before[second] = after[second]
    return seconds - before
