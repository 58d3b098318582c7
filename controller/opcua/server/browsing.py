"""One session's Browse, BrowseNext and TranslateBrowsePathsToNodeIds."""

import asyncio
import secrets
import time
from collections.abc import Callable
from typing import Any, NamedTuple

from asyncua import ua
from asyncua.common.utils import ServiceError

from controller.opcua.server.failures import attempt
from controller.opcua.server.space import attribute, subtypes

Codes, Directions, Masks = ua.StatusCodes, ua.BrowseDirection, ua.BrowseResultMask
MAX_CONTINUATION_POINTS = 1000
_REFERENCES_PER_REQUEST = 5000
_LONGEST_PATH = 100
_TURN_S = 0.01
_WHOLE_PATH = 2**32 - 1
_OPTIONAL_FIELDS = "ReferenceTypeId", "IsForward", "NodeClass", "BrowseName", "DisplayName", "TypeDefinition"


class _Position(NamedTuple):
    description: Any
    page_size: int
    start: int = 0


async def _in_turns(serve: Callable[[Any], Any], items: list[Any], result: type) -> list[Any]:
    """A long request lets other clients in between."""
    answers, turn_began = [], time.monotonic()
    for item in items:
        answers.append(attempt(serve, item, result))
        if time.monotonic() - turn_began > _TURN_S:
            await asyncio.sleep(0)
            turn_began = time.monotonic()
    return answers


def _masked(link: Any, mask: int) -> Any:
    if mask & Masks.All == Masks.All:
        return link
    wanted = {field: getattr(link, field) for field in _OPTIONAL_FIELDS if mask & Masks[field]}
    return ua.ReferenceDescription(NodeId=link.NodeId, **{"IsForward": False} | wanted)


class Browser:
    def __init__(self, space: Any) -> None:
        self._space = space
        self._positions: dict[bytes, _Position] = {}
        self._subtypes: dict[Any, set[Any]] = {}
        self._references_left = self._points_left = 0

    async def browse(self, descriptions: list[Any], page_size: int) -> list[Any]:
        return await self._answer(lambda it: self._page(_Position(it, page_size)), descriptions)

    async def browse_next(self, points: list[bytes], release: bool) -> list[Any]:
        positions = [self._positions.pop(point, None) for point in points]

        def resume(position: _Position | None) -> Any:
            if position is None:
                raise ServiceError(Codes.BadContinuationPointInvalid)
            return ua.BrowseResult() if release else self._page(position)

        return await self._answer(resume, positions)

    async def translate(self, paths: list[Any]) -> list[Any]:
        return await _in_turns(self._follow, paths, ua.BrowsePathResult)

    async def _answer(self, serve: Callable[[Any], Any], items: list[Any]) -> list[Any]:
        self._references_left, self._points_left = _REFERENCES_PER_REQUEST, MAX_CONTINUATION_POINTS
        return await _in_turns(serve, items, ua.BrowseResult)

    def _reference_types(self, wanted: Any) -> set[Any] | None:
        """None stands for all."""
        kind = wanted.ReferenceTypeId
        if kind.is_null():
            return None
        if kind not in self._subtypes:
            if attribute(self._space, kind, ua.AttributeIds.NodeClass) != ua.NodeClass.ReferenceType:
                raise ServiceError(Codes.BadReferenceTypeIdInvalid)
            self._subtypes[kind] = subtypes(self._space, kind)
        return self._subtypes[kind] if wanted.IncludeSubtypes else {kind}

    def _page(self, position: _Position) -> Any:
        wanted = position.description
        if wanted.NodeId not in self._space:
            raise ServiceError(Codes.BadNodeIdUnknown)
        if wanted.BrowseDirection == Directions.Invalid:
            raise ServiceError(Codes.BadBrowseDirectionInvalid)
        kinds, links = self._reference_types(wanted), self._space[wanted.NodeId].references
        # Each node gets at least one reference, so that every answer makes progress.
        room = max(min(position.page_size or self._references_left, self._references_left), 1)
        page = ua.BrowseResult()
        for index in range(position.start, len(links)):
            link = links[index]
            if (
                wanted.BrowseDirection != (Directions.Inverse if link.IsForward else Directions.Forward)
                and (not wanted.NodeClassMask or wanted.NodeClassMask & link.NodeClass)
                and (kinds is None or link.ReferenceTypeId in kinds)
            ):
                if len(page.References) == room:
                    page.ContinuationPoint = self._remember(position._replace(start=index))
                    break
                page.References.append(_masked(link, wanted.ResultMask))
        self._references_left -= len(page.References)
        return page

    def _remember(self, position: _Position) -> bytes:
        """The points of earlier requests give way to this one's."""
        if not self._points_left:
            raise ServiceError(Codes.BadNoContinuationPoints)
        self._points_left -= 1
        if len(self._positions) == MAX_CONTINUATION_POINTS:
            del self._positions[next(iter(self._positions))]
        self._positions[point := secrets.token_bytes(16)] = position
        return point

    def _follow(self, path: Any) -> Any:
        steps, reached = path.RelativePath.Elements, [path.StartingNode]
        if path.StartingNode not in self._space:
            raise ServiceError(Codes.BadNodeIdUnknown)
        if not 0 < len(steps) <= _LONGEST_PATH:
            raise ServiceError(Codes.BadQueryTooComplex if steps else Codes.BadNothingToDo)
        if not all(step.TargetName.Name for step in steps):
            raise ServiceError(Codes.BadBrowseNameInvalid)
        for step in steps:
            kinds = self._reference_types(step)
            found = (
                link.NodeId
                for node_id in reached
                for link in self._space[node_id].references
                if link.IsForward != step.IsInverse
                and link.BrowseName == step.TargetName
                and (kinds is None or link.ReferenceTypeId in kinds)
                and link.NodeId in self._space
            )
            if not (reached := list(dict.fromkeys(found))):
                raise ServiceError(Codes.BadNoMatch)
        return ua.BrowsePathResult(Targets=[ua.BrowsePathTarget(node_id, _WHOLE_PATH) for node_id in reached])
