"""Each action on the reactor and the fractionator, at three widths. Run by `make test-page`."""

import re
from typing import NamedTuple

import pytest
from playwright.sync_api import expect

from tests.page import browser
from tests.page.browser import assert_nothing_is_clipped, confirm, enter, line, press, row, submit, until

AXES = "document.getElementById('plot').layout"
SPAN = f"({AXES}.xaxis.range[1] - {AXES}.xaxis.range[0])"
TIME = r"([01]\d|2[0-3]):\d\d:\d\d"


class Example(NamedTuple):
    name: str
    speed: int
    measurement: str
    setpoint: float
    limit: float  # under the setpoint
    no_limit: float
    valve: str
    output: float
    percent: str  # of the valve's range in model.toml


EXAMPLES = (
    Example("cfstr", 2, "T", 461.9, 461.5, 490, "Qc", 5, "25 %"),
    Example("fractionator", 1200, "y1", 0.08, 0.04, 2, "u3", -0.1, "40 %"),
)


@pytest.fixture(scope="module", params=EXAMPLES, ids=lambda example: example.name)
def running(request):
    example = request.param
    settings = [f"valves.{example.valve}.critical=false"]
    with browser.demo(example.name, settings, example.speed) as url, browser.visit(url, 390) as page:
        yield example, url, page


def meet_a_limit(page, example):
    name = example.measurement
    row(page, name).click()
    enter(page, f"New high limit of {name}", example.limit, asked=True)
    enter(page, f"New setpoint of {name}", example.setpoint)
    expect(row(page, name).locator(".high")).to_contain_text(str(example.limit))
    expect(row(page, name)).to_contain_text("held by a limit")
    assert_nothing_is_clipped(page)
    enter(page, f"New high limit of {name}", example.no_limit, asked=True)
    expect(row(page, name).locator(".high")).to_have_text("")


def read_the_trend(page, name):
    page.locator("#chart").scroll_into_view_if_needed()
    until(page, f"{line(name, 'Plan')}?.x.at(-1) > Date.now() / 1000")
    page.locator("#chart").press("ArrowLeft")
    expect(page.locator("#readout")).to_contain_text(re.compile(f"{TIME}{name} "))
    press(page, "Earlier")
    until(page, f"{AXES}.xaxis.range[1] < Date.now() / 1000 - 25")
    press(page, "Zoom in")
    until(page, f"Math.round({SPAN}) === 30")
    page.locator("#chart").drag_to(
        page.locator("#chart"), source_position={"x": 100, "y": 50}, target_position={"x": 200, "y": 50}
    )
    until(page, f"{SPAN} < 15")
    press(page, "Now")
    press(page, "Pens and scales")
    page.get_by_label("Setpoint", exact=True).uncheck()
    for end, value in (("Bottom", "-1"), ("Top", "500")):
        page.get_by_label(f"{end} of {name}'s scale").fill(value)
    page.keyboard.press("Tab")
    until(page, f"{AXES}.yaxis.range.join() === '-1,500' && {line(name, 'PV')} && !{line(name, 'Setpoint')}")
    assert_nothing_is_clipped(page)


def service_a_valve(page, example):
    valve, alarm = example.valve, f"{example.valve}.OutOfService"
    top = "document.getElementById('overview').getBoundingClientRect().top + scrollY"
    row(page, valve).click()
    before = page.evaluate(top)
    expect(page.get_by_label(f"New output of {valve}")).to_be_disabled()
    confirm(page, "Take out of service")
    expect(page.locator("#first-alarm")).to_contain_text(re.compile(f"important{TIME}{valve} is out of service"))
    assert page.evaluate(top) == pytest.approx(before, abs=1)
    submit(output := page.get_by_label(f"New output of {valve}"), example.output)
    until(page, lambda: page.locator("#confirm").is_visible() or not output.input_value())
    if page.locator("#confirm").is_visible():  # it depends on where the law had left the valve
        press(page, "Confirm")
    expect(row(page, valve).locator(".percent")).to_have_text(example.percent)
    expect(page.locator("#actual")).to_have_text("Auto under mpc")

    page.locator("#show-alarms").click()
    listed = page.locator("#alarm-list li", has_text=f"{valve} is out of service")
    onset = listed.locator("time").inner_text()
    assert_nothing_is_clipped(page)
    press(page, "Acknowledge all")
    expect(listed).to_contain_text("(acknowledged)")
    confirm(page, f"Shelve {alarm}")
    expect(listed).to_contain_text("shelved until")
    page.locator("#show-alarms").click()
    confirm(page, "Return to service")
    page.locator("#show-alarms").click()
    expect(listed).to_contain_text("back to normal")
    expect(listed.locator("time")).to_have_text(onset)
    press(page, f"Unshelve {alarm}")
    expect(listed).to_have_count(0)
    page.keyboard.press("Escape")


def tune_and_upset(page, speed):
    for panel in ("demo", "tuning", "log", "system"):
        page.locator(f"#{panel} > summary").click()
    enter(page, "New tuning of mpc.speed", speed, asked=True)
    expect(page.locator("#events")).to_contain_text(f"→ {speed}")
    page.get_by_label("Sensor: fault").select_option("frozen")
    for button, words in (
        ("Step", "has stepped to"),
        ("Start", "drifts to"),
        ("Stick", "is stuck"),
        ("Apply", ": frozen"),
        ("Back to normal", "is back to normal"),
    ):
        press(page, button)
        expect(page.locator("#demo")).to_contain_text(words)
    assert not re.search(r"\.\d{9}|[AP]M\b", page.locator("main").inner_text())
    assert_nothing_is_clipped(page)


@pytest.mark.parametrize("width", browser.SCREENS)
def test_each_action(running, width):
    example, url, page = running
    browser.resize(page, width)
    page.goto("about:blank")
    page.fetched.clear()
    page.goto(url)
    expect(page.locator("#actual")).to_have_text("Auto under mpc")
    if width < 1440:
        assert not any("plotly" in it or "trend?" in it for it in page.fetched)
    meet_a_limit(page, example)
    read_the_trend(page, example.measurement)
    service_a_valve(page, example)
    confirm(page, "Manual")
    expect(page.locator("#actual")).to_have_text("Manual, mpc advises")
    expect(row(page, example.valve).locator(".aim")).to_have_text(re.compile(r"\d"))
    confirm(page, "Auto")
    tune_and_upset(page, round(1 + width / 10_000, 2))
