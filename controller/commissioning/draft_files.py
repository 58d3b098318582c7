"""Which files `identify` writes beside a model."""

from pathlib import Path

from controller.commissioning import drafts
from controller.identification.linear_fit import Fit
from controller.records import Record
from controller.support.errors import BadInput
from controller.support.outputs import is_stream


def starting_files(record: Record, found: Fit, ranges: drafts.Ranges, target: Path) -> dict[Path, str]:
    """A controller.toml or a plant.toml that is there already is the user's, and stays."""
    files = {target: drafts.model_text(record, found, ranges, target)}
    if is_stream(target):  # it has no folder for the other two
        return files
    guessed, settings = drafts.guessed_valves(record, found, ranges), target.with_name("controller.toml")
    if guessed and not (target.exists() and settings.exists()):
        result = f"any raw_range in {settings} scales by a guess"
        found.notes.append(
            f"the range of {', '.join(guessed)} was not given, so "
            + (result if settings.exists() else "the valves' tags are taken to be in the record's own units")
            + f"; give each valve's whole travel, such as --range {guessed[0]}=0:100"
        )
    percent_tags = drafts.scales_valves(settings) if settings.exists() else not guessed
    for name in ("controller.toml", "plant.toml"):
        if (path := target.with_name(name)).exists():
            found.notes.append(f"{path} was there already, and is left as it is")
            continue
        try:
            starter = drafts.starter(record, found, files[target], target.name, percent_tags)
            files[path] = starter.plant_text() if name == "plant.toml" else starter.controller_text()
        except BadInput as error:
            found.notes.append(f"{path} is not written: {error}")
    return files
