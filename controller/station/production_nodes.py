"""The station's nodes for profiles, prices, the cost and lab results."""

from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from functools import partial
from typing import Any

from asyncua import ua

from controller.opcua.server.nodes import Value, Writer
from controller.station.commands import OPC_UA, Commands
from controller.station.users import Login
from controller.unit.messages import Snapshot, Subject

Add = Callable[..., Awaitable[None]]
Types = ua.VariantType
_NO_DATA = Value(None, ua.StatusCodes.BadNoDataAvailable)


def _figure(value: float | None) -> Any:
    return _NO_DATA if value is None else float(value)


def _writer(commands: Commands, subject: Subject, name: str = "") -> Writer:
    return lambda value, user: commands.change(user.login, OPC_UA, subject, name, value)


async def add_cost_and_profile(add: Add, commands: Commands) -> None:
    unit = commands.control.greeting.description
    if unit.profiles:
        about = "The profile that is under way. Write a name to start it, or an empty text to end it."
        put = _writer(commands, "profile")
        await add("Profile", Types.String, lambda now: now.status.profile.name, put, description=about)
    if unit.cost:
        about = f"{unit.cost}, which is to be {'raised' if unit.cost_is_gain else 'lowered'}."
        await add("Cost", Types.Double, lambda now: _figure(now.cost), description=about)


async def add_production_nodes(add: Add, commands: Commands) -> None:
    """All but `Cost` and `Profile` themselves."""
    unit = commands.control.greeting.description
    if unit.profiles:
        await _add_profiles(add, commands)
    for index, price in enumerate(unit.prices):
        get = partial(lambda index, now: _figure(now.prices[index]), index)
        put = _writer(commands, "price", price.name) if price.allowed else None
        await add(f"Prices.{price.name}", Types.Double, get, put, description=price.unit)
    for signal in unit.limited:
        about = "What the cost would gain if the limit that holds it were one unit higher."
        await add(f"{signal.name}.LimitWorth", Types.Double, partial(_worth, signal.name), description=about)
    for index, name in enumerate(unit.labs):
        await _LabNodes(commands, name).add(add, index)


def _worth(name: str, now: Snapshot) -> Any:
    return _NO_DATA if now.worths is None else now.worths.get(name, 0.0)


async def _add_profiles(add: Add, commands: Commands) -> None:
    names = list(commands.control.greeting.description.profiles)
    hold = _writer(commands, "profile_hold")
    await add("Profile.Hold", Types.Boolean, lambda now: now.status.profile.held, hold, description="False resumes it.")
    await add("Profile.Status", Types.String, lambda now: now.status.profile.words)
    await add("Profile.Time", Types.Double, lambda now: now.profile_time, description="Seconds from its start.")
    await add("Profile.Names", Types.String, lambda _: names, is_array=True)


class _LabNodes:
    """A write holds one value, so the sample's time comes first. It counts for that user's next result alone."""

    def __init__(self, commands: Commands, name: str) -> None:
        self._commands, self._name = commands, name
        self._times: dict[Login, datetime] = {}
        self._last_time: datetime | None = None
        self._last_value: float | None = None

    async def add(self, add: Add, index: int) -> None:
        name, folder = self._name, f"{self._name}.Lab"
        about = "When the sample was taken. Write this, then Value."
        await add(f"{folder}.SampleTime", Types.DateTime, lambda _: self._last_time, self._put_time, description=about)
        await add(f"{folder}.Value", Types.Double, lambda _: self._last_value, self._put_value)
        for leaf, subject in (("Confirm", "lab_confirm"), ("Withdraw", "lab_withdraw")):
            put = _writer(self._commands, subject, name)  # type: ignore[arg-type]
            await add(f"{folder}.{leaf}", Types.Boolean, lambda _: False, put, description="Write true.")
        await add(f"{folder}.Status", Types.String, lambda now: now.status.labs[name].words)
        await add(f"{folder}.Doubtful", Types.Boolean, lambda now: now.status.labs[name].doubtful)
        await add(
            f"{folder}.Bias", Types.Double, lambda now: now.lab_biases[index], description="Added to its readings."
        )

    async def _put_time(self, value: datetime | None, user: Any) -> None:
        self._times.pop(user.login, None)
        if value is None or self._commands.why_not(user.login, "lab"):
            # A time alone is no result, so this is refused and recorded like any other write.
            await self._commands.change(user.login, OPC_UA, "lab", self._name, value)
        else:
            self._times[user.login] = self._last_time = value if value.tzinfo else value.replace(tzinfo=UTC)

    async def _put_value(self, value: float | None, user: Any) -> None:
        taken = self._times.pop(user.login, None)
        await self._commands.change(user.login, OPC_UA, "lab", self._name, (value, taken and taken.timestamp()))
        self._last_value = value
