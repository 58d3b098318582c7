"""What a user's own law is written against. All that is public here is promised for good."""

import typing
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any, ClassVar

from pydantic import PydanticUserError, create_model

from controller.settings.fields import Duration, Section
from controller.support.errors import BadInput

_TAKEN = "type", "folder", "time_limit", "setpoint_range", "start", "track", "step"


@dataclass(frozen=True)
class Sample:
    """The plant at one sample, by the signals' names and in the model's units."""

    measurements: Mapping[str, float]  # the last good reading of each
    setpoints: Mapping[str, float]
    applied: Mapping[str, float]  # what each valve really got, after limits and whoever else had it
    disturbances: Mapping[str, float]  # those that are measured
    limits: Mapping[str, tuple[float, float]]  # of each valve, now
    stale: frozenset[str]  # the measurements without a new, good reading
    elapsed: float  # seconds since the last sample


class Law:
    """Subclass it and write `step`. Each annotated attribute is a setting, from the file, that can be tuned."""

    Seconds: ClassVar[Any] = Duration  # for a setting that the file writes as "30 s"
    sample_time: float
    operating_point: Mapping[str, float]  # every state, valve, disturbance, parameter and output
    rates: Callable[..., dict[str, float]]  # of the states, per second; what is not named is at that point

    def start(self, sample: Sample) -> None:
        """Before the first `step` or `track`; without a `track`, also whenever it gets the valves."""

    def step(self, sample: Sample) -> Mapping[str, float]:
        """Where each valve should go. One that is left out stays."""
        raise NotImplementedError

    def track(self, sample: Sample) -> None:
        """In place of `step` while something else has the valves."""


@cache
def schema_of(law: type) -> type[Section]:
    if not issubclass(law, Law) or law.step is Law.step:
        raise BadInput(
            f"{law.__name__} is no law; make it a subclass of controller.Law, with a method step(self, sample)"
        )
    try:
        hints = typing.get_type_hints(law, include_extras=True)
        own = {
            name: hint
            for name, hint in hints.items()
            if name not in Law.__annotations__ and not name.startswith("_") and typing.get_origin(hint) is not ClassVar
        }
        for name in own.keys() & _TAKEN:
            raise BadInput(f"{law.__name__}.{name}: every law has that name already; rename the setting")
        fields: dict[str, Any] = {name: (hint, _default(law, name, hint)) for name, hint in own.items()}
        schema = create_model(law.__name__, __base__=Section, **fields)
        schema.model_rebuild()
    except (NameError, TypeError, PydanticUserError) as error:
        why = str(error).split(". ")[0]
        raise BadInput(
            f"{law.__name__}: a setting's type cannot be checked ({why}); use float, int, str or a list"
        ) from None
    return schema


def _default(law: type, name: str, hint: Any) -> Any:
    """A whole number stands for a float too, which is what makes it tunable."""
    default = getattr(law, name, ...)
    return float(default) if type(default) is int and float in (hint, getattr(hint, "__origin__", None)) else default
