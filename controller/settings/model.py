"""model.toml: a process as equations, or as a matrix of gains, lags and dead times."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from controller.settings.fields import (
    AnyNumber,
    Duration,
    Name,
    Number,
    PositiveDuration,
    Range,
    Section,
    SignedDuration,
    Version,
)

MAX_STATES = 600
MAX_SIGNALS = 50
MAX_NAMES = 2000
MAX_ALGEBRAIC = 100


def _number_as_text(value: Any) -> Any:
    return repr(value) if type(value) in (int, float) else value


Expression = Annotated[str, BeforeValidator(_number_as_text)]


class Described(Section):
    description: str = Field("", description="Shown to operators.")
    unit: str = Field("", description="Engineering unit, as text.")


class State(Described):
    rate: Expression = Field(description="Its derivative, per `time_unit`.")
    nominal: Number = Field(description="Where the search for the steady state starts.")


class Algebraic(Described):
    zero: Expression = Field(description="An expression that this unknown makes 0.")
    nominal: Number = Field(description="Where the search starts; of several roots, it finds one near this.")


class Input(Described):
    nominal: Number = Field(description="Its value in normal operation.")
    range: Range = Field(description="Lowest and highest value; 0 and 100 % of a valve.")
    tested: Range | None = Field(None, description="The values that the model was fitted on; see `reach` of `mpc`.")

    @model_validator(mode="after")
    def _nominal_in_range(self) -> Self:
        if not self.range[0] <= self.nominal <= self.range[1]:
            raise ValueError(f"nominal {self.nominal:g} is outside the range {list(self.range)}; correct one of them")
        return self


class Output(Described):
    value: Expression | None = Field(
        None, description="Its formula. Give either this or, for an output without equations, `nominal`."
    )
    nominal: Number | None = Field(
        None, description="Its value while every input is nominal. Required if there is no `value`."
    )
    range: Range = Field(description="Span of the instrument; scales errors and thresholds.")
    transform: Literal["log"] | None = Field(
        None, description="`log`: the paths act on its natural logarithm, so it is nominal·exp(their sum)."
    )
    controlled: bool = Field(True, description="`false`: it has no setpoint and need not be measured.")

    @model_validator(mode="after")
    def _has_a_logarithm(self) -> Self:
        if not self.transform:
            return self
        if self.value is not None:
            raise ValueError("transform is for an output of paths; remove it, and write exp(...) in value if need be")
        if self.nominal is not None and self.nominal <= 0:
            raise ValueError(f"nominal {self.nominal:g} has no logarithm; give one above 0, or remove transform")
        if self.range[1] <= 0:
            raise ValueError(
                f"nothing in the range {list(self.range)} has a logarithm; correct it, or remove transform"
            )
        return self

    @property
    def path_scale(self) -> float:
        """A large change of its paths' sum: its span, but in a logarithm no more than a factor of e."""
        span = self.range[1] - self.range[0]
        return min(span / self.nominal, 1.0) if self.transform and self.nominal else span


class LinearPath(Section):
    input: Name = Field(description="An input or a disturbance.")
    output: Name = Field(description="The output that it adds to.")
    gain: Number = Field(
        description="Change of the output, or of its `transform`, for a unit step; when integrating, per `time_unit`."
    )
    time_constants: list[PositiveDuration] = Field([], max_length=6, description="First-order lags in series.")
    damping: Number | None = Field(
        None, gt=0, le=100, description="Makes the first lag τ the pair τ²s² + 2·damping·τs + 1; under 1 it oscillates."
    )
    lead: SignedDuration = Field(0.0, description="Time constant of the zero; negative for an inverse response.")
    integrating: bool = Field(False, description="Whether the path holds an integrator.")
    dead_time: Duration = Field(0.0, description="True delay of this path.")
    uncertainty: Number | None = Field(
        None, ge=0, description="Half the 95 % interval of the whole gain from this input to this output."
    )
    correlation: dict[Name, Annotated[Number, Field(ge=-1, le=1)]] = Field(
        {}, max_length=2 * MAX_SIGNALS, description="Of that gain's error with those of other inputs to this output."
    )
    verdict: Literal["good", "rough", "test again"] | None = Field(None, description="What `identify` made of it.")

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if self.lead and not (self.time_constants or self.integrating):
            raise ValueError("a lead alone would be a derivative; add a time constant")
        if self.damping and not self.time_constants:
            raise ValueError("damping needs a time constant, which is the period over 2π; add one")
        return self

    @property
    def order(self) -> int:
        return len(self.time_constants) + bool(self.damping) + self.integrating


class ModelFile(Section):
    version: Version = 1
    name: str = Field("", description="Title of reports.")
    time_unit: Literal["s", "min", "h"] = Field("s", description="The unit of time in every rate, pole and zero.")
    parameters: dict[Name, AnyNumber] = Field({}, max_length=MAX_NAMES, description="Named constants.")
    equations: dict[Name, Expression] = Field({}, max_length=MAX_NAMES, description="Named terms, in any order.")
    algebraic: dict[Name, Algebraic] = Field(
        {}, max_length=MAX_ALGEBRAIC, description="Unknowns that implicit equations fix, alone or together."
    )
    states: dict[Name, State] = Field({}, description="What the model integrates; there may be none.")
    inputs: dict[Name, Input] = Field(min_length=1, max_length=MAX_SIGNALS, description="The valves.")
    disturbances: dict[Name, Input] = Field({}, max_length=MAX_SIGNALS, description="Inputs that nobody controls.")
    outputs: dict[Name, Output] = Field(min_length=1, max_length=MAX_SIGNALS, description="What can be measured.")
    paths: list[LinearPath] = Field([], max_length=MAX_NAMES, description="The linear form: one entry for each path.")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        count = len(self.states) + sum(path.order for path in self.paths)
        if count > MAX_STATES:
            raise ValueError(f"states: {count} are more than the limit of {MAX_STATES}; lump some together")
        owners: dict[str, str] = {}
        for table in ("parameters", "equations", "algebraic", "states", "inputs", "disturbances"):
            for name in getattr(self, table):
                if owners.setdefault(name, table) != table:
                    raise ValueError(f"{table}.{name}: the name is also in [{owners[name]}]; rename one of them")
        for name, output in self.outputs.items():
            if owners.get(name) in ("inputs", "disturbances", "parameters"):
                raise ValueError(f"outputs.{name}: the name is also in [{owners[name]}]; rename one of them")
            if (output.value is None) == (output.nominal is None):
                raise ValueError(f"outputs.{name}: give either value (a formula) or nominal (for an output of paths)")
        return self
