"""Finds a server's variables by Browse alone, which troubles no device behind a gateway."""

import contextlib
from collections.abc import AsyncIterator, Callable
from typing import Any, NamedTuple

from asyncua import ua

from controller.plc.discovery.batches import GIVEN_UP, Batches, Node
from controller.plc.discovery.inquiry import DROPPED, GARBLED, SILENT, TOO_LARGE, Inquiry, Unanswered, one_each
from controller.plc.session import PRESENT_VIEW
from controller.support.errors import BadInput, suggest

MAX_DEPTH = 64  # ends a loop in which the server makes up new ids at each turn
_PAGE_SIZES = (1000, 100, 10, 0)  # 0 asks for all at once, which needs no continuation point
_MAX_IDLE_PAGES = 20
_CURABLE = {*TOO_LARGE, DROPPED, GARBLED, "BadNoContinuationPoints", "BadContinuationPointInvalid"}
_FOLDER_WEIGHT = 10  # a variable seldom has children, so that more of them fit in one answer
_PATIENCE_IN_WAITS = 15
_LONG_WAIT_IN_WAITS = 8  # a server that does not page takes long over a large folder
_ANY_CLASS = 0
_OBJECTS = Node(ua.NodeId(ua.ObjectIds.ObjectsFolder), (), "")
_HIERARCHICAL, _PROPERTY = ua.NodeId(ua.ObjectIds.HierarchicalReferences), ua.NodeId(ua.ObjectIds.HasProperty)
_FIELDS = ua.BrowseResultMask.ReferenceTypeId | ua.BrowseResultMask.NodeClass | ua.BrowseResultMask.BrowseName


class _Child(NamedTuple):
    id: Any  # None if it is on another server
    name: str
    is_variable: bool


class _Listing(NamedTuple):
    children: list[_Child]
    problem: str = ""


def _inside(parent: Node) -> tuple[str, ...]:
    return () if parent is _OBJECTS else (*parent.folder, parent.name)


