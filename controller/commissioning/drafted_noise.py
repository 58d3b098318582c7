"""The measurements' noise in a controller.toml. A comment lists the values that we wrote; any other is the user's."""

import re
import tomllib
from collections.abc import Mapping
from typing import Any

import tomlkit

from controller.support.errors import BadInput

_LEAD = "# `identify` renews a noise for as long as it has the value given here: "
_MARK = re.compile(rf"(?m)^{re.escape(_LEAD)}(.*)\n?")
_ALIKE = 2.0  # a factor: one record's estimate is hardly surer than this of the next day's noise


def noise_mark(noise: Mapping[str, float]) -> str:
    pairs = (f"{tomlkit.key(name).as_string()} = {value!r}" for name, value in noise.items())
    return f"{_LEAD}{', '.join(pairs)}\n"


def is_alike(stated: Any, measured: float) -> bool:
    return isinstance(stated, int | float) and measured / _ALIKE <= stated <= measured * _ALIKE


def _drafted(text: str) -> dict[str, Any]:
    mark = _MARK.search(text)
    try:
        return dict(tomllib.loads(f"noise = {{ {mark[1]} }}")["noise"]) if mark else {}
    except (ValueError, RecursionError):
        return {}


def with_noise(text: str, measured: Mapping[str, float]) -> tuple[str, dict[str, float], dict[str, Any]]:
    """The new text; the values that it changes; and the user's own values, which stay."""
    tree, drafted = tomllib.loads(text), _drafted(text)
    sensors = tree["measurements"] if isinstance(tree.get("measurements"), dict) else {}
    stated = {name: sensors[name].get("noise") for name in measured if isinstance(sensors.get(name), dict)}
    own = {name: value for name, value in stated.items() if value not in (None, drafted.get(name))}
    changes = {name: measured[name] for name, value in stated.items() if name not in own and value != measured[name]}
    if not changes:
        return text, {}, own
    document: Any = tomlkit.parse(text)
    for name, value in changes.items():
        document["measurements"][name]["noise"] = sensors[name]["noise"] = value
    mark = noise_mark({name: value for name, value in drafted.items() if name not in own} | changes)
    text, marked = _MARK.subn(lambda _: mark, tomlkit.dumps(document), count=1)
    if not _holds(text, tree):  # tomlkit can misplace a key that is added among dotted ones
        raise BadInput("its layout does not let a key be added safely")
    return text if marked else mark + text, changes, own


def _holds(text: str, tree: dict[str, Any]) -> bool:
    try:
        return tomllib.loads(text) == tree
    except ValueError:
        return False
