"""`loopwright tune`"""

import sys
from pathlib import Path
from typing import Annotated

import typer

from controller.support.commands import AsJson, Assignments, ControllerPath, print_json, printable
from controller.support.errors import LoopwrightError, within
from controller.support.storage import replace_keeping_old, require_room_for_old

_KINDS = "pid, smith, chen, two_dof, observer, mpc, or the name of a law of your own; may be repeated. By default all."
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
    from controller.commissioning.tuned_laws import TunedLaws, doubts_about, require_robustness
    from controller.commissioning.tuning_text import with_laws
    from controller.unit.design import load_untuned

    require_robustness(robustness)
    design, tree = load_untuned(file, assignments or ())
    if write:
        require_room_for_old(file)
    for doubt in doubts_about(design.model):
        print(printable(f"warning: {doubt}"), file=sys.stderr)
    laws = TunedLaws(design, tree, kinds or (), robustness)
    if as_json:
        print_json(laws.as_data())
    else:
        print(laws.as_toml(), end="")
    if not laws.found and (write or not laws.examined):
        raise LoopwrightError(f"{file}: no law could be tuned; see `loopwright analyze {design.settings.model}`")
    if write:
        with within(file):
            text = with_laws(Path(file), laws.tables())
        kept = replace_keeping_old(file, text)
        if not as_json:
            print(f"# Wrote {file}" + f"; the old one is {kept}" * bool(kept))
