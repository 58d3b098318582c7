"""What a server says of its own health, and which of a redundant pair to use (OPC UA Part 4, 6.6.2.4)."""

import asyncio
from collections.abc import Sequence
from typing import NamedTuple

from asyncua import ua

from controller.plc.session import Session, good_value
from controller.support.errors import LinkDown

HEALTHY = 200
_GRACE_S = 0.5  # for a partner that may be healthier still
_LEVELS = {0: "it is in maintenance", 1: "it has no data"}


class Health(NamedTuple):
    level: int
    problem: str


def degraded(session: Session, level: int) -> str:
    return f"the server at {session.endpoint} gives its ServiceLevel as {level}: {_LEVELS.get(level, 'it is degraded')}"


async def read_health(session: Session, least_level: int) -> Health:
    """A server that does not tell is taken to be well."""
    nodes = ua.NodeId(ua.ObjectIds.Server_ServerStatus_State), ua.NodeId(ua.ObjectIds.Server_ServiceLevel)
    state, level = map(good_value, await session.read(nodes))
    level, server = level if isinstance(level, int) else 255, f"the server at {session.endpoint}"
    if least_level and isinstance(state, int) and state != ua.ServerState.Running:
        name = next((it.name for it in ua.ServerState if it == state), state)
        return Health(0, f"{server} gives its State as {name}, not Running, so its values may be old")
    if level < least_level:
        cure = "if it is half of a redundant pair, list both in plc.endpoint; if it is well, set plc.min_service_level"
        return Health(level, f"{degraded(session, level)}; {cure}")
    return Health(level, "")


async def _open_usable(session: Session, least_level: int) -> int:
    await session.open()
    try:
        health = await read_health(session, least_level)
    except Exception as error:
        raise session.explain(error) from None
    if health.problem:
        raise LinkDown(health.problem, 1.0)
    return health.level


async def open_best(sessions: Sequence[Session], least_level: int, shunned: str = "") -> tuple[Session, int]:
    """The healthiest with its level, or the first of equals; the others are closed. `shunned` is a last resort."""
    attempts = {asyncio.create_task(_open_usable(session, least_level)): session for session in sessions}
    waiting, best = set(attempts), None
    levels: dict[Session, int] = {}
    try:
        while waiting:
            enough = any(level >= HEALTHY and it.endpoint != shunned for it, level in levels.items())
            done, waiting = await asyncio.wait(
                waiting, timeout=_GRACE_S if enough else None, return_when=asyncio.FIRST_COMPLETED
            )
            if not done:
                break
            levels |= {attempts[attempt]: attempt.result() for attempt in done if not attempt.exception()}
        if not levels:
            failures = [session.explain(error) for it, session in attempts.items() if (error := it.exception())]  # type: ignore[arg-type]
            raise LinkDown("; and ".join(dict.fromkeys(map(str, failures))), max(it.retry_after for it in failures))
        best = max((it for it in sessions if it in levels), key=lambda it: (it.endpoint != shunned, levels[it]))
        return best, levels[best]
    finally:
        for attempt, session in attempts.items():
            attempt.cancel()
            if session is not best:
                session.abort()
