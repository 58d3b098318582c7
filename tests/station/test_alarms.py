from controller.station.alarms import Alarms
from controller.unit.messages import CycleHealth, Report


def feed(alarms, snapshot, start, seconds, skipped=0):
    samples = [(1000 + start + tenth / 10, snapshot) for tenth in range(round(10 * seconds))]
    alarms.take(Report(samples, CycleHealth(10 * start + len(samples) - skipped, skipped, 0, 0)))
    return {name for name, alarm in alarms.all.items() if alarm.active}


def test_a_limit_has_its_delay_its_deadband_and_four_states(greet):
    _, greeting = greet(['alarms.T={ high = 470, deadband = 1, delay = "2 s" }'])
    alarms = Alarms(greeting)
    alarm, clock = alarms.all["T.High"], iter(range(0, 1000, 10))

    def after(temperature, seconds=5):
        feed(alarms, greeting.snapshot._replace(measurements=[0.153, temperature]), next(clock), seconds)
        return alarm.active, alarm.acknowledged

    assert [after(471, 1.9), after(469.9), after(471, 2.2)] == [(False, True), (False, True), (True, False)]
    assert [after(469.5), after(None), after(468.9)] == [(True, False), (True, False), (False, False)]
    assert alarm.shown and after(471) == (True, False)
    alarms.acknowledge(alarm, "shift", "")
    assert [after(471), after(460)] == [(True, True), (False, True)] and not alarm.shown


def test_each_trouble_raises_its_own_alarm(greet):
    rig, greeting = greet(["alarms.T.low=450", "alarms.C={ deviation = 0.01 }"])
    good = greeting.snapshot

    def raised(snapshot, seconds=3):
        return feed(Alarms(greeting), snapshot, 0, seconds)

    assert raised(good, 60) == set()
    assert raised(good._replace(measurements=[0.17, 449])) == {"C.Deviation", "T.Low"}
    assert raised(good._replace(valves=[10, 20])) == set()
    assert raised(good._replace(valves=[10, 20]), 11) == {"Qc.Saturated"}
    assert raised(good._replace(status=good.status._replace(fell_back=True))) == {"Fallback"}
    alarms = Alarms(greeting)
    assert [feed(alarms, good, at, 1, skips) for at, skips in ((0, 0), (1, 9), (70, 9))] == [
        set(),
        {"SkippedCycles"},
        set(),
    ]
    rig.plant.change("sensors", "C", "fault", "bad")
    for _ in range(5):
        rig.sample()
    assert raised(rig.unit.snapshot()) == {"C.BadSignal", "HandedBack"}
    rig.unit.lose_link("the cable is out")
    assert raised(rig.unit.snapshot()) == {"LinkLost", "HandedBack"}


def test_a_wrong_model_and_a_calmed_law_are_advisory(greet):
    _, greeting = greet()
    good, alarms = greeting.snapshot, Alarms(greeting)
    status = good.status._replace(mismatches={"T": "Qc moves T twice as much"}, calmed="law mpc has calmed itself")
    assert feed(alarms, good._replace(status=status), 0, 1) == {"T.ModelWrong", "Calmed"}
    assert "Qc moves T twice as much" in alarms.all["T.ModelWrong"].message
    assert alarms.all["T.ModelWrong"].severity == alarms.all["Calmed"].severity == 400
    assert feed(alarms, good, 1, 1) == set()


def test_crossing_a_limit_raises_an_alarm_with_no_entry_for_it(greet):
    _, greeting = greet(["measurements.T.high_limit=465"])
    alarms, clock = Alarms(greeting), iter(range(100))

    def raised(temperature, seconds=1):
        return feed(alarms, greeting.snapshot._replace(measurements=[0.153, temperature]), next(clock), seconds)

    assert [raised(465.05), raised(468, 0.1), raised(464)] == [set()] * 3  # held at its limit; a spike
    assert raised(467) == {"T.BeyondLimit"} and "above its high limit of 465" in alarms.all["T.BeyondLimit"].message
    assert raised(464.9) == set()
