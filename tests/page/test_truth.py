"""The page shows only what is so, and says what to do: over TLS, on a plant with days of history.

Run by `make test-page`.
"""

import contextlib
import http.client
import json
import re
import signal
import ssl
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from asyncua import ua
from asyncua.sync import Client
from playwright.sync_api import expect

from controller.station.history.database import JournalEntry, Writer
from tests.hil.harness import controller, free_endpoint, free_port, simulator
from tests.page.browser import assert_nothing_is_clipped, confirm, enter, line, press, row, submit, until, visit
from tests.support import invoke

PASSWORD, DAY, TAG = "correct horse", 86400, "nsu=urn:plant-sim;s="
SETTINGS = [
    "law=pid",
    "start_mode=auto",
    'plc.timeout="10 s"',
    'plc.handshake.timeout="4 s"',
    "valves.Q.critical=false",
    f"valves.Q.local={TAG}Q.Local",
    f"valves.Qc.position={TAG}Qc.Position",
    "station.anonymous=view",
    "station.tls_certificate=pki/own/certificate.der",
    "station.tls_private_key=pki/own/private_key.pem",
]
STORED = {"tuning.pid.loops.C.gain": {"value": 50.0, "file": 57.3}, "law": {"value": "mpc", "file": "pid"}}


def write_history(folder):
    """Six days of Qc at 8 but for one sample at 0 in every ten minutes, and of T's setpoint at 457 and 465 in turn."""
    start = time.time() - 6.5 * DAY
    rows = [(start + 60 * k, 8.0 if k % 10 else 0.0, 457.0 if k % 8 < 4 else 465.0, 460.0) for k in range(6 * 1440)]
    events = [JournalEntry(start + k, "change", "shelve T.Low", "", f"old{k}", "page", "", "3600") for k in range(40)]
    with contextlib.closing(Writer(folder, ["Qc.Output", "T.Setpoint", "T.PV"], 60)) as writer:
        writer.write(rows, events)


class Site:
    def __init__(self, folder):
        self.file, self.state, self.plc = folder / "controller.toml", folder / "state", free_endpoint()
        self.port = free_port()
        self.url = f"https://127.0.0.1:{self.port}/"
        invoke("loopwright", "init", "cfstr", folder)
        invoke("loopwright", "cert", "create", self.file, "--host", "127.0.0.1")
        invoke("loopwright", "user", "add", self.file, "erik", "--role", "engineer", input=PASSWORD)
        self.state.mkdir()
        (self.state / "changes.json").write_text(json.dumps({"version": 1, "changes": STORED}))
        write_history(self.state)

    def start(self, stack, *more):
        settings = [*SETTINGS, f"station.http=127.0.0.1:{self.port}", *more]
        self.control = stack.enter_context(controller(self.plc, free_endpoint(), self.state, settings, self.file))
        self.control.wait_for("station is listening")

    def upset(self, node, value):
        def write():
            with Client(self.plc, timeout=30) as plant:
                plant.get_node(f"ns=2;s=Sim.{node}").write_value(ua.DataValue(ua.Variant(value), StatusCode=None))

        with ThreadPoolExecutor() as pool:  # Playwright has this thread's event loop
            pool.submit(write).result()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = Site(tmp_path_factory.mktemp("truth"))
    with contextlib.ExitStack() as site.stack:
        site.stack.enter_context(simulator(site.plc, ["events=[]", 'handshake_timeout="20 s"']))
        site.start(site.stack)
        yield site


def log_in(page):
    page.locator("#account").click()
    page.get_by_label("Name", exact=True).fill("erik")
    submit(page.get_by_label("Password"), PASSWORD)
    expect(page.locator("#user")).to_have_text("erik (engineer)")


@pytest.fixture
def page(site):
    with visit(site.url) as page:
        log_in(page)
        yield page


def select(page, mode):
    confirm(page, mode)
    expect(page.locator("#actual")).to_contain_text(mode)


