"""The numbers of a law that can be changed while it runs, by dotted key. Durations are in seconds."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel

from controller.settings.files import set_key, validate
from controller.settings.laws import LawSettings, OwnLawSettings
from controller.support.errors import BadInput, require_known


class Tunable(NamedTuple):
    value: float
    unit: str
    description: str


def _walk(section: BaseModel, place: str) -> Iterator[tuple[str, Tunable]]:
    written = section.model_dump()
    for key, value in section:
        description = type(section).model_fields[key].description or ""
        if isinstance(value, float):
            yield place + key, Tunable(value, "s" * isinstance(written[key], str), description)
        for name, entry in value.items() if isinstance(value, dict) else ():
            if isinstance(entry, float):
                yield f"{place}{key}.{name}", Tunable(entry, "s" * isinstance(written[key][name], str), description)
        inner: Any = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
        for name, part in [(key, value), *((f"{key}.{name}", part) for name, part in inner)]:
            if isinstance(part, BaseModel):
                yield from _walk(part, f"{place}{name}.")


def tunables(settings: LawSettings) -> dict[str, Tunable]:
    return dict(_walk(settings.own_settings() if isinstance(settings, OwnLawSettings) else settings, ""))


def retuned(settings: LawSettings, key: str, value: float, in_file: float) -> LawSettings:
    known = tunables(settings)
    require_known(key, known, "setting")
    reversed_time = key.endswith(("integral_time", "filter_time")) and (value < 0) != (in_file < 0)
    if reversed_time or (key.endswith("gain") and value * in_file < 0):
        raise BadInput(f"{key}: the other sign would drive the valve the wrong way; if it is meant, edit the file")
    tree = settings.model_dump(exclude_unset=True)
    set_key(tree, key.split("."), f"{value!r} s" if known[key].unit else value)
    return validate(type(settings), tree)
