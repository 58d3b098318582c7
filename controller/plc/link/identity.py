"""What each id stood for when it was first used. A download can give the same id to another variable."""

import asyncio
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from asyncua import ua

from controller.plc.ancestry import MAX_DEPTH, references_up, target
from controller.plc.session import Session
from controller.plc.tags import Tag, describe
from controller.settings.fields import Section, Version
from controller.settings.files import load_json
from controller.support.background import BackgroundFile
from controller.support.errors import BadInput

FILE_NAME = "tags.json"
_ANY_TYPE = "any type"


class Identity(Section):
    node: str  # as the file names it
    namespace: str
    path: list[str]  # as far up as the server tells; the last is the tag's own name
    type: str

    def __str__(self) -> str:
        return f"{'/'.join(self.path) or 'a tag'} ({self.type})"

    def agrees_with(self, other: "Identity") -> bool:
        """What the server did not tell on either occasion is no difference."""
        same_type = self.type == other.type or _ANY_TYPE in (self.type, other.type)
        same_names = all(ours == theirs for ours, theirs in zip(reversed(self.path), reversed(other.path)))
        return same_type and same_names and self.namespace == other.namespace

    def tells_more_than(self, other: "Identity") -> bool:
        gains = len(self.path) - len(other.path), (other.type == _ANY_TYPE) - (self.type == _ANY_TYPE)
        return min(gains) >= 0 and max(gains) > 0


class TagsFile(Section):
    version: Version
    servers: dict[str, dict[str, Identity]]


class Survey(NamedTuple):
    identities: dict[str, Identity]  # by the tag's key
    movable: dict[Any, str]  # the nodes on those paths whose ids are no names and can pass to others, with their names


def _parent(references: list[Any]) -> Any:
    """Of several, the one that owns it rather than lists it, and always the same one."""
    return min(
        references,
        key=lambda it: (it.ReferenceTypeId == ua.NodeId(ua.ObjectIds.Organizes), it.BrowseName.Name or ""),
        default=None,
    )


async def survey(session: Session, tags: Sequence[Tag]) -> Survey:
    nodes = [tag.node_id for tag in tags]
    names = [it.Value.Value for it in await session.read(nodes, ua.AttributeIds.BrowseName)]
    paths = [[name.Name or ""] if isinstance(name, ua.QualifiedName) else [] for name in names]
    climbed = [[node] for node in nodes]
    rising = [index for index, path in enumerate(paths) if path]
    for _ in range(MAX_DEPTH):
        tops = {index: climbed[index][-1] for index in rising}
        above = await references_up(session, list(tops.values()), ua.ObjectIds.HierarchicalReferences)
        rising = []
        for index, top in tops.items():
            parent = _parent(above[top])
            if parent and parent.NodeId.NamespaceIndex and target(parent) not in climbed[index]:
                paths[index].insert(0, parent.BrowseName.Name or "")
                climbed[index].append(target(parent))
                rising.append(index)
    spaces = dict(enumerate(session.namespaces))
    identities = {
        tag.key: Identity(
            node=tag.node,
            namespace=spaces.get(tag.node_id.NamespaceIndex, ""),
            path=path,
            type=kind.name if (kind := facts.declared or (tag.limits and tag.kind)) else _ANY_TYPE,
        )
        for tag, path, facts in zip(tags, paths, await describe(session, nodes))
    }
    numbered = [(line, path) for line, path in zip(climbed, paths) if not isinstance(line[0].Identifier, str)]
    return Survey(identities, {node: name for line, path in numbered for node, name in zip(line, reversed(path))})


class TagMemory:
    """Without a folder it lasts as long as the process."""

    def __init__(self) -> None:
        self._servers: dict[str, dict[str, Identity]] = {}
        self.path: Path | None = None
        self.damage = ""
        self._file: BackgroundFile | None = None

    def read_from(self, folder: Path) -> None:
        self.path = folder / FILE_NAME
        self._read(self.path)

    def keep_in(self, folder: Path) -> None:
        self.read_from(folder)
        self._file = BackgroundFile(folder / FILE_NAME)

    def _read(self, path: Path) -> None:
        try:
            self._servers |= load_json(TagsFile, path).servers if path.exists() else {}
            self.damage = ""
        except (BadInput, OSError) as error:
            self.damage = f"{path} cannot be understood ({str(error).splitlines()[0]}), so the tags may have changed"

    async def reread(self) -> None:
        """For what `loopwright accept` has written meanwhile."""
        if self.path:
            await asyncio.to_thread(self._read, self.path)

    def differences(self, endpoint: str, found: dict[str, Identity]) -> list[str]:
        if self.damage:
            return [self.damage]
        return [
            f"{key} = {now.node} was {before} and is now {now}"
            + f", in another namespace ({now.namespace})" * (str(before) == str(now))
            for key, now in found.items()
            if (before := self._contradiction(endpoint, key, now))
        ]

    def _contradiction(self, endpoint: str, key: str, now: Identity) -> Identity | None:
        """A new address may be the old server's, or its partner's."""
        servers = [endpoint] if self._known(endpoint, key, now) else self._servers
        known = [it for server in servers if (it := self._known(server, key, now))]
        return known[0] if known and not any(it.agrees_with(now) for it in known) else None

    def _known(self, endpoint: str, key: str, now: Identity) -> Identity | None:
        known = self._servers.get(endpoint, {}).get(key)
        return known if known and known.node == now.node else None

    def remember(self, endpoint: str, found: dict[str, Identity], replacing: bool = False) -> None:
        """Unless `replacing`, only what adds to the knowledge is taken."""
        news = {
            key: now
            for key, now in found.items()
            if replacing or not (known := self._known(endpoint, key, now)) or now.tells_more_than(known)
        }
        self._servers[endpoint] = self._servers.get(endpoint, {}) | news
        if news and self._file:
            self._file.write(self.text().encode())

    def text(self) -> str:
        return json.dumps(TagsFile(version=1, servers=self._servers).model_dump(), indent=1, ensure_ascii=False)
