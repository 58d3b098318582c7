"""What the commands of `loopwright` and `plant-sim` share."""

import json
import math
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from controller.support.errors import BadInput, LoopwrightError
from controller.support.stop_signals import without_traceback
from controller.support.wording import cell_text


def _usable_speed(speed: float | None) -> float | None:
    if speed is not None and not 0.01 <= speed <= 1e5:
        raise typer.BadParameter("give a number from 0.01 to 100000")
    return speed


_SET = "Override a key of the file. Quote brackets and spaces: 'KEY=[1, 2]'."
ControllerPath = Annotated[Path, typer.Argument(metavar="CONTROLLER.toml", help="The controller file.")]
Assignments = Annotated[list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help=_SET)]
Speed = Annotated[float | None, typer.Option(callback=_usable_speed, help="Plant seconds per second; simulator only.")]
StateDir = Annotated[Path | None, typer.Option(metavar="DIR", help="Where history and operators' changes are kept.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON, and nothing else, on standard output.")]


def new_app(description: str) -> typer.Typer:
    return typer.Typer(
        help=description,
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )


def run_app(app: typer.Typer, name: str) -> None:
    # The matrices are tiny: a BLAS thread pool would only spin, and take a core from the cycle.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        with without_traceback():
            app(prog_name=name)
    except LoopwrightError as error:
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
        sys.exit(error.exit_code)
    except MemoryError:
        sys.exit("error: out of memory; shorten the longest delay or duration, sample slower, or use a smaller model")


def printable(text: str) -> str:
    """Text from a file or a server must not steer the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def make_table(headings: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "") -> Any:
    from rich import box
    from rich.table import Table
    from rich.text import Text

    table = Table(
        box=box.SIMPLE_HEAD,
        title=Text(printable(title), "bold"),
        title_justify="left",
        show_edge=False,
        pad_edge=False,
        min_width=len(title),
    )
    for heading in headings:
        table.add_column(Text(printable(heading)), overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell_text(cell))) for cell in row))
    return table


def print_table(headings: Sequence[str], rows: Iterable[Sequence[Any]], title: str = "") -> None:
    from rich.console import Console

    console = Console(width=None if sys.stdout.isatty() else 1000)
    console.print(make_table(headings, rows, title))
    console.print()


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    print(json.dumps(_finite(value), indent=2, allow_nan=False))


@contextmanager
def progress_bar(label: str, total: float) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal; elsewhere a line on standard error every ten seconds."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, disable=not sys.stderr.isatty()) as bar:
        bar.add_task(label, total=total)
        task, told = bar.tasks[0], 0

        def advance(steps: int) -> None:
            nonlocal told
            bar.advance(task.id, steps)
            if bar.disable and (task.elapsed or 0) // 10 > told:
                told += 1
                print(f"{label}: {task.percentage:.0f} %", file=sys.stderr)

        yield advance


def named_values(texts: Sequence[str] | None, flag: str, example: str) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts or ()]
    for name, equals, _ in pairs:
        if not equals:
            raise BadInput(f"{flag} {name}: write a name and a value, such as {flag} {example}")
    values = {name.strip(): value.strip() for name, _, value in pairs}
    for name, value in values.items():
        if {it.strip() for other, _, it in pairs if other.strip() == name} != {value}:
            print(printable(f"warning: {flag} {name} is given more than once; {value} counts"), file=sys.stderr)
    return values


def numbers(text: str, count: int, place: str) -> list[float]:
    """That many numbers, separated by colons."""
    try:
        found = [float(part) for part in text.split(":")]
    except ValueError:
        found = []
    if len(found) != count or not all(map(math.isfinite, found)) or found != sorted(found):
        form = "a number" if count == 1 else "LOW:HIGH"
        raise BadInput(f"{place}: found {text!r}; write {form}, with a decimal point")
    return found


def named_ranges(texts: Sequence[str] | None, flag: str) -> dict[str, tuple[float, float]]:
    ends = {name: numbers(text, 2, f"{flag} {name}") for name, text in named_values(texts, flag, "NAME=1:2").items()}
    return {name: (low, high) for name, (low, high) in ends.items()}
