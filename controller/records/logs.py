"""Lines as a terminal or a program logs them: a time before each, or a name before each value."""

import re
from collections import Counter
from collections.abc import Sequence

from controller.records.cells import has_clock

_PREFIX = re.compile(r"(\d\d:\d\d:\d\d[.\d]*) -> |\[([-\d/.:, T]{8,30})\] ?")
_LEADING_STAMP = re.compile(r"((?:[-\d/.]{8,10}[ T])?\d\d?:\d\d:\d\d[.\d]*Z?)[,;\s]+")
_NAME = r'"?([^\W\d][\w./]{0,80}(?: ?[(\[][^()\[\]]{1,12}[)\]])?)"? ?[:=] *'
_VALUE = r'(?:"([^"]*)"|([-+]?\d[\d.]*(?:[eE][-+]?\d+)?(?: ?[%°A-Za-z][A-Za-z/]{0,5}(?! ?[:=]))?|[A-Za-z]+))'
_PAIR = re.compile(rf"{_NAME}{_VALUE}(?:[,;|\s]+|$)")


def split_prefix(line: str) -> tuple[str, str]:
    found = _PREFIX.match(line)
    stamp = (found[1] or found[2]) if found else ""
    return (stamp, line[found.end() :]) if found and has_clock(stamp) else ("", line)


def has_prefixes(sample: Sequence[str]) -> bool:
    return sum(bool(split_prefix(line)[0]) for line in sample) > len(sample) / 2


def prefix_as_cell(line: str, delimiter: str) -> str:
    """The terminal stamps the line of headings too."""
    stamp, rest = split_prefix(line)
    if not stamp:
        return line
    has_number = re.search(r"(^|[,;|\s])[-+]?\d", rest)
    return f'"{stamp if has_number else "Time"}"{delimiter}{rest}'


def _pairs(line: str) -> dict[str, str]:
    """Nothing unless the whole line is names and their values."""
    stamp, rest = split_prefix(line.strip())
    if leading := _LEADING_STAMP.match(rest):
        stamp, rest = leading[1], rest[leading.end() :]
    rest, position = rest.strip("{} "), 0
    pairs = {"Time of the line": stamp} if stamp else {}
    while position < len(rest):
        pair = _PAIR.match(rest, position)
        if pair is None or pair[1] in pairs:
            return {}
        pairs[pair[1]], position = pair[2] or pair[3] or "", pair.end()
    return pairs if len(pairs) >= 2 else {}


def has_pairs(sample: Sequence[str]) -> bool:
    return sum(bool(_pairs(line)) for line in sample) > 0.8 * len(sample)


def pairs_as_rows(lines: Sequence[str], most_columns: int) -> list[list[str]]:
    """A row of headings, then a row for each line."""
    found = [_pairs(line) for line in lines]
    names = [name for name, _ in Counter(name for pairs in found for name in pairs).most_common(most_columns)]
    rows = [names]
    for line, pairs in zip(lines, found):
        other = ["text"] if line.strip() else []  # is counted among the rows that are left out
        rows.append([pairs.get(name, "") for name in names] if pairs else other)
    return rows
