"""Requests that a server may refuse, sit on or hang up on. The next one gets a new session if it needs one."""

import asyncio
from collections.abc import Awaitable, Callable
from time import monotonic
from typing import Any, TypeVar

from asyncua import ua

from controller.opcua import limits
from controller.plc.session import Session
from controller.support.errors import LinkDown

Answer = TypeVar("Answer")

SILENT, DROPPED, GARBLED = "no answer in time", "the server hung up", "an answer that cannot be decoded"
TOO_MANY = "BadTooManyOperations"
TOO_LARGE = {*limits.TOO_LARGE, "BadOutOfMemory"}
_SESSION_IS_OVER = ("BadSession", "BadSecureChannel", "BadTcpSecureChannel", "BadConnection")
_REOPEN_FOR_S = 15.0  # a dropped session holds one of the PLC's few places for ten seconds


class Unanswered(Exception):
    """One request failed; the server may well answer another."""

    def __init__(self, why: str) -> None:
        super().__init__(why)
        self.why = why


class Inquiry:
    def __init__(self, new_session: Callable[[], Session], wait_s: float) -> None:
        self._new_session, self.wait_s = new_session, wait_s
        self._session: Session | None = None
        self.namespaces: list[str] = []
        self.most: dict[str, int] = {}  # operations in a request, by service

    async def open(self) -> None:
        session = await self._opened()
        self.namespaces, self.most = session.namespaces, session.limits.most

    async def _opened(self) -> Session:
        session = self._new_session()
        await session.open()
        self._session = session
        return session

    async def connected(self) -> Session:
        """Raises `LinkDown` if the server is gone for good, or is no longer the one that was being asked."""
        give_up_at = monotonic() + _REOPEN_FOR_S
        while self._session is None:
            try:
                session = await self._opened()
            except LinkDown as error:
                pause_s = max(error.retry_after, 0.5)
                if monotonic() + pause_s > give_up_at:
                    raise
                await asyncio.sleep(pause_s)
            else:
                if session.namespaces[: len(self.namespaces)] != self.namespaces:
                    self._abandon()
                    raise LinkDown("the server's namespaces have changed, as after a download; browse it again")
        return self._session

    async def attempt(self, question: Callable[[Session], Awaitable[Answer]]) -> Answer:
        session = await self.connected()
        try:
            return await question(session)
        except ua.UaStatusCodeError as error:
            why = ua.StatusCode(error.code).name
            transport = session.client.uaclient.protocol.transport
            if why.startswith(_SESSION_IS_OVER) or transport is None or transport.is_closing():
                self._abandon()
                why = why if why in TOO_LARGE else DROPPED
        except OSError as error:
            self._abandon()  # after a timeout too: many servers would queue the next request behind this one
            why = SILENT if isinstance(error, TimeoutError) else DROPPED
        except Exception:  # asyncua's decoder raises whatever it runs into
            why = GARBLED
        raise Unanswered(SILENT if why == "BadTimeout" else why)

    async def ask(self, service: str, *parameters: Any, wait_s: float) -> Any:
        """The server is told the wait, so that it may give up when we do."""
        return await self.attempt(lambda session: session.ask(service, *parameters, timeout=wait_s))

    def _abandon(self) -> None:
        if self._session:
            self._session.abort()
        self._session = None

    async def close(self) -> None:
        if self._session:
            await self._session.close()


def one_each(results: list[Any] | None, count: int) -> list[Any]:
    if results is None or len(results) != count:
        raise Unanswered("the wrong number of results")
    return results
