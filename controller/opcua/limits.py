"""How many operations a server takes in one request, and splitting requests to fit (Part 5, 6.3.11)."""

from collections.abc import Awaitable, Callable, Sequence
from typing import Any

from asyncua import ua

# Each service that we call with more than one operation, and its limits, of which the first that is stated counts.
_STATED_BY = {
    "Read": ("MaxNodesPerRead",),
    "Write": ("MaxNodesPerWrite",),
    "Browse": ("MaxNodesPerBrowse", "MaxNodesPerRead"),
    "CreateMonitoredItems": ("MaxMonitoredItemsPerCall", "MaxNodesPerRead"),
}
TOO_LARGE = {
    "BadTooManyOperations", "BadRequestTooLarge", "BadResponseTooLarge", "BadEncodingLimitsExceeded",
    "BadTcpMessageTooLarge",
}  # fmt: skip


def worth_halving(error: Any, count: int) -> bool:
    return count > 1 and ua.StatusCode(error.code).name in TOO_LARGE


def _node(limit: str) -> Any:
    return ua.NodeId(getattr(ua.ObjectIds, f"Server_ServerCapabilities_OperationLimits_{limit}"))


class OperationLimits:
    """`most` is by service: what the server states, less where a request has been too large all the same."""

    def __init__(self, ours: int) -> None:
        self.most = dict.fromkeys(_STATED_BY, ours)

    def copy(self) -> "OperationLimits":
        other = OperationLimits(0)
        other.most |= self.most
        return other

    async def learn(self, read: Callable[[list[Any]], Awaitable[list[Any]]]) -> None:
        """One at a time, since the limit of Read may be one."""
        stated: dict[str, int] = {}
        for service, limits in _STATED_BY.items():
            (answer,) = await read([_node(limits[0])])
            if answer.StatusCode.is_good() and isinstance(number := answer.Value.Value, int) and number > 0:
                stated[limits[0]] = number
            if known := [stated[limit] for limit in limits if limit in stated]:
                self.most[service] = min(self.most[service], known[0])

    def lower_after(self, error: Any, service: str, count: int) -> bool:
        """Whether to try again, after a request with `count` operations has been refused."""
        if again := worth_halving(error, count):
            self.most[service] = min(self.most[service], (count + 1) // 2)
        return again

    async def in_parts(
        self, service: str, operations: Sequence[Any], ask: Callable[[list[Any]], Awaitable[list[Any]]]
    ) -> list[Any]:
        """`ask` sends one request, and returns a result for each of its operations."""
        results: list[Any] = []
        done = 0
        while part := list(operations[done : done + self.most[service]]):
            try:
                results += await ask(part)
                done += len(part)
            except ua.UaStatusCodeError as error:
                if not self.lower_after(error, service, len(part)):
                    raise
        return results
