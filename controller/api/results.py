"""What the results have in common."""

import json
from collections.abc import Iterable, Sequence
from typing import Any

from controller.support.commands import printable
from controller.support.wording import cell_text


def plain(data: dict[str, Any]) -> dict[str, Any]:
    """A copy as `--json` has it: with lists for tuples, and None for what is not finite."""
    return dict(json.loads(json.dumps(data), parse_constant=lambda _: None))


def text_table(headings: Sequence[str], rows: Iterable[Sequence[Any]], title: str) -> str:
    cells = [[printable(cell_text(cell)) for cell in row] for row in (headings, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    return "\n".join([title, *("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)]) + "\n"
