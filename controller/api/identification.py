"""`identify` for Python."""

import tomllib
from collections.abc import Iterable, Mapping
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any

import tomlkit

from controller.api.arguments import (
    Duration,
    File,
    Names,
    as_duration,
    as_model,
    as_ranges,
    as_texts,
    in_python_terms,
    require_choice,
    wrong,
)
from controller.api.notebook import Cell
from controller.api.results import plain, text_table
from controller.commissioning import drafts
from controller.identification import report
from controller.identification.fit import Fit
from controller.identification.parameter_fit import ParameterFit
from controller.identification.request import Request
from controller.model.process import Model
from controller.records import Record
from controller.records.frames import as_frame, is_table
from controller.records.grid import Origin
from controller.records.options import ReadOptions
from controller.settings.files import toml_text, validate
from controller.settings.model import ModelFile
from controller.support.commands import printable
from controller.support.errors import LoopwrightError
from controller.support.outputs import Output, require_writable
from controller.support.storage import replace_keeping_old, writing

Moments = Duration | datetime | Iterable[Duration | datetime]


class Identification:
    """What `identify` found: the `model`, and the standard deviation of each output's `noise`."""

    def __init__(self, source: str, record: Record, fit: Fit | ParameterFit, request: Request) -> None:
        self._source, self._record, self._fit, self._ranges = source, record, fit, request.ranges
        self._original = _text_of(request.model) if request.model else ""
        self.model = Model(validate(ModelFile, tomllib.loads(self._text())))
        self.noise = drafts.measured_noise(record, fit)

    def _text(self, target: Path | None = None) -> str:
        if isinstance(self._fit, ParameterFit):
            return drafts.refitted_text(self._original, self._fit)
        return drafts.model_text(self._record, self._fit, self._ranges, target)

    def as_dict(self) -> dict[str, Any]:
        """What `loopwright identify --json` prints."""
        return plain(report.as_data(self._record, self._fit))

    def save(self, path: File) -> None:
        """Write a model.toml. As with the command, a model that is there hands on its ranges, and a copy is kept."""
        if not isinstance(path, str | PathLike):
            raise wrong("path", path, "give a file's name, such as 'model.toml'")
        target = Path(path)
        with in_python_terms():
            with writing(target):
                target.parent.mkdir(parents=True, exist_ok=True)
            require_writable(Output("save", target, drafts.MODEL))
            replace_keeping_old(target, self._text(target))

    def __repr__(self) -> str:
        record, fit = self._record, self._fit
        lines = map(printable, [*report.error_lines(record, fit), *report.remarks(record, fit)])
        return "\n".join([text_table(*report.figures_table(fit, record.units), report.TITLE), *lines])

    def _repr_html_(self) -> str:
        cell = Cell(f"Model fitted to {self._source}")
        report.show_fit(cell, self._record, self._fit)
        return cell.html()


def identify(
    data: Any,
    *,
    inputs: Names,
    outputs: Names,
    disturbances: Names = (),
    setpoints: Names = (),
    log: Names = (),
    known: Names = (),
    ranges: Mapping[str, tuple[float, float]] | None = None,
    model: Model | File | None = None,
    fit: Names = (),
    start: Moments = (),
    end: Moments = (),
    time: str | None = None,
    time_unit: str | None = None,
    sample_time: Duration | None = None,
    timezone: str | None = None,
    value: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Identification:
    """Fit a model to a step test: a pandas DataFrame, a dict of arrays, a file's path, or a list of these.

    The arguments are the flags of `loopwright identify`, with `start` and `end` for --from and --to.
    """
    require_choice(time_unit, (None, "ns", "us", "ms", "s", "min", "h", "d"), "time_unit")
    require_choice(date_order, (None, "dmy", "mdy", "ymd"), "date_order")
    require_choice(decimal, (None, "point", "comma"), "decimal")
    for name, text in {
        "time": time,
        "timezone": timezone,
        "value": value,
        "encoding": encoding,
        "sheet": sheet,
    }.items():
        if not isinstance(text, str | None):
            raise wrong(name, text, "give its name, as text")
    spacing = None if sample_time is None else as_duration(sample_time, "sample_time")
    starts, ends = _moments(start, "start"), _moments(end, "end")
    options = ReadOptions(time, time_unit, timezone, date_order, decimal, encoding, sheet, spacing, starts, ends, value)
    with in_python_terms():
        request = Request(
            inputs=_some(inputs, "inputs"),
            outputs=_some(outputs, "outputs"),
            disturbances=as_texts(disturbances, "disturbances"),
            setpoints=as_texts(setpoints, "setpoints"),
            logs=as_texts(log, "log"),
            known=as_texts(known, "known"),
            ranges=as_ranges(ranges),
            model=Path(model) if isinstance(model, str | PathLike) else None if model is None else as_model(model),
            parameters=as_texts(fit, "fit"),
        )
        origins = _origins(data, time)
        record, found = request.run(origins, options)
        source = ", ".join(origin.name for origin in origins)
        if isinstance(found, Fit) and not found.paths:
            notes = [f"note: {note}" for note in (*record.notes, *found.notes) if note != found.refusal]
            raise LoopwrightError("\n".join([f"{source}: {found.refusal}", *notes]))
        return Identification(source, record, found, request)


def _some(names: Names, argument: str) -> list[str]:
    if not (found := as_texts(names, argument)):
        raise wrong(argument, (), "name at least one column")
    return found


def _moments(given: Any, argument: str) -> list[str]:
    several = isinstance(given, Iterable) and not isinstance(given, str)
    moments = given if several else [] if given is None else [given]
    return [it.isoformat() if isinstance(it, datetime) else as_duration(it, argument) for it in moments]


def _origins(data: Any, time: str | None) -> list[Origin]:
    several = isinstance(data, list | tuple) and len(data) > 0
    origins: list[Origin] = []
    for number, part in enumerate(data if several else [data]):
        name = f"data[{number}]" if several else "data"
        if not (isinstance(part, str | PathLike) or is_table(part)):
            raise wrong(name, part, "give a DataFrame, a path, or a dict of arrays such as {'t': t, 'u': u, 'y': y}")
        origins.append(as_frame(part, name, time) if is_table(part) else Path(part))
    return origins


def _text_of(model: Model | Path) -> str:
    if isinstance(model, Path):
        return toml_text(model)
    return tomlkit.dumps(model.file.model_dump(mode="json", exclude_unset=True, exclude_none=True))
