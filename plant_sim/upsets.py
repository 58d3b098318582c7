"""What has been done to the simulated plant, in words, for the demo's page."""

from typing import Any

from plant_sim.plant import Place, Plant


def in_force(plant: Plant) -> list[str]:
    """Whatever is not as it was at the start, whoever changed it."""
    return [
        _standing(plant, place, now, normal)
        for place, normal in plant.at_start.items()
        if (now := plant.get(*place)) != normal
    ]


def scripted(plant: Plant) -> list[str]:
    """The changes that the scenario has begun, in their order."""
    return [
        f"{_subject(place)} {'drifts' if over else 'steps'} to {_value(plant, place, value)}"
        + (f" over {over:g} s" if over else "")
        for place, value, over in plant.scripted
    ]


def _standing(plant: Plant, place: Place, now: Any, normal: Any) -> str:
    table, name, key = place
    if key == "stiction" and now > plant.scenario.model.input_spans[list(plant.valves).index(name)]:
        return f"valve {name} is stuck"
    if table == "sensors" and key == "fault":
        return f"sensor {name} has the fault “{now}”"
    return f"{_subject(place)} is {_value(plant, place, now)}, normally {_value(plant, place, normal)}"


def _subject(place: Place) -> str:
    table, name, key = place
    owner = {"sensors": f"sensor {name}", "valves": f"valve {name}", "plc": "the PLC"}.get(table)
    return f"{owner}'s {key}" if owner else f"the price {name}" if table == "prices" else name


def _value(plant: Plant, place: Place, value: Any) -> str:
    load = plant.scenario.model.file.disturbances.get(place[1]) if place[0] == "set" else None
    return f"{value:.4g} {load.unit if load else ''}".strip() if isinstance(value, float) else str(value).lower()
