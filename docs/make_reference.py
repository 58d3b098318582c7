"""Prints reference.md from the settings' own descriptions."""

import json
import typing
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from controller.settings.controller import ControllerFile
from controller.settings.files import sections_in
from controller.settings.model import ModelFile
from plant_sim.settings import PlantFile

HEAD = """# Reference

Every key of the three files, written by `make reference`. For flags, see each command's `--help`. An unknown key is an
error. A duration is text with a unit: `ms`, `s`, `min`, `h` or `d`. Paths are relative to their file.
"""


def default(field: FieldInfo) -> str:
    if field.is_required():
        return "required"
    if field.default is None or field.default in ({}, [], ""):
        return ""
    is_duration = any(getattr(getattr(it, "func", None), "__name__", "") == "parse_duration" for it in field.metadata)
    value = f"{field.default:.10g} s" if is_duration else field.default
    return f"`{json.dumps(str(value) if isinstance(value, Path) else value)}`"


def choices(annotation: object) -> str:
    if typing.get_origin(annotation) is typing.Literal:
        return " One of " + ", ".join(f"`{it}`" for it in typing.get_args(annotation)) + "."
    return "".join(map(choices, typing.get_args(annotation)))


def tables(section: type[BaseModel], place: str, told: dict[tuple[str, str | None], str]) -> Iterator[str]:
    """A key that an earlier table has explained in the same words is only named."""
    fields = section.model_fields
    title = f"`{place}`" + (f' with `type = "{fields["type"].default}"`' if "type" in fields else "")
    own = {key: field for key, field in fields.items() if key != "type" and (key, field.description) not in told}
    if place:
        yield f"\n### {title}\n"
    for earlier in dict.fromkeys(
        told[key, it.description] for key, it in fields.items() if (key, it.description) in told
    ):
        keys = [f"`{key}`" for key, it in fields.items() if told.get((key, it.description)) == earlier]
        yield f"As in {earlier}: {', '.join(keys)}.\n"
    if own:
        yield "| Key | Default | Meaning |\n|---|---|---|"
    for key, field in own.items():
        told[key, field.description] = title
        yield f"| `{key}` | {default(field)} | {field.description}{choices(field.annotation)} |"
    for key, field in own.items():
        ending = {dict: ".NAME", list: "[]"}.get(typing.get_origin(field.annotation), "")
        for inner in sections_in(field.annotation):
            yield from tables(inner, f"{place}.{key}{ending}".lstrip("."), told)


def reference() -> str:
    files = {"controller.toml": ControllerFile, "model.toml": ModelFile, "plant.toml": PlantFile}
    parts = [f"\n## {name}\n\n" + "\n".join(tables(schema, "", {})) for name, schema in files.items()]
    return (HEAD + "\n".join(parts)).replace("\n\n\n", "\n\n").rstrip() + "\n"


if __name__ == "__main__":
    print(reference(), end="")
