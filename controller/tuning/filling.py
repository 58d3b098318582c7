"""Gives a law the settings that its table leaves out."""

from typing import Any

from controller.errors import BadInput, UnsuitableLaw
from controller.model.stepping import SampledPlant
from controller.settings.laws import unset_figures
from controller.tuning.margins import loop_margins
from controller.tuning.search import Table, as_settings, tune


def filled(table: Table, plant: SampledPlant) -> Table:
    """What the user wrote always wins, and a loop that has its figures is left as it is."""
    loops: dict[str, Any] = table.get("loops") or {}
    try:
        tuned = tune("pid" if table["type"] == "loops" else table["type"], plant, given=table).table
    except BadInput as error:
        raise UnsuitableLaw(f"its settings are left out, and none can be found: {error}; write them in") from None
    merged = {name: loop | loops.get(name, {}) for name, loop in tuned["loops"].items()}
    merged |= {name: loop for name, loop in loops.items() if not unset_figures(table["type"], loop)}
    result = tuned | table | {"loops": merged}
    if result != tuned and loop_margins(as_settings(result), plant) is None:
        raise UnsuitableLaw("with the settings that are left out filled in, it is unstable; write them all in")
    return result
