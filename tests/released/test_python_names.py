"""A user's program, written against the Python names of the releases. It imports nothing that is not public.

Every test here passes on the second release, 3d773fa, which keeps the names of the first.
"""

import pytest

import controller
import plant_sim
from controller import LoopwrightError, Mode, Readings, Unit, load_design, load_model
from plant_sim import load_scenario, run_trial

MODEL = """
inputs.u = { nominal = 50, range = [0, 100] }
states.x = { rate = "(2 * u - x) / 10", nominal = 100 }
outputs.y = { value = "x", range = [0, 200] }
"""
CONTROLLER = """
name = "U"
model = "model.toml"
sample_time = "1 s"
law = "pi"
plc = { endpoint = "opc.tcp://127.0.0.1:4841", security = "none", handshake = "none" }
measurements.y = { node = "s=y", setpoint_range = [80, 120] }
valves.u = { node = "s=u" }
laws.pi = { type = "loops", loops.y = { valve = "u", type = "pid", gain = 1, integral_time = "10 s" } }
laws.mpc = { type = "mpc" }
"""
PLANT = """
model = "model.toml"
duration = "100 s"
events = [{ at = "10 s", setpoint.y = 110 }]
"""
DECAY = 0.9048374180359595  # exp(-1 s / 10 s)


@pytest.fixture
def files(tmp_path):
    for name, text in {"model": MODEL, "controller": CONTROLLER, "plant": PLANT}.items():
        (tmp_path / f"{name}.toml").write_text(text)
    return tmp_path


class OwnPlant:
    """The model's exact solution, with the released order of calls."""

    def __init__(self, files, anticipating=False):
        self.unit, self.u, self.y = Unit(load_design(files / "controller.toml"), laws=None, timeout=None), 50.0, 100.0
        self._anticipating = anticipating

    def run(self, samples):
        for _ in range(samples):
            commands = self.unit.step(Readings(signals={"y": self.y}, valves=[self.u]), ticks=1)
            valves, request, heartbeat = commands
            assert (valves, request, heartbeat) == (commands.valves, commands.request, commands.heartbeat)
            self.u = valves[0] if valves else self.u
            self.unit.follow()
            if self._anticipating:
                self.unit.anticipate()
            self.y = DECAY * self.y + (1 - DECAY) * 2 * self.u
        return self.y

    def in_auto(self):
        self.unit.set_target(Mode.Auto)
        self.run(3)
        assert self.unit.actual == self.unit.target == Mode.Auto
        return self.unit


def lacking(thing, names):
    return [name for name in names.split() if not hasattr(thing, name)]


def test_the_packages_keep_their_names():
    assert {"LoopwrightError", "Mode", "Readings", "Unit", "load_design", "load_model"} <= set(controller.__all__)
    assert {"load_scenario", "run_trial"} <= set(plant_sim.__all__)
    assert {it.name: it.value for it in Mode} == {"Tracking": 0, "Manual": 1, "Auto": 2}
    readings = Readings({"y": "bad"}, [1.0], (), {}, other_mode=None, positions={"u": 1.0}, local={"u": 0.0})
    assert not lacking(readings, "signals valves handshake setpoints other_mode positions local")


def test_a_model_and_a_design(files):
    model = load_model(path=str(files / "model.toml"))
    assert (model.input_names, model.state_names, model.output_names) == (["u"], ["x"], ["y"])
    assert (model.controlled_names, model.disturbance_names, model.input_ranges) == (["y"], [], [(0, 100)])
    slopes = model.jacobians(model.nominal_states, model.nominal_values)
    assert [it.item() for it in (slopes.a, slopes.b, slopes.c, slopes.d)] == pytest.approx([-0.1, 0.2, 1, 0])
    design = load_design(path=files / "controller.toml", assignments=["law=mpc"])
    assert (design.path, design.settings.law, design.settings.sample_time) == (files / "controller.toml", "mpc", 1)
    assert design.setpoints == pytest.approx([100]) and design.setpoint_range("y") == (80, 120)
    assert design.model.output_names == ["y"] and not design.tuned
    assert design.review("pi", design.build_law("pi")) == []
    with pytest.raises(LoopwrightError, match="sample_tme"):
        load_design(files / "controller.toml", ["sample_tme=1"])


