"""What lies above a node in a server's address space: its parents, or the built-in type behind a declared one."""

from collections.abc import Sequence
from typing import Any

from asyncua import ua

from controller.opcua.limits import worth_halving
from controller.plc.errors import may_pass
from controller.plc.session import PRESENT_VIEW, Session

MAX_DEPTH = 32
_MAX_PAGES = 100  # of one node's parents; the point is then released
_LAST_CONCRETE, _LAST_ABSTRACT = ua.ObjectIds.Structure, ua.ObjectIds.Enumeration


async def references_up(session: Session, nodes: Sequence[Any], kind: int) -> dict[Any, list[Any]]:
    """Each node's inverse references of this kind; none where the server will not tell them all.

    A server that is only busy raises: a path cut short would let a tag pass for its namesake in another folder.
    """

    async def browse(part: list[Any]) -> list[list[Any]]:
        asked = [
            ua.BrowseDescription(node, ua.BrowseDirection.Inverse, ua.NodeId(kind), True, 0, ua.BrowseResultMask.All)
            for node in part
        ]
        try:
            firsts = (await session.ask("Browse", PRESENT_VIEW, 0, asked)).Results or []
        except ua.UaStatusCodeError as error:
            if may_pass(error) and (half := len(part) // 2):  # a small server may lack the memory for so many
                return await browse(part[:half]) + await browse(part[half:])
            if may_pass(error) or worth_halving(error, len(part)):
                raise
            firsts = []
        # To the last page of each, since the next Browse may take their continuation points away.
        found = {node: await _all_pages(session, first) for node, first in zip(part, firsts)}
        for node, first in zip(part, firsts):
            if first.StatusCode.value == ua.StatusCodes.BadNoContinuationPoints and len(part) > 1:
                (found[node],) = await browse([node])
        return [found.get(node, []) for node in part]

    distinct = list(dict.fromkeys(nodes))
    return dict(zip(distinct, await session.limits.in_parts("Browse", distinct, browse)))


async def _all_pages(session: Session, page: Any) -> list[Any]:
    references: list[Any] = []
    try:
        for number in range(1, _MAX_PAGES + 1):
            references += [it for it in page.References or () if not it.IsForward]
            if not page.ContinuationPoint:
                return [] if page.StatusCode.is_bad() else references
            answer = await session.ask("BrowseNext", number == _MAX_PAGES, [page.ContinuationPoint])
            if not answer.Parameters.Results:
                break
            page = answer.Parameters.Results[0]
    except ua.UaStatusCodeError as error:
        if may_pass(error):
            raise
    return []


def target(reference: Any) -> Any:
    return ua.NodeId(reference.NodeId.Identifier, reference.NodeId.NamespaceIndex)


def _at_the_top(data_type: Any) -> bool:
    return data_type is None or (data_type.NamespaceIndex == 0 and data_type.Identifier in range(_LAST_ABSTRACT + 1))


def _builtin(data_type: Any) -> Any:
    if data_type is None or not _at_the_top(data_type):
        return None
    if data_type.Identifier == ua.ObjectIds.Enumeration:
        return ua.VariantType.Int32
    return ua.VariantType(data_type.Identifier) if 0 < data_type.Identifier <= _LAST_CONCRETE else None


async def builtin_types(session: Session, data_type_ids: Sequence[Any]) -> list[Any]:
    """Vendors declare their own subtypes, such as Siemens's INT and WORD.

    None for an abstract type such as Number, and for one that the server does not describe.
    """
    reached = {data_type: data_type for data_type in data_type_ids}
    for _ in range(MAX_DEPTH):
        if not (below := [it for it in reached.values() if not _at_the_top(it)]):
            break
        above = await references_up(session, below, ua.ObjectIds.HasSubtype)
        for data_type, node in reached.items():
            if node in above:
                reached[data_type] = target(above[node][0]) if above[node] else None
    return [_builtin(reached[data_type]) for data_type in data_type_ids]