def test_what_differs_from_the_file_is_marked_and_a_lost_limit_is_named(page):
    row(page, "T").click()
    enter(page, "New high limit of T", 465, asked=True)
    expect(row(page, "T").locator(".high.changed")).to_have_attribute("title", "The file has 490.00 K")
    press(page, "Go back to the file's law")
    expect(page.locator("#question")).to_have_text(
        "Change the law from mpc to pid? pid does not enforce T's high limit of 465.00 K."
    )
    press(page, "Cancel")
    confirm(page, "Go back to the file's high limit of T")
    expect(row(page, "T").locator(".changed")).to_have_count(0)

    summary = page.locator("#tuning > summary")
    expect(summary).to_have_text("Tuning: 1 value differs from the file")
    summary.click()
    page.get_by_text("Law pid: 1 value").click()
    expect(page.locator("#tuning .in-file:visible")).to_contain_text("File: 57.3")
    assert_nothing_is_clipped(page)
    confirm(page, "Go back to the file's tuning of pid.loops.C.gain")
    expect(summary).to_have_text("Tuning")


def test_valves_with_local_and_position_tags(site, page):
    row(page, "Qc").click()
    expect(page.locator("#faceplate")).to_contain_text(re.compile(r"Position \d+\.\d\d cm3/s \(\d+ %\)"))
    row(page, "Q").click()
    site.upset("Valves.Q.Local", True)
    expect(row(page, "Q")).to_contain_text("out of service: it is in local")
    confirm(page, "Return to service")
    note = page.locator("#faceplate .service .note")
    expect(note).to_have_text("Refused: Q cannot return to service: it is in local")
    for _ in range(2):  # the second is asked for after the refusal
        with page.expect_response("**/api/state"):
            pass
    site.upset("Valves.Q.Local", False)
    expect(page.locator("#faceplate .service")).to_contain_text("In service")
    expect(note).to_have_text("")


def test_a_hand_back_says_what_to_do_and_when_its_cause_has_passed(site, page):
    select(page, "Auto")
    heading, reason = page.locator("#overview thead").first, page.locator("#reason")
    expect(heading).to_contain_text("Settles at")
    site.upset("Sensors.T.Fault", "bad")
    expect(reason).to_contain_text("Check T, then select Auto.")
    confirm(page, "Auto")
    expect(reason).to_contain_text("Auto starts when T is good")
    confirm(page, "Tracking")
    expect(reason).to_have_text("")
    site.upset("Sensors.T.Fault", "none")
    row(page, "T").click()
    expect(heading).to_contain_text("Auto would settle at")
    expect(page.locator("#faceplate")).to_contain_text("In Auto it would settle at")


def test_a_stopped_cpu_is_named_in_tracking_and_stays_first_in_the_banner(site, page):
    """The alarms of the tests before are back to normal, and not acknowledged."""
    select(page, "Tracking")
    site.upset("Sensors.C.Fault", "bad")
    expect(page.locator("#first-alarm")).to_contain_text("C is bad")
    site.upset("Sensors.C.Fault", "none")
    expect(page.locator("#first-alarm")).to_contain_text("back to normal")
    site.upset("Plc.Running", False)
    for name in ("T", "Qc"):
        expect(row(page, name).locator(".reading")).to_have_text("no value")
        expect(row(page, name)).to_contain_text("no reading: the PLC's heartbeat stands still")
    expect(page.locator("#first-alarm")).to_contain_text("The PLC's heartbeat stands still")
    page.locator("#acknowledge-first").click()
    expect(page.locator("#first-alarm")).to_contain_text(re.compile("urgent.*heartbeat.*acknowledged"))
    expect(page.locator("#acknowledge-first")).to_be_hidden()
    site.upset("Plc.Running", True)
    expect(row(page, "T").locator(".reading")).to_have_text(re.compile(r"4\d\d\.\d\d K"))


@pytest.mark.parametrize(("width", "height"), [(1280, 800), (390, 844)])
def test_over_days_the_cursor_reads_only_what_was_recorded_and_stays_on_the_screen(page, width, height):
    page.set_viewport_size({"width": width, "height": height})
    row(page, "T").click()
    page.locator("#span").select_option("604800")
    until(page, f"{line('Qc', 'Output')}?.x[0] < Date.now() / 1000 - 6 * {DAY}")
    chart, readout = page.locator("#chart").bounding_box(), page.locator("#readout")
    assert chart["y"] + chart["height"] > height, "the foot of the lines is off the screen"
    page.mouse.move(chart["x"] + chart["width"] / 2, chart["y"] + 10)
    expect(readout).to_contain_text(re.compile(r"over 15 min.*setpoint 457.00 to 465.00.*Qc 0.00 to 8.00 cm3/s"))
    for part in (readout, *page.locator("#times span").all()):
        box = part.bounding_box()
        assert box["y"] >= 0 and box["y"] + box["height"] <= height and 0 <= box["x"] <= width - box["width"]
    assert page.locator("#times span").count() > 1
    page.mouse.move(chart["x"] + 56, chart["y"] + 10)  # before the history begins
    expect(readout).to_contain_text("Qc no value")


