"""A server's tags with type, access and value, and an account of what could not be had."""

import base64
import contextlib
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from asyncua import ua

from controller.plc.ancestry import builtin_types
from controller.plc.discovery.batches import Batches, Node
from controller.plc.discovery.hierarchy import Hierarchy
from controller.plc.discovery.inquiry import Inquiry, Unanswered, one_each
from controller.plc.session import good_value
from controller.plc.tags import describe_access

_Attribute = ua.AttributeIds
_BUILT_IN = {ua.NodeId(number) for number in range(1, ua.ObjectIds.Structure + 1)}
_NOT_READ = "not read"
_VALUE_WIDTH = 40
_PLACES_NAMED = 10
_PATIENCE_IN_WAITS = 6
_SLOW_TAG_IN_WAITS = 0.1


class Found(NamedTuple):
    path: str
    node: str
    type: str
    access: str
    value: Any


class _Reading(NamedTuple):
    """What a listing needs of a value, which may itself be megabytes long."""

    shown: Any
    kind: Any = None
    is_array: bool | None = None


def node_text(node_id: Any, namespaces: list[str]) -> str:
    """By namespace URI, which outlives a restart where the index may not."""
    index, name = node_id.NamespaceIndex, node_id.Identifier
    kind = {int: "i", str: "s", bytes: "b"}.get(type(name), "g")
    name = base64.b64encode(name).decode() if kind == "b" else name
    uri = namespaces[index] if 0 < index < len(namespaces) else ""
    if not uri or namespaces.index(uri) != index:  # a URI that is listed twice would name another tag
        return f"ns={index};{kind}={name}"
    return f"nsu={uri.replace('%', '%25').replace(';', '%3B')};{kind}={name}"


def _reading(answer: Any) -> _Reading:
    value = answer.Value.Value
    shown = value if answer.StatusCode.is_good() else answer.StatusCode.name
    shown = shown if isinstance(shown, int | float) else str(shown)[:_VALUE_WIDTH]
    return _Reading(shown) if value is None else _Reading(shown, answer.Value.VariantType, isinstance(value, list))


def _some(places: Sequence[str]) -> str:
    more = len(places) - _PLACES_NAMED
    return ", ".join(places[:_PLACES_NAMED]) + (f" and {more:,} more" if more > 0 else "")


class Survey:
    """`found` and `omissions` hold what is known so far, also when `run` was cut short."""

    def __init__(self, inquiry: Inquiry) -> None:
        self._inquiry = inquiry
        self._tags: list[Node] = []
        self._facts: dict[Any, dict[Any, Any]] = defaultdict(dict)  # by attribute, then by node id
        self._kinds: dict[Any, Any] = {}
        self._unlisted: dict[str, list[str]] = defaultdict(list)
        self._unread: dict[str, Counter[str]] = defaultdict(Counter)  # by complaint, then by folder
        self._hierarchy: Hierarchy | None = None
        self._reading_now = ""
        self.tags_met = 0

    def progress(self) -> str:
        if self._hierarchy is None:
            return "Connecting"
        return self._reading_now or f"Browsing: {self._hierarchy.nodes_met:,} nodes, {len(self._tags):,} tags to list"

    async def run(self, match: str, under: str, limit: int) -> None:
        try:
            await self._inquiry.open()
            await self._choose(match.lower(), under, limit)
            await self._describe()
        finally:
            await self._inquiry.close()

    async def _choose(self, match: str, under: str, limit: int) -> None:
        self._hierarchy = Hierarchy(self._inquiry, lambda path, why: self._unlisted[why].append(path))
        async for tag in self._hierarchy.variables(under):
            self.tags_met += 1
            if not match or match in f"{tag.path} {node_text(tag.id, self._inquiry.namespaces)}".lower():
                self._tags.append(tag)
                if len(self._tags) == limit:
                    return

    async def _describe(self) -> None:
        """Values come late, because they alone need the device."""
        inquiry = self._inquiry
        patience_s, slow_s = _PATIENCE_IN_WAITS * inquiry.wait_s, _SLOW_TAG_IN_WAITS * inquiry.wait_s
        batches = Batches(inquiry.most["Read"], inquiry.connected, patience_s, slow_s)
        answering = await self._read(batches, self._tags, _Attribute.DataType, "types")
        declared = [it for it in set(self._facts[_Attribute.DataType].values()) if isinstance(it, ua.NodeId)]
        self._kinds = {it: ua.VariantType(it.Identifier) for it in declared if it in _BUILT_IN}
        with contextlib.suppress(Unanswered):  # the values will tell
            self._kinds = dict(zip(declared, await inquiry.attempt(lambda it: builtin_types(it, declared))))
        await self._read(batches, answering, _Attribute.UserAccessLevel, "access rights")
        await self._read(batches, answering, _Attribute.Value, "values")
        shapeless = [tag for tag in answering if self._reading_of(tag).is_array is None]
        await self._read(batches, shapeless, _Attribute.ValueRank, "ranks")

    async def _read(self, batches: Batches, tags: list[Node], attribute: Any, label: str) -> list[Node]:
        """Returns the tags that got an answer."""
        inquiry, facts = self._inquiry, self._facts[attribute]

        async def ask(batch: list[Node]) -> None:
            self._reading_now = f"Reading {label}: {len(facts):,} of {len(tags):,} tags"
            items = [ua.ReadValueId(tag.id, attribute) for tag in batch]
            response = await inquiry.ask("Read", 0.0, ua.TimestampsToReturn.Neither, items, wait_s=inquiry.wait_s)
            for tag, answer in zip(batch, one_each(response.Results, len(batch))):
                if attribute == _Attribute.Value:
                    facts[tag.id] = _reading(answer)
                elif isinstance(fact := good_value(answer), int | ua.NodeId):
                    facts[tag.id] = fact

        missed = await batches.run(tags, ask)
        for tag, why in missed.items():
            self._unread[f"{label.capitalize()} not read ({why})"]["/".join(tag.folder) or "Objects"] += 1
        return [tag for tag in tags if tag not in missed]

    def _reading_of(self, tag: Node) -> Any:
        return self._facts[_Attribute.Value].get(tag.id, _Reading(_NOT_READ))

    def found(self) -> list[Found]:
        return [self._row(tag) for tag in self._tags]

    def _row(self, tag: Node) -> Found:
        shown, value_kind, is_array = self._reading_of(tag)
        kind = self._kinds.get(self._facts[_Attribute.DataType].get(tag.id)) or value_kind
        rank, access = (self._facts[it].get(tag.id) for it in (_Attribute.ValueRank, _Attribute.UserAccessLevel))
        if is_array is None:  # the value has the last word: some servers give scalars the rank 0
            is_array = isinstance(rank, int) and rank >= 0
        return Found(
            tag.path,
            node_text(tag.id, self._inquiry.namespaces),
            (kind.name if kind else "unknown") + ("[]" if is_array else ""),
            describe_access(access) if isinstance(access, int) else "unknown",
            shown,
        )

    def omissions(self) -> Iterator[str]:
        for why, paths in self._unlisted.items():
            yield f"Left out, wholly or in part ({why}): {_some(paths)}"
        for complaint, counts in self._unread.items():
            yield f"{complaint}: {_some([f'{count:,} in {folder}' for folder, count in counts.items()])}"
