"""Each history is written here, and each expected sum is worked out by hand from it. Samples are 36 s, or 0.01 h."""

import csv
import io

import pytest
from pytest import approx

from controller.reporting import batches
from controller.station.history.database import JournalEntry
from tests.reporting.test_report import CONTROLLER, MODEL, Site, mode, plotted
from tests.support import invoke, write_files

OFF = {"Mode.Actual": [0, 1]}


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ROWS", 70)


def site_with(folder, cost='maximise = "10*y - p*u"'):
    site, law = Site(folder), f'type = "mpc", {cost}'
    write_files(folder, MODEL, CONTROLLER.replace('type = "none"', law).replace('"1 s"', '"36 s"') + "prices.p = 4\n")
    return site


def run(site, hour, hours, y, u, p, series=()):
    recorded = {"y.PV": y, "u.Output": u, "Prices.p": p, "Cost": 10 * y - p * u} | dict(series)
    site.record(3600 * hour, 100 * hours, recorded, period=36)


def said(site):
    return site.said().replace("\xa0", " ")


@pytest.mark.parametrize(
    ("goal", "benefit", "words"), [("maximise", 16, "gain of 16"), ("minimise", -16, "loss of 16")]
)
def test_the_answer_leads_with_money(tmp_path, goal, benefit, words):
    site = site_with(tmp_path, f'{goal} = "10*y - p*u"')
    run(site, 0, 2, 10, 5, 4, OFF)
    run(site, 5, 3, 12, 6, 4)
    money = site.report()["money"]
    assert money["off"] == approx({"hours": 2, "mean": 80, "total": 160, "enough": True})
    assert money["on"] == approx({"hours": 3, "mean": 96, "total": 288, "enough": True})
    assert money["benefit"] == approx({"per_hour": benefit, "total": 3 * benefit})
    assert (money["goal"], money["prices_changed"], money["at_last_prices"]) == (goal, False, None)
    text = said(site)
    assert text.startswith(f"Control made a {words} an hour, or 48 over its 3 h in Auto.\n")
    assert "u from 5 to 6 and y from 10 to 12 <K>" in text
    lines, layout = plotted(site)
    assert [set(it["y"]) for it in lines.values()] == [{80, 96, None}] and len(layout["shapes"]) == 1


def test_a_lower_cost_is_a_saving_and_a_short_baseline_is_named(tmp_path):
    site = site_with(tmp_path, 'minimise = "u"')
    site.record(0, 200, {"Cost": 12_000, "u.LimitWorth": -2}, period=36)
    assert site.report()["money"]["benefit"] is None
    assert "None was recorded with control off, so no saving can be given" in said(site)
    site.record(7200, 5, OFF | {"Cost": 20_000}, period=36)
    text = said(site)
    assert "a saving of 8,000 an hour, or 16,000 over its 2 h in Auto. It rests on only 3 min with control off" in text
    assert "1 lower would save 2 an hour then, or 4 in all" in text


def test_the_totals_are_a_plain_sum_over_the_export_at_any_speed(tmp_path):
    site = site_with(tmp_path)
    series = {"Cost": [80.5, None, -3.25, 91, 7], "Mode.Actual": [2] * 4 + [0, 1, 2], "u.LimitWorth": [3, 0]}
    series |= {"Prices.p": 4, "y.WorkingSetpoint": 10, "y.Lab.Bias": 0.5}
    site.record(0, 140, series, period=36)
    site.record(9000, 210, series, period=0.036)  # after a gap, at --speed 1000
    table = invoke("loopwright", "export", tmp_path / "controller.toml", "--state-dir", tmp_path).stdout
    rows, money = list(csv.DictReader(io.StringIO(table))), site.report()["money"]
    assert set(series) < set(rows[0])
    for side, modes, hours in (("on", {2}, 2), ("off", {0, 1}, 0.8)):
        costs = [float(it["Cost"]) for it in rows if it["Cost"] and float(it["Mode.Actual"]) in modes]
        assert money[side]["total"] == approx(sum(costs) * 36 / 3600, rel=1e-12)
        assert money[side]["hours"] == approx(hours)
    assert money["unknown_hours"] == approx(0.7)
    assert "The yield is unknown for 42 min" in site.page.read_text().replace("\xa0", " ")