class Hierarchy:
    def __init__(self, inquiry: Inquiry, left_out: Callable[[str, str], None]) -> None:
        self._inquiry, self._left_out = inquiry, left_out
        self._batches = Batches(inquiry.most["Browse"], inquiry.connected, _PATIENCE_IN_WAITS * inquiry.wait_s)
        self._wait_s = inquiry.wait_s
        self._page_size = _PAGE_SIZES[0]
        self._listings: dict[Any, _Listing] = {}
        self._unasked: dict[Any, tuple[Node, int]] = {}  # a stack: the last is the next that the walk will need
        self._seen = {_OBJECTS.id}
        self.nodes_met = 0

    async def variables(self, under: str = "") -> AsyncIterator[Node]:
        """Depth first, a folder's own variables before those further down; each once, by the first path to it."""
        starts = await self._find(under) if under.strip("/") else [(_OBJECTS, False)]
        for node, is_variable in starts:
            if is_variable:
                yield node
        waiting = [node for node, _ in reversed(starts)]
        while waiting:
            parent = waiting.pop()
            children = [(node, is_variable) for node, is_variable in await self._children(parent) if self._is_new(node)]
            if children and len(parent.folder) >= MAX_DEPTH:
                self._left_out(parent.path, f"more than {MAX_DEPTH} levels down")
                continue
            for node, is_variable in children:
                if is_variable:
                    yield node
            waiting += [node for node, _ in reversed(children)]

    def _is_new(self, node: Node) -> bool:
        if node.id in self._seen:
            return False
        self._seen.add(node.id)
        return True

    async def _find(self, path: str) -> list[tuple[Node, bool]]:
        """By whole paths and not name by name, since a name may hold a slash."""
        wanted, parents = path.lower().rstrip("/") + "/", [_OBJECTS]
        found: list[tuple[Node, bool]] = []
        nearest: list[str] = []
        while parents:
            children = await self._children(parents.pop())
            self._unasked.clear()
            nearest = [node.path for node, _ in children] or nearest
            for node, is_variable in children:
                here = node.path.lower().rstrip("/") + "/"
                if here in (wanted, wanted.lstrip("/")) and self._is_new(node):
                    found.append((node, is_variable))
                elif (wanted.startswith(here) or wanted.startswith(f"/{here}")) and self._is_new(node):
                    parents.append(node)
        if not found:
            raise BadInput(f"--under: found no {path!r} on the server; {suggest(path, nearest)}")
        return found

    async def _children(self, parent: Node) -> list[tuple[Node, bool]]:
        if parent.id not in self._listings:
            await self._look_ahead(parent)
        (children, problem), folder = self._listings[parent.id], _inside(parent)
        if problem:
            self._left_out(parent.path or "Objects", problem)
        nodes = [(Node(child.id, folder, child.name), child.is_variable) for child in children]
        for node, _ in nodes:
            if node.id is None:
                self._left_out(node.path, "on another server")
        return [(node, is_variable) for node, is_variable in nodes if node.id is not None]

    async def _look_ahead(self, needed: Node) -> None:
        """Browses with it the nodes that the walk comes to next, since any variable may have members."""
        self._unasked.pop(needed.id, None)
        nodes, room = [needed], self._inquiry.most["Browse"] - 1
        while self._unasked and room > 0:
            node, weight = self._unasked.popitem()[1]
            nodes.append(node)
            room -= weight
        await self._list_all(nodes)
        for node in reversed(nodes):
            if len(folder := _inside(node)) <= MAX_DEPTH:
                for child in reversed(self._listings[node.id].children):
                    if child.id is not None and child.id not in self._listings:
                        weight = 1 if child.is_variable else _FOLDER_WEIGHT
                        self._unasked[child.id] = Node(child.id, folder, child.name), weight

    async def _list_all(self, nodes: list[Node]) -> None:
        """Those that stay silent get a long wait, but only after the others have had their turn."""
        self._wait_s = self._inquiry.wait_s
        for node, why in (await self._batches.run(nodes, self._list)).items():
            self._listings[node.id] = _Listing([], why)
        if silent := [node for node in nodes if self._listings[node.id].problem == SILENT]:
            untried = [node for node in nodes if self._listings[node.id].problem == GIVEN_UP]
            self._wait_s *= _LONG_WAIT_IN_WAITS
            await Batches(1, self._inquiry.connected, 1.5 * self._wait_s).run([*untried, *silent], self._list)

    async def _list(self, nodes: list[Node]) -> None:
        if len(nodes) == 1:
            self._listings[nodes[0].id] = await self._insist(nodes[0])
            return
        for node, listing in zip(nodes, await self._browse(nodes, self._page_size)):
            if listing.problem in _CURABLE:
                try:
                    listing = await self._insist(node)
                except Unanswered as error:
                    listing = listing._replace(problem=error.why)
            self._listings[node.id] = listing

    async def _insist(self, node: Node) -> _Listing:
        """Alone, with each page size, and at last for its subfolders only, so that what lies in them is not lost."""
        sizes = dict.fromkeys((self._page_size, *_PAGE_SIZES))
        children: dict[_Child, None] = {}
        problem = ""
        for size, classes in (*((size, _ANY_CLASS) for size in sizes), (0, ua.NodeClass.Object)):
            try:
                (listing,) = await self._browse([node], size, classes)
            except Unanswered as error:
                listing = _Listing([], error.why)
            if not listing.problem and classes == _ANY_CLASS:
                self._page_size = size or self._page_size
                return listing
            children |= dict.fromkeys(listing.children)
            problem = problem or listing.problem
            if listing.problem not in _CURABLE:
                break
        if not children and problem in (SILENT, DROPPED):
            raise Unanswered(problem)  # these are costly, and must count towards giving up
        return _Listing(list(children), problem)

    async def _browse(self, nodes: list[Node], page_size: int, classes: int = _ANY_CLASS) -> list[_Listing]:
        """To the last page of each, since the next Browse may take their continuation points away."""
        asked = [
            ua.BrowseDescription(node.id, ua.BrowseDirection.Forward, _HIERARCHICAL, True, classes, _FIELDS)
            for node in nodes
        ]
        answer = await self._inquiry.ask("Browse", PRESENT_VIEW, page_size, asked, wait_s=self._wait_s)
        return [await self._pages(result) for result in one_each(answer.Results, len(nodes))]

    async def _pages(self, page: Any) -> _Listing:
        children: dict[_Child, None] = {}
        idle_pages = 0
        while True:
            before = len(children)
            children |= dict.fromkeys(filter(None, map(self._child, page.References or ())))
            self.nodes_met += len(children) - before
            idle_pages = idle_pages + 1 if len(children) == before else 0
            if not page.ContinuationPoint or page.StatusCode.is_bad():
                return _Listing(list(children), "" if page.StatusCode.is_good() else page.StatusCode.name)
            try:
                if idle_pages > _MAX_IDLE_PAGES:
                    raise Unanswered("pages without end")
                (page,) = one_each(await self._continue(page.ContinuationPoint), 1)
            except Unanswered as error:
                if error.why not in (SILENT, DROPPED):
                    with contextlib.suppress(Unanswered):
                        await self._continue(page.ContinuationPoint, release=True)
                return _Listing(list(children), error.why)

    async def _continue(self, point: bytes, release: bool = False) -> Any:
        answer = await self._inquiry.ask("BrowseNext", release, [point], wait_s=self._wait_s)
        return answer.Parameters.Results

    def _child(self, link: Any) -> _Child | None:
        """None for what the standard defines, such as the Server object and a tag's EURange."""
        if link.BrowseName.NamespaceIndex == 0 and link.ReferenceTypeId == _PROPERTY:
            return None
        node_id, name, spaces = link.NodeId, link.BrowseName.Name or "", self._inquiry.namespaces
        if isinstance(node_id, ua.ExpandedNodeId):
            uri = node_id.NamespaceUri
            if node_id.ServerIndex or (uri and uri not in spaces):
                return _Child(None, name, False)
            node_id = ua.NodeId(node_id.Identifier, spaces.index(uri) if uri else node_id.NamespaceIndex)
        return _Child(node_id, name, link.NodeClass == ua.NodeClass.Variable) if node_id.NamespaceIndex else None
