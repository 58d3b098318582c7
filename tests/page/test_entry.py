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


@pytest.fixture(scope="module")
def url():
    with browser.demo("cfstr", ["law=pid"]) as url:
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
          const { confirmed } = await import("./common.js");
          window.answers = Promise.all(["First?", "Second?"].map(confirmed));
        }"""
    )
    for question, answer in (("First?", "Cancel"), ("Second?", "Confirm")):
        expect(page.locator("#question")).to_have_text(question)
        press(page, answer)
    assert page.evaluate("window.answers") == [False, True]
