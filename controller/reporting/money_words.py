"""A report's money in words: its lines of the answer, and its sections of the page."""

import math
from typing import NamedTuple

from controller.reporting.figures import Figures
from controller.reporting.trend_plot import add_cost
from controller.reporting.trends import Trends
from controller.reporting.wording import amount, duration, listed, percent, sum_of_money
from controller.support.report import Page

_NOTABLE = 0.05  # of the time
_MOST_LIMITS = 3  # in the answer
_HINDSIGHT = "That counts against it whatever it did to suit earlier prices."
_REPRICED = {"at_prices_in_auto": ", at the prices in Auto", "at_last_prices": ", at the last prices"}


class _Words(NamedTuple):
    quantity: str
    benefit: str
    verb: str


_WORDS = {"maximise": _Words("yield", "gain", "gain"), "minimise": _Words("cost", "saving", "save")}


def _hours(hours: float) -> str:
    return duration(3600 * hours)


def _relaxed(limit: Figures) -> str:
    step = "1 percentage point" if limit["unit"] == "%" else amount(1, limit["unit"])
    return f"{step} {'higher' if limit['end'] == 'high' else 'lower'}"


def _benefit(compared: Figures, words: _Words) -> str:
    per_hour, total = (sum_of_money(abs(compared["benefit"][key])) for key in ("per_hour", "total"))
    if math.isclose(compared["on"]["mean"], compared["off"]["mean"]):
        return f"made no difference to the {words.quantity}"
    result = words.benefit if compared["benefit"]["per_hour"] > 0 else "loss"
    return f"made a {result} of {per_hour} an hour, or {total} over its {_hours(compared['on']['hours'])} in Auto"


def _as_recorded(money: Figures) -> str:
    sides = [
        f"{sum_of_money(it['mean'])} an hour with control {side} ({sum_of_money(it['total'])} in {_hours(it['hours'])})"
        for side in ("on", "off")
        if (it := money[side])["hours"]
    ]
    return f"{_WORDS[money['goal']].quantity} was {' and '.join(sides)}"


def _caveat(compared: Figures) -> str:
    sides = [side for side in ("on", "off") if not compared[side]["enough"]]
    short = " and ".join(f"{_hours(compared[side]['hours'])} with control {side}" for side in sides)
    return f" It rests on only {short}, which is too little to rely on." if short else ""


def _on_comparison(money: Figures) -> list[str]:
    words, recorded = _WORDS[money["goal"]], _as_recorded(money)
    if not money["benefit"]:
        side = "off" if money["on"]["hours"] else "on"
        return [f"The {recorded}. None was recorded with control {side}, so no {words.benefit} can be given."]
    if not money["prices_changed"]:
        return [f"Control {_benefit(money, words)}.{_caveat(money)}", f"The {recorded}."]
    changed = listed([name for name, it in money["prices"].items() if it["lowest"] < it["highest"]])
    unlike = f"At the prices of the time, the {recorded}. Those are not comparable, as {changed} changed."
    if not (last := money["at_last_prices"]):
        lacking = [name for name, it in money["signals"].items() if None in (it["on"], it["off"])]
        why = f"The history lacks {listed(lacking or ['the readings'])} to compare them at the same prices"
        return [unlike, f"{why}, so no {words.benefit} can be given; report on a span with one set of prices."]
    at_last = f"At the last prices throughout, control {_benefit(last, words)}."
    if in_auto := money["at_prices_in_auto"]:
        first = f"Control {_benefit(in_auto, words)}, with on and off both valued at the prices that held in Auto."
        return [first + _caveat(in_auto), unlike, f"{at_last} {_HINDSIGHT}"]
    return [f"{at_last} {_HINDSIGHT}{_caveat(last)}", unlike]


def _on_signals(money: Figures) -> list[str]:
    moved = [
        f"{name} from {amount(it['off'])} to {amount(it['on'], it['unit'])}"
        for name, it in money["signals"].items()
        if None not in (it["on"], it["off"]) and amount(it["on"]) != amount(it["off"])
    ]
    return [f"On average, control took {listed(moved)}."] if moved else []


