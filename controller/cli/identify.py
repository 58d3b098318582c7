"""`loopwright identify`"""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from controller.support.commands import AsJson, named_ranges, print_json, print_table, printable
from controller.support.errors import BadInput, LoopwrightError, within
from controller.support.outputs import Output, is_stream, open_output, require_writable
from controller.support.storage import replace_keeping_old, require_room_for_old, writing

_COLUMNS = "Headings or numbers from 1, with commas between; NAME=COLUMN renames one."
_WINDOW = 'Where a stretch to use begins, such as "10 min" or a date and time; repeat it for more.'
_REPORT = "By default beside the model."
_KNOWN = "A gain that you know: T/Q=-2, T/Q=0 for no effect, T/Q=+ for its sign, or T/Q=0.5*T/F; repeat it for more."
_TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "d"]
_FIT = "With --model: the parameters to fit; also valves.NAME.lag, or valves.lag for every valve."


def _listed(text: str | None) -> list[str]:
    return [] if text is None else [part.strip() for part in text.split(",")]


def identify(
    data: Annotated[list[Path], typer.Argument(metavar="DATA...", help="CSV, TSV or xlsx files of one plant.")],
    inputs: Annotated[str, typer.Option(metavar="A,B", help=_COLUMNS)],
    outputs: Annotated[str, typer.Option(metavar="C,D", help="The measurements' columns, named as for --inputs.")],
    disturbances: Annotated[
        str | None, typer.Option(metavar="E,F", help="The measured loads' columns, named as for --inputs.")
    ] = None,
    setpoints: Annotated[
        str | None, typer.Option(metavar="G,H", help="The setpoints' columns, in a record from closed loop.")
    ] = None,
    log: Annotated[str | None, typer.Option(metavar="C,D", help="Fit the logarithms of these outputs.")] = None,
    known: Annotated[list[str] | None, typer.Option(metavar="OUTPUT/INPUT=GAIN", help=_KNOWN)] = None,
    start: Annotated[list[str] | None, typer.Option("--from", metavar="TIME", help=_WINDOW)] = None,
    end: Annotated[list[str] | None, typer.Option("--to", metavar="TIME", help="Where that stretch ends.")] = None,
    target: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="MODEL.toml", help="Write the model.")
    ] = None,
    page: Annotated[Path | None, typer.Option("--report", metavar="FILE.html", help=_REPORT)] = None,
    spans: Annotated[
        list[str] | None, typer.Option("--range", metavar="NAME=LOW:HIGH", help="A signal's range.")
    ] = None,
    model: Annotated[
        Path | None, typer.Option("--model", metavar="MODEL.toml", help="Fit this model, not paths.")
    ] = None,
    fit: Annotated[str | None, typer.Option(metavar="NAME,...", help=_FIT)] = None,
    time: Annotated[str | None, typer.Option(metavar="COLUMN", help="The time column.")] = None,
    value: Annotated[str | None, typer.Option(metavar="COLUMN", help="The values, in a table of tags.")] = None,
    time_unit: Annotated[_TimeUnit | None, typer.Option(help="The unit of times that are plain numbers.")] = None,
    sample_time: Annotated[
        str | None, typer.Option(metavar="DURATION", help="The time between rows, if the file has no times.")
    ] = None,
    timezone: Annotated[
        str | None, typer.Option(metavar="ZONE", help="The zone of local times, such as Europe/Berlin.")
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, typer.Option(help="How to read dates such as 03/04/26.")
    ] = None,
    decimal: Annotated[Literal["point", "comma"] | None, typer.Option(help="The decimal mark.")] = None,
    encoding: Annotated[
        str | None, typer.Option(metavar="NAME", help="The file's encoding, if not Unicode or cp1252.")
    ] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="The sheet to read from a workbook.")] = None,
    as_json: AsJson = False,
) -> None:
    """Fit a model to the record of a step test."""
    from controller.commissioning import drafts
    from controller.commissioning.draft_files import starting_files
    from controller.identification import report
    from controller.identification.fit import Fit
    from controller.identification.request import Request
    from controller.records.options import ReadOptions
    from controller.settings.files import toml_text

    request = Request(
        inputs=_listed(inputs),
        outputs=_listed(outputs),
        disturbances=_listed(disturbances or None),
        setpoints=_listed(setpoints),
        logs=_listed(log),
        known=known or (),
        ranges=named_ranges(spans, "--range"),
        model=model,
        parameters=_listed(fit),
    )
    page = _prepare(target, page, data)
    options = ReadOptions(
        time, time_unit, timezone, date_order, decimal, encoding, sheet, sample_time, start or (), end or (), value
    )
    record, found = request.run(data, options)
    source, files = ", ".join(map(str, data)), {}
    if target and isinstance(found, Fit) and found.paths:
        with within(source):
            files = starting_files(record, found, request.ranges, target)
    elif target and model and not isinstance(found, Fit):
        files[target] = drafts.refitted_text(toml_text(model), found)
    said = report.remarks(record, found) + [_save(path, text) for path, text in files.items()]
    if page:
        report.write_fit_page(page, ", ".join(path.name for path in data), record, found)
        said.append(f"Wrote {page}")
    if as_json:
        print_json(report.as_data(record, found))
    else:
        print_table(*report.figures_table(found, record.units), report.TITLE)
        for line in report.error_lines(record, found):
            print(printable(line))
    print("\n".join(map(printable, said)), file=sys.stderr if as_json else sys.stdout)
    if isinstance(found, Fit) and not found.paths:
        raise LoopwrightError(f"{source}: {found.refusal}")


def _prepare(target: Path | None, page: Path | None, data: list[Path]) -> Path | None:
    """Returns where the page goes."""
    from controller.commissioning.drafts import MODEL
    from controller.support.report import PAGE

    if page and page.suffix.lower() not in (".html", ".htm") and not is_stream(page):
        raise BadInput(f"--report {page}: it is a page, so end its name with .html")
    if target and not is_stream(target) and not target.is_dir():
        page = page or target.with_suffix(".html")
        if target.name in ("controller.toml", "plant.toml") or target == page:
            raise BadInput(f"{target}: another file is to have this name; call the model model.toml")
        with writing(target):
            target.parent.mkdir(parents=True, exist_ok=True)
        require_room_for_old(target)
    require_writable(Output("-o", target, MODEL), Output("--report", page, PAGE), keep=data)
    return page


def _save(path: Path, text: str) -> str:
    from controller.commissioning.drafts import MODEL

    if is_stream(path):
        with open_output(path, MODEL) as stream:
            stream.write(text)
    elif kept := replace_keeping_old(path, text):
        return f"Wrote {path}; the old one is {kept}"
    return f"Wrote {path}"
