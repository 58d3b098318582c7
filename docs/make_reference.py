"""Prints reference.md from the settings' own descriptions."""

import json
import typing
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from controller.settings.controller import ControllerFile
from controller.settings.fields import MAX_NUMBER
from controller.settings.files import sections_in
from controller.settings.laws import unset_figures, wants_tuning
from controller.settings.model import ModelFile
from plant_sim.settings import PlantFile

HEAD = """# Reference

Every key of the three files, written by `make reference`. For flags, see each command's `--help`. An unknown key is an
error. A duration is text with a unit: `ms`, `s`, `min`, `h` or `d`. Paths are relative to their file.
A key's bounds are in italics after its meaning, where they differ from the [general limits](limits.md). The
[glossary](glossary.md) explains the terms.

| Under "Default" | Means |
|---|---|
| required | The table that holds this key must have it |
| tuned | If it is left out, a value is [found from the model](tuning.md#leaving-settings-out) at each start |
| blank | It may be left out; its meaning says what then holds, if anything |
"""
# The schema requires these, but the loader supplies them unless the file leaves a doubt.
AT_TIMES_REQUIRED = {"law": "required with several `laws`", "laws": "required with `law`"}


def tuned_keys(law: str, kind: str) -> set[str]:
    """The schema requires these, but the loader fills them in. `kind` is the table's own `type`."""
    if kind == law:
        return {"loops"} if wants_tuning({"type": law}) else set()
    return unset_figures(law, {"type": kind})


def default(key: str, field: FieldInfo, tuned: set[str]) -> str:
    if key in tuned:
        return "tuned"
    if field.is_required():
        return AT_TIMES_REQUIRED.get(key, "required")
    if field.default is None or field.default in ({}, [], ""):
        return ""
    is_duration = any(getattr(getattr(it, "func", None), "__name__", "") == "parse_duration" for it in field.metadata)
    value = f"{field.default:.10g} s" if is_duration else field.default
    return f"`{json.dumps(str(value) if isinstance(value, Path) else value)}`"


def choices(annotation: object) -> str:
    if typing.get_origin(annotation) is typing.Literal:
        return " One of " + ", ".join(f"`{it}`" for it in typing.get_args(annotation)) + "."
    return "".join(map(choices, typing.get_args(annotation)))


def constraints(part: object) -> Iterator[tuple[str, float]]:
    """Of a field, its type and the types inside that."""
    if isinstance(part, FieldInfo):
        inner = [part.annotation, *part.metadata]
    else:
        inner = list(typing.get_args(part))
        yield from ((key, getattr(part, key)) for key in ("ge", "gt", "le", "lt", "max_length") if hasattr(part, key))
    for each in inner:
        yield from constraints(each)


def bounds(field: FieldInfo) -> str:
    found = list(constraints(field))
    low = max(((value, key) for key, value in found if key in ("ge", "gt")), default=(-MAX_NUMBER, "ge"))
    high = min(((value, key) for key, value in found if key in ("le", "lt")), default=(MAX_NUMBER, "le"))
    words = [f"up to {value:,} entries" for key, value in found if key == "max_length"]
    if low[0] > -MAX_NUMBER:
        words.append("over 0" if low[0] == 1 / MAX_NUMBER else f"{'from' if low[1] == 'ge' else 'over'} {low[0]:.10g}")
    if high[0] < MAX_NUMBER:
        words.append(f"{'up to' if high[1] == 'le' else 'under'} {high[0]:.10g}")
    elif high[0] > MAX_NUMBER:
        words.append("of any finite size")
    return f" *{', '.join(words).capitalize()}.*" if words else ""


def tables(section: type[BaseModel], place: str, told: dict[tuple[object, ...], str], law: str = "") -> Iterator[str]:
    """A key that an earlier table has explained in the same way is only named."""
    fields = dict(section.model_fields)
    kind = fields.pop("type").default if "type" in fields else ""
    kind = kind if isinstance(kind, str) else "module:Class"  # a user's own law has no fixed type
    law = kind if place == "laws.NAME" else law
    tuned = tuned_keys(law, kind) if place in ("laws.NAME", "laws.NAME.loops.NAME") else set()
    title = f"`{place}`" + (f' with `type = "{kind}"`' if kind else f" of `{law}`" if tuned else "")
    rows = {
        key: (key, default(key, it, tuned), it.description, *sections_in(it.annotation)) for key, it in fields.items()
    }
    own = {key: field for key, field in fields.items() if rows[key] not in told}
    if place:
        yield f"\n### {title}\n"
    for earlier in dict.fromkeys(told[row] for row in rows.values() if row in told):
        keys = [f"`{key}`" for key, row in rows.items() if told.get(row) == earlier]
        yield f"As in {earlier}: {', '.join(keys)}.\n"
    if own:
        yield "| Key | Default | Meaning |\n|---|---|---|"
    for key, field in own.items():
        told[rows[key]] = title
        meaning = f"{field.description}{choices(field.annotation)}{bounds(field)}"
        yield f"| `{key}` | {default(key, field, tuned)} | {meaning} |"
    for key, field in own.items():
        ending = {dict: ".NAME", list: "[]"}.get(typing.get_origin(field.annotation), "")
        for inner in sections_in(field.annotation):
            yield from tables(inner, f"{place}.{key}{ending}".lstrip("."), told, law)


def reference() -> str:
    files = {"controller.toml": ControllerFile, "model.toml": ModelFile, "plant.toml": PlantFile}
    parts = [f"\n## {name}\n\n" + "\n".join(tables(schema, "", {})) for name, schema in files.items()]
    return (HEAD + "\n".join(parts)).replace("\n\n\n", "\n\n").rstrip() + "\n"


if __name__ == "__main__":
    print(reference(), end="")
