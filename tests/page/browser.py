"""Headless Chromium on a demo, and what an operator does in it."""

import contextlib
import os
import shutil
import sys

from playwright.sync_api import expect, sync_playwright

from tests.hil.harness import Program, free_endpoint, free_port, sets

FLAGS = "gpu", "quic", "background-networking", "component-update", "sync"
SCREENS = {1440: 900, 768: 1024, 390: 844}
_PATIENCE_MS = 60_000
# The banner's message may end in an ellipsis: the list behind it has the whole.
_CLIPPED = """() => [...document.querySelectorAll("body *")]
  .filter((it) => it.checkVisibility() && !it.closest("#plot, #js-plotly-tester, #first-alarm, thead, option"))
  .filter((it) => {
    const box = it.getBoundingClientRect();
    const spills = !it.matches("input, select, .track, .track *") && it.scrollWidth > it.clientWidth + 1;
    return box.left < 0 || box.right > innerWidth + 0.5 || (it.clientWidth > 0 && spills);
  })
  .map((it) => it.outerHTML.slice(0, 120))"""


@contextlib.contextmanager
def demo(example, settings=(), speed=1, events="[]"):
    address, patience = f"127.0.0.1:{free_port()}", f"{20 * speed} s"
    addresses = f"plc.endpoint={free_endpoint()}", f"station.endpoint={free_endpoint()}", f"station.http={address}"
    flags = sets([*addresses, f'plc.timeout="{10 * speed} s"', f'plc.handshake.timeout="{patience}"', *settings])
    env = os.environ | {"PLANT_SIM__handshake_timeout": patience, "PLANT_SIM__events": events}
    with Program(sys.executable, "-m", "controller", "demo", example, "--speed", speed, *flags, env=env) as program:
        program.wait_for("station is listening")
        yield f"http://{address}/"


@contextlib.contextmanager
def visit(url, width=1440):
    """The page must raise no error, and fetch nothing from elsewhere."""
    path = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    assert path, "install Chromium, and put it on the PATH"
    expect.set_options(timeout=_PATIENCE_MS)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=path, args=[f"--disable-{it}" for it in FLAGS])
        # A locale that would write 1:05 PM, in a zone that is not the station's.
        page = browser.new_page(locale="en-US", timezone_id="Asia/Kolkata", ignore_https_errors=True)
        page.set_default_timeout(_PATIENCE_MS)
        page.fetched, errors = [], []
        page.on("request", lambda request: page.fetched.append(request.url))
        page.on("pageerror", lambda error: errors.append(error))
        resize(page, width)
        page.goto(url)
        yield page
        assert not errors and all(it.startswith(url) for it in page.fetched)


def resize(page, width):
    page.set_viewport_size({"width": width, "height": SCREENS[width]})


def row(page, name):
    return page.locator(f'#overview tr[data-name="{name}"]')


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def confirm(page, name):
    press(page, name)
    press(page, "Confirm")


def submit(box, value):
    box.fill(str(value))
    box.press("Enter")


def enter(page, label, value, asked=False):
    submit(box := page.get_by_label(label, exact=True), value)
    if asked:
        press(page, "Confirm")
    expect(box).to_have_value("")


def until(page, condition):
    """A JavaScript expression, or a function. The page's content security policy forbids Playwright's own polling."""
    for _ in range(_PATIENCE_MS // 100):
        if result := condition() if callable(condition) else page.evaluate(condition):
            return result
        page.wait_for_timeout(100)
    raise AssertionError(f"never true: {condition}")


def line(name, pen):
    return f"document.getElementById('plot').data?.find((it) => it.meta === '{name}' && it.name === '{pen}')"


def assert_nothing_is_clipped(page):
    clipped = page.evaluate(_CLIPPED)
    assert not clipped, clipped
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
