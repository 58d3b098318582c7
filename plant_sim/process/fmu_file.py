"""What an FMU says of itself, checked before any of its code is loaded."""

from pathlib import Path
from typing import Any, NamedTuple

from controller.support.errors import BadInput, suggest
from plant_sim.process.base import Source

_NOT_NUMBERS = ("String", "Binary", "Clock")


class Variable(NamedTuple):
    name: str
    reference: int
    kind: str  # as in the names of FMI's functions: Real, Float64, Boolean and so on
    is_input: bool
    has_start: bool
    is_tunable: bool


class FmuFile:
    def __init__(self, source: Source) -> None:
        try:
            import fmpy
        except ImportError:
            raise BadInput("an FMU needs FMPy; install it with pip install 'loopwright[fmu]'") from None
        self._source = source
        self.path = Path(source.folder, Path(source.text.replace("\\", "/")).expanduser())
        try:
            # Many tools export files that break the schema in harmless ways.
            self.description: Any = fmpy.read_model_description(str(self.path), validate=False)
            platforms = fmpy.supported_platforms(str(self.path))
        except OSError as error:
            raise BadInput(f"cannot be read ({error.strerror}); check the path {self.path}") from None
        except Exception as error:  # FMPy has no class of its own for these
            raise BadInput(f"it is not an FMU ({error!s:.200}); export it again") from None
        self.version = self.description.fmiVersion.split(".")[0]
        if self.version not in ("2", "3"):
            raise BadInput(f"it is of FMI {self.description.fmiVersion}; export it as FMI 2 or 3")
        if self.description.coSimulation is None:
            kind = "model exchange" if self.description.modelExchange else "scheduled execution"
            raise BadInput(f"it is for {kind} only, and has no solver; export it for co-simulation")
        if fmpy.platform not in platforms:
            binaries = ", ".join(it for it in platforms if it != "c-code") or "no known platform"
            compiled = ", or compile its sources with `fmpy compile`" if "c-code" in platforms else ""
            raise BadInput(
                f"it has binaries for {binaries}, and this computer is {fmpy.platform}; "
                f"export it for {fmpy.platform}{compiled}"
            )
        self._variables = {it.name: it for it in self.description.modelVariables}

    def has(self, name: str) -> bool:
        return self._source.own_name(name) in self._variables

    def variable(self, name: str, role: str) -> Variable:
        """By the model's name. `role` says what it is there, for messages."""
        own = self._source.own_name(name)
        if own not in self._variables:
            raise BadInput(
                f"it has no variable '{own}' for the {role} {name}; write process_names.{name} = \"ITS NAME\"; "
                + suggest(own, self._variables)
            )
        found = self._variables[own]
        if found.type in _NOT_NUMBERS or found.dimensions:
            raise BadInput(f"its variable '{own}' is not one number; name a scalar in process_names.{name}")
        enumeration = "Integer" if self.version == "2" else "Int64"
        return Variable(
            own,
            found.valueReference,
            enumeration if found.type == "Enumeration" else found.type,
            is_input=found.causality == "input",
            has_start=found.start is not None and found.variability != "constant",
            is_tunable=found.causality == "parameter" and found.variability == "tunable",
        )
