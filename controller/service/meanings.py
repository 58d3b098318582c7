"""What a stored number means: the units and scalings that it is counted in, and the loop that it belongs to."""

import zlib
from collections.abc import Iterator
from typing import Any

from controller.settings.laws import Wiring
from controller.unit.design import Design


def meaning_of(key: str, design: Design, value: Any = None) -> str:
    """Empty for what means the same in any file, such as a choice of law."""
    subject, _, name = key.partition(".")
    signals = _signals(design)
    if subject in ("setpoint", "low_limit", "high_limit"):
        return signals.get(name, "")
    if subject in ("lab_bias", "lab_bias_before"):
        formula = design.settings.measurements[name].inferred
        return signals[name] + (f"; the formula {formula}" if isinstance(formula, str) else "")
    if subject == "price":
        return f"{name} in {design.settings.prices[name].unit or 'no unit'}"
    if subject == "profile":
        lines = design.settings.profiles.get(value, {})
        mark = zlib.crc32(repr(sorted(lines.items())).encode())
        return "; ".join(
            [f"the points {mark:08x}" if lines else "no such profile", *(signals[it] for it in sorted(lines))]
        )
    if subject != "tuning":
        return ""
    law, *path = name.split(".")
    settings: Any = design.settings.laws[law]
    words = [settings.type, *path[:-1], *(part for part in path[-1:] if part in signals)]
    if path[0] == "loops":
        loop = settings.loops[path[1]]
        words += _wiring(loop) if isinstance(loop, Wiring) else [loop.valve]
    return "; ".join(dict.fromkeys(signals.get(word, word) for word in words))


def how_it_changed(then: str, now: str) -> str:
    old, new = then.split("; "), now.split("; ")
    gone, come = (" and ".join(it for it in one if it not in other) for one, other in ((old, new), (new, old)))
    return f"it was meant for {gone or then}, and the file now has {come or now}"


def _wiring(loop: Wiring) -> Iterator[str]:
    yield from filter(None, (getattr(loop, "type", ""), loop.measurement, loop.valve, loop.drives, loop.ratio_to))
    yield from (*loop.split, *(term.source for term in loop.feedforward))


def _signals(design: Design) -> dict[str, str]:
    file, settings = design.model.file, design.settings
    tags = {**settings.measurements, **settings.valves, **settings.disturbances}
    found = {}
    for table in (file.inputs, file.outputs, file.disturbances):
        for name, signal in table.items():
            gain, offset, tag = 1.0, 0.0, tags.get(name)
            if tag and tag.raw_range and (ends := tag.range or signal.range):
                gain = (ends[1] - ends[0]) / (tag.raw_range[1] - tag.raw_range[0])
                offset = ends[0] - gain * tag.raw_range[0]
            scaling = f", as {gain:.9g} × its tag {offset:+.9g}" if (gain, offset) != (1, 0) else ""
            found[name] = f"{name} in {signal.unit or 'no unit'}{scaling}"
    return found
