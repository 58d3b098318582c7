"""A data frame or a mapping of arrays as the cells of a file, so that one reader judges both. pandas is not needed."""

from collections.abc import Mapping
from datetime import timedelta
from typing import Any

import numpy as np

from controller.records.grid import MAX_COLUMNS, MAX_ROWS, Frame, Grid, as_text
from controller.records.time_columns import names_a_time
from controller.support.errors import BadInput, within

INDEX = "index"


def is_table(data: Any) -> bool:
    return isinstance(data, Mapping) or (hasattr(data, "columns") and hasattr(data, "items"))


def as_frame(data: Any, name: str, time: str | None) -> Frame:
    """The index comes first, as in a saved frame. It also keeps the place of a row that has no values."""
    with within(name):
        columns = [_column(label, values) for label, values in data.items()]
        if not 0 < len(columns) <= MAX_COLUMNS:
            raise BadInput(f"it has {len(columns)} columns; give from 1 to {MAX_COLUMNS}, with a row for each time")
        first, count = columns[0][0], len(columns[0]) - 1
        for heading, *cells in columns:
            if len(cells) != count:
                raise BadInput(
                    f"{heading} has {len(cells)} values and {first} has {count}; give each one for each time"
                )
        index = _index(data, [column[0] for column in columns], time) or [INDEX, *map(str, range(count))]
    # Messages then count the rows from 0, as Python does.
    return Frame(name, Grid([list(row) for row in zip(index, *columns)], "", first_line=-1))


def _index(data: Any, headings: list[str], time: str | None) -> list[str] | None:
    indexes = [it.index for it in (data.values() if isinstance(data, Mapping) else [data]) if hasattr(it, "iloc")]
    if not indexes:
        return None
    index = indexes[0]
    if not all(index.equals(other) for other in indexes):
        raise BadInput("its series have different indexes; join them first, as with pandas.DataFrame(data)")
    if index.nlevels > 1:
        raise BadInput("its index has several levels; make them columns, with reset_index()")
    if index.name in headings:
        return None
    if isinstance(index.name, str):
        return _column(index.name, index)
    if time == INDEX or _counts_rows(index):
        return _column(INDEX, index)
    return None if any(map(names_a_time, headings)) else _column("time", index)


def _counts_rows(index: Any) -> bool:
    """pandas' own numbering, also after some rows were dropped."""
    return hasattr(index, "step") or (index.dtype.kind in "iu" and bool((np.diff(index) == 1).any()))


def _column(label: Any, values: Any) -> list[str]:
    """The heading, then the cells."""
    if not isinstance(label, str):
        raise BadInput(f"a column is labelled {label!r:.40}; label each with text, such as 'valve' or 'T (K)'")
    cells = _cells(label, values)
    if any(isinstance(cell, timedelta) for cell in cells):
        label, cells = f"{label} (s)", [it.total_seconds() if isinstance(it, timedelta) else it for it in cells]
    return [label.strip(), *("" if cell != cell else as_text(cell) for cell in cells)]


def _cells(label: str, values: Any) -> list[Any]:
    try:
        is_column = np.ndim(values) == 1
    except ValueError:  # rows of several lengths
        is_column = False
    if not is_column:
        raise BadInput(f"{label} is no flat array; give one value for each time")
    if len(values) > MAX_ROWS:
        raise BadInput(f"has more than the limit of {MAX_ROWS:,} rows; give a shorter span, or fewer samples")
    if hasattr(values, "isna"):
        return [None if missing else cell for cell, missing in zip(values.tolist(), values.isna())]
    array = np.asanyarray(values)
    # In nanoseconds, they would come out as bare integers.
    return list((array.astype(f"{array.dtype.kind}8[us]") if array.dtype.kind in "mM" else array).tolist())
