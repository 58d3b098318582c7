"""A trial says what the plant will get: the service's own loop and link, on virtual time, make the same moves."""

import asyncio
from types import SimpleNamespace

import numpy as np
import pytest
from asyncua import ua

from controller.plc.link import link
from controller.service.clock import Clock
from controller.service.service import Service
from controller.support.errors import Late
from controller.unit.messages import Refused
from plant_sim import run_trial, trial
from plant_sim.rig import Rig
from plant_sim.tags import Tags
from tests.support import cfstr, in_auto, mostly_slow, run_for


class Server:
    """The simulator's own tags in place of a connection to them, as the link's `connection` and its `wire`."""

    def __init__(self, plant, polled):
        self.wire, self._plant, self._polled, self._nodes = self, plant, polled, {}
        self.stalled_until, self.write_stall, self._held = 0.0, 0.0, []

    async def add(self, name, _kind, get, put=None, **_):
        self._nodes[name] = SimpleNamespace(get=get, put=put)

    def _node(self, tag):
        return self._nodes[tag.node.rpartition("s=")[2]]

    async def read(self):
        if self._plant.time < self.stalled_until - 1e-9:
            raise Late("no answer")
        held, self._held = self._held, []
        await self._store(held)
        values = [self._node(tag).get() for tag in self._polled]
        return [tag.offset + tag.gain * getattr(it, "value", it) for tag, it in zip(self._polled, values)]

    async def write(self, items):
        if self.write_stall and items:
            self.stalled_until, self.write_stall, self._held = self._plant.time + self.write_stall, 0.0, items
            raise Late("no answer")
        return await self._store(items)

    async def _store(self, items):
        refused = []
        for tag, value in items:
            try:
                await self._node(tag).put((value - tag.offset) / tag.gain, None)
            except Refused:
                refused.append((tag, "BadUserAccessDenied"))
        return refused


class SteppedClock(Clock):
    def __init__(self, period):
        super().__init__(period)
        self._due, self._waiting = asyncio.Queue(), asyncio.Queue()

    async def wait(self):
        self._waiting.put_nowait(None)
        return await self._due.get()

    async def tick(self, ticks):
        self._due.put_nowait(ticks)
        await self._waiting.get()


class ServiceRig(Rig):
    """Each of its cycles is one turn of `Service.run`."""

    def __init__(self, design, scenario, laws, runner, patch):
        super().__init__(design, scenario, laws)
        self._runner, self._service = runner, Service(design)
        self.unit, self._server = self._service.unit, Server(self.plant, self._service.link.tags.polled)
        patch.setattr(link, "time", SimpleNamespace(monotonic=lambda: self.plant.time if self.samples else 0.0))
        self.port = SimpleNamespace(upset=self._upset)
        runner.run(self._start(design.settings.sample_time))

    async def _start(self, period):
        service = self._service
        await Tags(self.plant, self._server, lambda _: None).add_plc_tags()
        for tag in service.link.tags.everything:
            tag.kind = ua.VariantType.Double
        service.clock, service.link.connection = SteppedClock(period), self._server
        service.link.maintain, service.link.first_attempt = asyncio.Event().wait, lambda: asyncio.sleep(0)
        self._task = asyncio.create_task(service.run())
        await service.clock._waiting.get()

    def _upset(self, event):
        self._server.write_stall = event.late_write or self._server.write_stall
        if event.stall:
            self._server.stalled_until = self.plant.time + event.stall

    def exchange(self, ticks=1):
        self._runner.run(self._service.clock.tick(ticks))


def both_ways(controller, events, seconds):
    timed = ", ".join(f'{{ at = "{at:g} s", {what} }}' for at, what in events)
    design, scenario = cfstr(controller, [f"events=[{timed}]", f'duration="{seconds} s"', "plc.tag_type=double"])
    tried = run_trial(design, scenario)
    with pytest.MonkeyPatch.context() as patch, asyncio.Runner() as runner:
        patch.setattr("controller.service.service.gc", SimpleNamespace(freeze=list, enable=list))
        patch.setattr("controller.service.service.sys", SimpleNamespace(setswitchinterval=float))
        patch.setattr(trial, "Rig", lambda *given: ServiceRig(*given, runner, patch))
        return tried, run_trial(design, scenario)


def assert_same_moves(tried, served):
    assert [time for time, _ in tried.notes] == [time for time, _ in served.notes]
    for name, moves in tried.valves.items():
        assert moves == pytest.approx(served.valves[name], abs=1e-6)  # the tags are in percent, which rounds


MISHAPS = [
    ("plc.ignore_writes = true", "plc.ignore_writes = false"),
    ("plc.refuse_writes = true", "plc.refuse_writes = false"),
    ("plc.running = false", "plc.running = true"),
    ('late_write = "0.1 s"', 'late_write = "0.3 s"'),
    ('stall = "0.2 s"', "setpoint.T = 462"),
    ("setpoint.C = 0.17", "set.Ti = 345"),
]


@pytest.mark.parametrize("seed", mostly_slow(range(20), 0, 1, 2))
def test_the_service_and_a_trial_make_the_same_moves(seed):
    random, events = np.random.default_rng(seed), [(0.2, "setpoint.T = 461")]
    for begin, end in MISHAPS:
        at = random.integers(5, 100) / 10
        events += [(at, begin), (at + random.integers(5, 25) / 10, end)]
    law = ["mpc", "observer", "two_dof", "chen", "pid"][seed % 5]
    tried, served = both_ways([f"law={law}", f"auto_resume={'true' if seed % 3 else 'false'}"], events, 14)
    assert_same_moves(tried, served)


def test_ignored_writes_do_not_mislead_the_filter():
    """The true response to this step has no overshoot, so the peak is the setpoint and a little noise."""
    events = [(1, "setpoint.C = 0.176, plc.ignore_writes = true"), (5, "plc.ignore_writes = false")]
    tried, served = both_ways([], events, 30)
    assert_same_moves(tried, served)
    assert served.ended_in_auto and served.extremes["C"][1] < 0.178


def test_a_refused_write_hands_back_at_once():
    tried, served = both_ways([], [(1, "plc.refuse_writes = true")], 3)
    assert tried.notes == served.notes
    assert [(round(time, 6), "refused the write" in why) for time, why in tried.notes] == [(1.1, True)]


def test_anticipate_can_still_be_called_and_changes_no_move():
    def moves(calls):
        rig = in_auto(*cfstr([], ['events=[{ at = "1 s", setpoint.C = 0.176, plc.ignore_writes = true }]']), ["mpc"])
        return [(calls and rig.unit.anticipate(), run_for(rig, 0.1))[1] for _ in range(40)]

    assert np.array_equal(moves(calls=True), moves(calls=False))
