"""The figures of a report, from one pass over the samples. They are also what `--json` prints."""

import time
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any, NamedTuple

from controller.reporting.assessment import Assessment
from controller.reporting.batches import batches
from controller.reporting.health import Health
from controller.reporting.journal import END_OF_TIME, Journal
from controller.reporting.money import COST, money_tally
from controller.reporting.needs import needs_work
from controller.reporting.replay import Replay
from controller.reporting.tallies import MODE, Measurement, Times, ValveTally
from controller.reporting.trends import Trends
from controller.station.history.database import Reader
from controller.unit.design import Design
from controller.unit.limits import Limits

Figures = dict[str, Any]
LEAST_HORIZONS = 10  # with control on, and off, for a comparison


class Review(NamedTuple):
    figures: Figures
    trends: Trends  # for the page alone


def _stamp(seconds: float) -> str:
    return datetime.fromtimestamp(min(max(seconds, 0), END_OF_TIME), UTC).isoformat(timespec="milliseconds")


def review(
    design: Design, reader: Reader, start: float | None, end: float | None, count: int, advance: Callable[[int], None]
) -> Review:
    """An end that is None is the history's own. `count` is the number of samples in the span."""
    span = start or 0.0, END_OF_TIME if end is None else end
    file, limits = design.model.file, Limits(design).widest
    journal, replay = Journal(reader, span), Replay(design.plant, count)
    times, least = Times(journal.clock_steps), LEAST_HORIZONS * replay.horizon
    measurements = [
        Measurement(name, it.unit, it.range[1] - it.range[0], limits[name], least)
        for name, it in file.outputs.items()
        if name in design.settings.measurements
    ]
    valves = [ValveTally(name, it.unit, it.range[1] - it.range[0], limits[name]) for name, it in file.inputs.items()]
    signals = [*measurements, *valves]
    assessment, healths = Assessment(design.plant, replay.horizon), {it.name: Health(it.name) for it in measurements}
    plotted = [f"{it.name}.{leaf}" for it in measurements for leaf in ("PV", "Setpoint", "ModelHealth")]
    plotted += [name for it in measurements if (name := f"{it.name}.WorkingSetpoint") in reader.series]
    if money := money_tally(design, reader, span, least):
        plotted += [COST, *money.price_series]
    ends = {f"{it.name}.{leaf}": end for it in signals for leaf, end in zip(("LowLimit", "HighLimit"), limits[it.name])}
    trends = Trends(reader, span, [*plotted, *(f"{it.name}.Output" for it in valves)], ends)
    series = [MODE, *(name for it in signals for name in it.series), *assessment.series, *plotted]
    series += money.series if money else []
    for batch in batches(reader, list(dict.fromkeys(series)), span, design.plant.sample_time):
        out = {it.name: journal.out_of_service(it.name, batch["time"]) for it in signals}
        times.add(batch)
        trends.add(batch)
        for health in healths.values():
            health.add(batch)
        assessment.add(batch, out)
        replay.add(batch, out)
        if money:
            money.add(batch)
        for signal in signals:
            signal.add(batch, out[signal.name])
        advance(len(batch.seconds))
    if times.samples:
        start = times.first if start is None else max(start, 0.0)
        end = times.last if end is None else min(end, max(time.time(), times.last))  # the future is not missing
        times.seconds["not_recorded"] += max(times.first - start, 0.0) + max(end - times.last, 0.0)
    recorded = {name.rpartition(".")[0] for name in reader.series if name.endswith((".PV", ".Output"))}
    in_file = {*limits, *design.settings.disturbances}
    model = replay.figures()
    for name, it in model["measurements"].items():
        it |= healths[name].judged(it["verdict"], journal.standing.get(f"{name}.ModelWrong"))
    figures = {
        "unit": design.settings.name,
        "from": None if start is None else _stamp(start),
        "to": None if end is None else _stamp(end),
        "samples": times.samples,
        "seconds": times.seconds,
        **journal.figures(),
        "measurements": {it.name: it.figures() for it in measurements},
        "valves": {it.name: it.figures() for it in valves},
        "loops": assessment.figures(),
        "model": model,
        "money": money.figures() if money else None,
        "no_longer_in_file": sorted(it for it in recorded - in_file if not it.startswith("Estimates.")),
    }
    return Review(figures | {"needs_work": needs_work(figures)}, trends)
