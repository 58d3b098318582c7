"""The setpoints of a record from closed loop, which show that more than loads moved the valves."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace

from controller.records import Record, read_record
from controller.records.grid import Origin
from controller.records.names import stem
from controller.records.options import ReadOptions
from controller.support.errors import BadInput

_PLAINLY_ONE = re.compile(r"(?:.*[\W_])?(?:SP|SV|set[ _]?point|soll(?:wert)?)\d*", re.IGNORECASE)


def read_with_setpoints(
    paths: Sequence[Origin],
    inputs: Sequence[str],
    outputs: Sequence[str],
    setpoints: Sequence[str],
    options: ReadOptions,
) -> Record:
    """If none is named, any column that is headed as one is taken, provided that it costs the record no row."""
    if setpoints:
        record = read_record(paths, inputs, [*outputs, *setpoints], options)
        signals = list(record.outputs.items())
        return replace(record, outputs=dict(signals[: len(outputs)]), setpoints=dict(signals[len(outputs) :]))
    record = read_record(paths, inputs, outputs, options)
    if found := [it for it in record.headings if _PLAINLY_ONE.fullmatch(stem(it))]:
        with contextlib.suppress(BadInput):  # it may be empty, or one of the inputs
            richer = read_with_setpoints(paths, inputs, outputs, found, options)
            if len(richer.times) == len(record.times):
                record.setpoints = richer.setpoints
    return record
