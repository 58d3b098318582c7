"""The station's view of the control process."""

import asyncio
import itertools
import socket
import time
from collections.abc import Callable
from typing import Any

from controller.support.pipe import Pipe
from controller.unit.messages import Answer, Change, CycleHealth, Greeting, Plan, Refused, Report, Stored, Subject

_ANSWER_TIMEOUT_S = 20.0


class Control:
    greeting: Greeting

    def __init__(self) -> None:
        self.pipe = Pipe(self._receive)
        self.health = CycleHealth(0, 0, 0.0, 0.0)
        self.sampled_at = time.time()
        self.plan, self.planned_at = Plan([], {}, [], {}), self.sampled_at
        self.listeners: list[Callable[[Report], None]] = []
        self.kept: dict[str, Stored] = {}
        self.tuning: dict[str, float] = {}
        self.news = asyncio.Event()
        self._heard_at = time.monotonic()
        self._numbers = itertools.count()
        self._waiting: dict[int, asyncio.Future[Answer]] = {}

    async def connect(self, channel: socket.socket) -> bool:
        """False if the control process has gone before it said anything."""
        await asyncio.get_running_loop().create_connection(lambda: self.pipe, sock=channel)
        while not (self.news.is_set() or self.pipe.closed.is_set()):
            await asyncio.sleep(0.005)
        return self.news.is_set()

    @property
    def stale(self) -> bool:
        return self.pipe.closed.is_set() or time.monotonic() - self._heard_at > 3 * self.greeting.period + 1.5

    def _receive(self, message: Greeting | Report | Answer) -> None:
        self._heard_at = time.monotonic()
        if isinstance(message, Report):
            self.health, (self.sampled_at, self.snapshot) = message.health, message.samples[-1]
            if message.kept is not None:
                self.kept = message.kept
            if message.plan is not None:
                self.plan, self.planned_at = message.plan, self.sampled_at
            for listener in self.listeners:
                listener(message)
        else:
            self.snapshot, self.kept = message.snapshot, message.kept
            if isinstance(message, Greeting):
                self.greeting, self.tuning = message, {key: it.value for key, it in message.tuning.items()}
            elif waiting := self._waiting.get(message.number):
                waiting.set_result(message)
        self.news.set()

    async def change(self, subject: Subject, name: str, value: Any, insisted: bool = False) -> None:
        if self.stale:
            raise Refused("unavailable", "the control process is not running")
        number = next(self._numbers)
        waiting = self._waiting[number] = asyncio.get_running_loop().create_future()
        self.pipe.send(Change(number, subject, name, value, time.monotonic() + _ANSWER_TIMEOUT_S / 10, insisted))
        try:
            await asyncio.wait([waiting], timeout=_ANSWER_TIMEOUT_S)
        finally:
            del self._waiting[number]
        if not waiting.done():
            raise Refused("unavailable", "the control process did not answer")
        answer = waiting.result()
        if answer.refusal:
            raise Refused(answer.refusal, answer.why)
        if subject == "tuning":
            self.tuning[name] = value
