"""A user's class as the process: `start(values)` and `step(values, seconds)`, which both return the outputs."""

import contextlib
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

from controller.model.process import Model
from controller.support.errors import BadInput, suggest
from controller.support.loading import described, load_class
from plant_sim.process.base import Process, Source, not_finite

_METHODS = {"start": ("values",), "step": ("values", "seconds")}


class PythonProcess(Process):
    def __init__(self, source: Source, model: Model, values: Sequence[float], scan_time: float) -> None:
        self._source, self._scan_time, self._scans, self._closed = source, scan_time, 0, False
        self._value_names = [source.own_name(name) for name in model.value_names]
        self._output_names = {name: source.own_name(name) for name in model.output_names}
        kind = load_class(source.text, source.folder)
        try:
            self.instance: Any = kind()
        except (Exception, SystemExit) as error:
            raise BadInput(f"{described(error)}; the class must be made without arguments, and without error") from None
        try:
            self._start(values)
        except BaseException:
            self.close()
            raise

    def _start(self, values: Sequence[float]) -> None:
        for method, arguments in _METHODS.items():
            try:
                inspect.signature(getattr(self.instance, method)).bind(*arguments)
            except (AttributeError, TypeError):
                raise BadInput(f"it needs a method {method}(self, {', '.join(arguments)}); add that") from None
            except ValueError:  # a compiled method may have no signature to check
                pass
        states = {self._source.own_name(name): value for name, value in self._source.start.items()}
        try:
            returned = self.instance.start(dict(zip(self._value_names, values)) | states)
        except (Exception, SystemExit) as error:
            raise BadInput(f"start: {self._explain(error)}") from None
        self.outputs = self._read("start", returned)

    def advance(self, values: Sequence[float]) -> None:
        time = self._scans * self._scan_time
        try:
            returned = self.instance.step(dict(zip(self._value_names, values)), self._scan_time)
        except (Exception, SystemExit) as error:
            raise self._source.failure(time, self._explain(error)) from None
        try:
            self.outputs = self._read("step", returned)
        except BadInput as error:
            raise self._source.failure(time, str(error)) from None
        self._scans += 1

    def _explain(self, error: BaseException) -> str:
        if isinstance(error, KeyError):
            given = ", ".join(self._value_names[:40])
            return f"{described(error)}; it is given {given}, so add the name to the model or to [process_names]"
        return f"{described(error)}; correct the class"

    def _read(self, method: str, returned: Any) -> list[float]:
        if not isinstance(returned, Mapping):
            raise BadInput(f"{method} returned {returned!r:.60}; return a dict of the outputs by name")
        outputs = []
        for name, own in self._output_names.items():
            if own not in returned:
                raise BadInput(
                    f"{method} returned no '{own}'; return it, or write process_names.{name} = \"ITS NAME\"; "
                    + suggest(own, map(str, returned))
                )
            try:
                outputs.append(float(returned[own]))
            except (TypeError, ValueError, OverflowError):
                raise BadInput(f"{method} returned {returned[own]!r:.60} for '{own}'; return a real number") from None
        if complaint := not_finite(list(self._output_names.values()), outputs):
            raise BadInput(complaint)
        return outputs

    def close(self) -> None:
        if not self._closed and hasattr(self.instance, "close"):
            self._closed = True
            with contextlib.suppress(Exception):  # the results stand, or an earlier failure is the news
                self.instance.close()
