"""`loopwright browse` over sockets. What is expected is what was put into the server."""

import asyncio
import json
import signal
import subprocess
import sys
import threading
import tomllib

import pytest
from asyncua import ua
from asyncua.common.utils import ServiceError

from controller.support.errors import BadInput, LoopwrightError
from tests.hil.gateway import OBJECTS, URI, Attribute, BreakOff, Codes, Gateway, HangUp, Ids, bad
from tests.hil.harness import PATIENCE_S
from tests.support import ROOT, invoke

PATIENT = "--set", 'plc.timeout="30 s"'


def browse(gateway, *flags, patient=True):
    """The rows by path, and standard error."""
    with gateway.serving() as endpoint:
        result = invoke("loopwright", "browse", endpoint, "--json", *flags, *(PATIENT if patient else ()))
    assert result.exit_code == 0
    rows = json.loads(result.stdout)
    assert len({row["node"] for row in rows}) == len(rows)
    return {row["path"]: row for row in rows}, result.stderr


def column(rows, name="value"):
    return {path: row[name] for path, row in rows.items()}


def wants_value(service, items, prefix):
    return service == "Read" and any(
        it.AttributeId == Attribute.Value and str(it.NodeId.Identifier).startswith(prefix) for it in items
    )


def failing(gateway, condition, code):
    async def before(service, items):
        if condition(service, items):
            raise ServiceError(code) if isinstance(code, int) else code

    gateway.before = before


def test_members_of_structures_are_listed_and_loops_are_walked_once():
    gateway = Gateway()
    for path in ("A/Motor", "A/Motor/Speed", "A/Sub/Deep", "A/Last", "B/Flow"):
        gateway.tag(path)
    gateway.link(gateway.folder("A/Sub"), gateway.folder("A"), "Up")
    gateway.link(gateway.folder("A/Sub"), OBJECTS, "Top")
    gateway.link(gateway.folder("B"), ua.NodeId("A/Last", 1), "Alias", ua.NodeClass.Variable)
    gateway.link(gateway.folder("A/Last"), ua.NodeId(7, 1), "EURange", ua.NodeClass.Variable, Ids.HasProperty, 0)
    rows, told = browse(gateway)
    assert list(rows) == ["A/Motor", "A/Last", "A/Motor/Speed", "A/Sub/Deep", "B/Flow"]
    assert rows["B/Flow"] == {
        "path": "B/Flow", "node": f"nsu={URI};s=B/Flow", "type": "Double", "access": "read", "value": 1.5
    }  # fmt: skip
    assert "Left out" not in told


def test_a_hierarchy_without_a_bottom_is_cut_off():
    gateway = Gateway()
    gateway.references = lambda item: [
        ua.ReferenceDescription(NodeId=ua.NodeId(item.NodeId.Identifier + 1, 1), BrowseName=ua.QualifiedName("x", 1))
    ]
    assert "more than 64 levels down" in browse(gateway)[1]


def test_a_link_to_another_server_is_not_taken_for_the_local_tag_with_its_id():
    gateway = Gateway()
    gateway.link(OBJECTS, ua.ExpandedNodeId("A/Flow", 1, ServerIndex=2), "Remote", ua.NodeClass.Variable)
    gateway.tag("A/Flow")
    gateway.links[gateway.folder("A")][0].NodeId = ua.ExpandedNodeId("A/Flow", 0, NamespaceUri=URI)
    rows, told = browse(gateway)
    assert column(rows) == {"A/Flow": 1.5}
    assert "(on another server): Remote" in told


def test_types_and_shapes():
    gateway, word, own_word, off = Gateway(), ua.NodeId(3002, 1), ua.NodeId(3003, 1), bad(Codes.BadNoCommunication)
    gateway.supertypes = {own_word: word, word: ua.NodeId(Ids.UInt16)}
    gateway.tag("subtype", off, own_word)
    gateway.tag("undescribed", ua.Variant(3, ua.VariantType.Int16), ua.NodeId(9, 1))
    gateway.tag("abstract", off, ua.NodeId(Ids.Number))
    gateway.tag("scalar", 2.5, rank=0)
    gateway.tag("array", [1.0, 2.0], rank=-2)
    gateway.tag("dead array", off, rank=1)
    gateway.tag("text", "007", ua.NodeId(Ids.String))
    gateway.tag("nan", float("nan"))
    assert {path: (row["type"], row["value"]) for path, row in browse(gateway)[0].items()} == {
        "subtype": ("UInt16", "BadNoCommunication"),
        "undescribed": ("Int16", 3),
        "abstract": ("unknown", "BadNoCommunication"),
        "scalar": ("Double", 2.5),
        "array": ("Double[]", "[1.0, 2.0]"),
        "dead array": ("Double[]", "BadNoCommunication"),
        "text": ("String", "007"),
        "nan": ("Double", None),
    }


