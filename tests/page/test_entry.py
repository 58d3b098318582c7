"""What an operator types is sent, or refused and kept. Run by `make test-page`."""

import pytest
from playwright.sync_api import expect

from tests.page import browser
from tests.page.browser import press, row

# So that the page's patience cannot run out on a slow machine.
HOLD_LONG_TIMERS = """() => {
  const usual = setTimeout;
  window.setTimeout = (job, ms, ...more) => ms < 2500 && usual(job, ms, ...more);
}"""
SCRIPT = '[{ at = "0 s", set.Ti = 350.5 }]'
# A test machine may take longer between two clicks than any double click does.
HOLD_SETTLING = HOLD_LONG_TIMERS.replace("ms < 2500", "ms !== 600")


@pytest.fixture(scope="module")
def url():
    with browser.demo("cfstr", ["law=pid"], events=SCRIPT) as url:
        yield url


@pytest.fixture
def page(url):
    """With T's faceplate open. Its changes go no further than `page.changes`, where the test answers them."""
    with browser.visit(url, 768) as page:
        page.changes = []
        page.route("**/api/change", lambda route: page.changes.append(route))
        row(page, "T").click()
        yield page
        page.unroute_all(behavior="ignoreErrors")


def stall(page):
    page.route("**/api/state", lambda route: route.abort())
    expect(page.locator("#stale")).to_be_visible()


def sent(page, count=1):
    browser.until(page, lambda: len(page.changes) >= count)
    return [route.request.post_data_json["value"] for route in page.changes]


def test_a_number_typed_across_a_stall_is_sent_when_it_ends(page):
    box = page.get_by_label("New setpoint of T")
    box.fill("46")
    stall(page)
    expect(page.get_by_label("New high limit of T")).to_be_disabled()
    page.keyboard.type("1.2")
    page.evaluate(HOLD_LONG_TIMERS)
    page.keyboard.press("Enter")
    expect(page.locator("form", has=box)).to_contain_text("Waiting for fresh values")
    assert not page.changes
    page.unroute("**/api/state")
    assert sent(page) == [461.2]
    page.changes[0].fulfill(json={})
    expect(box).to_have_value("")


def test_in_a_long_stall_it_is_refused_and_kept(page):
    box = page.get_by_label("New setpoint of T")
    box.fill("461.2")
    stall(page)
    page.keyboard.press("Enter")
    expect(page.locator("form", has=box)).to_contain_text("Refused: the values are stale")
    page.unroute("**/api/state")
    expect(page.locator("#stale")).to_be_hidden()
    expect(box).to_have_value("461.2")
    expect(page.locator("form", has=box).locator(".note")).to_have_text("Not sent; press Enter to send it")
    assert not page.changes


def test_a_question_that_is_answered_on_stale_values_sends_nothing(page):
    press(page, "Manual")
    stall(page)
    press(page, "Confirm")
    expect(page.locator("#law-note")).to_contain_text("Refused: the values are stale")
    assert not page.changes


def test_an_answer_does_not_wipe_the_next_number(page):
    box = page.get_by_label("New setpoint of T")
    browser.submit(box, 461.2)
    assert sent(page) == [461.2]
    box.fill("461.3")
    page.evaluate("addEventListener('sent', () => (window.answered = true))")
    page.changes[0].fulfill(json={})
    browser.until(page, "window.answered")
    assert box.input_value() == "461.3"


def test_each_question_gets_its_own_answer(page):
    """As when a tuning value's check ends while another question is open."""
    page.evaluate(
        """async () => {
          const { confirmed } = await import("./answers.js");
          window.answers = Promise.all(["First?", "Second?"].map(confirmed));
        }"""
    )
    for question, answer in (("First?", "Cancel"), ("Second?", "Confirm")):
        expect(page.locator("#question")).to_have_text(question)
        press(page, answer)
    assert page.evaluate("window.answers") == [False, True]


