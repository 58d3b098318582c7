"""Walks a server's address space for its variables."""

import base64
from collections.abc import AsyncIterator
from typing import Any, NamedTuple

from asyncua import ua

from controller.plc.session import Session
from controller.plc.tags import describe_access, is_array, read_facts, variant_type


class Found(NamedTuple):
    path: str
    node: str
    type: str
    access: str
    value: Any


def node_text(node_id: Any, namespaces: list[str]) -> str:
    """By namespace URI, which outlives a restart where the index may not."""
    index, name = node_id.NamespaceIndex, node_id.Identifier
    kind = {int: "i", str: "s", bytes: "b"}.get(type(name), "g")
    name = base64.b64encode(name).decode() if kind == "b" else name
    if not 0 < index < len(namespaces):
        return f"ns={index};{kind}={name}"
    return f"nsu={namespaces[index].replace('%', '%25').replace(';', '%3B')};{kind}={name}"


async def walk(session: Session, start: Any) -> AsyncIterator[Found]:
    seen, waiting = {start}, [(start, "")]
    while waiting:
        parent, path = waiting.pop()
        try:
            links = await session.client.get_node(parent).get_children_descriptions()
        except ua.UaStatusCodeError:
            continue  # a branch that this user may not see
        children = []
        for link in links:
            node_id = ua.NodeId(link.NodeId.Identifier, link.NodeId.NamespaceIndex)
            standard_property = (
                link.BrowseName.NamespaceIndex == 0 and link.ReferenceTypeId.Identifier == ua.ObjectIds.HasProperty
            )
            if node_id.NamespaceIndex and node_id not in seen and not standard_property:
                seen.add(node_id)
                children.append((node_id, f"{path}/{link.BrowseName.Name}", link.NodeClass == ua.NodeClass.Variable))
        variables = [(node_id, name) for node_id, name, is_variable in children if is_variable]
        facts = await read_facts(session, [node_id for node_id, _ in variables])
        for (node_id, name), (value, data_type, rank, access) in zip(variables, facts):
            kind = variant_type(value, data_type) if data_type.StatusCode.is_good() else None
            shown = value.Value.Value if value.StatusCode.is_good() and value.Value else value.StatusCode.name
            yield Found(
                name[1:],
                node_text(node_id, session.namespaces),
                (kind.name if kind else "unknown") + "[]" * is_array(value, rank),
                describe_access(access.Value.Value) if access.StatusCode.is_good() else "unknown",
                shown if isinstance(shown, int | float) else str(shown)[:40],
            )
        waiting += [(node_id, name) for node_id, name, _ in reversed(children)]
