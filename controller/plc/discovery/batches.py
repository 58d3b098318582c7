"""Asks about many nodes in few requests, so that a node which spoils its request costs only its own answer.

The tags of a dead device lie in one branch. So a failed request counts against every branch that it touched, and the
least suspected branch is asked next: what is alive has been read by the time that the rest is given up.
"""

import heapq
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Sequence
from time import monotonic
from typing import Any, NamedTuple

from controller.plc.discovery.inquiry import DROPPED, SILENT, TOO_LARGE, TOO_MANY, Unanswered

GIVEN_UP = "given up after many slow or failed requests"
_PARTS = 8  # of a failed request: one bad node in 500 is alone in the fourth
_REFUSALS_IN_A_ROW, _DROPS_IN_A_ROW = 100, 20  # these exhaust the patience, however quickly they come


class Node(NamedTuple):
    id: Any
    folder: tuple[str, ...]
    name: str

    @property
    def path(self) -> str:
        return "/".join((*self.folder, self.name))


class _Piece(NamedTuple):
    suspicion: tuple[int, ...]
    turn: int
    nodes: list[Node]  # of one folder
    has_failed: bool


class _Queue:
    def __init__(self) -> None:
        self._heap: list[_Piece] = []
        self._strikes: Counter[tuple[str, ...]] = Counter()
        self._turns = itertools.count()

    def __bool__(self) -> bool:
        return bool(self._heap)

    def _suspicion(self, folder: tuple[str, ...]) -> tuple[int, ...]:
        strikes = (self._strikes.get(folder[:depth], 0) for depth in range(1, len(folder) + 1))
        return tuple(itertools.takewhile(bool, strikes))

    def add(self, nodes: Sequence[Node], has_failed: bool = False) -> None:
        folders = defaultdict(list)
        for node in nodes:
            folders[node.folder].append(node)
        for folder, members in folders.items():
            size = math.ceil(len(members) / _PARTS) if has_failed and len(folders) == 1 else len(members)
            for start in range(0, len(members), size):
                piece = _Piece(self._suspicion(folder), next(self._turns), members[start : start + size], has_failed)
                heapq.heappush(self._heap, piece)

    def blame(self, nodes: Sequence[Node]) -> None:
        self._strikes.update({node.folder[: depth + 1] for node in nodes for depth in range(len(node.folder))})

    def _next(self) -> _Piece:
        while (suspicion := self._suspicion(self._heap[0].nodes[0].folder)) != self._heap[0].suspicion:
            heapq.heapreplace(self._heap, self._heap[0]._replace(suspicion=suspicion))
        return self._heap[0]

    def take(self, most: int) -> tuple[list[Node], bool]:
        """Pieces share a request only if they are equally suspected and none has been in a failed one."""
        first = self._next()
        nodes: list[Node] = []
        while self._heap and (room := most - len(nodes)):
            piece = self._next()
            if nodes and (first.has_failed or piece.has_failed or piece.suspicion != first.suspicion):
                break
            nodes += piece.nodes[:room]
            if rest := piece.nodes[room:]:
                heapq.heapreplace(self._heap, piece._replace(nodes=rest))
            else:
                heapq.heappop(self._heap)
        return nodes, first.has_failed

    def rest(self) -> list[Node]:
        return [node for piece in self._heap for node in piece.nodes]


class Batches:
    """Gives up after `patience_s` of nothing but failures and answers that took over `slow_s` for each node."""

    def __init__(
        self, most: int, connect: Callable[[], Awaitable[Any]], patience_s: float, slow_s: float = math.inf
    ) -> None:
        self._most, self._size, self._growth = most, float(most), 0.02
        self._connect, self._patience_s, self._slow_s = connect, patience_s, slow_s

    async def run(self, nodes: Sequence[Node], ask: Callable[[list[Node]], Awaitable[None]]) -> dict[Node, str]:
        """Returns the nodes that got no answer, each with the reason."""
        queue, lost_s = _Queue(), 0.0
        missed: dict[Node, str] = {}
        queue.add(nodes)
        while queue and lost_s < self._patience_s:
            batch, has_failed = queue.take(int(self._size))
            await self._connect()  # before the clock starts: a slow login is not the fault of these nodes
            began = monotonic()
            try:
                await ask(batch)
            except Unanswered as error:
                in_a_row = _DROPS_IN_A_ROW if error.why == DROPPED else _REFUSALS_IN_A_ROW
                lost_s += max(monotonic() - began, self._patience_s / in_a_row)
                if not self._again(queue, batch, has_failed, error.why):
                    missed[batch[0]] = error.why
                continue
            self._size = min(self._size + self._growth * (self._size + 10), self._most)
            if (took_s := monotonic() - began) > self._slow_s * len(batch):
                lost_s += took_s
                queue.blame(batch)
            else:
                lost_s = 0.0
        return missed | dict.fromkeys(queue.rest(), GIVEN_UP)

    def _again(self, queue: _Queue, batch: list[Node], has_failed: bool, why: str) -> bool:
        """Queues what is worth another try, and learns from the failure how much the server takes."""
        alone = len(batch) == 1
        if not alone:
            self._size = max(len(batch) // (_PARTS if why == SILENT else 2), 1)
            if why == TOO_MANY:
                self._most = len(batch) // 2
            elif why == DROPPED and not has_failed:
                self._growth *= 0.8  # each try at the limit costs a session
        if why in TOO_LARGE and not alone:
            queue.add(batch)
            return True
        queue.blame(batch)
        if alone and (has_failed or why == SILENT):
            return False
        queue.add(batch, has_failed=True)
        return True
