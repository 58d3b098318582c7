"""The [laws] tables of controller.toml."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Discriminator, Field, Tag, field_validator, model_validator

from controller.settings.fields import (
    AnyNumber,
    AnyPositive,
    AnyRange,
    Duration,
    DurationRange,
    FilePath,
    Name,
    NotNegative,
    Number,
    Positive,
    PositiveDuration,
    Range,
    Section,
    SignedDuration,
    Span,
)
from controller.settings.files import validate
from controller.settings.own_law import schema_of
from controller.support.errors import BadInput
from controller.support.loading import load_class


class Feedforward(Section):
    source: Name = Field(description="A measured disturbance or a measurement.")
    gain: Number = Field(description="Change of the loop's output for a unit change of the source.")
    lead: SignedDuration = Field(0.0, description="Lead time constant.")
    lag: Duration = Field(0.0, description="Lag time constant.")
    delay: Duration = Field(0.0, description="Dead time.")

    @model_validator(mode="after")
    def _proper(self) -> Self:
        if self.lead and not self.lag:
            raise ValueError("a lead alone would be a derivative; add a lag")
        return self


class Schedule(Section):
    source: Name = Field(description="A measurement, a measured disturbance or a valve.")
    points: list[tuple[Number, Positive]] = Field(
        min_length=2, description="Pairs of the source's value and the factor on the gain; straight lines between."
    )

    @model_validator(mode="after")
    def _rising(self) -> Self:
        if any(left[0] >= right[0] for left, right in pairwise(self.points)):
            raise ValueError("points: list them with the source's value rising")
        return self


class Wiring(Section):
    """What any loop takes, whichever block it has."""

    valve: Name | None = Field(None, description="The valve that it moves. Give one of `valve`, `drives` and `split`.")
    drives: Name | None = Field(None, description="Cascade: the loop whose setpoint it moves.")
    split: dict[Name, Span] = Field(
        {}, description="Split range: for each valve, the loop's output (0 to 100) at its low and at its high limit."
    )
    measurement: Name | None = Field(None, description="What it controls; by default the loop's own name.")
    setpoint: Number | None = Field(None, description="A fixed setpoint in place of the operator's.")
    ratio_to: Name | None = Field(None, description="Multiplies the fixed or cascaded setpoint by this signal.")
    limits: AnyRange | None = Field(None, description="Bounds on what this loop asks for.")
    feedforward: list[Feedforward] = Field([], description="Terms added to the loop's output.")
    schedule: Schedule | None = Field(None, description="Gain scheduling.")

    @model_validator(mode="after")
    def _one_destination(self) -> Self:
        if [bool(self.valve), bool(self.drives), bool(self.split)].count(True) != 1:
            raise ValueError('say what the loop moves with exactly one of valve, drives and split, such as valve = "Q"')
        return self


class PidTuning(Wiring):
    gain: Number = Field(description="Valve units for a unit of error; it has the sign of the plant's response.")
    integral_time: SignedDuration | None = Field(None, description="Absent: no integral action. May be negative.")
    derivative_time: Duration = Field(0.0, description="Acts on the measurement alone.")
    derivative_filter: Positive = Field(10.0, description="The derivative's lag is `derivative_time` over this.")
    setpoint_weight: Number = Field(1.0, description="Share of the setpoint in the proportional term.")
    filter_time: SignedDuration = Field(0.0, description="First-order filter on the output. May be negative.")

    @model_validator(mode="after")
    def _integral_time_not_zero(self) -> Self:
        if self.integral_time == 0:
            raise ValueError("integral_time: zero would be an infinite gain; leave it out for no integral action")
        return self


class PidLoop(PidTuning):
    type: Literal["pid"] = "pid"


class SmithLoop(PidTuning):
    type: Literal["smith"] = "smith"
    dead_time: Duration | None = Field(None, description="By default the valve's, path's and sensor's delays together.")


class ChenLoop(Wiring):
    type: Literal["chen"] = "chen"
    loop_gain: Positive = Field(description="Kc·K₁. An offset of 1/(1 + loop_gain) of each setpoint change stays.")
    correction: NotNegative = Field(description="K₁·K₂: how much of the model's error is fed back.")
    correction_time: PositiveDuration | None = Field(None, description="Integral time of G₂; absent: as published.")
    model: Literal["static", "dynamic"] = Field(
        "static", description="G₁: the loop's gain, or its delay-free dynamics."
    )


class DirectSynthesisLoop(Wiring):
    type: Literal["direct_synthesis"] = "direct_synthesis"
    response_time: PositiveDuration = Field(description="A time constant of the closed loop.")
    second_response_time: PositiveDuration | None = Field(
        None, description="The closed loop's other time constant; by default the same."
    )
    setpoint_weight: Number | None = Field(
        None, description="Share of the setpoint in the proportional term; by default from the model."
    )


Loop = Annotated[PidLoop | SmithLoop | ChenLoop | DirectSynthesisLoop, Field(discriminator="type")]


class Decoupler(Section):
    kind: Literal["simplified", "one_way", "static", "ideal"] = Field(description="The structure of the decoupler.")
    shield: Name | None = Field(None, description="For `one_way`: the loop that is shielded from the others.")
    compensation: NotNegative = Field(1.0, description="Factor on the cross terms; keep it at or under 1.")

    @model_validator(mode="after")
    def _shield_goes_with_one_way(self) -> Self:
        if (self.kind == "one_way") != (self.shield is not None):
            raise ValueError('kind = "one_way" needs shield = "LOOP", and no other kind takes it')
        return self


class AnyLaw(Section):
    setpoint_range: dict[Name, AnyRange] = Field({}, description="For each measurement, a narrower range for this law.")


class LoopsSettings(AnyLaw):
    type: Literal["loops"] = "loops"
    loops: dict[Name, Loop] = Field(min_length=1, description="One block for each loop.")
    decoupler: Decoupler | None = Field(None, description="Between the loops that move a valve, and those valves.")
    selectors: dict[Name, Literal["high", "low"]] = Field(
        {}, description="For each valve or loop that several loops move: whose demand wins."
    )


class LinearisedLoop(Section):
    valve: Name = Field(description="The valve that acts first on this measurement.")
    response_time: PositiveDuration = Field(description="The time constant of the response to a setpoint.")


class TwoDofLoop(LinearisedLoop):
    rejection_gain: Number = Field(
        description="Rejects loads. It has the sign of the first response to the valve; 0 gives internal model control."
    )
    filter_time: Duration = Field(0.0, description="A lag on the model's error, against noise; 0 is as published.")


class TwoDofSettings(AnyLaw):
    type: Literal["two_dof"] = "two_dof"
    loops: dict[Name, TwoDofLoop] = Field(min_length=1, description="One for each controlled measurement.")


class ObserverLoop(LinearisedLoop):
    max_setpoint_rate: AnyPositive | None = Field(
        None, description="A new setpoint is approached at this rate, per second."
    )


class Uncertain(Section):
    range: Range | None = Field(
        None, description="Bounds on the estimate; by default a fifth to five times a parameter, or ± two spans."
    )
    drift: Positive = Field(
        1.0, description="Over 1, errors are put down to this sooner than to the others; under 1, later."
    )


class EstimatorSettings(AnyLaw):
    uncertain: dict[Name, Uncertain] = Field(
        {},
        description="Parameters, disturbances, valves (a bias) or measurements (an offset) to estimate; a list of "
        "names will do. By default each valve, and each measurement without a loop.",
    )
    estimation_time: PositiveDuration | None = Field(
        None, description="How fast estimates follow; by default twice the longest dead time and response time."
    )
    jump_time: PositiveDuration | None = Field(
        None, description="How fast estimates follow a change that stands out from the noise; absent: no faster."
    )
    delay_range: dict[Name, DurationRange] = Field(
        {}, description="For each measurement whose delay is estimated: the shortest and longest delay."
    )
    lag_range: dict[Name, DurationRange] = Field(
        {}, description="For each valve whose lag and stroking time are estimated: the shortest and longest lag."
    )

    @field_validator("uncertain", mode="before")
    @classmethod
    def _names_alone(cls, value: Any) -> Any:
        return {str(name): {} for name in value} if isinstance(value, list) else value


class ObserverSettings(EstimatorSettings):
    type: Literal["observer"] = "observer"
    loops: dict[Name, ObserverLoop] = Field(min_length=1, description="One for each controlled measurement.")
    priority: list[Name] = Field(
        [], description="Loops, the most important first; the last gives way when a valve runs out."
    )
    reserve: Annotated[NotNegative, Field(lt=0.5)] = Field(
        0.1,
        description="With `priority`: the share of their valves' travel that the more important loops keep in hand.",
    )


class MpcSettings(EstimatorSettings):
    type: Literal["mpc"] = "mpc"
    speed: Annotated[AnyNumber, Field(ge=0.02, le=50)] = Field(
        1.0,
        description="Under 1 it is slower, calmer and safer against a wrong model. Over 1 it works the valves harder, "
        "as far as its margins allow.",
    )
    weights: dict[Name, Annotated[AnyNumber, Field(ge=1e-3, le=1e3)]] = Field(
        {}, description="Factors on how much a measurement's error, or a valve's move, counts."
    )
    priority: list[Name] = Field(
        [], description="Setpoints, the most important first. Those that are left out share the last rank."
    )
    minimise: str | None = Field(None, description="A cost to lower: a valve, a measurement, or an expression of them.")
    maximise: str | None = Field(
        None, description="A yield to raise, written like `minimise`. Setpoints come before either."
    )
    reach: Annotated[AnyNumber, Field(gt=0, le=1e3)] | None = Field(
        None, description="How many test steps a measured cost may lead the valves from a test's middle; by default 3."
    )
    rest: dict[Name, Number] = Field(
        {}, description="Where a spare valve should stand. One whose nominal value is at a limit rests there."
    )

    @model_validator(mode="after")
    def _one_cost(self) -> Self:
        if self.minimise and self.maximise:
            raise ValueError('minimise and maximise are both set; write one, such as minimise = "cost - income"')
        return self


class NoLawSettings(AnyLaw):
    type: Literal["none"] = "none"


class OwnLawSettings(AnyLaw):
    model_config = ConfigDict(extra="allow")

    type: str = Field(description='`"module:Class"`: a law of your own. Its settings go beside these keys.')
    folder: FilePath = Field(
        ".", validate_default=True, description="Where its module is sought before those installed."
    )
    time_limit: PositiveDuration | None = Field(
        None, description="A step that takes longer stops it; by default half a sample, kept between 0.1 s and 1 s."
    )

    @model_validator(mode="after")
    def _its_own_settings(self) -> Self:
        try:
            self.own_settings()
        except BadInput as error:
            raise ValueError(str(error)) from None
        self.model_fields_set.add("folder")  # a retuned copy has no file to be beside
        return self

    def own_class(self) -> Any:
        return load_class(self.type, self.folder)

    def own_settings(self) -> Section:
        return validate(schema_of(self.own_class()), self.model_extra)


def _type_of(law: Any) -> Any:
    kind = law.get("type") if isinstance(law, dict) else getattr(law, "type", None)
    return "module:Class" if isinstance(kind, str) and ":" in kind else kind if kind is None else str(kind)


LawSettings = Annotated[
    Annotated[LoopsSettings, Tag("loops")]
    | Annotated[TwoDofSettings, Tag("two_dof")]
    | Annotated[ObserverSettings, Tag("observer")]
    | Annotated[MpcSettings, Tag("mpc")]
    | Annotated[NoLawSettings, Tag("none")]
    | Annotated[OwnLawSettings, Tag("module:Class")],
    Discriminator(_type_of),
]
_FIGURES = {
    "pid": {"gain"},
    "smith": {"gain"},
    "chen": {"loop_gain", "correction"},
    "two_dof": {"response_time", "rejection_gain"},
    "observer": {"response_time"},
}


class LawAlone(Section):
    law: LawSettings


def unset_figures(law_type: str, loop: dict[str, Any]) -> set[str]:
    return _FIGURES.get(str(loop.get("type", "pid")) if law_type == "loops" else law_type, set()) - set(loop)


def wants_tuning(table: Any) -> bool:
    """Whether a law, as it stands in the file, leaves out figures and is otherwise plain enough to be tuned."""
    if not isinstance(table, dict) or table.get("type") not in ("loops", "two_dof", "observer"):
        return False
    loops = table.get("loops", {})
    if not isinstance(loops, dict) or not all(isinstance(loop, dict) and "valve" in loop for loop in loops.values()):
        return False
    return not loops or any(unset_figures(table["type"], loop) for loop in loops.values())


def with_stand_ins(table: dict[str, Any]) -> dict[str, Any]:
    """The law with any value for each figure left out, so that the rest of it can be checked."""
    loops = {
        name: ({"type": "pid"} if table["type"] == "loops" else {})
        | {key: "1 s" if key.endswith("time") else 1.0 for key in unset_figures(table["type"], loop)}
        | loop
        for name, loop in (table.get("loops") or {"any": {"valve": "any"}}).items()
    }
    return table | {"loops": loops}
