"""A large unit on one screen. Run by `make test-page`."""

from playwright.sync_api import expect

from tests.page import browser

COPIES = "", "b", "c"
BY_POSITION = [
    "measurements",
    "predicted",
    "setpoints",
    "valves",
    "next_valves",
    "steady_measurements",
    "steady_valves",
    "sensors",
    "model_health",
]


def three_units(route):
    unit = route.fetch().json()
    for key in ("measurements", "valves"):
        unit[key] = [signal | {"name": signal["name"] + copy} for copy in COPIES for signal in unit[key]]
    unit["sensed"] = [name + copy for copy in COPIES for name in unit["sensed"]]
    unit["enforced"]["mpc"] = unit["sensed"]
    route.fulfill(json=unit)


def three_states(route):
    state = route.fetch().json()
    state |= {key: state[key] * len(COPIES) for key in BY_POSITION}
    for key in ("limits", "statuses"):
        state[key] = {name + copy: value for copy in COPIES for name, value in state[key].items()}
    state["model_health"][0], state["mismatches"] = 50, {"y1": "u1 moves y1 about twice as much as the model says"}
    route.fulfill(json=state)


def test_thirty_signals_fit_a_desktop_screen(tmp_path):
    """The fractionator's ten, three times over."""
    with browser.demo("fractionator", speed=600) as url, browser.visit(url) as page:
        page.route("**/api/unit", three_units)
        page.route("**/api/state", three_states)
        page.reload()
        expect(page.locator("#overview tbody tr")).to_have_count(30)
        expect(browser.row(page, "u3c")).to_contain_text("in Auto")
        expect(browser.row(page, "y1").locator(".health.abnormal")).to_have_text("50 %")
        expect(browser.row(page, "y2").locator(".health")).to_be_empty()
        expect(page.locator("#legend")).to_contain_text("PV")
        page.screenshot(path=tmp_path / "thirty.png")
        for part in ("#overview", "#opened"):
            box = page.locator(part).bounding_box()
            assert box["y"] + box["height"] <= 900
        browser.assert_nothing_is_clipped(page)
        page.unroute_all(behavior="ignoreErrors")
