"""Tuned laws as TOML."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomlkit

from controller.model.stepping import SampledPlant
from controller.settings.files import toml_text
from controller.settings.laws import Wiring
from controller.support.errors import BadInput
from controller.support.wording import significant
from controller.tuning.families import KINDS, Table
from controller.tuning.search import SELF_SIZING, Tuned, target_peak


def _structure(law: Table) -> list[str]:
    """The keys of a law that tuning knows nothing of."""
    wiring = Wiring.model_fields.keys() - {"valve", "limits"}
    return sorted({key for loop in law.get("loops", {}).values() for key in loop if key in wiring})


def starting_table(kind: str, tree: Table) -> Table:
    """What is kept of the file's law with this name: for single loops, the pairing, the limits and the decoupler."""
    laws, (law_type, block) = tree.get("laws", {}), KINDS[kind]
    old = laws.get(kind, {})
    if kind in SELF_SIZING:  # its cost and ranks say what the plant is for, so they are taken under any name
        return next(
            (law for law in (old, laws.get(tree.get("law"), {}), *laws.values()) if law.get("type") == kind), {}
        )
    if old.get("type") != law_type or not block:
        return old if old.get("type") == law_type else {}
    loops = {
        name: {key: loop[key] for key in ("valve", "limits") if key in loop}
        for name, loop in old.get("loops", {}).items()
    }
    if _structure(old):
        return {}
    return {key: old[key] for key in ("decoupler", "setpoint_range") if key in old} | {"loops": loops}


def _inline(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    table = tomlkit.inline_table()
    table.update({key: _inline(inner) for key, inner in value.items()})
    return table


def figures(tuned: Tuned, plant: SampledPlant) -> Iterator[str]:
    model = plant.model
    for output, margins in tuned.margins.items():
        yield f"{model.output_names[output]}: {margins}"
    for valve, noise in tuned.noise.items():
        span = model.input_spans[valve]
        yield (
            f"{model.input_names[valve]}: noise moves it by {100 * noise.scatter / span:.2g} % of its range, "
            f"{significant(noise.travel_per_hour / span, 2):g} full strokes an hour"
        )
    for output in tuned.margins:
        if not plant.noise[output]:
            name = model.output_names[output]
            yield f"measurements.{name}.noise is not given; {plant.usual_noise(output):.3g} is assumed."


def _remarks(tuned: Tuned, plant: SampledPlant, robustness: float) -> Iterator[str]:
    if chosen := tuned.sized:
        times = ", ".join(f"{name} {significant(time, 3):g} s" for name, time in chosen["closed_loop_times"].items())
        yield f"Closed-loop times, beyond the dead time: {times}"
        times = ", ".join(f"{name} {significant(time, 3):g} s" for name, time in chosen["estimation_times"].items())
        yield f"Estimation times: {times}"
        yield f"Horizon {chosen['horizon']:g} s, with {chosen['moves']} moves of each valve"
        if plant.output_limits:
            yield "A setpoint's margins hold while no limit is reached; those of a limit hold at that limit."
    yield from figures(tuned, plant)
    yield from tuned.warnings
    if not chosen and tuned.peak > (target := target_peak(robustness)):
        yield f"No setting that was tried meets the peak sensitivity of {target:.2f}; this came nearest."
    if not chosen and (excess := tuned.noise_excess(robustness)) > 1:
        yield f"Noise moves a valve {excess:.2f} times as much as it should; slower settings would be less safe."
    if tuned.rings:
        yield "A valve rings from sample to sample after a setpoint change, whatever the margins; use another law."


def law_report(tuned: Tuned, plant: SampledPlant, robustness: float) -> dict[str, Any]:
    """For JSON."""
    model = plant.model
    return {
        "settings": tuned.table,
        "margins": {model.output_names[output]: margins._asdict() for output, margins in tuned.margins.items()},
        "valve_noise": {
            model.input_names[valve]: {
                "scatter": noise.scatter,
                "travel_per_hour": noise.travel_per_hour,
                "share_of_limit": robustness * noise.excess,
            }
            for valve, noise in tuned.noise.items()
        },
        "rings": tuned.rings,
        **tuned.sized,
    }


def law_table(tuned: Tuned, plant: SampledPlant, robustness: float) -> Any:
    table = tomlkit.table()
    for remark in _remarks(tuned, plant, robustness):
        table.add(tomlkit.comment(remark))
    for key, value in tuned.table.items():
        if key != "loops":
            table.add(key, _inline(value))
    for name, loop in tuned.table.get("loops", {}).items():
        table.add(tomlkit.key(["loops", name]), _inline(loop))
    return table


def with_laws(path: Path, laws: Mapping[str, Any]) -> str:
    """The file with these laws in the place of those with their names. A file without a law gets the first."""
    document: Any = tomlkit.parse(toml_text(path))
    for name in laws:
        if keys := _structure(document.get("laws", {}).get(name, {})):
            raise BadInput(
                f"laws.{name}: --write would lose its {', '.join(keys)}; paste the figures, or rename that law"
            )
    kept = {name: table for name, table in document.pop("laws", {}).items() if name not in laws}
    if "law" not in document:
        document["law"] = next(iter(laws))
    return f"{tomlkit.dumps(document).rstrip()}\n\n{tomlkit.dumps({'laws': kept | dict(laws)})}"
