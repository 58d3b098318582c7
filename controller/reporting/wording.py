"""How a report writes amounts and names."""

from controller.support.wording import in_handy_unit, significant

_MOST_NAMED = 4


def duration(seconds: float) -> str:
    return amount(*in_handy_unit(round(seconds, 2)))


def amount(value: float | None, unit: str = "") -> str:
    return "-" if value is None else f"{significant(value, 3):g}\xa0{unit}".rstrip()


def sum_of_money(value: float | None, digits: int = 4) -> str:
    """With its thousands marked, and no exponent. A cost has no unit in the file."""
    return "-" if value is None else f"{significant(value, digits) + 0.0:,.15g}"


def percent(share: float) -> str:
    """Nearly all is not shown as all, nor a little as none."""
    share = round(share, 6)
    if 0 < share < 0.001 or 0.999 < share < 1:
        return "<0.1\xa0%" if share < 0.5 else ">99.9\xa0%"
    return f"{round(100 * share, 1):g}\xa0%"


def times(count: int) -> str:
    return "once" if count == 1 else f"{count:,} times"


def listed(names: list[str]) -> str:
    if len(names) > _MOST_NAMED:
        names = [*names[: _MOST_NAMED - 1], f"{len(names) - _MOST_NAMED + 1} more"]
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
