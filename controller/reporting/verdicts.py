"""A report's figures in words."""

import math
from enum import StrEnum

from controller.reporting.figures import Figures
from controller.reporting.money_words import on_money
from controller.reporting.needs import wrong_model
from controller.reporting.wording import amount, duration, listed, percent, times

_ALIKE = 0.1  # spreads that differ by less are called the same
_NOTABLE = 0.05  # of the time


class Spread(StrEnum):
    """With control on, against that with control off."""

    CLOSER = "closer"
    FURTHER = "further"
    SAME = "about the same"


def loops(figures: Figures) -> dict[str, Figures]:
    """The measurements that were recorded with a setpoint."""
    return {name: it for name, it in figures["measurements"].items() if it["on"]["seconds"] or it["off"]["seconds"]}


def comparison(loop: Figures) -> tuple[str, str]:
    """A verdict on the spread with control on, and by how much."""
    if lacking := [side for side in ("on", "off") if not loop[side]["enough"]]:
        return f"too little time with control {' and '.join(lacking)} to compare", ""
    on, off = loop["on"]["spread"], loop["off"]["spread"]
    if math.isclose(on, off, rel_tol=_ALIKE):
        return Spread.SAME, ""
    if on < off:
        return Spread.CLOSER, f"{percent(round(1 - on / off, 2) if on > 0.01 * off else 1 - on / off)} less spread"
    return Spread.FURTHER, f"{amount(on / off)} times the spread" if off else "no spread with control off"


def _mostly_offset(loop: Figures) -> bool:
    """With control off: the sign that the plant's own control may have aimed elsewhere."""
    off = loop["off"]
    return bool(off["enough"] and off["offset"] ** 2 > off["spread"] ** 2 / 2)


def _on_loops(figures: Figures) -> list[str]:
    groups: dict[str, list[str]] = {}
    for name, loop in loops(figures).items():
        verdict, size = comparison(loop)
        groups.setdefault(verdict, []).append(f"{name} ({size})" if size else name)
    sentences = {
        Spread.CLOSER: "With control on, {} stayed closer to setpoint.",
        Spread.FURTHER: "With control on, {} strayed further from setpoint.",
        Spread.SAME: "Control made little difference to {}.",
    }
    points = [sentence.format(listed(groups.pop(key))) for key, sentence in sentences.items() if key in groups]
    points += [f"For {listed(names)} there is {verdict}." for verdict, names in groups.items()]
    closer = {name: it for name, it in loops(figures).items() if comparison(it)[0] is Spread.CLOSER}
    if aside := [name for name, it in closer.items() if _mostly_offset(it)]:
        points.append(f"With control off, {listed(aside)} sat to one side: check that the same setpoint applied then.")
    return points


def _on_signals(figures: Figures, recorded: float) -> list[str]:
    signals, points = figures["measurements"] | figures["valves"], []
    for words, keys, least in (
        ("At a limit", ("at_low_limit", "at_high_limit"), _NOTABLE),
        ("Out of service", ("out_of_service",), 0.0),
    ):
        shares = {name: sum(it["seconds"][key] for key in keys) / recorded for name, it in signals.items()}
        ranked = sorted(shares, key=lambda name: -shares[name])
        if names := [f"{name} ({percent(shares[name])})" for name in ranked if shares[name] > least]:
            points.append(f"{words} for part of the recorded time: {listed(names)}.")
    return points


def _on_model(model: Figures) -> list[str]:
    ahead = f"{duration(model['horizon'])} ahead"
    sentences = {
        "better": "The model foretold {} {} better than a guess of no change.",
        "no_better": "The model foretold {} {} no better than a guess of no change: loads changed, or it errs.",
    }
    points = [
        sentence.format(listed(names), ahead)
        for verdict, sentence in sentences.items()
        if (names := [name for name, it in model["measurements"].items() if it["verdict"] == verdict])
    ]
    wrong = [
        f"For {name}, {wrong_model(it)}." for name, it in model["measurements"].items() if it["verdict"] == "wrong"
    ]
    return wrong + points or ["The model could not be judged from this span."]


def _on_needs(figures: Figures) -> list[str]:
    needs, points = figures["needs_work"], []
    if needs:
        points.append(f"{needs[0]['name']} most needs work: {needs[0]['why']}.")
    if others := [f"{it['name']} ({', '.join(it['reasons'])})" for it in needs[1:]]:
        points.append(f"Also in need of work: {listed(others)}.")
    rest = {name: it for name, it in figures["loops"].items() if all(need["name"] != name for need in needs)}
    if not needs and (sound := [name for name, it in rest.items() if it["minimum_variance"]]):
        points.append(f"No need of work was found in {listed(sound)}: no oscillation, and no wide spread.")
    if unjudged := [name for name, it in rest.items() if not it["minimum_variance"]]:
        points.append(f"Cannot tell if work is needed on {listed(unjudged)}: too little time in Auto at one setpoint.")
    return points


def _on_advice(valves: Figures) -> list[str]:
    advised, settled, moved = {name: it for name, it in valves.items() if it["advice"]}, [], []
    for name, valve in sorted(advised.items(), key=lambda it: it[1]["advice"]["agreed"]):
        if it := valve["advice"]["steady_target"]:
            size, way = abs(it["mean_difference"]), "lower" if it["mean_difference"] < 0 else "higher"
            aim = f"it would settle {amount(size, valve['unit'])} {way} on average"
            settled.append(f"{name} for {percent(it['agreed'])} of the time ({aim})")
        else:
            moved.append(name)
    points = [f"With control off, the law's steady target agreed with {listed(settled)}."] if settled else []
    if moved:
        points.append(
            f"For {listed(moved)}, only the law's next move can be compared, which does not show where it would settle."
        )
    return points


def answer(figures: Figures) -> list[str]:
    seconds, exits, alarms = figures["seconds"], figures["left_auto"], figures["alarms"]
    whole = sum(seconds.values())
    if not (recorded := whole - seconds["not_recorded"]):
        return ["Nothing was recorded in this span. Without --from and --to, the report covers all that there is."]
    first = f"{figures['unit']} was in Auto for {percent(seconds['auto'] / whole)} of {duration(whole)}."
    if seconds["not_recorded"] > _NOTABLE * whole:
        first += f" Nothing was recorded for {percent(seconds['not_recorded'] / whole)}."
    points = [*on_money(figures["money"]), *_on_needs(figures), first, *_on_loops(figures)]
    if exits:
        which = "Why" if len(exits) == 1 else f"The commonest reason ({times(exits[0]['count'])})"
        points.append(f"Auto was left {times(sum(it['count'] for it in exits))}. {which}: {exits[0]['reason']}.")
    points += _on_signals(figures, recorded)
    if alarms:
        count, top = sum(it["count"] for it in alarms), alarms[0]
        points.append(f"An alarm came {times(count)}; the most frequent was {top['name']} ({times(top['count'])}).")
    return points + _on_model(figures["model"]) + _on_advice(figures["valves"])
