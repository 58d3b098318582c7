"""A report's page: the answer, and then the figures behind it."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

from controller.reporting.figures import LEAST_HORIZONS, Figures
from controller.reporting.money_words import add_money
from controller.reporting.needs import cause, irregular, wrong_model
from controller.reporting.tallies import AGREEMENT
from controller.reporting.trend_plot import add_trends
from controller.reporting.trends import Trends
from controller.reporting.verdicts import answer, comparison, loops
from controller.reporting.wording import amount, duration, percent, times
from controller.support.report import COLOURS, Page

_MODES = {"auto": COLOURS[0], "manual": COLOURS[4], "tracking": COLOURS[3], "not_recorded": "#ccc"}
_MOST_ROWS = 10
_MODEL_VERDICTS = {
    "better": "better than the guess",
    "no_better": "no better than the guess",
    "too_quiet": "too little moved to tell",
    "too_little": "too little unbroken record",
    "unstable": "an unstable model cannot be replayed",
}


def _local(stamp: str | None, absent: str) -> str:
    return datetime.fromisoformat(stamp).astimezone().strftime("%Y-%m-%d %H:%M:%S %Z") if stamp else absent


def _section(page: Page, title: str, headings: Sequence[str], rows: list[list[Any]], note: str, empty: str) -> None:
    if rows:
        page.table(title, headings, rows)
    else:
        page.heading(title)
    if text := (note if rows else empty):
        page.note(text)


def _ranking(page: Page, title: str, headings: Sequence[str], rows: list[list[Any]], empty: str) -> None:
    rest = sum(row[0] for row in rows[_MOST_ROWS:])
    _section(page, title, headings, rows[:_MOST_ROWS], f"Others came {times(rest)}." if rest else "", empty)


def _modes(page: Page, figures: Figures) -> None:
    seconds, whole = figures["seconds"], sum(figures["seconds"].values())
    page.heading("Time in each mode")
    labels = {key: f"{key.replace('_', ' ').capitalize()} {percent(it / whole)}" for key, it in seconds.items()}
    page.shares([(f"{labels[key]} ({duration(it)})", it / whole, _MODES[key]) for key, it in seconds.items()])
    page.note(
        "In Auto, Loopwright moves the valves: control is on. It is off in Manual, where an operator moves them, and "
        "in Tracking, where the plant's own control does."
    )
    if steps := figures["clock_steps"]:
        page.note(f"The clock was set {times(len(steps))}. Time that it skipped is left out; time it repeated counts.")


def _spreads(page: Page, figures: Figures) -> None:
    def side(loop: Figures, key: str) -> str:
        it = loop[key]
        if it["spread"] is None:
            return "-"
        return f"{amount(it['spread'], loop['unit'])} over {duration(it['seconds'])} (offset {amount(it['offset'])})"

    rows = [
        [name, side(it, "on"), side(it, "off"), ": ".join(filter(None, comparison(it)))]
        for name, it in loops(figures).items()
    ]
    note = (
        "Spread is the typical distance from the setpoint (root mean square); offset is the average, with its sign. "
        f"A comparison needs {duration(LEAST_HORIZONS * figures['model']['horizon'])} of plant time on each side, and "
        "is fair only if both had like loads and setpoint changes."
    )
    headings = "Loop", "Control on", "Control off", "With control on"
    _section(page, "Spread about the setpoint", headings, rows, note, "No measurement was recorded with a setpoint.")


def _limits(page: Page, figures: Figures) -> None:
    recorded, rows = sum(figures["seconds"].values()) - figures["seconds"]["not_recorded"], []
    for name, signal in (figures["measurements"] | figures["valves"]).items():
        it = signal["seconds"]
        spent = it["at_low_limit"], it["at_high_limit"], it["out_of_service"], round(recorded - it["known"], 3)
        if max(spent) > 0:
            rows.append([name, *(f"{duration(s)} ({percent(s / recorded)})" if s > 0 else "-" for s in spent)])
    headings = "Signal", "At low limit", "At high limit", "Out of service", "No good reading"
    note = (
        "Shares are of the recorded time, in any mode. Beyond a limit counts as at it. The limits are the operators' "
        "at the time, or the file's where those were not recorded. Signals with nothing to show are left out."
    )
    _section(page, "Limits and service", headings, rows, note, "Nothing was at a limit, out of service or unreadable.")


def _valves(page: Page, figures: Figures) -> None:
    rows = [
        [name, amount(it["travel"], it["unit"]), amount(it["strokes"]), *map(amount, it["strokes_per_hour"].values())]
        for name, it in figures["valves"].items()
        if it["seconds"]["known"]
    ]
    headings = "Valve", "Travel", "In strokes", "Strokes an hour, control on", "Strokes an hour, control off"
    note = "Travel is all moves added up, and wears a valve. A stroke is its whole range, once."
    _section(page, "Valve travel", headings, rows, note, "No valve was recorded.")


def _model(page: Page, model: Figures, measurements: Figures) -> None:
    rows = []
    for name, it in model["measurements"].items():
        misses = (amount(it[key], measurements[name]["unit"]) for key in ("model_error", "no_change_error"))
        verdict = wrong_model(it) if it["verdict"] == "wrong" else _MODEL_VERDICTS[it["verdict"]]
        if health := it["health"]:
            verdict += f" (health: last {amount(health['last'], '%')}, lowest {amount(health['lowest'], '%')})"
        rows.append([name, *misses, verdict])
    headings = "Signal", "Model missed by", "Guess missed by", "Verdict"
    page.table("How well the model foretold the plant", headings, rows)
    page.note(
        "The model was run on the recorded valve moves, without the measurements, to say how each would change in the "
        f"next {duration(model['horizon'])} of plant time. The guess is that nothing changes. Misses are root mean "
        "square. The model is not told of loads, so the guess wins where the valves mostly moved to cancel them."
    )
    if model["speed"] and not math.isclose(model["speed"], 1, rel_tol=0.1):
        page.note(
            f"Samples came {model['speed']:.3g} times as fast as the file's sample_time, as from a simulator at that "
            "speed. Other times here are the clock's. If sample_time was changed instead, this section is wrong."
        )


def _advice(page: Page, valves: Figures) -> None:
    rows = []
    for name, valve in valves.items():
        if advice := valve["advice"]:
            it = advice["steady_target"] or advice
            what, agreed = "where it would settle", percent(it["agreed"])
            if not advice["steady_target"]:
                what, agreed = "only the next move", f"{agreed} for one move"
            differences = (amount(it[key], valve["unit"]) for key in ("mean_difference", "rms_difference"))
            rows.append([name, what, duration(it["seconds"]), agreed, *differences])
    if rows:
        headings = "Valve", "Compared", "For", "Agreed", "Law minus valve, average", "Typical difference"
        page.table("Advice while control was off", headings, rows)
        page.note(
            "Where the law would settle a valve is compared with where the plant's own control or the operator had it. "
            f"They agreed while within {percent(AGREEMENT)} of the valve's range. This does not say which was right. "
            "Without a recorded steady target only the next move can be compared, and one move stays near the valve "
            "even if the law would go on far from it."
        )


def _performance(page: Page, figures: Figures) -> None:
    ranked, rows = [it["name"] for it in figures["needs_work"]], []
    for name in dict.fromkeys([*ranked, *figures["loops"]]):
        loop, unit = figures["loops"][name], figures["measurements"][name]["unit"]
        spreads, cycling = ["-"] * 4, "none found" if loop["searched"] else "too little steady record"
        if it := loop["minimum_variance"]:
            spreads = [amount(it["spread"], unit), amount(it["least_spread"], unit), f"{it['index']:.2f}"]
            spreads.append(duration(it["seconds"]))
        if it := loop["oscillation"]:
            size = f"±{amount(it['amplitude'], unit)} every {duration(it['period'])}"
            cycling = f"{size}, for {duration(it['seconds'])}. {cause(it)}"
        elif it := loop["stiction"]:
            cycling = f"Irregular. {irregular(it)}"
        rows.append([name, *spreads, cycling])
    headings = "Loop", "Spread", "Least possible", "Harris index", "Judged over", "Oscillation"
    note = (
        "From stretches in Auto without a setpoint change, a gap or a bad reading. The least possible spread is what "
        "no feedback could remove, given the model's dead time. The index is its square over the spread's: 1 at best. "
        "Coming near 1 may take more valve movement than is wise."
    )
    _section(page, "Which loop needs work", headings, rows, note, "No measurement has a setpoint.")


def make_page(figures: Figures, trends: Trends) -> Page:
    page = Page(f"{figures['unit']}: did control help?")
    page.text(f"From {_local(figures['from'], 'the beginning')} to {_local(figures['to'], 'the end')}")
    page.answer(answer(figures))
    if sum(figures["seconds"].values()) == figures["seconds"]["not_recorded"]:
        return page
    add_money(page, figures, trends)
    _performance(page, figures)
    add_trends(page, figures, trends)
    _modes(page, figures)
    exits = [[it["count"], it["reason"]] for it in figures["left_auto"]]
    _ranking(page, "Why Auto was left", ("Times", "Reason"), exits, "It was not left.")
    _spreads(page, figures)
    _limits(page, figures)
    _valves(page, figures)
    alarms = [[it["count"], it["name"], it["message"]] for it in figures["alarms"]]
    _ranking(page, "Most frequent alarms", ("Times", "Alarm", "Last message"), alarms, "There were none.")
    _model(page, figures["model"], figures["measurements"])
    _advice(page, figures["valves"])
    if gone := figures["no_longer_in_file"]:
        page.note(f"In the history but no longer in the controller's file, and left out: {', '.join(gone)}.")
    return page
