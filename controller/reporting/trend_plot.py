"""The plots of the plant and of its cost on a report's page."""

from datetime import datetime

import numpy as np

from controller.reporting.figures import Figures
from controller.reporting.money import COST
from controller.reporting.trends import SLOTS, Trends
from controller.support.report import COLOURS, Page, Plot
from controller.support.wording import with_unit

_LIMIT, _SETPOINT = COLOURS[1], "#1c1c1c"
_MARGIN = 0.08  # of a panel's height, above and below its lines


def _view(lines: list[np.ndarray], limits: list[np.ndarray]) -> tuple[float, float] | None:
    """Takes in the limits that lie within the signal's own swing of it. Others would flatten it."""
    values, ends = np.concatenate(lines), np.concatenate(limits)
    if not len(values := values[np.isfinite(values)]) or not (swing := float(np.ptp(values))):
        return None
    values = np.append(values, ends[(ends >= values.min() - swing) & (ends <= values.max() + swing)])
    margin = _MARGIN * float(np.ptp(values))
    return float(values.min()) - margin, float(values.max()) + margin


class _TrendPlot(Plot):
    """Over local time, with the time out of Auto shaded."""

    def __init__(self, panels: list[str], figures: Figures, trends: Trends) -> None:
        start = datetime.fromisoformat(figures["from"]).astimezone()
        super().__init__(panels, f"Time ({start:%Z})")
        self._offset = (start.replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds() - start.timestamp()
        self._trends = trends
        for spell in trends.out_of_auto():
            self.shade(self._local(np.array(spell)), "Out of Auto")

    def _local(self, times: np.ndarray) -> np.ndarray:
        return np.asarray(((times + self._offset) * 1e3).round().astype("datetime64[ms]"))

    def draw(self, panel: int, label: str, series: str, colour: str, **style: str) -> np.ndarray:
        times, values = self._trends.line(series)
        if np.isfinite(values).any():
            self.line(panel, label, self._local(np.fmax.accumulate(times)), values, colour, **style)
        return values


def add_cost(page: Page, figures: Figures, trends: Trends, label: str) -> None:
    """With the prices that changed."""
    prices = {name: it["unit"] for name, it in figures["money"]["prices"].items() if it["lowest"] < it["highest"]}
    plot = _TrendPlot([label, *(with_unit(*it) for it in prices.items())], figures, trends)
    plot.draw(0, label, COST, COLOURS[0])
    for panel, name in enumerate(prices, start=1):
        plot.draw(panel, "Price", f"Prices.{name}", COLOURS[3], shape="hv")
    page.plot(plot)


def add_trends(page: Page, figures: Figures, trends: Trends) -> None:
    signals = [
        (name, it["unit"], leaf)
        for group, leaf in (("measurements", "PV"), ("valves", "Output"))
        for name, it in figures[group].items()
        if it["seconds"]["known"]
    ]
    tested = [name for name, it in figures["model"]["measurements"].items() if it["health"]]
    if not signals:
        return
    panels = [with_unit(name, unit) for name, unit, _ in signals] + [f"{name}: model health (%)" for name in tested]
    plot = _TrendPlot(panels, figures, trends)
    for panel, (name, _, leaf) in enumerate(signals):
        if leaf == "PV":
            lines = [plot.draw(panel, "Measurement", f"{name}.PV", COLOURS[0])]
            lines.append(plot.draw(panel, "Setpoint", f"{name}.Setpoint", _SETPOINT, shape="hv"))
            if (working := f"{name}.WorkingSetpoint") in trends:
                lines.append(plot.draw(panel, "Working setpoint", working, _SETPOINT, dash="dot"))
        else:
            lines = [plot.draw(panel, "Valve", f"{name}.Output", COLOURS[2])]
        limits = [
            plot.draw(panel, "Limit", f"{name}.{end}Limit", _LIMIT, dash="dash", shape="hv") for end in ("Low", "High")
        ]
        if view := _view(lines, limits):
            plot.show_range(panel, *view)
    for panel, name in enumerate(tested, start=len(signals)):
        plot.draw(panel, "Model health", f"{name}.ModelHealth", COLOURS[3])
        plot.show_range(panel, -100 * _MARGIN, 100 * (1 + _MARGIN))
    page.heading("The plant")
    page.plot(plot)
    note = (
        f"Each of {SLOTS:,} slots of time shows its lowest and highest sample, so no peak is hidden. For more detail, "
        "report on a shorter span. Limits far from a signal are out of view."
    )
    if tested:
        note += " Model health shows gains only: it is 50\xa0% at half or twice the model's, and ignores dead time."
    page.note(note)
