"""`loopwright report`"""

from pathlib import Path
from typing import Annotated

import typer

from controller.cli.export import From, To, open_history, time_span
from controller.support.commands import AsJson, ControllerPath, StateDir, print_json, printable, progress_bar
from controller.support.outputs import Output


def report(
    file: ControllerPath,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE.html", help="By default report.html; with --json, none."),
    ] = None,
    start: From = None,
    end: To = None,
    state_dir: StateDir = None,
    as_json: AsJson = False,
) -> None:
    """Write a page from the history that says whether control helped. The controller may be running."""
    from controller.reporting.figures import review
    from controller.reporting.page import make_page
    from controller.reporting.verdicts import answer
    from controller.support.report import PAGE
    from controller.unit.design import load_untuned

    span, (design, _) = time_span(start, end), load_untuned(file, ())
    output = output or (None if as_json else Path("report.html"))
    with open_history(file, state_dir, Output("-o", output, PAGE)) as reader:
        reader.freeze()
        with progress_bar("Reading the history", count := reader.count(*span)) as advance:
            ends = span[0] if start else None, span[1] if end else None
            figures, trends = review(design, reader, *ends, count, advance)
    if output:
        make_page(figures, trends).write(output)
    if as_json:
        print_json(figures)
    else:
        print(*map(printable, [*answer(figures), f"Wrote {output}"]), sep="\n")