def test_events_are_paged_filtered_and_in_words(page):
    page.locator("#log > summary").click()
    lines = page.locator("#events li > :last-child")
    expect(lines.first).to_have_text("The user erik logged in on the page")
    page.get_by_label("Kind of event").select_option("Starts and stops")
    expect(lines).to_have_text(["The controller was started"])
    page.get_by_label("Kind of event").select_option("Changes")
    page.get_by_label("Find events").fill("t.low")
    shelved = [f"Shelve the alarm T.Low for 60 min (by old{k}, on the page)" for k in reversed(range(40))]
    expect(lines).to_have_text(shelved[:30])
    press(page, "Older")
    expect(lines).to_have_text(shelved[30:])
    expect(page.locator("#older-events")).to_be_disabled()
    press(page, "Newer")
    expect(lines).to_have_count(30)


def test_a_log_out_that_fails_says_so_and_a_user_who_is_gone_may_still_look(site, page):
    page.route("**/api/logout", lambda route: route.abort())
    press(page, "Log out")
    expect(page.locator("#account-note")).to_contain_text("You are still logged in")
    users = site.file.with_name("users.toml")
    whole = users.read_text()
    for text in ("version = 1", "[users."):
        users.write_text(text)
        expect(page.locator("#account")).to_have_text("Log in")
        expect(row(page, "T")).to_be_visible()
        expect(page.locator("#login")).to_be_hidden()
        users.write_text(whole)
        expect(page.locator("#user")).to_have_text("erik (engineer)")


@contextlib.contextmanager
def reverse_proxy(port):
    """Like nginx as it comes, it puts the station's own address in Host."""

    class Forward(BaseHTTPRequestHandler):
        def do_GET(self):
            station = http.client.HTTPSConnection("127.0.0.1", port, context=ssl._create_unverified_context())
            headers = {key: value for key, value in self.headers.items() if key != "Host"}
            with contextlib.closing(station), contextlib.suppress(OSError):
                station.request(
                    self.command, self.path, self.rfile.read(int(self.headers["Content-Length"] or 0)), headers
                )
                answer = station.getresponse()
                self.send_response_only(answer.status)
                for header in answer.getheaders():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(answer.read())

        do_POST = do_GET

    with ThreadingHTTPServer(("127.0.0.1", 0), Forward) as proxy:
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{proxy.server_port}/"
        proxy.shutdown()


def test_behind_a_reverse_proxy_an_operator_logs_in_and_works(site):
    with reverse_proxy(site.port) as url, visit(url, 768) as page:
        log_in(page)
        row(page, "T").click()
        enter(page, "New setpoint of T", 461.2)
        expect(row(page, "T").locator(".aim")).to_have_text("461.20")


def test_a_stall_and_a_crash_are_told_and_the_alarms_outlast_the_restart(site, page):
    select(page, "Tracking")
    site.upset("Sensors.C.Fault", "bad")
    expect(row(page, "C")).to_contain_text("bad")
    site.upset("Sensors.C.Fault", "none")
    page.locator("#show-alarms").click()
    confirm(page, "Shelve C.BadSignal")
    expect(page.locator("#alarm-list")).to_contain_text("shelved until")
    page.keyboard.press("Escape")
    select(page, "Auto")

    site.control.process.send_signal(signal.SIGSTOP)
    expect(page.locator("#stale")).to_contain_text("The control process has stopped, and moves no valve")
    until(page, lambda: "ControlStopped" in (site.state / "alarms.json").read_text())
    site.control.process.kill()
    expect(page.locator("#stale")).to_contain_text("This page keeps trying")

    site.start(site.stack, "start_mode=tracking", "measurements.T.setpoint=460")
    expect(page.locator("#first-alarm")).to_contain_text("restarted while in Auto. Check the plant, then select Auto")
    page.locator("#show-alarms").click()
    for words in ("The control process is not running", "shelved until", "Dropped at the start: the setpoint of T"):
        expect(page.locator("#alarm-list")).to_contain_text(words)
