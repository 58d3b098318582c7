from types import SimpleNamespace

from controller.station.commands import OPC_UA, Commands
from controller.station.users import Login


async def test_insisting_lapses_after_a_minute_and_can_be_withdrawn(greet, monkeypatch):
    clock, erik = SimpleNamespace(now=1000.0), Login("erik")
    monkeypatch.setattr(
        "controller.station.commands.time", SimpleNamespace(monotonic=lambda: clock.now, time=lambda: 1e9)
    )
    greeting = greet(state_dir=None)[1]
    commands = Commands(SimpleNamespace(greeting=greeting, listeners=[], kept={}, snapshot=greeting.snapshot))
    monkeypatch.setattr(commands.users, "role", lambda _: "engineer")
    held = []
    for value, wait in ((True, 59), (False, 0), (True, 61)):
        commands.insist(erik, OPC_UA, value)
        clock.now += wait
        held.append(commands.insists(erik))
    assert held == [True, False, False]
