"""`loopwright analyze`"""

import re
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from controller.support.commands import AsJson, named_values, numbers, print_json, print_table, printable
from controller.support.errors import within

_AT = "Analyse where an input, output, disturbance or parameter has this value."


def analyze(
    file: Annotated[Path, typer.Argument(metavar="MODEL.toml", help="The model file.")],
    at: Annotated[list[str] | None, typer.Option(metavar="NAME=VALUE", help=_AT)] = None,
    as_json: AsJson = False,
) -> None:
    """Say how the plant behaves at a steady state, and what is safe to run."""
    from controller.analysis.advice import advise
    from controller.analysis.operability import Operability
    from controller.analysis.summary import as_data, sections
    from controller.model.process import load_model

    wanted = {name: numbers(text, 1, f"--at {name}")[0] for name, text in named_values(at, "--at", "T=350").items()}
    model = load_model(file)
    with within(f"{file}: --at"):
        found = Operability(model, wanted)
    if as_json:
        print_json(as_data(found))
    else:
        for section in sections(found):
            if isinstance(section, str):
                print(section)
            else:
                print_table(*section)
        print("Advice")
        for line in advise(found):
            print(_wrapped(printable(line)))
    if found.point is None:
        raise typer.Exit(1)


def _wrapped(advice: str) -> str:
    """A command with flags gets a line of its own, so that it can be copied."""
    first, *others = re.split(r" `(loopwright [^`]* --[^`]*)`;? ?", advice)
    lines = textwrap.wrap(first, 100, initial_indent="- ", subsequent_indent="  ")
    for command, rest in zip(others[::2], others[1::2]):
        lines += [f"    {command}", *textwrap.wrap(rest, 100, initial_indent="  ", subsequent_indent="  ")]
    return "\n".join(lines)
