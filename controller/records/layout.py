"""Where a table's header, headings, units and rows of data are."""

import re
from collections import Counter
from collections.abc import Collection, Sequence

from controller.records.cells import cell_at, is_stamp, is_value, width
from controller.records.grid import Grid
from controller.records.names import matches, plain, unit_in
from controller.support.errors import BadInput, suggest

MIN_ROWS = 20
_UNIT_LABEL = re.compile(r"(y_|eng\w*\.? ?)?(units?|einheit(en)?|unités?)(_label)?:?", re.IGNORECASE)
_NAME_LABEL = re.compile(r"(tag|signal|channel|variable)?[ _]?names?:?|tags?:?", re.IGNORECASE)
REMARK = re.compile("comment|kommentar|note|remark|bemerkung|marker|event|annotation|descr", re.IGNORECASE)
_LIKE_A_UNIT = re.compile(
    r"^[(\[]|[%°/]|^(s|min|h|ms|K|m?sec|m?bar|[dD]eg ?[CFK]|percent|m[VA]|k(W|Pa)|psi|rpm|TS|RN)$"
)


class NotThere(BadInput):
    """The file lacks a signal, or the rows for a record of its own."""


def _looks_like_units(row: list[str]) -> bool:
    units = sum(bool(_LIKE_A_UNIT.search(cell)) for cell in row)
    return units > 0 and units + row.count("") >= len(row) / 2 and all(len(cell) <= 24 for cell in row)


def _is_message(row: list[str]) -> bool:
    """A recorder writes its alarms between the rows, each with its time."""
    return not all(map(is_stamp, row)) and all(is_stamp(cell) or not is_value(cell) for cell in row)


