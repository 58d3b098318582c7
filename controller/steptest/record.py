"""A step test's record, from the station's history, which has every sample."""

import asyncio
import csv
from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from asyncua import ua

from controller.support.outputs import Kind, open_output
from controller.support.wording import with_unit
from controller.unit.design import Design

RECORD = Kind("empty", lambda _: False)  # an earlier record cost a test on the plant, so none is replaced
_NOT_KEPT = ua.StatusCodes.BadNodeIdUnknown, ua.StatusCodes.BadHistoryOperationUnsupported
_DISK_S = 1.0  # for the last samples to reach it
_FEW_MISSING = 0.05


def cycle_numbers(seconds: np.ndarray, period: float) -> np.ndarray:
    """Counted from the first. A sample is stamped when its cycle ends, which may be late but is never early."""
    turns = seconds / period
    usual_phase = np.angle(np.exp(2j * np.pi * turns).sum()) / (2 * np.pi)
    order = np.arange(len(turns))
    latest = np.floor(turns - usual_phase + 0.25).astype(int)
    numbers: np.ndarray = np.minimum.accumulate((latest - order)[::-1])[::-1] + order
    return numbers - numbers[:1]


async def save_record(
    path: Path, design: Design, node: Callable[[str], Any], times: Sequence[datetime], period: float
) -> list[str]:
    """`node` gives the station's node for a name such as `F.PV`. Returns what there is to say of the record."""
    file, settings = design.model.file, design.settings
    sensors = [*settings.measurements, *settings.disturbances]
    leaves = dict.fromkeys(file.inputs, "Output") | dict.fromkeys(sensors, "PV")
    await asyncio.sleep(_DISK_S)
    rows: dict[datetime, dict[str, Any]] = {}
    notes = []
    for name, leaf in list(leaves.items()):
        try:
            for value in await node(f"{name}.{leaf}").read_raw_history(*times):
                rows.setdefault(value.SourceTimestamp, {})[name] = value.Value.Value
        except ua.UaStatusCodeError as error:
            if name not in settings.disturbances or error.code not in _NOT_KEPT:
                raise
            del leaves[name]
            notes.append(f"The record lacks the disturbance {name}: restart the controller with this file to record it")
    moments = sorted(rows)
    cycles = cycle_numbers(np.array([(it - times[0]).total_seconds() for it in moments]), period)
    units = {name: it.unit for name, it in {**file.inputs, **file.disturbances, **file.outputs}.items()}
    with open_output(path, RECORD) as target:
        writer = csv.writer(target)
        writer.writerow(["time (s)", *(with_unit(name, units[name]) for name in leaves)])
        for cycle, moment in zip(cycles.tolist(), moments):
            writer.writerow([round(cycle * settings.sample_time, 6), *map(rows[moment].get, leaves)])
    expected = int((times[1] - times[0]).total_seconds() / period)
    if len(rows) + 1 < (1 - _FEW_MISSING) * expected:
        notes.append(f"The test lasted {expected} samples: cycles were skipped, or the history did not keep them all")
    return [f"Wrote {len(rows)} rows to {path}", *notes]
