"""A co-simulation FMU of FMI 2 or 3 as the process."""

import contextlib
import shutil
import tempfile
import weakref
from collections.abc import Callable, Sequence
from typing import Any

from controller.model.process import Model
from controller.support.errors import BadInput
from plant_sim.process.base import Process, Source, not_finite
from plant_sim.process.fmu_file import FmuFile, Variable

_WARNING, _ERROR, _FATAL = 1, 3, 4  # FMI's statuses
_FLOATS = ("Real", "Float64", "Float32")


class FmuProcess(Process):
    def __init__(self, source: Source, model: Model, values: Sequence[float], scan_time: float) -> None:
        self._source, self._scan_time, self._scans, self._file = source, scan_time, 0, FmuFile(source)
        self._values = [self._settable(name, model) for name in model.value_names]
        self._outputs = [self._file.variable(name, "output") for name in model.output_names]
        self._states = [(self._file.variable(name, "key start of"), value) for name, value in source.start.items()]
        for name, (state, _) in zip(source.start, self._states):
            if not state.has_start:
                raise BadInput(f"start.{name}: '{state.name}' has no start value; name a variable that has one")
        self._fixed = [index for index, it in enumerate(self._values) if not (it.is_input or it.is_tunable)]
        self.fixed = frozenset(model.value_names[index] for index in self._fixed)
        self._start(values)

    def _settable(self, name: str, model: Model) -> Variable:
        role = "input" if name in model.input_names else "parameter" if name in model.file.parameters else "disturbance"
        found = self._file.variable(name, role)
        if not (found.is_input or found.is_tunable or (found.has_start and role != "input")):
            raise BadInput(
                f"its variable '{found.name}' cannot be set, so it cannot be the {role} {name}; "
                f"export it as an input, or name one in process_names.{name}"
            )
        return found

    def _start(self, values: Sequence[float]) -> None:
        import fmpy

        # A copy for each instance, since many FMUs keep their state in the library's globals.
        folder, log = tempfile.mkdtemp(prefix="loopwright-fmu-"), list[str]()
        self._last_calls: list[Callable[[], None]] = []
        self._log, self._release = log, weakref.finalize(self, _release, self._last_calls, folder)

        def keep(*arguments: Any) -> None:
            *_, status, _category, message = arguments
            if status >= _WARNING and message:
                log[:] = [" ".join(message.decode(errors="replace").split())[:300]]

        try:
            fmpy.extract(str(self._file.path), folder)
            with contextlib.chdir("."):  # FMPy stays in the library's folder if that fails to load
                self._fmu = fmpy.instantiate_fmu(folder, self._file.description, "CoSimulation", logger=keep)
            self._last_calls += [self._fmu.terminate, self._fmu.freeInstance]
            self._initialise(values)
        except Exception as error:
            self._close_after(error)
            raise BadInput(
                f"it did not start ({self._said(error)}); check its start values, and that the libraries and the "
                "licence that it needs are on this computer"
            ) from None
        if complaint := not_finite([it.name for it in self._outputs], self.outputs):
            self.close()
            raise BadInput(f"at the start, {complaint}")

    def _initialise(self, values: Sequence[float]) -> None:
        fmu, self._held = self._fmu, list(values)
        given = [*zip(self._values, values), *self._states]
        if self._file.version == "2":
            fmu.setupExperiment(startTime=0.0)
        for variable, value in given:
            if not variable.is_input:
                self._set(variable, value)
        fmu.enterInitializationMode()
        for variable, value in given:
            if variable.is_input:
                self._set(variable, value)
        fmu.exitInitializationMode()
        self.outputs = self._read()

    def _set(self, variable: Variable, value: float) -> None:
        number = value if variable.kind in _FLOATS else value >= 0.5 if variable.kind == "Boolean" else round(value)
        getattr(self._fmu, f"set{variable.kind}")([variable.reference], [number])

    def _read(self) -> list[float]:
        return [float(getattr(self._fmu, f"get{it.kind}")([it.reference])[0]) for it in self._outputs]

    def _said(self, error: Exception) -> str:
        return ": ".join([" ".join(str(error).split()).rstrip("."), *self._log])

    def advance(self, values: Sequence[float]) -> None:
        time = self._scans * self._scan_time
        if not self._scans and any(values[index] != self._held[index] for index in self._fixed):
            self._start_again(values)
        self._log.clear()
        try:
            for index, variable in enumerate(self._values):
                if values[index] != self._held[index]:
                    self._set(variable, values[index])
                    self._held[index] = values[index]
            answer = self._fmu.doStep(time, self._scan_time)
            outputs = self._read()
        except Exception as error:
            self._close_after(error)
            cure = "shorten scan_time, or try these inputs in the tool that made it"
            raise self._source.failure(time, f"{self._said(error)}; {cure}") from None
        if self._file.version == "3" and answer[1]:
            raise self._source.failure(time, "it ended the simulation; shorten duration, or export it with no end")
        if complaint := not_finite([it.name for it in self._outputs], outputs):
            raise self._source.failure(time, complaint)
        self.outputs, self._scans = outputs, self._scans + 1

    def _start_again(self, values: Sequence[float]) -> None:
        """A sweep changes parameters at time 0, and FMI lets a fixed one be set only before that."""
        self.close()
        try:
            self._start([values[index] if index in self._fixed else old for index, old in enumerate(self._held)])
        except BadInput as error:
            raise self._source.failure(0.0, str(error)) from None

    def _close_after(self, error: Exception) -> None:
        """FMI allows only freeing after an error, and no call at all after a fatal one."""
        if (status := getattr(error, "status", 0)) in (_ERROR, _FATAL):
            del self._last_calls[: 1 if status == _ERROR else None]
        self.close()

    def close(self) -> None:
        self._release()


def _release(last_calls: list[Callable[[], None]], folder: str) -> None:
    for call in last_calls:
        with contextlib.suppress(Exception):  # the results stand, or an earlier failure is the news
            call()
    shutil.rmtree(folder, ignore_errors=True)