def _sample(rows: list[list[str]], fewest: int) -> list[list[str]]:
    """Rows of numbers from all over the file; if it can, none with a label of its own, as a header's rows have."""
    labels = Counter(row[0] for row in rows)
    unlabelled = [row for row in rows if labels[row[0]] > 1 or not row[0][:1].isalpha() or is_value(row[0])]
    for some in (unlabelled, rows):
        sample = [row for row in some[:: len(some) // 500 + 1] if sum(map(is_value, row)) >= 2]
        if len(sample) >= fewest:
            break
    return sample


class Layout:
    """`header` is every row above the data. `rows` are the others, and `lines` their numbers in the file."""

    def __init__(self, grid: Grid, fewest: int = MIN_ROWS) -> None:
        self.fewest = fewest
        self.delimiter, self.notes = grid.delimiter, list[str]()
        self.filled = [(line, row) for line, row in enumerate(grid.rows, grid.first_line) if any(row)]
        self._sample = _sample([row for _, row in self.filled], fewest)
        if len(self._sample) < fewest:
            raise NotThere(
                f"has fewer than {fewest} rows of numbers; check that it is the right file, with its separators "
                "and a row for each time"
            )
        values, stamps = (
            Counter(column for row in self._sample for column, cell in enumerate(row) if test(cell))
            for test in (is_value, is_stamp)
        )
        surest = stamps if max(stamps.values(), default=0) >= 0.9 * len(self._sample) else values
        self._is_anchor = is_stamp if surest is stamps else is_value
        self.anchor = min(column for column, count in surest.items() if count >= 0.9 * max(surest.values()))
        self._width = max([self.anchor, *(n for n, count in values.items() if count >= 0.5 * len(self._sample))]) + 1
        self._usual = Counter(map(len, self._sample)).most_common(1)[0][0]
        few = min(10, len(self._sample) / 2)
        self._margin = [n for n in range(self.anchor) if sum(bool(cell_at(row, n)) for row in self._sample) < few]
        first = next((n for n, (_, row) in enumerate(self.filled) if self.is_data(row)), 0)
        self._start_at(first, self._nearest_headings([row for _, row in self.filled[:first]]))

    def is_data(self, row: list[str]) -> bool:
        """A header has numbers too, but with a label before them."""
        return self._may_be_data(row) and all(not row[n] or is_value(row[n]) for n in self._margin)

    def _may_be_data(self, row: list[str]) -> bool:
        return (
            len(row) >= self._width
            and self._is_anchor(row[self.anchor])
            and sum(map(bool, row)) >= 2
            and not row[0].endswith(":")
        )

    def _nearest_headings(self, header: list[list[str]]) -> list[str]:
        full = [row for row in header if width(row) >= self._width and not row[0].startswith("#group")]
        if len(full) > 2 and (labelled := [row for row in full if _NAME_LABEL.fullmatch(row[0])]):
            return labelled[-1]
        if len(full) > 1 and _looks_like_units(full[-1]):
            return full[-2]
        if len(full) > 2 and not full[-1][0] and _looks_like_units(full[-2]):  # then how each value was sampled
            return full[-3]
        return full[-1] if full else []

    def _start_at(self, first: int, headings: list[str]) -> None:
        self.headings, self.header = headings, [row for _, row in self.filled[:first]]
        self.lines, self.rows = [line for line, _ in self.filled[first:]], [row for _, row in self.filled[first:]]
        self.count = max(self._usual, len(headings), len(self.rows[0]))
        below = self.header[self.header.index(headings) + 1 :] if headings else []
        labelled = [row for row in self.header if _UNIT_LABEL.fullmatch(row[0]) and len(row) >= self._width]
        self._units = next(iter(labelled or [row for row in below if width(row) >= 2 and _looks_like_units(row)]), [])

    def seek_headings(self, asked: Sequence[str]) -> None:
        """Take the row that has most of the names as the headings; the last such, if there are several."""
        names, run, best, found = [name for name in asked if not name.isdecimal()], 0, 1, None
        for number, (_, row) in enumerate(self.filled):
            run = run + 1 if self._may_be_data(row) else 0
            if run >= MIN_ROWS or not names:
                break
            if run or width(row) < 2:
                continue
            score = sum(bool(matches(name, row)) for name in names)
            is_whole = width(row) >= self._width or score == len(names) > 1
            if score >= best and is_whole and (found is None or row != self.filled[found][1]):
                best, found = score, number
        if found is not None:
            after = (n for n in range(found + 1, len(self.filled)) if self._may_be_data(self.filled[n][1]))
            if first := next(after, None):
                self._start_at(first, self.filled[found][1])

    def _by_legend(self, name: str) -> list[int]:
        """A header may say what each heading stands for, as in `CH1, Valve, %`."""
        legend = [row for row in self.header if row != self.headings and matches(name, row)]
        keys = [{cell.rstrip(":") for cell in row if cell} for row in legend]
        candidates = [self.headings]
        if len(self.header) > 1 and self.header[-2] not in legend and any(map(_LIKE_A_UNIT.search, self.headings)):
            candidates.append(self.header[-2])  # what passed for the headings may be their units
        for headings in candidates:
            columns = [[n for n, heading in enumerate(headings) if heading in cells] for cells in keys]
            if named := sorted({found[0] for found in columns if len(found) == 1}):
                return named
        return []

    def columns_named(self, name: str) -> list[int]:
        return matches(name, self.headings) or ([] if name.isdecimal() else self._by_legend(name))

    def find(self, name: str, flag: str = "--inputs or --outputs") -> int:
        found = self.columns_named(name)
        if not found and name.isdecimal() and 1 <= int(name) <= self.count:
            return int(name) - 1
        if len(found) > 1:
            raise BadInput(f"{flag}: columns {found[0] + 1} and {found[1] + 1} are both {name!r}; give the number")
        if not found:
            cure = "no row above the numbers has a heading for each column"
            if self.headings:
                cure = suggest(name, dict.fromkeys(filter(None, self.headings)))
            garbled = "; if the headings are garbled, give --encoding" * (not name.isascii())
            raise (BadInput if flag in ("--time", "--value") else NotThere)(
                f"{flag}: there is no column {name!r}; {cure} (or give a number from 1 to {self.count}{garbled})"
            )
        return found[0]

    def heading(self, column: int) -> str:
        return cell_at(self.headings, column) or f"column {column + 1}"

    def labels(self, column: int) -> list[str]:
        """The heading, then what the header's other full rows have above this column."""
        others = [row for row in self.header[::-1] if width(row) >= self._width and row != self.headings]
        return [plain(cell_at(row, column)) for row in (self.headings, *others)]

    def beside_heading(self, column: int) -> list[str]:
        """The column's cells in the rows just below and above the headings."""
        at = self.header.index(self.headings) if self.headings in self.header else -2
        near = [row for n, row in enumerate(self.header) if abs(n - at) == 1 and width(row) == width(self.headings)]
        return [cell_at(row, column) for row in near[::-1]]

    def unit(self, column: int) -> str:
        stated = cell_at(self._units, column).strip("()[] ")
        if stated == "None" or _UNIT_LABEL.fullmatch(stated):
            stated = ""
        return unit_in(self.heading(column)) or stated

    def cells(self, column: int, rows: Sequence[int] | None = None) -> list[str]:
        chosen = self.rows if rows is None else map(self.rows.__getitem__, rows)
        return [row[column] if column < len(row) else "" for row in chosen]

    def glimpse(self, column: int) -> list[str]:
        """Some of the column's cells that are not empty. A tag with times of its own may fill only the first rows."""
        stride = len(self.rows) // 300 + 1
        rows = self.rows[:MIN_ROWS] + self.rows[MIN_ROWS::stride]
        return [cell for row in rows if len(row) > column and (cell := row[column])]

    def keep_data(self, times: Collection[int]) -> None:
        """Leave out what is no row of data, given the columns at which the times begin; refuse a broken row."""
        self._check_headings(len(times) > 1)
        labels = {row[0] for row in self.header if row[0] and not is_value(row[0])}
        least, most = min(self._usual, width(self.headings) or self._width), max(self._usual, len(self.headings))
        if len(times) > 1:
            most = max(most, len(self.rows[0]))
        rows, lines, order = [], [], None
        for line, row in zip(self.lines, self.rows):
            if self._is_other_headings(row):
                order = [row.index(heading) for heading in self.headings] if row != self.headings else None
                continue
            row = [cell_at(row, column) for column in order] if order else row
            if times:
                is_data = any(is_value(cell_at(row, column)) for column in times)
            else:
                is_data = len(row) >= least or any(map(is_value, row))
            # A tag whose values have run out may leave no empty cells behind.
            ragged = len(times) > 1 and (len(row) in times or not row[-1])
            if not is_data or row[0].endswith(":") or (row[0] in labels and not (times and self.is_data(row))):
                continue
            if len(row) < least and not ragged and _is_message(row):
                continue
            if line == self.lines[-1] and len(row) < self._usual and self.delimiter and not ragged:
                continue
            if self.delimiter and ((len(row) < least and not ragged) or (len(row) > most and width(row) > most)):
                raise BadInput(
                    f"row {line} has {len(row)} cells where the others have {self._usual}; mend it or delete it"
                )
            rows.append(row)
            lines.append(line)
        while not times and rows and not is_value(cell_at(rows[-1], self.anchor)):
            del rows[-1], lines[-1]
        if len(rows) < self.fewest:
            where = self.heading(min(times, default=self.anchor))
            raise BadInput(f"{where} has fewer than {self.fewest} times; name the right column with --time")
        if skipped := len(self.rows) - len(rows):
            self.notes.append(f"{skipped} row(s) without a time, or cut short, were left out")
        self.rows, self.lines = rows, lines

    def _is_other_headings(self, row: list[str]) -> bool:
        """Exports that were pasted together repeat the headings, perhaps in another order."""
        if not self.headings or self.headings[-1] not in row:
            return False
        return row == self.headings or len(set(self.headings) & set(row)) == len(self.headings)

    def _check_headings(self, ragged: bool) -> None:
        if not (self.headings and self.delimiter) or ragged:
            return
        if width(self._sample[len(self._sample) // 2]) > len(self.headings):
            cure = "if the numbers have decimal commas, export it with semicolons, or " * (self.delimiter == ",")
            raise BadInput(f"its rows have more cells than its headings; {cure}give every column a heading")
        spare = [heading for heading in self.headings[self._usual :] if heading and not REMARK.search(heading)]
        if spare:
            raise BadInput(
                f"it has {width(self.headings)} headings, but most rows have {self._usual} cells; "
                "delete the heading that has no column, or export it again with its empty cells"
            )
