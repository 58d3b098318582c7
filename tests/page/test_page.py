"""An operator's shift, in headless Chromium. Run by `make test-page`."""

import re
import shutil

from playwright.sync_api import expect, sync_playwright

from tests.hil.harness import PATIENT_CONTROLLER, PATIENT_PLANT, controller, free_endpoint, free_port, simulator

FLAGS = "gpu", "quic", "background-networking", "component-update", "sync"
LAST_PV = "document.getElementById('plot').data?.find((it) => it.meta === 'C' && it.name === 'PV').y.at(-1)"


def test_a_shift(folder):
    browser_path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert browser_path, "install Chromium, and put it on the PATH"
    model = folder / "model.toml"
    model.write_text(model.read_text().replace("Effluent concentration", "<img src=x onerror=alert(1)>"))
    plc, url = free_endpoint(), f"127.0.0.1:{free_port()}"
    settings = [
        f"station.http={url}",
        "start_mode=auto",
        "alarms.C.high=0.17",
        'alarms.C.delay="0 s"',
        *PATIENT_CONTROLLER,
    ]
    expect.set_options(timeout=60_000)
    with (
        simulator(plc, ["events=[]", *PATIENT_PLANT]),
        controller(plc, free_endpoint(), folder / "state", settings, folder / "controller.toml") as control,
        sync_playwright() as playwright,
    ):
        page = playwright.chromium.launch(
            executable_path=browser_path, args=[f"--disable-{it}" for it in FLAGS]
        ).new_page()
        fetched, errors = [], []
        page.on("request", lambda request: fetched.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        control.wait_for("station is listening")
        page.goto(f"http://{url}/")
        expect(page.locator("#actual")).to_have_text("Auto under observer")
        plate, box = page.get_by_role("region", name="C", exact=True), page.get_by_label("New setpoint of C")
        expect(plate).to_contain_text("<img src=x")

        box.fill("5")
        box.press("Enter")
        expect(plate).to_contain_text("Refused: C's setpoint under law observer must be from 0.12 to 0.2")

        box.fill("0,175")
        box.press("Enter")
        expect(page.locator("#question")).to_have_text("Change the setpoint of C from 0.1531 mol/L to 0.1750 mol/L?")
        page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        while abs((page.evaluate(LAST_PV) or 0) - 0.175) > 0.002:
            page.wait_for_timeout(200)

        alarm = page.locator("#alarm-list li", has_text="C is above 0.17 mol/L")
        alarm.get_by_role("button").click()
        expect(alarm).to_contain_text("(acknowledged)")

        page.set_viewport_size({"width": 768, "height": 1024})
        while page.evaluate("document.documentElement.scrollWidth") > 768:
            page.wait_for_timeout(200)

        control.process.kill()
        expect(page.locator("body")).to_have_class(re.compile("stale"))
        expect(page.locator("#stale")).to_contain_text("stale")
        expect(box).to_be_disabled()
        assert not errors and all(it.startswith(f"http://{url}/") for it in fetched)
