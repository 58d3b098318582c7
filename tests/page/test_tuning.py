"""An engineer insists on an unstable gain, in headless Chromium. Run by `make test-page`."""

import re

from playwright.sync_api import expect

from tests.hil.harness import controller, free_endpoint, free_port
from tests.page.browser import visit
from tests.support import invoke

PASSWORD = "correct horse"


def test_an_unstable_gain_is_asked_about(folder):
    file, url = folder / "controller.toml", f"127.0.0.1:{free_port()}"
    invoke("loopwright", "user", "add", file, "erik", "--role", "engineer", input=PASSWORD)
    with (
        controller(free_endpoint(), free_endpoint(), folder / "state", [f"station.http={url}"], file) as control,
        control.wait_for("station is listening") and visit(f"http://{url}/") as page,
    ):
        page.locator("#tuning > summary").click()
        page.get_by_text("Law pid").click()
        expect(page.locator("#why-not-tune")).to_contain_text("engineer")
        expect(page.get_by_label("New tuning of pid.loops.C.gain")).to_be_disabled()
        page.locator("#account").click()
        page.get_by_label("Name").fill("erik")
        page.get_by_label("Password").fill(PASSWORD)
        page.keyboard.press("Enter")
        expect(page.locator("#why-not-tune")).to_have_text("")
        box = page.get_by_label("New tuning of pid.loops.C.gain")
        form = page.locator("form", has=box)
        for answer, gain in (("Cancel", "57.3"), ("Confirm", "400")):
            box.fill("400")
            box.press("Enter")
            page.get_by_role("button", name="Confirm").click()
            expect(page.locator("#question")).to_contain_text("makes law pid unstable on the model")
            page.locator("#confirm").get_by_role("button", name=answer).click()
            expect(form.locator(".now")).to_have_text(re.compile(rf"^{gain}\b"))
        expect(form.locator(".note")).to_have_text("")
