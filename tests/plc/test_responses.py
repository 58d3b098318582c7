"""DataValues packed by hand, as Part 6, 5.2.2.17, lays them out."""

import struct
from datetime import UTC, datetime

import pytest
from asyncua.common.utils import Buffer

from controller.plc.link.wire import decode_read
from controller.plc.responses import decode_response

NEW_YEAR, SECOND = 132_223_104_000_000_000, 10_000_000  # 2020, in 100 ns since 1601
SOURCE, SERVER = NEW_YEAR + 3, NEW_YEAR + SECOND + 7
FULL = struct.pack("<BBfIqHqH", 0x3F, 10, 1.5, 0, SOURCE, 1234, SERVER, 4321)
TEXT = struct.pack("<BBi2sqHq", 0x1D, 12, 2, b"on", SOURCE, 99, SERVER)
NULL = struct.pack("<BBI", 0x03, 0, 0x808C0000)


def answer(*values, strings=b"\0\0\0\0"):
    header = struct.pack("<BBHqIIB", 1, 0, 634, NEW_YEAR, 1, 0, 0) + strings + bytes(3)
    return header + struct.pack("<i", len(values)) + b"".join(values) + bytes(4)


@pytest.mark.parametrize("strings", [struct.pack("<i", 0), struct.pack("<ii2s", 1, 2, b"hi")])
def test_stamps_are_exact_whatever_else_the_answer_holds(strings):
    """A stamp that changed with its neighbours would pass for the server's word that the value is fresh."""
    number = 1.5, 0, SOURCE, SERVER, 10
    assert decode_read(answer(FULL, strings=strings)) == [number]
    assert decode_read(answer(TEXT, NULL, FULL, strings=strings)) == [
        (None, 0, SOURCE, SERVER, 12),
        (None, 0x808C0000, 0, 0, 0),
        number,
    ]


def test_picoseconds_follow_their_own_timestamp():
    text, full = decode_response("Read", Buffer(answer(TEXT, FULL))).Results
    assert text.ServerTimestamp == full.ServerTimestamp == datetime(2020, 1, 1, 0, 0, 1, tzinfo=UTC)
    assert text.SourceTimestamp == full.SourceTimestamp == datetime(2020, 1, 1, tzinfo=UTC)
    assert (text.Value.Value, text.SourcePicoseconds, text.ServerPicoseconds) == ("on", 99, None)
    assert (full.Value.Value, full.SourcePicoseconds, full.ServerPicoseconds) == (1.5, 1234, 4321)
    assert text.StatusCode.is_good()
