"""A reason says what happens next, and goes when its cause does. No frozen value passes for a live one."""

import pytest

from controller import Mode, Unit
from controller.support.reasons import Why
from controller.unit.cycle import run_cycle
from plant_sim.port import SimulatedPort, at_once
from tests.unit.pair import NOISY, Site, design

AUTO, RESUME = "start_mode=auto", "auto_resume=true"


def told(site):
    return site.unit.snapshot().status.explanation


def run_the_plc(site, running):
    site.plant.change("plc", "", "running", running)


FAULTS = {
    "sensor": (lambda site, on: site.fail("T", "bad" if on else "none"), "T is good", "check T"),
    "permit": (lambda site, on: site.permit(not on), "the PLC permits it", "switch on the PLC's Permit"),
    "cpu": (
        lambda site, on: run_the_plc(site, not on),
        "the PLC runs again",
        "check that the PLC's program is running",
    ),
    "link": (
        lambda site, on: site.unlinked.add(0) if on else site.unlinked.clear(),
        "the PLC answers",
        "check the PLC and the network",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_mode_that_will_resume_says_when_and_leaves_no_reason_behind(fault):
    (switch, end, cure), site = FAULTS[fault], Site(AUTO, RESUME)
    site.run(10)
    switch(site, True)
    site.run(10)
    assert told(site).endswith(f". Auto resumes when {end}; {cure}")
    switch(site, False)
    site.run(15)
    assert (site.unit.actual, told(site)) == (Mode.Auto, "")


@pytest.mark.parametrize("fault", FAULTS)
def test_a_hand_back_says_what_to_do_and_when_its_cause_has_passed(fault):
    (switch, _, cure), site = FAULTS[fault], Site(AUTO)
    site.run(10)
    for _ in range(2):
        switch(site, True)
        site.run(10)
        assert told(site).lower().endswith(f". {cure}, then select Auto".lower()) and "passed" not in told(site)
        switch(site, False)
        site.run(10)
        assert told(site).endswith(", which has passed. Select Auto when you are ready")
    site.unit.set_target(Mode.Tracking)
    assert told(site) == ""


def test_a_stall_that_the_plc_has_noticed_is_still_called_a_stall():
    site = Site(AUTO)
    site.run(10)
    site.plant.run_until(site.plant.time + 7)
    at_once(run_cycle(site.unit, SimulatedPort(site.unit.design, site.plant), 7))
    assert told(site).startswith("the controller itself stalled for 7 s")


def test_a_second_obstacle_is_named_beside_the_first():
    site = Site(AUTO)
    site.run(10)
    site.fail("T")
    site.run(10)
    site.permit(False)
    site.run(2)
    assert told(site).endswith("Check T and switch on the PLC's Permit, then select Auto")


def test_a_wish_says_what_it_waits_for_and_for_how_long():
    site = Site()
    site.in_manual()
    site.fail("T")
    site.run(5)
    site.unit.set_target(Mode.Auto)
    site.run(5)
    assert told(site).endswith("Auto starts when T is good, if that is within 30 s of the request; check T")
    site.run(40)
    assert "lapsed" in told(site) and told(site).endswith("Check T, then select Auto")


def test_a_suspect_valve_is_never_said_to_have_passed():
    site = Site(AUTO, RESUME, plant=[*NOISY, "valves.heat.stiction=1e9"])
    site.run(60)
    site.unit.set_setpoint("T", 70)
    site.run(400)
    assert told(site).endswith(". Check heat, then select Auto") and "passed" not in told(site)


def test_every_cause_that_can_pass_has_its_words_in_the_past_from_the_same_values():
    values = dict.fromkeys(("why", "tag", "valve", "name", "problem", "names", "law"), "x") | {"value": 1.0}
    for code in (code for code in Why if code.passed):
        needed = {key: value for key, value in values.items() if f"{{{key}" in code.words}
        assert all(words.format(**needed) for words in (code.passed, code.cure, code.over_when))


@pytest.mark.parametrize("mode", list(Mode))
def test_with_the_plcs_program_stopped_no_value_is_shown_and_no_sensor_is_blamed(mode):
    site = Site("measurements.L.critical=false", plant=NOISY)
    site.unit.set_target(mode)
    site.run(100)
    run_the_plc(site, False)
    site.run(300)
    shown = site.unit.snapshot()
    assert {*shown.measurements, *shown.valves, *shown.next_valves, *shown.steady_measurements} == {None}
    assert shown.status.plc_stopped and not (shown.status.bad_signals or shown.status.out_of_service)
    run_the_plc(site, True)
    site.run(2)
    assert site.unit.snapshot().measurements == pytest.approx([50, 50], abs=0.5)


def test_a_plc_that_is_found_stopped_shows_nothing_from_the_first_sample():
    site = Site()
    run_the_plc(site, False)
    site.units[0] = Unit(design())
    for _ in range(10):
        site.run(1)
        assert site.unit.snapshot().measurements == [None, None]
