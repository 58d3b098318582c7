"""Which loops need work, and why, the most urgent first."""

from typing import Any, NamedTuple

from controller.reporting.causes import Evidence
from controller.reporting.wording import amount, duration, percent

_POOR_INDEX = 0.1  # about three times the least spread; a robust tuning often leaves twice the least
_CAUSES = {
    Evidence.MEASURED_LOAD: "Likely cause: a load, as {} swings with the same period",
    Evidence.GOES_ON: "Likely cause: a load, as it goes on with control off and the valves still",
    Evidence.SLIPS: "Likely cause: stiction in {}, as a valve that sticks and slips explains the record best",
    Evidence.SELF_SUSTAINED: "Likely cause: tuning, as the law's own moves account for the cycle",
    Evidence.STOPS: "Likely cause: tuning, as the valves follow their commands and it stops with control off",
    Evidence.LINEAR: (
        "Cannot tell a load from tuning, and no valve is seen to stick: hold the valves in Manual for ten periods, and "
        "a load's cycle will go on"
    ),
    Evidence.NONE: "Cannot tell why from this record",
}


class _Need(NamedTuple):
    kind: str
    size: float
    why: str


def cause(oscillation: dict[str, Any]) -> str:
    return _CAUSES[oscillation["evidence"]].format(oscillation["signal"])


def irregular(stiction: dict[str, Any]) -> str:
    return _CAUSES[Evidence.SLIPS].format(stiction["valve"])


def wrong_model(model: dict[str, Any]) -> str:
    return ": ".join(filter(None, ("its model is wrong", model["alarm"])))


def _needs(loop: dict[str, Any], unit: str, model: dict[str, Any]) -> list[_Need]:
    needs = []
    if cycle := loop["oscillation"]:
        why = f"it oscillates by ±{amount(cycle['amplitude'], unit)} with a period of {duration(cycle['period'])}"
        if cycle["share"] < 1:
            why += f", for {percent(round(cycle['share'], 2))} of its steady time in Auto"
        size = cycle["amplitude"] * cycle["share"] ** 0.5 / loop["range"]
        needs.append(_Need("oscillation", size, f"{why}. {cause(cycle)}"))
    elif stiction := loop["stiction"]:
        size = loop["minimum_variance"]["spread"] / loop["range"] if loop["minimum_variance"] else 0.0
        needs.append(_Need("stiction", size, f"it swings without a regular period. {irregular(stiction)}"))
    if model["verdict"] == "wrong":
        health = model["health"]["last"] if model["health"] else 100.0
        needs.append(_Need("model", -health, wrong_model(model)))
    it = loop["minimum_variance"]
    if it and not cycle and it["index"] < _POOR_INDEX and it["spread"] > loop["noise"]:
        spread, least = amount(it["spread"], unit), amount(it["least_spread"], unit)
        why = f"its spread is {spread}, where its dead time allows {least}"
        if it["offset"] ** 2 > it["spread"] ** 2 / 2:
            why += ". Most of that is an offset: look for a limit that holds it back"
        needs.append(_Need("spread", (it["spread"] - it["least_spread"]) / loop["range"], why))
    return needs


def needs_work(figures: dict[str, Any]) -> list[dict[str, Any]]:
    """By kind, and within each kind the largest for its range first."""
    needs = {
        name: found
        for name, loop in figures["loops"].items()
        if (found := _needs(loop, figures["measurements"][name]["unit"], figures["model"]["measurements"][name]))
    }
    kinds = "oscillation", "stiction", "model", "spread"
    return [
        {"name": name, "reasons": [it.kind for it in found], "why": ". Also, ".join(it.why for it in found)}
        for name, found in sorted(needs.items(), key=lambda it: (kinds.index(it[1][0].kind), -it[1][0].size))
    ]
