"""An engineer's word that each id still stands for the right signal."""

from pathlib import Path

from controller.plc.link.identity import FILE_NAME, Identity
from controller.plc.link.link import Link
from controller.plc.session import Session
from controller.support.errors import BadInput, LinkDown
from controller.support.storage import make_folder, set_aside, write_atomically, writing
from controller.unit.design import Design


async def _identities(link: Link, session: Session) -> dict[str, Identity]:
    try:
        await session.open()
        if unusable := await link.tags.resolve(session):
            raise LinkDown("\n".join(f"{tag.key} = {tag.node}: {tag.problem}" for tag in unusable))
        return (await link.new_connection(session).survey()).identities
    except Exception as error:
        raise session.explain(error) from None
    finally:
        await session.close()


async def accept_tags(design: Design, folder: Path) -> list[str]:
    """Returns what to tell the engineer."""
    link, path, settings = Link(design), folder / FILE_NAME, design.settings.plc
    if not path.exists() and len(settings.endpoints) == 1:
        raise BadInput(f"{path}: no tags are remembered there; give the --state-dir that `loopwright run` has")
    memory, found, failures = link.memory, {}, []
    memory.read_from(folder)
    for endpoint in settings.endpoints:
        try:
            found[endpoint] = await _identities(link, Session(settings, link.credentials, endpoint=endpoint))
        except LinkDown as down:
            failures.append(str(down))
    if not found:
        raise LinkDown("\n".join([*failures, "nothing was accepted"]))
    differences: dict[str, None] = {}
    for endpoint, identities in found.items():
        differences |= dict.fromkeys(memory.differences(endpoint, identities))
        memory.remember(endpoint, identities, replacing=True)
    lines = [f"accepted: {line}" for line in differences] + [f"not reached: {line}" for line in failures]
    if not differences:
        return [*lines, "No tag has changed."]
    with writing(path):
        make_folder(folder)
        if memory.damage:
            set_aside(path)
        write_atomically(path, memory.text().encode())
    advice = "Compare the values that `loopwright check` prints with the PLC's: a new type may need a new raw_range."
    return [*lines, advice]