def _on_limits(money: Figures) -> list[str]:
    return [
        f"The {it['end']} limit of {it['name']} held the optimum back for {percent(it['share'])} of the time in Auto. "
        f"By the model's marginal estimate, {_relaxed(it)} would "
        f"{_WORDS[money['goal']].verb} {sum_of_money(it['worth_per_hour'], 3)} an hour then, "
        f"or {sum_of_money(it['worth_total'], 3)} in all."
        for it in money["limits"][:_MOST_LIMITS]
        if it["share"] > _NOTABLE
    ]


def on_money(money: Figures | None) -> list[str]:
    if not money:
        return []
    points, unknown = _on_comparison(money), money["unknown_hours"]
    if unknown > _NOTABLE * (unknown + money["on"]["hours"] + money["off"]["hours"]):
        points.append(f"The {_WORDS[money['goal']].quantity} is unknown for {_hours(unknown)}, which is left out.")
    return [*points, *_on_signals(money), *_on_limits(money)]


def _rows(compared: Figures, suffix: str, benefit: str | None) -> list[list[str]]:
    rows = [
        [f"Control {side}{suffix}", _hours(it["hours"]), sum_of_money(it["mean"]), sum_of_money(it["total"])]
        for side in ("on", "off")
        if (it := compared[side])["hours"]
    ]
    if benefit and compared["benefit"]:
        sums = (sum_of_money(compared["benefit"][key]) for key in ("per_hour", "total"))
        rows.append([f"{benefit.capitalize()} from control{suffix}", _hours(compared["on"]["hours"]), *sums])
    return rows


def _price(name: str, price: Figures) -> str:
    low, high, last = (sum_of_money(price[key]) for key in ("lowest", "highest", "last"))
    values = f"was {low}" if low == high else f"lay between {low} and {high}, and was last {last}"
    return f"{name} {values}\xa0{price['unit']}".rstrip()


def _add_comparison(page: Page, money: Figures) -> None:
    words, changed = _WORDS[money["goal"]], money["prices_changed"]
    rows = _rows(money, ", at the prices of the time" if changed else "", None if changed else words.benefit)
    for key, suffix in _REPRICED.items():
        rows += _rows(money[key], suffix, words.benefit) if money[key] else []
    page.table("Money", (words.quantity.capitalize(), "Plant time", "An hour", "In all"), rows)
    prices = "".join(f" {_price(name, it)}." for name, it in money["prices"].items())
    page.note(
        f"The law is to {money['goal']} {money['expression']}, which is taken as a rate for each hour of the plant."
        f"{prices} A comparison is fair only if the times with control on and off had like loads and "
        "setpoints, and kept the same limits."
    )


def _add_limits(page: Page, money: Figures) -> None:
    title, benefit = "Limits that held the optimum back", _WORDS[money["goal"]].benefit.capitalize()
    rows = [
        [
            f"{it['name']}, {it['end']}",
            f"{_hours(it['hours'])} ({percent(it['share'])} of Auto)",
            _relaxed(it),
            *(sum_of_money(it[key], 3) for key in ("worth_per_hour", "worth_total")),
        ]
        for it in money["limits"]
    ]
    if not rows:
        page.heading(title)
        page.note("None did." if money["optimised_hours"] else "No law with a cost was in Auto.")
        return
    page.table(title, ("Limit", "For", "If it were", f"{benefit} an hour then", f"{benefit} in all"), rows)
    page.note(
        "These are the model's marginal estimates, at the prices of the time. Each holds for a small change of that "
        "limit alone, and only until another limit is reached."
    )


def add_money(page: Page, figures: Figures, trends: Trends) -> None:
    if money := figures["money"]:
        _add_comparison(page, money)
        add_cost(page, figures, trends, f"{_WORDS[money['goal']].quantity.capitalize()} an hour")
        _add_limits(page, money)
