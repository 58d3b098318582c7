"""What the page is told of the unit, as JSON trees."""

import dataclasses
import math
import time
from collections.abc import Sequence
from typing import Any

from controller.station import signal_status
from controller.station.alarms import LONGEST_SHELF_S, Alarm
from controller.station.commands import Commands
from controller.station.control import Control
from controller.station.injector import SENSOR_FAULTS
from controller.station.users import Login
from controller.unit.messages import Greeting, Plan

_ALARM_FIELDS = "name", "severity", "priority", "active", "acknowledged", "message", "since", "onset"
_RIGHTS = {"operate": "setpoint", "tune": "tuning", "inject": "inject"}  # each with a subject that needs it


def _finite(values: Sequence[float | None]) -> list[float | None]:
    return [value if value is not None and math.isfinite(value) else None for value in values]


def unit(greeting: Greeting) -> dict[str, Any]:
    tree, playground = dataclasses.asdict(greeting.description), greeting.playground
    tree |= {
        key: [it._asdict() for it in tree[key]]
        for key in ("measurements", "valves", "estimates", "disturbances", "prices")
    }
    tuning = {key: {"value": it.value, **greeting.captions[key]._asdict()} for key, it in greeting.tuning.items()}
    demo = playground and {
        "loads": [load._asdict() for load in playground.loads],
        "sensors": playground.sensors,
        "valves": playground.valves,
        "sensor_faults": SENSOR_FAULTS,
        "forgetful": playground.forgetful,
    }
    tree["defaults"] = greeting.defaults
    return tree | {"tuning": tuning, "period": greeting.period, "demo": demo, "longest_shelf": LONGEST_SHELF_S}


def _alarm(alarm: Alarm, now: float) -> dict[str, Any]:
    until = round(now + alarm.shelved_for()) if alarm.shelved else None
    return {key: getattr(alarm, key) for key in _ALARM_FIELDS} | {"shelved_until": until}


def _need(alarm: Alarm) -> tuple[int, ...]:
    """What is wrong now comes before what was, and what nobody has seen before what somebody has."""
    return alarm.shelved, not alarm.active, alarm.acknowledged, -alarm.severity, -alarm.order


def state(commands: Commands, login: Login) -> dict[str, Any]:
    control, now = commands.control, time.time()
    series = control.snapshot._asdict()
    status, sensors = series.pop("status"), series.pop("sensors")
    profile_time, cost, worths = (series.pop(field) for field in ("profile_time", "cost", "worths"))
    alarms = sorted(commands.alarms.all.values(), key=_need)
    why_not = {right: commands.why_not(login, subject) for right, subject in _RIGHTS.items()}
    statuses = signal_status.of_all(control.greeting.description, control.snapshot)
    return {
        **{field: _finite(values) for field, values in series.items()},
        "profile_time": profile_time,
        "cost": _finite([cost])[0],
        "worths": worths and dict(zip(worths, _finite(list(worths.values())))),
        **status._asdict(),
        "profile": status.profile._asdict(),
        "labs": {name: lab._asdict() for name, lab in status.labs.items()},
        "sensors": [figures and figures._asdict() for figures in sensors],
        "statuses": {name: it.words for name, it in statuses.items()},
        "abnormal": [name for name, it in statuses.items() if it.abnormal],
        **control.health._asdict(),
        "stale": control.stale,
        "now": now,
        "elapsed": time.monotonic(),
        "tuning": control.tuning,
        "alarms": [_alarm(alarm, now) for alarm in alarms if alarm.shown or alarm.shelved],
        "alarms_seen": max(alarm.order for alarm in alarms),
        "upsets": commands.injector.in_force if commands.injector else None,
        "user": login.name if login.password_hash else None,
        "role": commands.users.role(login),
        "may": {right: not why for right, why in why_not.items()},
        "why_not": why_not,
    }


def plan(control: Control) -> dict[str, Any]:
    """On the clock, which a demo's plant outruns."""
    foreseen = Plan([], {}, [], {}) if control.stale or not control.snapshot.status.linked else control.plan
    pace = control.greeting.period / control.greeting.description.sample_time
    return {
        "times": [control.planned_at + pace * ahead for ahead in foreseen.times],
        "measurements": {name: _finite(path) for name, path in foreseen.measurements.items()},
        "move_times": [control.planned_at + pace * ahead for ahead in foreseen.move_times],
        "valves": {name: _finite(path) for name, path in foreseen.valves.items()},
        "setpoints": {
            name: {"times": [control.planned_at + pace * ahead for ahead, _ in it], "values": [at for _, at in it]}
            for name, it in foreseen.setpoints.items()
        },
    }
