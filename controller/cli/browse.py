"""`loopwright browse`"""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.support.commands import AsJson, Assignments, print_json, printable
from controller.support.errors import LoopwrightError, within

_LEAST_WAIT_S = 3.0
_PROGRESS_LINE_EVERY_S = 5.0
_INTERRUPTED = 130


def browse(
    endpoint: Annotated[str, typer.Argument(help="opc.tcp://HOST:PORT, or a controller file to use its [plc] table.")],
    match: Annotated[str, typer.Option(metavar="TEXT", help="Only tags whose path or id holds this.")] = "",
    under: Annotated[str, typer.Option(metavar="PATH", help="Walk only this branch, such as Line1/Oven.")] = "",
    limit: Annotated[int, typer.Option(min=1, help="Stop after this many tags.")] = 2000,
    assignments: Assignments = None,
    as_json: AsJson = False,
) -> None:
    """List a server's tags with type, access and an id ready to paste."""
    from controller.opcua.pki import Pki
    from controller.plc.discovery.browser import Survey
    from controller.plc.discovery.inquiry import Inquiry
    from controller.plc.session import Credentials, Session
    from controller.support.process import run_loop

    settings, pki = plc_settings(endpoint, assignments or [])
    credentials = Credentials(settings, Pki(pki))
    survey = Survey(Inquiry(lambda: Session(settings, credentials), max(settings.timeout or 0.0, _LEAST_WAIT_S)))
    ending: Exception | None = None
    try:
        with _showing(survey.progress):
            run_loop(survey.run(match, under, limit))
    except KeyboardInterrupt:
        ending = typer.Exit(_INTERRUPTED)
    except LoopwrightError as error:
        ending = type(error)(printable(str(error)))

    found, notes = survey.found(), list(survey.omissions())
    if len(found) == limit:
        notes.append(f"Stopped at {limit} tags; use --match or --limit.")
    if ending and found:
        notes.append(f"Cut short: these are the {len(found):,} tags found so far.")
    elif not ending and not found:
        notes.append(f"None of {survey.tags_met:,} tags matches {match!r}." if survey.tags_met else "Found no tags.")
    if not as_json:
        for tag in found:  # plain lines, because a table would fold the ids
            value = f"{tag.value:.6g}" if isinstance(tag.value, float) else str(tag.value)
            print(printable(f"{tag.type:8} {tag.access:12} {value:12} {_toml_string(tag.node)}  # {tag.path}"))
    elif found or not ending:
        print_json([tag._asdict() for tag in found])
    sys.stdout.flush()
    for note in notes:
        print(printable(note), file=sys.stderr)
    if ending:
        raise ending


def _toml_string(text: str) -> str:
    if "'" not in text and text.isprintable():
        return f"'{text}'"
    escaped = text.replace("\\", "\\\\").replace('"', '\\"')
    return '"' + "".join(letter if letter.isprintable() else f"\\U{ord(letter):08X}" for letter in escaped) + '"'


@contextmanager
def _showing(progress: Callable[[], str]) -> Iterator[None]:
    """On standard error: one live line on a terminal, elsewhere a line now and then. There is no total for a bar."""
    from rich.console import Console
    from rich.live import Live

    if sys.stderr.isatty():
        with Live(console=Console(stderr=True, highlight=False), get_renderable=progress, transient=True):
            yield
        return
    done = threading.Event()

    def tell() -> None:
        while not done.wait(_PROGRESS_LINE_EVERY_S):
            print(progress(), file=sys.stderr)

    teller = threading.Thread(target=tell, daemon=True)
    teller.start()
    try:
        yield
    finally:
        done.set()
        teller.join()


def plc_settings(target: str, assignments: list[str]) -> tuple[Any, Path]:
    """The [plc] table and the certificate folder alone, so that the rest of the file may be unfinished."""
    from controller.settings.controller import ENV_PREFIX
    from controller.settings.files import overridden, read_toml, validate
    from controller.settings.plc import PlcAlone

    is_file = "://" not in target and (target.endswith(".toml") or Path(target).is_file())
    with within(target if is_file else "ENDPOINT"):
        written = read_toml(Path(target)) if is_file else {"plc": {"security": "none"}}
        tree = overridden(written, ENV_PREFIX, assignments)
        plc = tree["plc"] if isinstance(tree.get("plc"), dict) else {}
        plc |= {"handshake": "none"} | ({} if is_file else {"endpoint": target})
        folder = Path(target).parent if is_file else Path()
        alone = validate(PlcAlone, {"plc": plc, "pki": tree.get("pki", "pki")}, folder)
    return alone.plc, alone.pki
