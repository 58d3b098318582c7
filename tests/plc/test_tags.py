import struct
import uuid
from datetime import UTC, datetime

import pytest
from asyncua import ua
from asyncua.ua.ua_binary import struct_to_binary
from hypothesis import given
from hypothesis import strategies as st

from controller.plc.discovery.browser import node_text
from controller.plc.link.wire import decode_read
from controller.plc.tags import FORMATS, Facts, Tag, TagSet, parse_node_id
from tests.support import cfstr

SPACES = ["http://opcfoundation.org/UA/", "urn:server", "urn:a;b"]
Types = ua.VariantType


def learnt(tag, kind, value=0, rank=-1, access=3, declared=True):
    held = ua.Variant() if value is None else ua.Variant(value, kind)
    tag.learn(Facts(ua.StatusCode(), kind if declared else None, rank, access), ua.DataValue(held))
    return tag


@pytest.mark.parametrize("name", ['"DB1"."PV"', "a;b=c", 1001, uuid.UUID(int=7), b"\x00\xff"])
def test_an_id_from_browse_names_the_same_node(name):
    assert parse_node_id(node_text(ua.NodeId(name, 2), SPACES), SPACES) == ua.NodeId(name, 2)


@pytest.mark.parametrize(
    ("scaling", "raw", "kelvin"),
    [
        (["raw_range=[0, 27648]"], 13824, 460),
        (["raw_range=[4, 20]"], 8, 445),
        (["raw_range=[100, 0]"], 25, 475),
        (["raw_range=[0, 100]", "range=[273.15, 373.15]"], 187, 460.15),
    ],
)
def test_scaling(scaling, raw, kelvin):
    tag = TagSet(cfstr([f"measurements.T.{key}" for key in scaling])[0]).signals["T"]
    assert tag.offset + tag.gain * raw == pytest.approx(kelvin)


@given(st.sampled_from(list(FORMATS)), st.floats(0.1, 9), st.floats(11, 20), st.floats(-1e6, 1e6), st.booleans())
def test_rounding_never_takes_a_command_past_a_limit(kind, low, high, value, reversed_scale):
    tag = learnt(Tag("key", "s=x", (low, high), *((-0.2, 20.0) if reversed_scale else (0.2, 0.0))), kind)
    stored = struct.unpack(FORMATS[kind], struct.pack(FORMATS[kind], tag.to_raw(value)))[0]
    assert low - 1e-9 <= tag.offset + tag.gain * stored <= high + 1e-9


@pytest.mark.parametrize(
    ("facts", "told"),
    [
        ({"kind": Types.String, "value": "1"}, "its type is String"),
        ({"kind": Types.Float, "value": [1.0], "rank": 1}, "an array"),
        ({"kind": Types.Float, "value": [1.0], "rank": 0}, "an array"),
        ({"kind": Types.Float, "value": None, "declared": False}, "give it an initial value"),
        ({"kind": Types.Float, "access": 1}, "may not be written"),
        ({"kind": Types.Byte}, "cannot hold values from 0 to 27648"),
    ],
)
def test_an_unusable_tag_says_why(facts, told):
    assert told in learnt(Tag("key", "s=x", (0, 27648)), **facts).problem


def test_a_type_that_the_server_does_not_describe_is_known_by_its_value():
    assert learnt(Tag("key", "s=x", (0, 100)), Types.Int16, declared=False).kind == Types.Int16


def test_a_measurement_may_lack_both_a_type_and_a_value_for_now():
    assert not learnt(Tag("key", "s=x"), Types.Int16, None, declared=False).problem


WHEN = datetime(2020, 1, 1, tzinfo=UTC)
VALUES = st.builds(
    ua.DataValue,
    st.builds(ua.Variant, st.integers(0, 100), st.sampled_from(list(FORMATS)))
    | st.sampled_from([ua.Variant(), ua.Variant("x"), ua.Variant(True), ua.Variant(ua.QualifiedName("Öl", 3))]),
    st.sampled_from([None, ua.StatusCode(), ua.StatusCode(ua.StatusCodes.BadSensorFailure)]),
    SourceTimestamp=st.sampled_from([None, WHEN]),
    ServerTimestamp=st.sampled_from([None, WHEN.replace(second=1)]),
    SourcePicoseconds=st.sampled_from([None, 5]),
    ServerPicoseconds=st.sampled_from([None, 6]),
)


@given(st.lists(VALUES, max_size=4), st.booleans())
def test_our_decoder_reads_what_asyncua_encodes(values, with_strings):
    # asyncua puts the server's timestamp before the source's picoseconds; Part 6, 5.2.2.17, has them the other way.
    values = [it for it in values if not (it.SourcePicoseconds and it.ServerTimestamp)]
    answer = ua.ReadResponse(Results=values)
    answer.ResponseHeader.StringTable = ["note"] * with_strings
    assert decode_read(struct_to_binary(answer)) == [
        (
            item.Value.Value if item.Value.VariantType in (*FORMATS, Types.Boolean) else None,
            item.StatusCode.value if item.StatusCode else 0,
            132_223_104_000_000_000 if item.SourceTimestamp else 0,
            132_223_104_010_000_000 if item.ServerTimestamp else 0,
            "Öl" if item.Value.VariantType == Types.QualifiedName else item.Value.VariantType.value,
        )
        for item in values
    ]
