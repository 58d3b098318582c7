"""What lies above a node in a server's address space."""

from collections.abc import Sequence
from typing import Any

from asyncua import ua

from controller.plc.session import PRESENT_VIEW, Session

MAX_DEPTH = 32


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
        found |= {
            node: [it for it in result.References or () if not it.IsForward] for node, result in zip(part, results)
        }
    return found


def target(reference: Any) -> Any:
    return ua.NodeId(reference.NodeId.Identifier, reference.NodeId.NamespaceIndex)
