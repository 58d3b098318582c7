"""`loopwright init`"""

import os
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from controller.cli.folders import example_folder
from controller.support.errors import BadInput, within
from controller.support.storage import writing
from controller.support.system import IS_POSIX, command_line


def init(
    example: Annotated[
        str, typer.Argument(metavar="EXAMPLE|MODEL.toml", help="An example such as cfstr, or your model file.")
    ],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the files go.")],
) -> None:
    """Copy an example to start from, or write a controller and a simulated plant for a model."""
    if example.lower().endswith(".toml") or (Path(example).suffix and Path(example).is_file()):
        _from_model(Path(example), folder)
    else:
        _from_example(example, folder)


def _from_example(example: str, folder: Path) -> None:
    sources = sorted(path for path in example_folder(example).glob("*.toml") if path.name != "users.toml")
    _require_free(folder, (source.name for source in sources))
    _write(folder, {source.name: source.read_bytes() for source in sources})
    print(f"Copied {', '.join(source.name for source in sources)} to {folder}")
    print(f"Next: loopwright check {folder / 'controller.toml'} --offline")


def _from_model(source: Path, folder: Path) -> None:
    from controller.commissioning.starter import Starter
    from controller.model.process import load_model
    from controller.model.start import batch_notice

    model, copy = load_model(source), folder / "model.toml"
    files = {} if os.path.exists(copy) and copy.samefile(source) else {copy.name: source.read_bytes()}
    _require_free(folder, [*files, "controller.toml", "plant.toml"])
    with within(source):
        starter = Starter(model, copy.name)
        files |= {"controller.toml": starter.controller_text().encode(), "plant.toml": starter.plant_text().encode()}
    _write(folder, files)
    print(f"Wrote {', '.join(files)} to {folder}, with the law {starter.law}")
    if notice := batch_notice(model):
        print(f"Note: {notice}. Check [start] in both files, and add the recipe under [profiles]")
    print(f"Next: plant-sim trial {command_line(folder / 'controller.toml', folder / 'plant.toml')}")
    if IS_POSIX:
        print(f"  or: loopwright demo {command_line(folder)}")


def _require_free(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if os.path.lexists(folder / name):
            raise BadInput(f"{folder / name}: it exists already; choose another folder, or move it away")


def _write(folder: Path, files: dict[str, bytes]) -> None:
    """All or none, since a part would stand in the way of the next try."""
    with writing(folder), ExitStack() as undo:
        folder.mkdir(parents=True, exist_ok=True)
        for name, content in files.items():
            with open(folder / name, "xb") as file:
                undo.callback((folder / name).unlink)
                file.write(content)
        undo.pop_all()
