"""Questions about asyncua's address space."""

from collections.abc import Iterator
from typing import Any

from asyncua import ua

Ids = ua.ObjectIds


def targets(space: Any, node_id: Any, *kinds: int, forward: bool = True) -> Iterator[Any]:
    """A node's references of exactly these standard types."""
    for link in space[node_id].references if node_id in space else ():
        if link.IsForward == forward and link.ReferenceTypeId.Identifier in kinds:
            yield link


def subtypes(space: Any, node_id: Any) -> set[Any]:
    """Including the type itself."""
    return {node_id}.union(*(subtypes(space, link.NodeId) for link in targets(space, node_id, Ids.HasSubtype)))


def lineage(space: Any, node_id: Any) -> list[Any]:
    """A type, then its supertypes."""
    above = next(targets(space, node_id, Ids.HasSubtype, forward=False), None)
    return [node_id, *(lineage(space, above.NodeId) if above else ())]


def attribute(space: Any, node_id: Any, which: int = ua.AttributeIds.Value) -> Any:
    """None if the node or the attribute is missing."""
    return space.read_attribute_value(node_id, which).Value.Value


def property_value(space: Any, node_id: Any, name: str) -> Any:
    found = (link.NodeId for link in targets(space, node_id, Ids.HasProperty) if link.BrowseName.Name == name)
    return attribute(space, next(found, None))
