"""Whether a plant.toml is still as we drafted it, and where one that is not has ceased to fit its model."""

import re
import zlib
from collections.abc import Iterator, Mapping
from typing import Any

from controller.commissioning.drafted_noise import is_alike
from controller.model.process import Model
from controller.model.steady import NoSteadyState, operating_point, within_ranges

_LEAD = "# `identify` renews this file until you edit it. Checksum: "
# The tables of plant.toml, and of its events, whose keys are the model's names.
_BY_NAME = "operating_point", "sensors", "valves", "variations", "setpoint", "set"
_BY_NAME_FOR_OPERATORS = "low_limit", "high_limit", "in_service", "manual"


def sealed(text: str) -> str:
    return f"{_LEAD}{zlib.crc32(text.encode()):08x}\n{text}"


def is_untouched(text: str) -> bool:
    return text == sealed(re.sub(r"\A.*\n", "", text))


def _table(section: Any, key: str) -> dict[str, Any]:
    found = section.get(key) if isinstance(section, dict) else None
    return found if isinstance(found, dict) else {}


def misfits(tree: dict[str, Any], model: Model, noise: Mapping[str, float]) -> Iterator[str]:
    """The file's schema is the simulator's, so what has another form than expected is passed over."""
    events = tree["events"] if isinstance(tree.get("events"), list) else []
    keys = *_BY_NAME, *_BY_NAME_FOR_OPERATORS
    named = {name for section in (tree, *events) for key in keys for name in _table(section, key)}
    if gone := sorted(named - {*model.value_names, *model.output_names}):
        yield f"the model has no {', '.join(gone)}"
    for name, measured in noise.items():
        stated = _table(_table(tree, "sensors"), name).get("noise", 0)
        if not is_alike(stated, measured):
            yield f"sensors.{name}.noise is {stated}, and the record shows {measured:g}"
    for event in events:
        asked = _table(event, "setpoint").items()
        aims = {name: aim for name, aim in asked if name in model.controlled_names and isinstance(aim, int | float)}
        if aims and not _can_reach(model, aims):
            yield f"the valves cannot reach {', '.join(f'setpoint.{name} = {aim:g}' for name, aim in aims.items())}"


def _can_reach(model: Model, aims: Mapping[str, float]) -> bool:
    try:
        return within_ranges(operating_point(model, aims).values, model.input_ranges)
    except NoSteadyState:
        return False
