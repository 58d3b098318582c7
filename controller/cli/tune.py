"""`loopwright tune`"""

import math
import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.support.commands import AsJson, Assignments, ControllerPath, print_json, printable
from controller.support.errors import BadInput, LoopwrightError, require_known, within
from controller.support.storage import replace_keeping_old, require_room_for_old

_KINDS = "pid, smith, chen, two_dof, observer or mpc; may be repeated. By default all."
_ROBUSTNESS = "Higher is slower and safer. The peak sensitivity is held to 1 + 0.6/this."


def tune(
    file: ControllerPath,
    kinds: Annotated[list[str] | None, typer.Option("--law", metavar="KIND", help=_KINDS)] = None,
    robustness: Annotated[float, typer.Option(min=0.2, max=10, help=_ROBUSTNESS)] = 1.0,
    write: Annotated[bool, typer.Option("--write", help="Put the laws in the file; the old file is kept.")] = False,
    assignments: Assignments = None,
    as_json: AsJson = False,
) -> None:
    """Find settings for each law from the model, with their margins and valve noise. Prints TOML."""
    import tomlkit

    from controller.commissioning.tuning_text import law_report, law_table, starting_table, with_laws
    from controller.linear.open_directions import warning_of
    from controller.tuning import search
    from controller.tuning.families import KINDS
    from controller.unit.design import load_untuned

    if math.isnan(robustness):
        raise BadInput("--robustness: give a number from 0.2 to 10")
    design, tree = load_untuned(file, assignments or ())
    if write:
        require_room_for_old(file)
    plant = design.plant
    if doubt := warning_of(design.model):
        print(printable(f"warning: the loops may be paired backwards: {doubt}"), file=sys.stderr)
    found, refused = {}, {}
    for kind in dict.fromkeys(kinds or KINDS):
        require_known(kind, KINDS, "kind of law", "--law")
        try:
            found[kind] = search.tune(kind, plant, robustness, starting_table(kind, tree))
        except BadInput as error:
            refused[kind] = str(error)
    if as_json:
        laws = {kind: law_report(tuned, plant, robustness) for kind, tuned in found.items()}
        print_json({"laws": laws, "refused": refused})
    else:
        for kind, tuned in found.items():
            print(tomlkit.dumps({"laws": {kind: law_table(tuned, plant, robustness)}}))
        for kind, why in refused.items():
            print(printable(f"# No {kind}: {why}"))
    if not found:
        raise LoopwrightError(f"{file}: no law could be tuned; see `loopwright analyze {design.settings.model}`")
    if write:
        with within(file):
            text = with_laws(Path(file), {kind: law_table(it, plant, robustness) for kind, it in found.items()})
        kept = replace_keeping_old(file, text)
        if not as_json:
            print(f"# Wrote {file}" + f"; the old one is {kept}" * bool(kept))
