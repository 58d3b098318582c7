"""Gives a law the settings that its table leaves out."""

from typing import Any

from controller.model.stepping import SampledPlant
from controller.settings.laws import unset_figures
from controller.support.errors import BadInput, UnsuitableLaw
from controller.tuning.families import KINDS, Table
from controller.tuning.search import assess, tune

HIGHEST_PEAK = 2.0  # nobody has looked at these settings, so they must leave room


def filled(name: str, table: Table, plant: SampledPlant) -> Table:
    """What the user wrote always wins, and a loop that has its figures is left as it is."""
    loops: dict[str, Any] = table.get("loops") or {}
    kinds = [kind for kind, it in KINDS.items() if it.law_type == table["type"]]
    kind = name if name in kinds and not loops else kinds[0]
    try:
        best = tune(kind, plant, given=table)
    except BadInput as error:
        raise UnsuitableLaw(f"its settings are left out, and none can be found: {error}; write them in") from None
    tuned = best.table
    merged = {name: loop | loops.get(name, {}) for name, loop in tuned["loops"].items()}
    merged |= {name: loop for name, loop in loops.items() if not unset_figures(table["type"], loop)}
    result = tuned | table | {"loops": merged}
    found = best if result == tuned else assess(result, plant)
    if found is None:
        raise UnsuitableLaw("with the settings that are left out filled in, it is unstable; write them all in")
    if (peak := found.peak) > HIGHEST_PEAK:
        raise UnsuitableLaw(
            f"with the settings left out filled in, its peak sensitivity is {peak:.3g}, over {HIGHEST_PEAK:g}; "
            "see `loopwright tune`, and write them in if that will do"
        )
    return result
