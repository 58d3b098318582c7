import re
import runpy
import shlex

from controller import load_design, load_model
from plant_sim import load_scenario
from tests.hil.test_faults import FAULTS
from tests.support import CFSTR, ROOT, invoke

DOCS = ROOT / "docs"
PAGES = ROOT / "README.md", *sorted(DOCS.glob("*.md"))
# The rows of the manual's table of faults that are not cases of FAULTS, and the test of each.
OTHER_FAULTS = {
    "One or two wild readings": "test_one_or_two_wild_readings_are_set_aside_and_counted",
    "Bad position feedback": "test_a_bad_position_tag_does_not_cost_auto",
    "Short gap": "test_a_short_gap_in_a_measurement_is_ridden_through",
    "A late reply": "test_late_answers_within_the_timeout_leave_auto_on",
    "An id stands for another tag": "test_a_tag_that_changes_online_gets_nothing_until_it_is_accepted",
    "A stuck valve, a frozen sensor": "test_a_faulty_instrument_is_named_and_does_no_more_harm_than_hands_off",
    "A setpoint's tag refuses it": "test_a_setpoint_in_the_plc_counts_once_it_is_read_back",
    "A law fails": "test_a_failed_law_gives_the_valves_back",
    "`mpc` finds no plan": "test_a_law_that_finds_no_plan_moves_to_the_fallback_or_hands_back",
    "A setpoint or limit is out of reach": "test_giving_way_is_a_remark_and_no_stop",
    "A law's step takes over half the sample time": (
        "test_check_refuses_a_step_of_over_half_the_sample_time_and_run_warns"
    ),
    "The model is wrong": "test_two_steps_name_a_wrong_gain_with_an_interval_that_holds_it",
    "A loop oscillates": "test_the_supervisor_moves_an_oscillating_law_to_the_fallback_and_the_middle_of_its_swing",
    "A loop runs away": "test_without_a_fallback_the_supervisor_gives_a_runaway_back_to_the_plc",
    "The controller stalls": "test_a_stall_beyond_the_timeout_gives_the_valves_back",
    "A valve stands outside its limits": "test_a_valve_outside_its_limits_is_not_taken_over",
    "A second controller on the channel": "test_a_second_controller_does_not_disturb_the_first",
    "The controller dies": "test_each_process_can_be_killed",
    "It dies, with a standby": "test_a_standby_takes_over_from_a_dead_controller_without_a_bump",
    "The station dies": "test_each_process_can_be_killed",
    "Any fault without a handshake": "test_without_a_handshake_a_fault_stops_the_writing",
}


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)


def test_the_reference_is_current():
    assert runpy.run_path(str(DOCS / "make_reference.py"))["reference"]() == (DOCS / "reference.md").read_text()


def test_the_reference_has_the_keys_of_each_kind_of_loop():
    keys = re.findall(r"^\| `(\w+)` \|", (DOCS / "reference.md").read_text(), re.MULTILINE)
    assert {"rejection_gain", "max_setpoint_rate", "loop_gain"} <= set(keys)


def anchors(page):
    headings = re.findall(r"^#+ (.+)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_somewhere():
    broken = []
    for page in PAGES:
        for file, anchor in re.findall(r"\]\((?!https://)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / file if file else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append((page.name, file, anchor))
    assert not broken


def test_commands_can_be_pasted_into_zsh():
    """It refuses a pattern that matches no file, and at its prompt a # begins no comment."""
    for page in PAGES:
        for language, text in re.findall(r"```(sh|console)\n(.*?)```", page.read_text(), re.DOTALL):
            for line in text.replace("\\\n", " ").splitlines():
                if language == "sh" or line.startswith("$ "):
                    assert not re.search(r"[][*?#]", re.sub(r"'.*?'|\".*?\"", "", line)), (page.name, line)


def test_only_the_developers_page_names_tests():
    """But for the page on the user's own."""
    naming = {page.name for page in PAGES if re.search(r"\btests/|\btest_\w+", page.read_text())}
    assert naming - {"own-tests.md"} == {"architecture.md"}


def test_every_fault_in_the_manual_is_tested():
    rows = re.findall(r"^\| \*\*(.+?)\*\*", (DOCS / "faults.md").read_text(), re.MULTILINE)
    assert set(rows) == {*FAULTS, *OTHER_FAULTS}
    sources = "".join(path.read_text() for path in (ROOT / "tests").rglob("test_*.py"))
    assert [test for test in OTHER_FAULTS.values() if f"def {test}(" not in sources] == []


def test_analyze_prints_what_its_page_shows(monkeypatch):
    monkeypatch.chdir(ROOT)
    (command,) = blocks("analyze.md", "sh")
    printed = [line.rstrip() for line in invoke(*shlex.split(command)).stdout.splitlines()]
    shown = "".join(blocks("analyze.md", "text")).splitlines()
    assert [line for line in shown if line not in printed] == []


def test_the_examples_work(folder):
    for text in blocks("models.md", "toml"):
        (folder / "example.toml").write_text(text)
        assert load_model(folder / "example.toml").output_names
    (folder / "plant.toml").write_text(blocks("simulator.md", "toml")[0])
    assert load_scenario(folder / "plant.toml").settings.events
    shipped, head = load_design(CFSTR / "controller.toml").settings.laws, (folder / "controller.toml").read_text()
    laws = "".join(blocks(page, "toml")[0] for page in ("loops.md", "two-dof.md", "observer.md"))
    (folder / "controller.toml").write_text(head[: head.index("[laws.")].replace("fallback_law", "#") + laws)
    for name, law in load_design(folder / "controller.toml", ["law=observer"]).settings.laws.items():
        assert law.model_dump() == shipped[name].model_dump()


def test_the_python_examples_work(tmp_path, monkeypatch, capsys):
    fitting, converting, trial = blocks("python.md", "python")
    monkeypatch.chdir(tmp_path)
    exec(fitting, {})
    assert "[laws.pid]" in capsys.readouterr().out
    assert load_model("heater/model.toml").output_names == ["T"]
    exec(converting, {})
    capsys.readouterr()
    monkeypatch.chdir(ROOT)
    exec(trial, {})
    assert float(capsys.readouterr().out) > 0
