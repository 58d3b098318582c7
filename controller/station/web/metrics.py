"""What Prometheus scrapes."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from controller.station.commands import Commands
from controller.unit.messages import Mode, Report


class Metrics(Collector):
    def __init__(self, commands: Commands) -> None:
        self._commands, self._auto_samples = commands, 0
        commands.control.listeners.append(self._count)

    def _count(self, report: Report) -> None:
        self._auto_samples += sum(snapshot.status.actual == Mode.Auto for _, snapshot in report.samples)

    def collect(self) -> Iterator[Metric]:
        control = self._commands.control
        unit, health, snapshot = control.greeting.description, control.health, control.snapshot
        running = not control.stale
        counter, gauge = CounterMetricFamily, GaugeMetricFamily
        for kind, name, about, value in (
            (gauge, "running", "Whether the cycle is running.", running),
            (counter, "cycles", "Cycles run.", health.cycles),
            (counter, "skipped_cycles", "Cycles skipped.", health.skipped),
            (gauge, "lateness_p99_seconds", "Of the last 1,000 cycles.", health.lateness_p99),
            (gauge, "duration_p99_seconds", "Of the last 1,000 cycles.", health.duration_p99),
            (gauge, "link_up", "Whether the PLC answers.", running and snapshot.status.linked),
            (gauge, "mode", "0 Tracking, 1 Manual, 2 Auto.", running * snapshot.status.actual),
            (gauge, "cost", "The value of `minimise` or `maximise`.", snapshot.cost if running else None),
            (counter, "auto_seconds", "Time in Auto.", self._auto_samples * control.greeting.period),
        ):
            family = kind(f"loopwright_{name}", about, labels=["unit"])
            if value is not None:
                family.add_metric([unit.name], value)
            yield family
        errors = gauge("loopwright_control_error", "Measurement less setpoint.", labels=["unit", "loop"])
        for loop, reading, setpoint in zip(unit.measurements, snapshot.measurements, snapshot.working_setpoints):
            if running and loop.allowed and reading is not None:
                errors.add_metric([unit.name, loop.name], reading - setpoint)
        alarms = gauge("loopwright_alarm_active", "Whether an alarm is active.", labels=["unit", "alarm"])
        for alarm in self._commands.alarms.all.values():
            alarms.add_metric([unit.name, alarm.name], alarm.active)
        models = gauge(
            "loopwright_model_health_percent", "Of a model that a step has tested.", labels=["unit", "measurement"]
        )
        for measurement, percent in zip(unit.measurements, snapshot.model_health):
            if percent is not None:
                models.add_metric([unit.name, measurement.name], percent)
        yield from (errors, alarms, models)
        for kind, name, about, field in (
            (gauge, "noise", "Standard deviation of a reading, as learnt.", "noise"),
            (gauge, "refresh_interval_seconds", "Time between new readings, as learnt.", "refresh_interval"),
            (counter, "wild_readings", "Readings set aside.", "wild_readings"),
        ):
            family = kind(f"loopwright_{name}", about, labels=["unit", "measurement"])
            for measurement, figures in zip(unit.measurements, snapshot.sensors):
                if figures:
                    family.add_metric([unit.name, measurement.name], getattr(figures, field))
            yield family