def test_odd_names_stay_text_and_their_ids_can_be_pasted():
    names = ["007", "[/bold]", '"DB1"."x"', "it's \\ 😀", "two\nlines", "\x1b[2J", "no\xa0break", "\U000e0001", "Öl"]
    gateway = Gateway()
    for number, name in enumerate(names):
        gateway.tag(f"{number}{name.replace('/', '')}", node=ua.NodeId(name, 1))
    gateway.link(OBJECTS, ua.NodeId("denied", 1), "\x1b[2J")
    gateway.link(OBJECTS, ua.NodeId("nameless", 1), None)
    gateway.refused["denied"] = Codes.BadUserAccessDenied
    with gateway.serving() as endpoint:
        result = invoke("loopwright", "browse", endpoint, *PATIENT)
    pasted = [tomllib.loads(f"node = {line.split(None, 3)[3]}")["node"] for line in result.stdout.splitlines()]
    assert pasted == [f"nsu={URI};s={name}" for name in names]
    assert "BadUserAccessDenied" in result.stderr and "\x1b" not in result.stdout + result.stderr


def test_only_the_tags_to_list_are_read():
    gateway = Gateway()
    gateway.fill("Off", 30)
    wanted = list(gateway.fill("Oven", 30))[:5]
    rows, told = browse(gateway, "--match", "oven", "--limit", 5)
    assert list(rows) == gateway.values_read == wanted
    assert "Stopped at 5 tags" in told
    assert "None of 60 tags matches 'kiln'" in browse(gateway, "--match", "kiln")[1]


def test_under_walks_one_branch():
    gateway = Gateway()
    gateway.fill("Line/Oven2", 3)
    wanted = gateway.fill("Line/Oven", 3)
    gateway.link(gateway.folder("Line/Oven"), gateway.folder("Line"), "Up")
    assert column(browse(gateway, "--under", "/line/oven/")[0]) == wanted
    assert not any("Oven2" in str(name) for name in gateway.browsed)
    assert list(browse(gateway, "--under", "Line/Oven/T1")[0]) == ["Line/Oven/T1"]
    with pytest.raises(BadInput, match="did you mean 'Line/Oven'"):
        browse(gateway, "--under", "Line/Ovem")


def test_small_folders_and_structures_share_requests():
    gateway, wanted = Gateway(), {}
    for number in range(400):
        gateway.tag(f"Motors/M{number}")
        wanted |= {f"Motors/M{number}": 1.5} | gateway.fill(f"Motors/M{number}", 3)
    assert column(browse(gateway)[0]) == wanted
    assert gateway.requests < 40


@pytest.mark.parametrize(("page", "points", "count"), [(7, 1, 30), (7, 10, 30), (0, 0, 1001)])
def test_few_continuation_points_cost_no_tag(page, points, count):
    gateway = Gateway(page, points)
    wanted = gateway.fill("A", count) | gateway.fill("B", 30) | gateway.fill("C", 30)
    rows, told = browse(gateway)
    assert column(rows) == wanted and "Left out" not in told


def test_a_folder_that_cannot_be_paged_is_named_and_its_subfolders_are_listed():
    gateway = Gateway(page=10, points=0)
    gateway.fill("Big", 30)
    wanted = gateway.fill("Big/Small", 3)
    rows, told = browse(gateway)
    assert column(rows) == wanted
    assert "(BadNoContinuationPoints): Big\n" in told


def test_pages_without_end_are_given_up():
    gateway = Gateway()
    wanted = gateway.fill("A", 3)

    async def before(service, results):
        for result in results if service == "Browsed" else ():
            if result.StatusCode.is_bad() or len(result.References) == 3:
                result.StatusCode, result.ContinuationPoint = ua.StatusCode(), b"again"

    gateway.before = before
    rows, told = browse(gateway)
    assert column(rows) == wanted and "(pages without end): A" in told


@pytest.mark.parametrize(
    "code", [Codes.BadResponseTooLarge, Codes.BadTooManyOperations, Codes.BadEncodingLimitsExceeded, HangUp, BreakOff]
)
def test_a_server_with_limits_that_it_does_not_state_is_listed_whole(code):
    def too_much(service, items):
        references = sum(len(it.References) for it in items) if service == "Browsed" else 0
        return len(items) > 20 or references > 60

    gateway = Gateway()
    wanted = gateway.fill("A", 150) | gateway.fill("B", 50) | gateway.fill("C", 50)
    failing(gateway, too_much, code)
    rows, told = browse(gateway)
    assert column(rows) == wanted and "Left out" not in told


