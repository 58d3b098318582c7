"""What lies above a node in a server's address space: its parents, or the built-in type behind a declared one."""

from collections.abc import Sequence
from typing import Any

from asyncua import ua

from controller.plc.session import PRESENT_VIEW, Session

MAX_DEPTH = 32
_LAST_CONCRETE, _LAST_ABSTRACT = ua.ObjectIds.Structure, ua.ObjectIds.Enumeration


async def references_up(session: Session, nodes: Sequence[Any], kind: int) -> dict[Any, list[Any]]:
    """Each node's inverse references of this kind; none where the server will not tell."""
    found: dict[Any, list[Any]] = {}
    waiting, limit = list(dict.fromkeys(nodes)), session.read_limit
    while part := waiting[len(found) :][:limit]:
        asked = [
            ua.BrowseDescription(node, ua.BrowseDirection.Inverse, ua.NodeId(kind), True, 0, ua.BrowseResultMask.All)
            for node in part
        ]
        try:
            results = await session.client.uaclient.browse(ua.BrowseParameters(PRESENT_VIEW, 0, asked)) or []
        except ua.UaStatusCodeError as error:
            if error.code == ua.StatusCodes.BadTooManyOperations and len(part) > 1:
                limit = len(part) // 2
                continue
            results = []
        found |= {node: [] for node in part}
        for node, result in zip(part, results):
            found[node] = [it for it in result.References or () if not it.IsForward]
    return found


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
