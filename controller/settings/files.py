"""Reading a TOML file as people save it, with overrides, into validated settings."""

import codecs
import json
import os
import re
import tomllib
import typing
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from controller.support.errors import BadInput, suggest, within

MAX_FILE_BYTES = 1_000_000
Schema = TypeVar("Schema", bound=BaseModel)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BOUNDS = {"le": "{} or less", "lt": "less than {}", "ge": "{} or more", "gt": "more than {}"}
# Their values are text even when they look like numbers, and never appear in a message.
_SECRET_KEYS = ("password", "username")


def is_there(path: Path) -> bool:
    """Unless it is known to be missing: a folder that may not be read says nothing of what it holds."""
    try:
        path.lstat()
    except OSError as error:
        return not isinstance(error, FileNotFoundError | NotADirectoryError)
    return True


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise BadInput(f"cannot be read ({error.strerror}); check the path") from None
    if len(data) > limit:
        raise BadInput(f"is larger than the limit of {limit / 1e6:g} MB; check that it is the right file, or cut it")
    return data


def decode(data: bytes, code_page: str = "cp1252") -> str:
    """Text with plain newlines, in whichever Unicode form the bytes show, or else in `code_page`."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:400]
    if encoding is None and head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise BadInput(f"is damaged: it starts as {encoding} but does not go on so; save it as UTF-8") from None
        text = data.decode(code_page, errors="replace")
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a\x00")


def toml_text(path: Path) -> str:
    return decode(read_bytes(path, MAX_FILE_BYTES)).replace("\u00a0", " ")


def read_toml(path: Path) -> dict[str, Any]:
    text = toml_text(path)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise BadInput("is nested too deeply to be a settings file; flatten its lists and tables") from None
    except ValueError as error:
        raise BadInput(f"is not valid TOML: {error}; {_syntax_cure(text, str(error))}") from None


def _syntax_cure(text: str, complaint: str) -> str:
    place = re.search(r"line (\d+)", complaint)
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if re.search("[“”‘’]", line):
        return 'use straight quotes (")'
    if re.search(r"=\s*-?\d+,\d", line):
        return "write decimals with a point"
    if '""' in line or re.search(r'"[^"]*"\w+"', line) or "\\" in line:
        return "put text that holds double quotes or backslashes in single quotes"
    return "write `key = value` once for each key, with text and durations in double quotes"


def set_key(tree: dict[str, Any], keys: Sequence[str], value: Any) -> None:
    branch: Any = tree
    for key in keys[:-1]:
        if isinstance(branch, list):
            branch = branch[_position(branch, key)]
        else:
            if not isinstance(branch.get(key), dict | list):
                branch[key] = {}
            branch = branch[key]
    branch[_position(branch, keys[-1]) if isinstance(branch, list) else keys[-1]] = value


def _position(items: list[Any], key: str) -> int:
    if not key.isdecimal() or int(key) >= len(items):
        raise BadInput(f"'{key}' is no place in a list of {len(items)}; count from 0, or set the whole list")
    return int(key)


def parse_value(key: str, text: str) -> Any:
    """A TOML value where the text is one, and otherwise the text itself."""
    if key in _SECRET_KEYS:
        return text
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text


def _names_in_model(tree: dict[str, Any], folder: Path) -> list[str]:
    with suppress(BadInput, ValueError):  # loading the model will say what is wrong with it
        model = read_toml(folder / os.path.expanduser(str(tree.get("model")).replace("\\", "/")))
        return [name for table in model.values() if isinstance(table, dict) for name in table]
    return []


def _respelt(keys: Sequence[str], tree: dict[str, Any], folder: Path, schema: type[BaseModel] | None) -> list[str]:
    """Keys in capitals, as the file spells them, or else the schema, or else the model; otherwise in lower case."""
    names = _names_in_model(tree, folder)
    spelt: list[str] = []
    branch: Any = tree
    for key in keys:
        table = {str(place): item for place, item in enumerate(branch)} if isinstance(branch, list) else branch
        table = table if isinstance(table, dict) else {}
        sources = table, _sibling_keys(schema, spelt) if schema else [], names if spelt else []
        matches = (sorted({known for known in source if known.upper() == key}) for source in sources)
        found = next(filter(None, matches), [key.lower()])
        if len(found) > 1:
            raise BadInput(f"{key} may be {' or '.join(found)}; give this key with --set, which keeps its letter case")
        spelt.append(found[0])
        branch = table.get(found[0])
    return spelt


def read_tree(
    path: Path, env_prefix: str = "", assignments: Sequence[str] = (), schema: type[BaseModel] | None = None
) -> dict[str, Any]:
    return overridden(read_toml(path), env_prefix, assignments, path.parent, schema)


def overridden(
    tree: dict[str, Any],
    env_prefix: str,
    assignments: Sequence[str],
    folder: Path = Path(),
    schema: type[BaseModel] | None = None,
) -> dict[str, Any]:
    """The file, then the environment, then `KEY=VALUE` assignments; the last one wins."""
    for variable, text in sorted(os.environ.items()):
        if env_prefix and variable.startswith(f"{env_prefix}__"):
            keys = variable.split("__")[1:]
            if variable.isupper():  # as Windows makes every name
                with within(variable):
                    keys = _respelt(keys, tree, folder, schema)
            set_key(tree, keys, parse_value(keys[-1], text))
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals or not key.strip():
            raise BadInput(f"--set {key}: write KEY=VALUE, such as --set plc.endpoint=opc.tcp://127.0.0.1:4841")
        keys = key.strip().split(".")
        set_key(tree, keys, parse_value(keys[-1], text))
    return tree


def load(schema: type[Schema], path: Path, env_prefix: str = "", assignments: Sequence[str] = ()) -> Schema:
    with within(path):
        return validate(schema, read_tree(path, env_prefix, assignments, schema), path.parent)


def load_json(schema: type[Schema], path: Path) -> Schema:
    try:
        tree = json.loads(decode(read_bytes(path, MAX_FILE_BYTES)))
    except (ValueError, RecursionError):
        raise BadInput("it is not valid JSON") from None
    return validate(schema, tree)


def validate(schema: type[Schema], tree: Any, folder: Path = Path()) -> Schema:
    try:
        return schema.model_validate(tree, context={"folder": folder})
    except ValidationError as error:
        problems = error.errors()
    # A misspelt key also shows as a missing one; the misspelling is the news.
    misspelt = {problem["loc"][:-1] for problem in problems if problem["type"] == "extra_forbidden"}
    news = [p for p in problems if not (p["type"] == "missing" and p["loc"][:-1] in misspelt)]
    raise BadInput("\n".join(list(dict.fromkeys(_describe(schema, tree, problem) for problem in news))[:20]))


def _describe(schema: type[BaseModel], tree: Any, problem: Any) -> str:
    keys = _keys_in_file(tree, problem["loc"], keep_last=problem["type"] == "missing")
    if problem["type"] == "extra_forbidden":
        text = f"unknown key; {suggest(keys[-1], _sibling_keys(schema, problem['loc'][:-1]))}"
    elif problem["type"] == "missing":
        text = "is missing; add it"
    elif problem["type"] == "union_tag_not_found":
        text = 'needs a type; add one, such as type = "pid" in a loop or type = "loops" in a law'
    elif problem["type"] == "union_tag_invalid":
        text = f"there is no type {problem['ctx']['tag']!r}; use one of {problem['ctx']['expected_tags']}"
    elif problem["type"] == "value_error":
        text = str(problem["ctx"]["error"])
    elif sign := next((key for key in _BOUNDS if key in problem.get("ctx", {})), None):
        unit = " s" if isinstance(problem["input"], str) and problem["input"][-1:].isalpha() else ""
        allowed = _BOUNDS[sign].format(f"{problem['ctx'][sign]:.10g}{unit}")
        text = f"found {problem['input']!r:.60}, which is past the limit; it should be {allowed}"
    elif problem["type"] == "too_long" and problem["ctx"]["field_type"] != "Tuple":
        text = f"it has more entries than the limit of {problem['ctx']['max_length']}; remove some"
    else:
        found = "" if keys and keys[-1] in _SECRET_KEYS else f"found {problem['input']!r:.60}; "
        text = found + re.sub(r"^(Input|Value)", "it", problem["msg"]).replace("Tuple", "the list")
    return f"{'.'.join(keys)}: {text}" if keys else text


def _keys_in_file(tree: Any, location: Sequence[str | int], keep_last: bool) -> list[str]:
    """Pydantic's location without the union tags that it inserts."""
    keys = []
    for depth, key in enumerate(location):
        if (isinstance(tree, dict) and key in tree) or (isinstance(tree, list) and key in range(len(tree))):
            tree = tree[key]  # type: ignore[index]
            keys.append(str(key))
        elif keep_last and depth == len(location) - 1:
            keys.append(str(key))
    return keys


def sections_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and not typing.get_args(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from sections_in(argument)


def _sibling_keys(schema: type[BaseModel], location: Sequence[str | int]) -> list[str]:
    sections = [schema]
    for key in location:
        fields = [section.model_fields[str(key)] for section in sections if key in section.model_fields]
        tagged = [s for s in sections if "type" in s.model_fields and s.model_fields["type"].default == key]
        if len(sections) > 1 and tagged:
            sections = tagged
        else:
            sections = [inner for field in fields for inner in sections_in(field.annotation)] or sections
    return list(dict.fromkeys(key for section in sections for key in section.model_fields))
