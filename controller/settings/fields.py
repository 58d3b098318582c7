"""Value types shared by every file."""

import math
import re
import sys
from pathlib import Path
from typing import Annotated, Any

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    ValidationInfo,
    model_validator,
)

from controller.support.addresses import split_address
from controller.support.errors import BadInput

SECONDS_IN = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
MAX_NUMBER = 1e100  # its square is still finite
SHORTEST, LONGEST = 1e-30, 1e12  # seconds; files write "999999 d" for never
MAX_ENTRIES = 100_000
MAX_COUNT = 10**18
MAX_UINT32 = 2**32 - 1  # what OPC UA can carry
_DURATION = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(ms|s|min|h|d)\s*")


class Section(BaseModel):
    # Deferred, so that a command pays only for the schemas it uses.
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _few_enough(cls, table: Any) -> Any:
        for key, value in table.items() if isinstance(table, dict) else ():
            if isinstance(value, list | dict) and len(value) > MAX_ENTRIES:
                raise ValueError(
                    f"{key}: its {len(value):,} entries are over the limit of {MAX_ENTRIES:,}; remove some"
                )
        return table


def parse_duration(text: Any) -> float:
    if isinstance(text, int | float) and not isinstance(text, bool):
        raise ValueError(f'{text} has no unit; write it in quotes with one, such as "{text} s" (ms, s, min, h or d)')
    match = _DURATION.fullmatch(text) if isinstance(text, str) else None
    if match is None or not math.isfinite(float(match[1])):
        raise ValueError(f'{text!r} is not a duration; write a number and a unit, such as "0.5 s" (ms, s, min, h or d)')
    seconds = float(match[1]) * SECONDS_IN[match[2]]
    if abs(seconds) > LONGEST:
        raise ValueError(f"{text!r:.60} is over the limit of {LONGEST:g} s; check the number and its unit")
    if 0 < abs(seconds) < SHORTEST:
        raise ValueError(f"{text!r:.60} is under the limit of {SHORTEST:g} s; check the number and its unit")
    return seconds


def flag_duration(text: str | None, flag: str) -> float:
    try:
        return parse_duration(text)
    except ValueError as error:
        raise BadInput(f"{flag}: {error}") from None


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"found {str(value).lower()}; write a number")
    return value


def _wide_enough(pair: tuple[float, float]) -> tuple[float, float]:
    if abs(pair[1] - pair[0]) < 1 / MAX_NUMBER:
        raise ValueError(f"its width is under the limit of {1 / MAX_NUMBER:g}; widen it, or rescale the units")
    return pair


def _two_different(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] == pair[1]:
        raise ValueError(f"both ends are {pair[0]:g}; write two different numbers")
    return _wide_enough(pair)


def _rising(pair: tuple[float, float]) -> tuple[float, float]:
    if pair[0] >= pair[1]:
        raise ValueError(f"found [{pair[0]:g}, {pair[1]:g}]; write [low, high] with the low end first")
    return _wide_enough(pair)


def _name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]{0,63}", text):
        raise ValueError(f"{text!r} is not a usable name; use up to 64 letters, digits and _, starting with a letter")
    return text


def _label(text: str) -> str:
    if not re.fullmatch(r"\w[\w-]{0,63}", text):
        raise ValueError(f"{text!r} is not a usable name; use up to 64 letters, digits, _ and -")
    return text


def _address(text: str) -> str:
    if "://" in text:
        raise ValueError(f'write only host and port, such as "127.0.0.1:8080", not {text!r}')
    split_address(text)
    return text


def check_endpoint(text: str) -> str:
    if "@" in text:
        raise ValueError("a user name or password in the address would reach the logs; use username and password")
    if not text.startswith("opc.tcp://"):
        raise ValueError(f'{text!r} is not an OPC UA address; write it like "opc.tcp://127.0.0.1:4840"')
    split_address(text)
    return text


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    folder = (info.context or {}).get("folder", Path())
    return Path(folder, Path(str(path).replace("\\", "/")).expanduser())


def _version(number: int) -> int:
    if number != 1:
        raise ValueError(f"this release reads version 1, not {number}; write version = 1 or upgrade Loopwright")
    return number


def _second_version(number: int) -> int:
    if number not in (1, 2):
        raise ValueError(f"this release reads versions 1 and 2, not {number}; upgrade Loopwright")
    return number


# For thresholds, where files write 1e300 for none, and for a model's own constants.
AnyNumber = Annotated[float, Field(ge=-sys.float_info.max, le=sys.float_info.max), BeforeValidator(_not_boolean)]
AnyPositive = Annotated[AnyNumber, Field(gt=0)]
Number = Annotated[AnyNumber, Field(ge=-MAX_NUMBER, le=MAX_NUMBER)]
Positive = Annotated[AnyPositive, Field(ge=1 / MAX_NUMBER, le=MAX_NUMBER)]
NotNegative = Annotated[AnyNumber, Field(ge=0, le=MAX_NUMBER)]
SignedDuration = Annotated[float, BeforeValidator(parse_duration), PlainSerializer(lambda s: f"{s:.12g} s")]
Duration = Annotated[SignedDuration, Field(ge=0)]
PositiveDuration = Annotated[SignedDuration, Field(gt=0)]
Span = Annotated[tuple[Number, Number], AfterValidator(_two_different)]
Range = Annotated[tuple[Number, Number], AfterValidator(_rising)]
AnyRange = Annotated[tuple[AnyNumber, AnyNumber], AfterValidator(_rising)]
DurationRange = Annotated[tuple[Duration, Duration], AfterValidator(_rising)]
Name = Annotated[str, AfterValidator(_name)]
Label = Annotated[str, AfterValidator(_label)]
Address = Annotated[str, AfterValidator(_address)]
Endpoint = Annotated[str, AfterValidator(check_endpoint)]
FilePath = Annotated[Path, AfterValidator(_beside_the_file)]
Version = Annotated[int, AfterValidator(_version), Field(description="Version of this file format: 1.")]
SecondVersion = Annotated[int, AfterValidator(_second_version)]
