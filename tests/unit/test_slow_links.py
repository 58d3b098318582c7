"""Late answers and gateways, on virtual time. The sample is 1 s and the handshake's timeout 3 s, unless said."""

import pytest

from controller import Mode, Readings, Unit
from tests.unit.pair import Site, design

PATIENT = 'plc.handshake.timeout="40 s"', "start_mode=auto"


def late_for(seconds, *settings):
    site = Site("start_mode=auto", *settings, plant=("plc.handshake=false",) * bool(settings))
    site.run(20)
    site.unit.set_setpoint("L", 60)
    before = site.run(5)[-1]
    site.late.add(0)
    assert all(valves == before for valves in site.run(seconds))
    assert site.unit.snapshot().measurements == [None, None]
    site.late.clear()
    site.run(200)
    return site


@pytest.mark.parametrize("settings", [(), ("plc.handshake=none",)])
def test_late_answers_within_the_timeout_leave_auto_on(settings):
    site = late_for(2, *settings)
    assert site.unit.actual == Mode.Auto
    assert site.plant.outputs[0] == pytest.approx(60, abs=0.1)


@pytest.mark.parametrize(("seconds", "settings"), [(3, ()), (10, ()), (4, ("plc.handshake=none",))])
def test_later_ones_hand_back_and_blame_the_answer(seconds, settings):
    unit = late_for(seconds, *settings).unit
    assert (unit.actual, unit.reason) == (Mode.Tracking, "the answer is late")


def test_a_cause_that_is_found_after_the_hand_back_is_added():
    unit = late_for(10).unit
    unit.lose_link("its device is off")
    assert unit.snapshot().status.reason == "the answer is late; then: its device is off"


class Gateway:
    """Its cache and its queue meet the PLC every `poll` samples."""

    def __init__(self, poll, *settings, plant=()):
        self.site = Site(*settings, plant=('handshake_timeout="40 s"', *plant))
        self.units, self._poll, self._queue, self._cache = [self.site.unit], poll, [], None

    def run(self, seconds):
        plant, plc, channel = self.site.plant, self.site.plc, self.site.plc.channels[0]
        for _ in range(seconds):
            if round(plant.time) % self._poll == 0:
                tags = channel.request, channel.heartbeat, plc.state(channel), plc.heartbeat
                self._cache = Readings(dict(zip("LT", plant.outputs)), list(plc.applied), tags)
                for valves, request, heartbeat in self._queue:
                    channel.commands[:] = valves or channel.commands
                    channel.request = channel.request if request is None else request
                    channel.heartbeat = channel.heartbeat if heartbeat is None else heartbeat
                self._queue.clear()
            for unit in self.units:
                self._queue.append(unit.step(self._cache))
                unit.follow()
            plant.run_until(plant.time + 1)


SLOW_LOOP = "laws.pi.loops.L.gain=0.3", "laws.pi.loops.T.gain=0.5"


@pytest.mark.parametrize("poll", [2, 5, 9])
def test_behind_a_gateway_the_own_heartbeat_is_no_rival_and_the_valves_follow(poll):
    gateway = Gateway(poll, *PATIENT, *SLOW_LOOP)
    gateway.run(80)
    gateway.site.unit.set_setpoint("L", 70)
    gateway.run(600)
    assert (gateway.site.unit.actual, gateway.site.unit.reason) == (Mode.Auto, "")
    assert gateway.site.plant.outputs[0] == pytest.approx(70, abs=0.1)


def test_behind_a_gateway_a_true_rival_is_still_seen():
    gateway = Gateway(5, *PATIENT, *SLOW_LOOP)
    gateway.run(80)
    gateway.units.append(Unit(design(*PATIENT)))
    gateway.run(30)
    assert [unit.actual for unit in gateway.units] == [Mode.Auto, Mode.Tracking]
    assert "someone else" in gateway.units[1].reason


def test_without_a_handshake_a_command_may_come_back_late_from_its_own_tag():
    own_tags = "plc.handshake=none", "valves.feed.readback=s=F", "valves.heat.readback=s=Q", "start_mode=auto"
    gateway = Gateway(4, *own_tags, *SLOW_LOOP, plant=("plc.handshake=false",))
    gateway.run(20)
    gateway.site.unit.set_setpoint("L", 70)
    gateway.run(600)
    assert gateway.site.unit.actual == Mode.Auto
    assert gateway.site.plant.outputs[0] == pytest.approx(70, abs=0.1)


def test_a_restart_that_clears_the_handshake_is_no_rival():
    site = Site("start_mode=auto")
    site.run(20)
    site.plc.channels[0].request = site.plc.channels[0].heartbeat = 0
    site.run(2)
    assert site.unit.actual == Mode.Tracking and "someone else" not in site.unit.reason