def test_a_stated_limit_of_browse_is_never_tried():
    gateway = Gateway()
    gateway.state(MaxNodesPerBrowse=3)
    wanted = gateway.fill("A", 20) | gateway.fill("B", 20)
    failing(gateway, lambda service, items: service == "Browse" and len(items) > 3, HangUp)
    assert column(browse(gateway)[0]) == wanted and gateway.sessions == 1


@pytest.mark.parametrize(
    ("code", "why"),
    [
        (Codes.BadResponseTooLarge, "BadResponseTooLarge"),
        (Codes.BadCommunicationError, "BadCommunicationError"),
        (Codes.BadTimeout, "no answer in time"),
        (HangUp, "the server hung up"),
        (BreakOff, "BadResponseTooLarge"),
    ],
)
def test_a_value_that_spoils_its_request_costs_no_other(code, why):
    gateway = Gateway()
    wanted = gateway.fill("A", 100)
    failing(gateway, lambda *request: wants_value(*request, "A/T42"), code)
    rows, told = browse(gateway)
    assert column(rows) == wanted | {"A/T42": "not read"}
    assert rows["A/T42"]["type"] == "Double"
    assert f"Values not read ({why}): 1 in A" in told


@pytest.mark.parametrize("code", [HangUp, Codes.BadSessionIdInvalid])
@pytest.mark.parametrize("service", ["Browse", "BrowseNext"])
def test_a_lost_session_is_made_again(service, code):
    gateway = Gateway(page=7)
    wanted = gateway.fill("A", 30) | gateway.fill("B", 30)
    failing(gateway, lambda asked, _: asked == service and gateway.sessions == 1, code)
    assert column(browse(gateway)[0]) == wanted
    assert gateway.sessions == 2


@pytest.mark.slow
def test_a_device_that_never_answers_costs_only_its_values():
    gateway = Gateway()
    dead, live = gateway.fill("Off", 300), gateway.fill("On", 300)

    async def before(service, items):
        if wants_value(service, items, "Off"):
            await asyncio.Event().wait()

    gateway.before = before
    rows, told = browse(gateway, patient=False)
    assert column(rows) == dict.fromkeys(dead, "not read") | live
    assert "Values not read" in told and "in Off" in told


@pytest.mark.slow
def test_a_silent_folder_is_named_and_a_slow_one_is_waited_for(monkeypatch):
    monkeypatch.setattr("controller.cli.browse._LEAST_WAIT_S", 1.0)
    gateway = Gateway()
    gateway.fill("Off", 3)
    wanted = gateway.fill("Slow", 3) | gateway.fill("On", 3)

    async def before(service, items):
        for item in items if service == "Browse" else ():
            await asyncio.sleep({"Off": 1000, "Slow": 1.5}.get(item.NodeId.Identifier, 0))

    gateway.before = before
    rows, told = browse(gateway, patient=False)
    assert list(rows) == list(wanted) and "(no answer in time): Off\n" in told


@pytest.mark.parametrize("fate", ["namespaces have changed", "nothing listens"])
def test_when_the_server_goes_the_tags_so_far_are_printed(fate, monkeypatch, capsys):
    from controller.cli.browse import browse as command

    monkeypatch.setattr("controller.plc.discovery.inquiry._REOPEN_FOR_S", 0.0)
    gateway = Gateway()
    gateway.fill("A", 3)

    async def before(service, items):
        if wants_value(service, items, "A"):
            gateway.namespaces.insert(1, "urn:new")
            if fate == "nothing listens":
                gateway.listener.close()
            raise HangUp

    gateway.before = before
    with gateway.serving() as endpoint, pytest.raises(LoopwrightError, match=fate):
        command(endpoint, assignments=[PATIENT[1]])
    listing, told = capsys.readouterr()
    assert listing.count(f"not read     'nsu={URI};s=A/T") == 3 and "Cut short" in told


def test_progress_is_told_and_ctrl_c_prints_the_tags_so_far():
    gateway, asked = Gateway(), threading.Event()
    wanted = gateway.fill("A", 3)

    async def before(service, items):
        if wants_value(service, items, "A"):
            asked.set()
            await asyncio.Event().wait()

    gateway.before = before
    program = (
        "import signal, controller.cli.browse, controller.cli as cli;"
        "signal.signal(signal.SIGINT, signal.default_int_handler);"
        "cli.browse._PROGRESS_LINE_EVERY_S = 0.05; cli.main()"
    )
    with gateway.serving() as endpoint:
        words = sys.executable, "-c", program, "browse", endpoint, "--json", *PATIENT
        with subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, cwd=ROOT) as child:
            assert "Reading values: 0 of 3 tags\n" in child.stderr
            assert asked.wait(PATIENCE_S)
            child.send_signal(signal.SIGINT)
            listing, told = child.communicate(timeout=PATIENCE_S)
    assert child.returncode == 130 and "Cut short" in told and "Traceback" not in told
    assert [row["path"] for row in json.loads(listing)] == list(wanted)
