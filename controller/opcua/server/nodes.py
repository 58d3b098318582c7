"""Variables whose values are fetched when somebody asks, and whose writes go through a function."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any, NamedTuple

from asyncua import ua

from controller.opcua.server.sampler import Sampler
from controller.opcua.server.space import attribute, targets
from controller.unit.messages import Refused

Codes, Ids, Types = ua.StatusCodes, ua.ObjectIds, ua.VariantType
NUMERIC = {kind for kind in Types if Types.SByte.value <= kind.value <= Types.Double.value}
REFUSALS = {
    "out_of_range": Codes.BadOutOfRange,
    "must_insist": Codes.BadOutOfRange,
    "wrong_type": Codes.BadTypeMismatch,
    "wrong_state": Codes.BadInvalidState,
    "not_permitted": Codes.BadUserAccessDenied,
    "unavailable": Codes.BadNoCommunication,
}
Writer = Callable[[Any, Any], Awaitable[None]]  # takes the value and the user


class Value(NamedTuple):
    """What a getter returns when the plain value is not the whole story."""

    value: Any
    status: int = 0
    taken_at: datetime | None = None


@dataclass
class Live:
    kind: Any
    get: Callable[[], Any]
    put: Writer | None
    exact_type: bool
    _sampled: tuple[Any, Any] | None = None  # what the getter gave, and its DataValue

    def read(self, *_: Any) -> Any:
        return self._data_value(self.get())

    def sample(self) -> Any:
        """The same object for as long as nothing changes."""
        got = self.get()
        if self._sampled is None or got != self._sampled[0]:
            self._sampled = got, self._data_value(got)
        return self._sampled[1]

    def _data_value(self, got: Any) -> Any:
        value, status, taken_at = got if isinstance(got, Value) else (got, 0, None)
        variant = ua.Variant() if value is None or status >> 31 else ua.Variant(value, self.kind)
        known_at = taken_at or datetime.now(UTC)
        return ua.DataValue(variant, ua.StatusCode(status), SourceTimestamp=known_at, ServerTimestamp=known_at)


class LiveNodes:
    """A dotted id such as `R1.C.PV` also gives the node's place in the tree."""

    def __init__(self, server: Any) -> None:
        self._server, self._space = server, server.iserver.aspace
        self.nodes: dict[Any, Live] = {}
        self.namespace = 0
        self.sampler = Sampler()

    def node_id(self, name: str) -> Any:
        return ua.NodeId(name, self.namespace)

    async def folder(self, name: str, definition: int = Ids.BaseObjectType) -> Any:
        if not name:
            return self._server.nodes.objects
        if self.node_id(name) not in self._space:
            leaf = name.rpartition(".")[2]
            attributes = ua.ObjectAttributes(DisplayName=ua.LocalizedText(leaf), Description=ua.LocalizedText(leaf))
            await self._add_node(name, definition, attributes)
        return self._server.get_node(self.node_id(name))

    async def _add_node(self, name: str, definition: int, attributes: Any) -> None:
        above, _, leaf = name.rpartition(".")
        parent, link = (await self.folder(above)).nodeid, Ids.HasComponent if above else Ids.Organizes
        browse_name = ua.QualifiedName(leaf, self.namespace)
        await self._create(parent, link, name, browse_name, ua.NodeId(definition), attributes)

    async def _create(
        self, parent: Any, link: int, name: str, browse_name: Any, definition: Any, attributes: Any
    ) -> None:
        kind = ua.NodeClass.Object if isinstance(attributes, ua.ObjectAttributes) else ua.NodeClass.Variable
        item = ua.AddNodesItem(parent, ua.NodeId(link), self.node_id(name), browse_name, kind, attributes, definition)
        (await self._server.iserver.isession.add_nodes([item]))[0].StatusCode.check()

    def _serve(self, name: str, live: Live) -> None:
        self.nodes[self.node_id(name)] = live
        self._server.set_attribute_value_callback(self.node_id(name), live.read)

    async def add(
        self,
        name: str,
        kind: Any,
        get: Callable[[], Any],
        put: Writer | None = None,
        *,
        exact_type: bool = False,
        description: str = "",
        definition: int = Ids.BaseDataVariableType,
        properties: dict[str, Any] | None = None,
        is_array: bool = False,
        has_history: bool = False,
    ) -> None:
        leaf, access = name.rpartition(".")[2], 1 | 2 * bool(put) | 4 * has_history
        attributes = ua.VariableAttributes(
            DisplayName=ua.LocalizedText(leaf),
            Description=ua.LocalizedText(description or leaf),
            DataType=ua.NodeId(kind.value),
            ValueRank=ua.ValueRank.OneDimension if is_array else ua.ValueRank.Scalar,
            ArrayDimensions=[0] if is_array else None,
            AccessLevel=access,
            UserAccessLevel=access,
            Historizing=has_history,
        )
        await self._add_node(name, definition, attributes)
        self._serve(name, Live(kind, get, put, exact_type))
        for key, value in (properties or {}).items():
            node = self._server.get_node(self.node_id(name))
            await node.add_property(self.node_id(f"{name}.{key}"), ua.QualifiedName(key, 0), value)

    async def add_member(self, parent: str, declaration: Any, kind: Any, get: Callable[[], Any]) -> None:
        """A variable that the parent's standard type declares. Its id is the parent's, a slash and its name."""
        name = attribute(self._space, declaration, ua.AttributeIds.BrowseName)
        definition = next(targets(self._space, declaration, Ids.HasTypeDefinition)).NodeId
        link = Ids.HasProperty if definition == ua.NodeId(Ids.PropertyType) else Ids.HasComponent
        attributes = ua.VariableAttributes(
            DisplayName=ua.LocalizedText(name.Name),
            DataType=attribute(self._space, declaration, ua.AttributeIds.DataType),
            ValueRank=ua.ValueRank.Scalar,
            AccessLevel=1,
            UserAccessLevel=1,
        )
        await self._create(self.node_id(parent), link, f"{parent}/{name.Name}", name, definition, attributes)
        self._serve(f"{parent}/{name.Name}", Live(kind, get, None, False))

    def clear(self) -> None:
        objects = self._space[ua.NodeId(Ids.ObjectsFolder)]
        objects.references = [link for link in objects.references if link.NodeId.NamespaceIndex < 2]
        for node_id in [node_id for node_id in self._space.keys() if node_id.NamespaceIndex >= 2]:  # noqa: SIM118
            del self._space[node_id]
        self.nodes.clear()

    def is_watched(self, name: str) -> bool:
        """Whether some client subscribes to it."""
        return self.sampler.is_watched(self.node_id(name))

    def sample(self, node_id: Any) -> Any:
        live = self.nodes.get(node_id)
        return live.sample() if live else self._space.read_attribute_value(node_id, ua.AttributeIds.Value)

    async def notify(self) -> None:
        """Tell the subscribers who asked for each change. The others are served at their sampling intervals."""
        self.sampler.sample_changes()

    async def write(self, item: Any, user: Any) -> int:
        live, variant, status = self.nodes.get(item.NodeId), item.Value.Value, item.Value.StatusCode
        if item.NodeId not in self._space:
            return Codes.BadNodeIdUnknown
        if live is None or live.put is None or item.AttributeId != ua.AttributeIds.Value:
            return Codes.BadNotWritable
        if item.IndexRange or (status is not None and not status.is_good()):
            return Codes.BadWriteNotSupported
        kinds = NUMERIC if live.kind in NUMERIC and not live.exact_type else {live.kind}
        fits = variant is not None and variant.VariantType in kinds and not variant.is_array
        if live.exact_type and not fits:
            return Codes.BadTypeMismatch
        try:
            # A value of the wrong type goes on as None, to be refused and recorded like any other.
            await live.put(variant.Value if fits else None, user)
        except Refused as refusal:
            return REFUSALS[refusal.kind]
        return Codes.Good