@pytest.mark.parametrize("clicks", ["mouse", "finger"])
def test_a_double_click_on_confirm_does_not_insist(page, clicks):
    refusal = {"status": 400, "json": {"error": "it is unstable", "may_insist": True}}
    page.route("**/api/change", lambda route: (page.changes.append(route), route.fulfill(**refusal)))
    page.locator("#tuning > summary").click()
    browser.submit(page.get_by_label("New tuning of pid.loops.C.gain"), 400)
    confirm = page.get_by_role("button", name="Confirm")
    confirm.click(trial=True)
    if clicks == "finger":
        page.evaluate(HOLD_SETTLING)
    confirm.click()
    expect(page.locator("#question")).to_contain_text("it is unstable")
    if clicks == "mouse":  # the second of a pair, however late it comes
        confirm.hover()
        page.mouse.down(click_count=2)
        page.mouse.up(click_count=2)
    else:
        confirm.click(force=True)
    page.keyboard.press("Escape")
    expect(page.locator("#confirm")).to_be_hidden()
    expect(page.locator("#tuning .note", has_text="Refused")).to_be_visible()
    assert sent(page) == [400]


def test_one_confirm_applies_one_change(page):
    box = page.get_by_label("New setpoint of T")
    box.fill("465")
    box.evaluate("(box) => { box.form.requestSubmit(); box.form.requestSubmit() }")
    page.get_by_role("button", name="Manual", exact=True).evaluate("(button) => button.click()")
    page.get_by_role("button", name="Confirm").dblclick(delay=30)
    expect(page.locator("#question")).to_have_text("Control the valves in Manual?")
    press(page, "Cancel")
    expect(page.locator("#confirm")).to_be_hidden()
    assert sent(page) == [465]


def alarm(name, severity, active=True, acknowledged=False):
    priority = {900: "urgent", 700: "important"}[severity]
    times = {"since": 1e9, "onset": 1e9, "shelved_until": None}
    states = {"active": active, "acknowledged": acknowledged}
    return {"name": name, "message": f"{name}!", "severity": severity, "priority": priority, **states, **times}


def test_a_double_click_on_acknowledge_takes_only_the_alarm_that_was_read(page):
    alarms, acknowledged = [alarm("First", 900), alarm("Second", 700)], []

    def acknowledge(route):
        acknowledged.extend(route.request.post_data_json["names"])
        alarms.pop(0)
        route.fulfill(json={})

    page.route("**/api/state", lambda route: route.fulfill(json=route.fetch().json() | {"alarms": alarms}))
    page.route("**/api/acknowledge", acknowledge)
    button = page.locator("#acknowledge-first")
    expect(page.locator("#first-alarm")).to_contain_text("First!")
    button.click(trial=True)
    page.evaluate(HOLD_SETTLING)
    button.click()
    expect(page.locator("#first-alarm")).to_contain_text("Second!")
    button.click(force=True)
    button.press("Enter")
    page.evaluate("fetch('api/state')")  # a request that those had made would have been seen by now
    assert acknowledged == ["First"]


def test_the_law_box_comes_back_to_the_law_in_use(page):
    box = page.locator("#law")
    for give_up in (lambda: (press(page, "Use"), press(page, "Cancel")), page.locator("h1").click, lambda: None):
        box.select_option("chen")
        expect(page.locator("#law-pending")).to_have_text("pid is in use until you press Use")
        give_up()
        expect(box).to_have_value("pid")
    assert not page.changes


def test_the_demo_lists_its_upsets_logs_its_script_and_says_that_it_forgets(page):
    for panel in ("demo", "log"):
        page.locator(f"#{panel} > summary").click()
    expect(page.locator("#forgetful")).to_contain_text("--state-dir")
    expect(page.locator("#events li", has_text="By the demo's script, Ti steps to 350.5 K")).to_have_count(1)
    press(page, "Stick")
    expect(page.locator("#upsets")).to_have_text("In force: Ti is 350.5 K, normally 350 K; valve Q is stuck.")
    press(page, "Free")
    expect(page.locator("#demo > summary")).to_have_text("Upset the simulated plant: 1 in force")
