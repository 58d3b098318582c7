"""The file of operators' changes: the station writes it, and the control process reads it at its start."""

import contextlib
import json
import re
from collections.abc import Mapping
from pathlib import Path

from controller.settings.fields import SecondVersion, Section
from controller.settings.files import MAX_FILE_BYTES, decode, is_there, load_json, read_bytes, validate
from controller.support.errors import BadInput
from controller.support.storage import write_atomically
from controller.unit.messages import Stored

FILE_NAME = "changes.json"
_ENTRY = re.compile(r'"([\w.-]{1,300})"\s*:\s*(?=\{\s*"(?:value|file|meaning)")')


class StoredChange(Section):
    value: float | str
    file: float | str | None
    meaning: str | None = None  # version 1 has none


class StoreFile(Section):
    version: SecondVersion
    changes: dict[str, StoredChange]


def read_store(folder: Path) -> dict[str, Stored]:
    if not is_there(folder / FILE_NAME):
        return {}
    return {key: Stored(**dict(it)) for key, it in load_json(StoreFile, folder / FILE_NAME).changes.items()}


def salvage_store(folder: Path) -> dict[str, Stored]:
    """The entries that are whole, of a file that is not."""
    text, found, decoder = "", {}, json.JSONDecoder()
    with contextlib.suppress(BadInput):
        text = decode(read_bytes(folder / FILE_NAME, MAX_FILE_BYTES))
    for entry in _ENTRY.finditer(text):
        with contextlib.suppress(BadInput, ValueError, RecursionError):
            found[entry[1]] = Stored(**dict(validate(StoredChange, decoder.raw_decode(text, entry.end())[0])))
    return found


def write_store(folder: Path, changes: Mapping[str, Stored]) -> None:
    tree = {"version": 2, "changes": {key: change._asdict() for key, change in changes.items()}}
    write_atomically(folder / FILE_NAME, json.dumps(tree, indent=1).encode())
