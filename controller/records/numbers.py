"""Cells as numbers, whichever mark is the decimal one, and with or without a unit."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from controller.records.cells import SWITCHES, UNIT
from controller.support.errors import BadInput

_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_NUMBER = re.compile(r"[-+]?[.,]*\d[\d.,]*([eE][-+]?\d+)?")
_QUANTITY = re.compile(rf"([-+]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?)({UNIT})")
_TIDY = str.maketrans("−－．０１２３４５６７８９", "--.0123456789", " '’\u00a0\u202f")
_MARKS = {"point": ".", "comma": ","}
_PREFIXES = {"n": 1e-9, "µ": 1e-6, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
_SCALED = re.compile(f"([{''.join(_PREFIXES)}]?)(W|Wh|V|VA|A|Pa|bar|g|g/h|g/s|[lL]|[lL]/min|[lL]/h|m|s|Hz|N|Nm|J)")


class Numbers(NamedTuple):
    values: np.ndarray  # NaN for an empty cell or a word
    words: Counter[str]


class Column:
    """Cells, with the unit that most of them have taken off."""

    def __init__(self, heading: str, cells: list[str], lines: Sequence[int]) -> None:
        self.heading, self.cells, self.lines = heading, cells, lines
        self.unit, self._scales = "", np.ones(len(cells))
        self._text = "\n".join(cells)
        if self._text.count("\n") >= len(cells):
            self._text = "\n".join(cell.replace("\n", " ") for cell in cells)
        self._text = self._text.translate(_TIDY)
        self._tidy = self._text.split("\n") if cells else []
        if re.search(r"\d[^\d.,\neE]", self._text.replace("e-", "e").replace("e+", "e")):
            self._take_units_off()
        self.marks = self._evidence()

    def _take_units_off(self) -> None:
        found = [_QUANTITY.fullmatch(cell) for cell in self._tidy]
        units = Counter(match[2] for match in found if match)
        # A letter after a few of the numbers is a slip of the hand.
        usual = units.total() > sum(bool(_NUMBER.fullmatch(cell)) for cell in self._tidy)
        self.unit = units.most_common(1)[0][0] if usual else ""
        for row, match in enumerate(found):
            if match and (usual or match[2] == "%"):
                self._tidy[row] = match[1]
                if usual and match[2] != self.unit:
                    self._scales[row] = self._ratio(match[2], row)

    def _ratio(self, unit: str, row: int) -> float:
        """Dashboards change from W to kW as the value grows."""
        this, usual = _SCALED.fullmatch(unit), _SCALED.fullmatch(self.unit)
        if not (this and usual and this[2] == usual[2]):
            raise BadInput(
                f"row {self.lines[row]}, {self.heading}: {self.cells[row]!r:.40} is not in {self.unit} as the others "
                "are; export the values in one unit, or without units"
            )
        return _PREFIXES.get(this[1], 1.0) / _PREFIXES.get(usual[1], 1.0)

    def _evidence(self) -> set[str]:
        """The marks that some cell shows to be decimal. `1,234` shows nothing; `1,234,567` shows the point."""
        shown = {
            mark
            for mark, other in (".,", ",.")
            if mark in self._text
            and any(
                cell.count(mark) == 1
                and cell.rfind(mark) > cell.rfind(other)
                and _NUMBER.fullmatch(cell)
                and not _GROUPED[mark].fullmatch(cell)
                for cell in self._tidy
            )
        }
        return shown or {
            mark
            for mark, other in (".,", ",.")
            if other in self._text and any(it.count(other) > 1 and _GROUPED[other].fullmatch(it) for it in self._tidy)
        }

    def _decimal_mark(self, decimal: str | None, file_marks: set[str]) -> str:
        marks, tidy = {_MARKS[decimal]} if decimal else self.marks, self._tidy
        if not marks:
            marks = {mark for cell in set(tidy) for mark in ".," if mark in cell and _NUMBER.fullmatch(cell)}
            # 992 beside 1.003 would be a thousandfold fall.
            broken = (
                marks
                and (self._scales == 1).all()
                and any(re.fullmatch(r"[1-9]\d\d", cell) for cell in tidy)
                and any(re.fullmatch(r"[1-9][.,]\d{3}", cell) for cell in tidy)
            )
            if marks and (marks != file_marks or broken):
                marks = {".", ","}
        if len(marks) > 1:
            example = next(cell for cell in self.cells if "," in cell or "." in cell)
            raise BadInput(
                f"{self.heading}: {example!r} can be read in two ways; give --decimal point or --decimal comma"
            )
        return "," if "," in marks else "."

    def numbers(self, decimal: str | None, file_marks: set[str], doubtful: np.ndarray | None = None) -> Numbers:
        """A cell that starts like a number and is none is refused, but for `1.#IND`, as Windows prints a NaN."""
        mark = self._decimal_mark(decimal, file_marks)
        other = "." if mark == "," else ","
        values = np.array([_number(cell, mark, other) for cell in self._tidy]) * self._scales
        doubtful = np.zeros(len(values), bool) if doubtful is None else doubtful
        values[doubtful | np.isinf(values)] = np.nan
        # Among other numbers than 0 and 1, such a word as "Off" is a state of the instrument.
        switches = SWITCHES if np.isin(values[np.isfinite(values)], (0, 1)).all() else {}
        words = Counter[str]()
        for row in np.flatnonzero(np.isnan(values)).tolist():
            cell = self._tidy[row]
            if doubtful[row]:
                words["of bad quality"] += 1
            elif cell.lower() in switches:
                values[row] = switches[cell.lower()]
            elif re.match(r"(?!-?1[.,]#)[-+<>]?[.,]?\d", cell) and not math.isinf(_number(cell, mark, other)):
                raise BadInput(
                    f"row {self.lines[row]}, {self.heading}: {self.cells[row]!r:.40} is not a number with {mark!r} as "
                    "its decimal mark; mend it or empty it, or give --decimal"
                )
            else:
                words[self.cells[row][:30]] += 1
        return Numbers(values, words)


def _number(cell: str, mark: str, other: str) -> float:
    if other in cell and _GROUPED[other].fullmatch(cell.partition(mark)[0]):
        cell = cell.replace(other, "")
    if not cell or other in cell or "_" in cell:
        return math.nan
    try:
        return float(cell.replace(mark, "."))
    except ValueError:
        return math.nan


def decimal_marks(columns: Iterable[Column], delimiter: str) -> set[str]:
    return set().union(*(column.marks for column in columns)) or ({"."} if delimiter in (",", " ", "\t") else set())
