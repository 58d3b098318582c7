import json

import pytest

from controller.plc.link.identity import Identity, TagMemory

A, B = "opc.tcp://a:4840", "opc.tcp://b:4840"
VALVE = {"node": "ns=4;i=16", "namespace": "urn:plc", "path": ["CpuA", "Valve1", "Cmd"], "type": "Float"}


def valve(**changes):
    return {"valves.V.node": Identity(**VALVE | changes)}


@pytest.fixture
def memory(tmp_path):
    (tmp_path / "tags.json").write_text(json.dumps({"version": 1, "servers": {A: {"valves.V.node": VALVE}}}))
    memory = TagMemory()
    memory.read_from(tmp_path)
    return memory


@pytest.mark.parametrize(
    ("endpoint", "changes", "told"),
    [
        (A, {"path": ["CpuA", "Valve1", "Speed"]}, "was CpuA/Valve1/Cmd (Float) and is now CpuA/Valve1/Speed"),
        (A, {"path": ["CpuA", "Valve2", "Cmd"]}, "is now CpuA/Valve2/Cmd"),
        (A, {"type": "Int16"}, "Cmd (Int16)"),
        (A, {"namespace": "urn:other"}, "in another namespace (urn:other)"),
        (B, {"path": ["CpuA", "Valve2", "Cmd"]}, "is now CpuA/Valve2/Cmd"),
    ],
)
def test_another_variable_behind_the_same_id_is_named(memory, endpoint, changes, told):
    (difference,) = memory.differences(endpoint, valve(**changes))
    assert difference.startswith("valves.V.node = ns=4;i=16") and told in difference


@pytest.mark.parametrize(
    ("endpoint", "changes"),
    [
        (A, {}),
        (A, {"path": ["Cmd"], "type": "any type"}),
        (A, {"node": "ns=4;i=17", "type": "Int16"}),
        (B, {}),
    ],
    ids=["the same", "the server tells less", "the file has a new id", "a partner that agrees"],
)
def test_what_is_no_difference(memory, endpoint, changes):
    assert not memory.differences(endpoint, valve(**changes))


def test_a_shorter_path_does_not_replace_the_whole_one(memory):
    memory.remember(A, valve(path=["Cmd"]))
    assert memory.differences(A, valve(path=["CpuA", "Valve2", "Cmd"]))


@pytest.mark.parametrize("text", ["", "{", '{"version": 2, "servers": {}}', "[]"])
def test_a_damaged_memory_doubts_every_tag(tmp_path, text):
    (tmp_path / "tags.json").write_text(text)
    memory = TagMemory()
    memory.read_from(tmp_path)
    assert "tags.json cannot be understood" in memory.differences(A, valve())[0]