def test_changed_prices_are_made_alike(tmp_path):
    site = site_with(tmp_path)
    run(site, 0, 2, 10, 5, 4, OFF)
    run(site, 2, 3, 14, 7, 4)  # 112, against the 80 of control off
    run(site, 5, 1, 8, 4, 30)  # -40, against -50
    money = site.report()["money"]
    assert money["prices"] == {"p": {"unit": "", "lowest": 4, "highest": 30, "last": 30}}
    assert money["benefit"]["per_hour"] == approx((3 * 112 - 40) / 4 - 80)
    assert money["at_prices_in_auto"]["benefit"]["total"] == approx(3 * 32 + 10)
    assert money["at_last_prices"]["benefit"]["total"] == approx(3 * (-70 + 50) + 10)
    text = said(site)
    assert text.startswith("Control made a gain of 26.5 an hour, or 106 over its 4 h in Auto, with on and off both")
    assert "not comparable, as p changed" in text and "last prices throughout, control made a loss of 12.5" in text
    assert set(plotted(site)[0]["Price"]["y"]) == {4, 30}
    earlier = site.report(to=5 * 3600 - 1)["money"]
    assert (earlier["prices_changed"], earlier["prices"]["p"]["last"]) == (False, 4)


def test_a_cost_that_is_not_linear_in_its_prices_is_compared_at_the_last(tmp_path):
    site = site_with(tmp_path, 'minimise = "p**2 * max(u, 1)"')
    run(site, 0, 2, 10, 5, 2, OFF | {"Cost": 20, "u.Output": [5, None]})
    run(site, 2, 1, 10, 4, 3, {"Cost": 36})
    assert said(site).startswith("At the last prices throughout, control made a saving of 9 an hour")


def test_without_a_signal_changed_prices_cannot_be_made_alike(tmp_path):
    site = site_with(tmp_path)
    run(site, 0, 1, 10, 5, 4, OFF | {"y.PV": None})
    run(site, 1, 1, 12, 6, 5, {"y.PV": None})
    text = said(site)
    assert "The history lacks y to compare them at the same prices" in text and "ontrol made a" not in text


def test_limits_by_their_end_share_and_worth(tmp_path):
    site = site_with(tmp_path)
    run(site, 0, 1, 10, 5, 4, OFF)
    run(site, 1, 4, 10, 5, 4, {"y.LimitWorth": [2, 4, 6, 0], "u.LimitWorth": [-10, 0, 0, 0]})
    run(site, 5, 1, 10, 5, 4)  # under a law without a cost
    money = site.report()["money"]
    assert money["optimised_hours"] == approx(4)
    assert [tuple(it.values()) for it in money["limits"]] == [
        approx(("y", "high", "<K>", 3, 0.6, 4, 12)),
        approx(("u", "low", "", 1, 0.2, 10, 10)),
    ]
    page = site.page.read_text().replace("\xa0", " ")
    assert "Control made no difference to the yield" in page and "<K>" not in page.partition("<h1>")[2]
    assert "high limit of y held the optimum back for 60 % of the time in Auto. By the model" in page


def test_without_a_cost_in_the_file_or_in_the_history_there_is_no_money(tmp_path):
    site = site_with(tmp_path)
    site.record(0, 20)
    assert site.report()["money"] is None
    site.record(20, 20, {"Cost": None})
    assert site.report()["money"] is None
    site.record(40, 20, {"Cost": 1})
    assert Site(tmp_path).report()["money"] is None


@pytest.mark.parametrize("is_profile", [False, True])
def test_a_ramp_that_is_followed_is_not_poor_control(tmp_path, is_profile):
    """A profile moves the setpoint itself, and a `setpoint_rate` the working one. The error is ±0.01 throughout."""
    site, ramp = Site(tmp_path), [10 + k / 150 for k in range(600)]
    setpoints = {"y.Setpoint": ramp} if is_profile else {"y.Setpoint": 14, "y.WorkingSetpoint": ramp}
    subjects = "price p", "profile", "profile_hold", "lab y", "lab_confirm y", "lab_withdraw y"
    events = [mode(0, "Auto"), JournalEntry(1, "progress", "profile heat", "running")]
    events += [JournalEntry(2, "change", it, "", old="1", new="2") for it in subjects]
    site.record(0, 20, {"y.PV": [10.01, 9.99]})  # from before the rate was set
    site.record(20, 600, setpoints | {"y.PV": [it + 0.01 * (-1) ** k for k, it in enumerate(ramp)]}, events)
    found = site.report()
    assert found["measurements"]["y"]["on"] == approx({"seconds": 620, "spread": 0.01, "offset": 0, "enough": True})
    assert not (found["loops"]["y"]["searched"] or found["needs_work"] or found["left_auto"] or found["alarms"])
    assert ("Working setpoint" in plotted(site)[0]) != is_profile
