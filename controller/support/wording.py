"""How figures are written in tables, on a terminal or on a page."""

from typing import Any


def cell_text(cell: Any) -> str:
    return f"{cell:.5g}" if isinstance(cell, float) else "-" if cell is None else str(cell)


def with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def in_handy_unit(seconds: float, units: tuple[str, ...] = ("d", "h", "min")) -> tuple[float, str]:
    """In the largest of these units of which it holds two or more, or else in seconds."""
    sizes = {"d": 86400, "h": 3600, "min": 60}
    return next(((seconds / sizes[unit], unit) for unit in units if seconds >= 2 * sizes[unit]), (seconds, "s"))


def significant(value: float, digits: int = 6) -> float:
    return float(f"{value:.{digits}g}")


def change_name(key: str) -> str:
    """Of something that operators can change, from a key such as `high_limit.T`."""
    subject, _, name = key.partition(".")
    noun = {"manual": "output", "in_service": "out-of-service mark", "lab_bias": "lab's correction"}.get(
        subject, subject.replace("_", " ")
    )
    return f"the {noun} of {name}" if name and subject not in ("mode", "law", "profile") else f"the {noun}"