@pytest.mark.parametrize("anticipating", [False, True])
@pytest.mark.parametrize("law", ["pi", "mpc"])
def test_a_unit_controls_a_plant_of_ones_own(files, law, anticipating):
    plant = OwnPlant(files, anticipating)
    plant.unit.set_law(name=law)
    unit = plant.in_auto()
    unit.set_setpoint(name="y", value=110)
    assert (plant.run(150), plant.u) == pytest.approx((110, 55), abs=1e-3)
    assert (unit.law, list(unit.laws), unit.reason, unit.design.settings.name) == (law, ["pi", "mpc"], "", "U")
    assert (unit.linked, unit.handed_back, unit.fell_back, unit.law_failed) == (True, False, False, False)
    assert unit.setpoints.values == [110] and unit.valves[0].applied == pytest.approx(55, abs=1e-3)
    snapshot, status = unit.snapshot(), unit.snapshot().status
    assert [*snapshot.measurements, *snapshot.setpoints, *snapshot.valves] == pytest.approx([110, 110, 55], abs=1e-3)
    assert (status.target, status.actual, status.reason, status.law, status.linked) == (2, 2, "", law, True)
    assert not lacking(snapshot, "predicted manual estimates sensors positions next_valves")
    assert not lacking(snapshot, "steady_measurements steady_valves disturbances")
    assert not lacking(status, "handed_back fell_back bad_signals link_problem holding suspects advice given_way")
    assert status.limits == {"y": (0, 200), "u": (0, 100)} and status.out_of_service == {}
    if law == "mpc":
        plan = unit.plan()
        assert len(plan.times) == len(plan.measurements["y"]) and len(plan.move_times) == len(plan.valves["u"])
        assert plan.measurements["y"][-1] == pytest.approx(110, abs=1e-3)


def test_a_law_is_replaced_without_a_bump(files):
    plant = OwnPlant(files)
    unit = plant.in_auto()
    unit.replace_law(name="pi", law=(law := unit.design.build_law("pi")))
    assert plant.run(5) == pytest.approx(100) and unit.laws["pi"] is law and unit.actual == Mode.Auto


def test_manual_and_refusals(files):
    plant = OwnPlant(files)
    unit = plant.unit
    for change in (
        lambda: unit.set_manual("u", 40),
        lambda: unit.set_setpoint("y", 500),
        lambda: unit.set_target(3),
        lambda: unit.set_law("none"),
    ):
        with pytest.raises(LoopwrightError):
            change()
    unit.set_target(mode=1)
    plant.run(3)
    unit.set_manual(name="u", value=40)
    assert plant.run(200) == pytest.approx(80) and list(unit.snapshot().manual) == [40]


def test_one_late_reading_keeps_auto_and_a_lost_link_does_not(files):
    plant = OwnPlant(files)
    unit = plant.in_auto()
    unit.miss(why="it was late", ticks=1)
    assert plant.run(1) == pytest.approx(100) and unit.actual == Mode.Auto
    unit.lose_link(why="the cable is out", ticks=1)
    assert (unit.actual, unit.linked, unit.handed_back) == (Mode.Tracking, False, True)
    assert "the cable is out" in unit.reason and unit.snapshot().status.link_problem == "the cable is out"


def test_a_fault_gives_the_valves_back(files):
    unit = OwnPlant(files).in_auto()
    assert unit.fault(why="a write was refused").valves is None
    assert (unit.actual, unit.handed_back) == (Mode.Tracking, True) and "a write was refused" in unit.reason


def test_a_trial(files):
    """The PI's zero cancels the lag, so the IAE is the step times integral_time / (gain times the plant's gain)."""
    design, counts = load_design(files / "controller.toml"), []
    scenario = load_scenario(path=str(files / "plant.toml"), assignments=['duration="1000 s"'])
    assert not lacking(scenario, "path settings model point")
    trial = run_trial(design=design, scenario=scenario, law="pi", progress=counts.append)
    assert (trial.law, trial.diverged, trial.fell_back, trial.ended_in_auto) == ("pi", False, False, True)
    assert (trial.notes, counts, trial.times[-1]) == ([], [1000], 1000)
    assert [trial.outputs["y"][-1], trial.setpoints["y"][-1], trial.valves["u"][-1]] == pytest.approx([110, 110, 55])
    assert not lacking(trial, "extremes sensors remarks limited limits advice")
    scores = trial.scores()
    assert {"diverged", "ended_in_auto", "measurements", "outputs", "valves", "notes", "sensors", "remarks"} <= {
        *scores
    }
    expected = {"iae": 50, "peak_error": 10, "final_error": 0}
    assert {key: scores["measurements"]["y"][key] for key in expected} == pytest.approx(expected, abs=0.1)
    assert scores["valves"]["u"]["final"] == pytest.approx(55) and "travel" in scores["valves"]["u"]
    assert run_trial(design, load_scenario(files / "plant.toml"), hands_off_at=0).outputs["y"] == pytest.approx(100)
