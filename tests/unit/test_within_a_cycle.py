"""The service takes an operator's change whenever it waits for the PLC, so also in the middle of a cycle."""

import numpy as np
import pytest

from controller.unit.messages import Mode
from tests.support import cfstr, in_auto, mostly_slow, run_for

CHANGES = {
    "tuning": lambda unit: unit.replace_law(unit.law, unit.design.build_law(unit.law)),
    "tuning twice": lambda unit: [CHANGES["tuning"](unit) for _ in range(2)],
    "law": lambda unit: unit.set_law(next(name for name in unit.laws if name != unit.law)),
    "law and its tuning": lambda unit: [CHANGES[it](unit) for it in ("law", "tuning")],
    "setpoint": lambda unit: unit.set_setpoint("T", 461.5),
    "limit": lambda unit: unit.steering.set_limit("Qc", True, 4.5),
    "Manual": lambda unit: unit.set_target(Mode.Manual),
    "Manual and back": lambda unit: [unit.set_target(it) for it in (Mode.Manual, Mode.Auto)],
}


def moves(law, change, during_the_write):
    settings = [f"law={law}", 'valves.Qc.lag="2 s"']
    rig = in_auto(*cfstr(settings, ['events=[{ at = "0.5 s", setpoint.T = 461.2 }]']), ["mpc", "observer"])
    unit, follow, due = rig.unit, rig.unit.follow, []

    def end_of_the_cycle():
        if during_the_write and due:
            due.pop()(unit)
        follow()
        unit.snapshot(), unit.plan()
        if due:
            due.pop()(unit)

    unit.follow = end_of_the_cycle
    run_for(rig, 1)
    due.append(CHANGES[change])
    return np.array(run_for(rig, 1))


@pytest.mark.parametrize("law", ["mpc", "observer"])
@pytest.mark.parametrize("change", mostly_slow(list(CHANGES), 1))
def test_a_change_during_the_write_acts_like_one_just_after_it(law, change):
    early, late = (moves(law, change, during_the_write) for during_the_write in (True, False))
    assert early == pytest.approx(late, rel=1e-9)
