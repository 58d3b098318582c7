"""Checks of what a caller passes, which for a command its parser makes."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import timedelta
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from controller.model.process import Model, load_model
from controller.support.errors import BadInput, LoopwrightError

File = str | PathLike[str]
Names = str | Iterable[str]
Duration = str | float | timedelta
_ARGUMENTS = {"from": "start", "to": "end", "range": "ranges", "law": "laws", "set": "assignments"}


@contextmanager
def in_python_terms() -> Iterator[None]:
    """Messages are the commands' own, so a flag in one is explained."""
    try:
        yield
    except LoopwrightError as error:
        flags = dict.fromkeys(re.findall(r"(?<![\w/-])--([a-z][a-z-]+)", re.sub("`.*?`", "", str(error))))
        if not flags:
            raise
        names = ", ".join(f"--{flag} is {_ARGUMENTS.get(flag, flag.replace('-', '_'))}=" for flag in flags)
        raise type(error)(f"{error}\nIn Python, {names}") from None


def wrong(argument: str, found: Any, cure: str) -> BadInput:
    shown = f"{found!r:.60}" if found is None or isinstance(found, str | Real | tuple) else f"a {type(found).__name__}"
    return BadInput(f"{argument}: found {shown}; {cure}")


def as_model(model: Any) -> Model:
    if isinstance(model, str | PathLike):
        return load_model(Path(model))
    if not isinstance(model, Model):
        raise wrong("model", model, "give a model.toml's path or a Model, such as a fit's .model or from_control(...)")
    return model


def as_texts(texts: Any, argument: str) -> list[str]:
    found = [texts] if isinstance(texts, str) or not isinstance(texts, Iterable) else list(texts)
    for text in found:
        if not isinstance(text, str):
            raise wrong(argument, text, "give a text, or a list of them")
    return found


def as_number(value: Any, argument: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise wrong(argument, value, "give a finite number")
    return float(value)


def _by_name(table: Any, argument: str, example: str) -> Mapping[str, Any]:
    if table is not None and not (isinstance(table, Mapping) and all(isinstance(name, str) for name in table)):
        raise wrong(argument, table, f"give a dict by name, such as {example}")
    return table or {}


def as_numbers(table: Any, argument: str) -> dict[str, float]:
    return {name: as_number(it, f"{argument}: {name}") for name, it in _by_name(table, argument, "{'T': 1.5}").items()}


def as_ranges(table: Any) -> dict[str, tuple[float, float]]:
    ranges = {}
    for name, given in _by_name(table, "ranges", "{'valve': (0, 100)}").items():
        ends = [as_number(end, f"ranges: {name}") for end in given] if isinstance(given, Iterable) else []
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise wrong(f"ranges: {name}", given, "give (low, high), with the low end first")
        ranges[name] = ends[0], ends[1]
    return ranges


def as_duration(value: Any, argument: str) -> str:
    """As files write it. A number is in seconds."""
    if isinstance(value, str):
        return value
    return f"{as_number(value.total_seconds() if isinstance(value, timedelta) else value, argument)!r} s"


def require_choice(value: Any, choices: Iterable[str | None], argument: str) -> None:
    if value not in (allowed := list(choices)):
        raise wrong(argument, value, f"use one of: {', '.join(filter(None, allowed))}")
