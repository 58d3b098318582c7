"""A profile, lab results and prices on one running heater, in headless Chromium. Run by `make test-page`."""

import re
import shutil
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest
from playwright.sync_api import expect

from tests.page import browser
from tests.page.browser import confirm, enter, line, press, row, submit, until

HEATER = Path(__file__).parents[1] / "cases" / "heater"
PLANT = """
model = "model.toml"
scan_time = "15 s"
plc.valves_in_percent = false
sensors = { Tout.delay = "1 min", O2.delay = "30 s" }
"""
SETTINGS = [
    "start_mode=auto",
    "prices.gas=300",
    'laws.mpc.maximise="10*feed - gas*fuel - 0.5*air"',
    'profiles.warm.Tout=[["0 min", 360], ["10 h", 380]]',
    "measurements.Tout.setpoint_rate=0.002",
    "measurements.O2.lab=true",
]


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("heater")
    for name in ("model.toml", "controller.toml"):
        shutil.copy(HEATER / name, folder)
    (folder / "plant.toml").write_text(PLANT)
    with browser.demo(folder, SETTINGS, speed=120) as url, browser.visit(url) as page:
        expect(page.locator("#actual")).to_have_text("Auto under mpc")
        yield page


def test_a_profile_is_steered_and_a_setpoint_ramps(page):
    words, plate = page.locator("#profile-words"), page.locator("#faceplate")
    row(page, "Tout").click()
    confirm(page, "Start")
    expect(words).to_have_text("running")
    until(page, f"{line('Tout', 'SetpointToCome')}?.y.at(-1) > 362")
    submit(box := page.get_by_label("New setpoint of Tout"), 365)
    expect(plate.locator(".note", has_text="warm")).to_be_visible()
    setpoint = row(page, "Tout").locator(".aim")
    for _ in range(2):
        expect(setpoint).not_to_have_text(setpoint.text_content())
    assert "Refused" in plate.text_content()  # though the profile has moved the setpoint since
    press(page, "Hold")
    expect(words).to_have_text("held by an operator")
    confirm(page, "Resume")
    expect(words).to_have_text("running")
    confirm(page, "End")
    expect(words).to_have_text("warm was ended")
    box.fill("")
    enter(page, "New setpoint of Tout", 366)
    expect(plate).to_contain_text(re.compile(r"Working setpoint 36[0-5]"))
    until(page, f"{line('Tout', 'WorkingSetpoint')}?.y.at(-1) > 360")


def test_a_doubtful_lab_result_is_confirmed_and_withdrawn(page):
    row(page, "O2").click()
    lab, time = page.locator(".lab"), page.get_by_label("Time of the sample of O2")
    page.clock.set_system_time(datetime.fromtimestamp(datetime.now().timestamp() + 7200))
    expect(lab).to_contain_text("ahead of the station's")
    submit(page.get_by_label("Lab result of O2"), 4.5)
    expect(lab).to_contain_text("Refused: write the time")
    submit(time, "2999-01-01 00:00")
    expect(lab).to_contain_text("still to come")
    sampled = datetime.fromtimestamp(datetime.now().timestamp() - 2, ZoneInfo("Asia/Kolkata"))
    enter(page, "Time of the sample of O2", f"{sampled:%Y-%m-%d %H:%M:%S}", asked=True)
    expect(row(page, "O2").locator(".abnormal")).to_contain_text("doubtful lab result")
    browser.resize(page, 390)
    until(page, "document.documentElement.scrollWidth <= innerWidth")
    browser.assert_nothing_is_clipped(page)
    browser.resize(page, 1440)
    confirm(page, "Confirm result")
    expect(lab).to_contain_text("4.5 was used")
    confirm(page, "Withdraw result")
    expect(lab).to_contain_text("the bias goes back to 0")
    page.locator("#log > summary").click()
    expect(page.locator("#events")).to_contain_text(re.compile(rf"4\.5, sampled at [-\d ]*{sampled:%H:%M:%S} \("))
    page.locator("#event-kinds").select_option("progress")
    expect(page.locator("#events")).not_to_contain_text("on the page")
    expect(page.locator("#events")).to_contain_text("Lab result of O2: 4.5 was used")


def test_a_price_moves_the_cost(page):
    page.locator("#cost").click()
    expect(page.locator("#faceplate")).to_contain_text(re.compile(r"Lowering O2's low limit would gain [\d.]+ per %"))
    page.locator("#prices > summary").click()
    enter(page, "New price of gas", 900, asked=True)
    expect(page.locator("#prices > summary")).to_have_text("Prices: 1 value differs from the file")
    until(page, f"{line('Cost', 'PV')}?.y.at(-1) < 0")  # 10·feed is at most 2600, and fuel is over 2.9 t/h
    expect(page.locator("#cost")).to_contain_text("feed's low limit")

    def wound_up(route):
        route.fulfill(json=route.fetch().json() | {"wound_up": {"fuel": "cannot go up"}, "worths": {"fuel": 50}})

    page.route("**/api/state", wound_up)
    expect(page.locator("#faceplate")).to_contain_text("Raising the limit of the loop under fuel would gain 50 per t/h")
    page.unroute_all(behavior="ignoreErrors")
