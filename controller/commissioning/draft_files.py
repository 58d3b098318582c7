"""Which files `identify` writes beside a model. What we drafted is renewed, and what the user wrote stays."""

import contextlib
import os
import tomllib
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any

from controller.commissioning import drafts
from controller.commissioning.drafted_noise import is_alike, with_noise
from controller.commissioning.drafted_plant import is_untouched, misfits
from controller.commissioning.starter import Starter
from controller.identification.fit import Fit
from controller.linear.open_directions import warning_of
from controller.model.process import Model
from controller.records import Record
from controller.settings.controller import ControllerFile
from controller.settings.files import read_toml, toml_text, validate
from controller.settings.model import ModelFile
from controller.support.errors import BadInput
from controller.support.outputs import is_stream
from controller.support.storage import require_room_for_old


def starting_files(record: Record, found: Fit, ranges: drafts.Ranges, target: Path) -> dict[Path, str]:
    """The texts to write. Whatever the user should know of them is added to the fit's notes."""
    files = {target: drafts.model_text(record, found, ranges, target)}
    if is_stream(target):  # it has no folder for the other two
        return files
    guessed, notes = drafts.guessed_valves(record, found, ranges), found.notes
    settings, plant = target.with_name("controller.toml"), target.with_name("plant.toml")
    if guessed and not (target.exists() and settings.exists()):
        result = f"any raw_range in {settings} scales by a guess"
        notes.append(
            f"the range of {', '.join(guessed)} was not given, so "
            + (result if settings.exists() else "the valves' tags are taken to be in the record's own units")
            + f"; give each valve's whole travel, such as --range {guessed[0]}=0:100"
        )
    percent_tags = drafts.scales_valves(settings) if settings.exists() else not guessed
    noise, wired = drafts.measured_noise(record, found), _wiring(settings, target)
    model = cache(lambda: Model(validate(ModelFile, tomllib.loads(files[target]))))
    with contextlib.suppress(BadInput):  # the drafts say why a model does not load
        notes += filter(None, [warning_of(model())])
    sample = drafts.sample_time(record, found)
    starter = cache(lambda: Starter(model(), target.name, noise, sample, percent_tags, wired))

    def draft(path: Path, new: Callable[[], str], renewed: Callable[[], str | None]) -> None:
        try:
            text = renewed() if path.exists() else new()
        except BadInput as error:
            notes.append(f"{path} is {'left as it is' if path.exists() else 'not written'}: {error}")
        else:
            files.update({path: text} if text else {})

    def renewed_plant() -> str | None:
        tree = _tree_for(plant, target)
        if is_untouched(toml_text(plant)):
            _require_changeable(plant)
            return starter().plant_text()
        if found := list(misfits(tree, model(), noise)):
            raise BadInput(f"it has your edits, but {'; '.join(found)}; correct it, or remove it and identify again")
        return None

    draft(settings, lambda: starter().controller_text(), lambda: _renewed_settings(settings, target, noise, notes))
    draft(plant, lambda: starter().plant_text(), renewed_plant)
    return files


def _tree_for(path: Path, model: Path) -> dict[str, Any]:
    """Raises unless the file is for that model."""
    if not path.is_file():  # a pipe would never answer
        raise BadInput("it is no file")
    try:
        tree = read_toml(path)
    except BadInput as error:
        raise BadInput(f"it {error}") from None
    named = tree.get("model")
    if not isinstance(named, str) or "\0" in named or os.path.realpath(path.parent / named) != os.path.realpath(model):
        raise BadInput(f"its model is not {model.name}")
    return tree


def _wiring(settings: Path, model: Path) -> ControllerFile | None:
    """Without the laws, which may still lack their figures."""
    try:
        tree = _tree_for(settings, model) | {"law": "none", "laws": {"none": {"type": "none"}}, "fallback_law": None}
        return validate(ControllerFile, tree, settings.parent)
    except BadInput:
        return None


def _require_changeable(path: Path) -> None:
    if not os.access(path, os.W_OK):
        raise BadInput("it is read-only")
    require_room_for_old(path)


def _listed(noise: Mapping[str, float]) -> str:
    return ", ".join(f"measurements.{name}.noise = {value:g}" for name, value in noise.items())


def _renewed_settings(path: Path, model: Path, noise: Mapping[str, float], notes: list[str]) -> str | None:
    try:
        _tree_for(path, model)
        text, changes, own = with_noise(toml_text(path), noise)
        if changes:
            _require_changeable(path)
    except BadInput as error:
        raise BadInput(f"{error}; the record shows {_listed(noise)}") from None
    if unlike := {name: noise[name] for name, stated in own.items() if not is_alike(stated, noise[name])}:
        notes.append(
            f"{path} keeps your own noise of {', '.join(unlike)}, but the record shows {_listed(unlike)}; "
            "write that, or remove the key and identify again"
        )
    if not changes:
        return None
    notes.append(f"{path} gets {_listed(changes)}, as the record shows; the rest of it stays")
    return text.replace("\n", "\r\n") if b"\r\n" in path.read_bytes() else text
