"""Columns that say whether the value beside them is good."""

import re
from collections.abc import Sequence

import numpy as np

from controller.records.cells import cell_at
from controller.records.layout import Layout
from controller.records.names import stem

_QUALITY = re.compile(
    r"(?<![a-z])(opc|tag|data)?(quality|status)( ?code)?(?![a-z])|dataintegrity|qualität", re.IGNORECASE
)
_LETTERS = re.compile(r"sts_?\d+", re.IGNORECASE)  # empty if good; else error, disabled, uninitialised or stale
_VALIDITY = re.compile("validity|valid", re.IGNORECASE)
_BAD_IF = {"good": "false", "isgood": "false", "questionable": "true"}
_NOT_GOOD = re.compile("bad|uncertain|questionable|error|invalid", re.IGNORECASE)
_CODE = re.compile(r"(-?\d{1,10})|(?:0x|16#)([\da-f]{1,8})", re.IGNORECASE)
_PROFIBUS_GOOD, _OPC_DA_GOOD, _OPC_UA_UNCERTAIN = 128, 192, 2**30


def is_quality(heading: str) -> bool:
    is_flag = _LETTERS.fullmatch(heading) or _VALIDITY.fullmatch(heading) or heading.lower() in _BAD_IF
    return bool(_QUALITY.search(heading) or is_flag)


def _bad_marks(heading: str, marks: set[str]) -> set[str]:
    if _LETTERS.fullmatch(heading):
        return marks & set("EDUS")
    if _VALIDITY.fullmatch(heading):
        return {mark for mark in marks if mark.lower() == "false" or (mark not in ("", "1") and "1" in marks)}
    if heading.lower() in _BAD_IF:
        return {mark for mark in marks if mark.lower() == _BAD_IF[heading.lower()]}
    # Under such a heading as "Air quality", only the plainest marks count.
    is_verdict = _QUALITY.fullmatch(heading.strip("_"))
    found = filter(None, map(_CODE.fullmatch, marks))
    codes = {code[0]: int(code[1]) if code[1] else int(code[2], 16) for code in found}
    good_codes = {_OPC_DA_GOOD, _PROFIBUS_GOOD} if is_verdict and "qualit" in heading.lower() else {_OPC_DA_GOOD}
    least = _PROFIBUS_GOOD if good_codes & set(codes.values()) else -_OPC_UA_UNCERTAIN
    bad = {mark for mark, code in codes.items() if not least <= code < _OPC_UA_UNCERTAIN}
    # Where some rows are called good, any other word is the name of a fault.
    good = {mark for mark in marks if is_verdict and mark.lower().startswith("good")}
    words = {mark for mark in marks - good if good and mark[:1].isalpha() and mark.lower() not in ("ok", "null")}
    return {*bad, *words, *filter(_NOT_GOOD.match, marks)}


def _letters(text: str) -> str:
    return re.sub(r"[\W_]", "", text).lower()


def _without_subject(heading: str) -> str:
    word = _QUALITY.search(heading)
    return word[0] if word else heading


def _judges(layout: Layout, column: int, shared: bool) -> dict[int, str]:
    """The columns of quality that speak of this column, with their headings."""
    # A tag's name may stand above the headings of its columns.
    rows = (layout.header[-1], layout.headings) if layout.headings else ()
    found = {n: heading for row in rows for n, heading in enumerate(row) if is_quality(heading) and n != column}
    subjects = {n: _letters(_QUALITY.sub("", heading)) for n, heading in found.items()}
    names = [_letters(stem(heading)) for heading in layout.headings]
    if own := {n: _without_subject(found[n]) for n in found if subjects[n] and subjects[n] == cell_at(names, column)}:
        return own
    found = {n: found[n] for n in found if not (subjects[n] and subjects[n] in names and _QUALITY.search(found[n]))}
    # Headings that differ are several verdicts on the whole row; a repeated one belongs to the value beside it.
    repeated = len({re.sub(r"[\W\d_]", "", heading) for heading in found.values()}) < len(found)
    of_the_row = len(found) == 1 or not (repeated or any(_QUALITY.search(found[n]) and subjects[n] for n in found))
    if shared and of_the_row and not any(map(_LETTERS.fullmatch, found.values())):
        return found
    before_values = len(found) > 1 and min(found) == layout.anchor + 1 and max(found) < layout.count - 1
    beside = column - 1 if before_values else column + 1
    return {n: found[n] for n in found if n == beside}


def doubtful(layout: Layout, column: int, rows: Sequence[int] | None, shared: bool) -> np.ndarray | None:
    """The rows that this column's quality does not call good. If the times are `shared`, so may the quality be."""
    verdicts = []
    for judge, heading in _judges(layout, column, shared).items():
        marks = layout.cells(judge, rows)
        bad = _bad_marks(heading, set(marks))
        verdicts.append([mark in bad for mark in marks])
    return np.any(verdicts, axis=0) if verdicts else None
