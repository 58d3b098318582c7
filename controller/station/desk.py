"""Every change by an operator passes here, whichever way it came."""

import math
from typing import Any

import structlog

from controller.messages import Refused, Subject
from controller.station.control import Control
from controller.station.users import Login, Users

log = structlog.get_logger()


class Desk:
    def __init__(self, control: Control) -> None:
        self.control, settings = control, control.greeting.settings
        self.users = Users(settings.users, settings.anonymous)

    def present(self, subject: Subject, name: str) -> Any:
        snapshot, description = self.control.snapshot, self.control.greeting.description
        if subject in ("mode", "law"):
            return snapshot.status.target if subject == "mode" else snapshot.status.law
        values = snapshot.setpoints if subject == "setpoint" else snapshot.manual
        quantities = description.measurements if subject == "setpoint" else description.valves
        return next((value for quantity, value in zip(quantities, values) if quantity.name == name), None)

    async def change(self, login: Login, way: str, subject: Subject, name: str, value: Any) -> None:
        old = self.present(subject, name)
        try:
            if not self.users.may(login, "operator"):
                raise Refused("not_permitted", "this needs the role operator")
            if old is None:
                raise Refused("out_of_range", f"there is no {subject} for {name!r:.70}")
            await self.control.change(subject, name, _typed(subject, value))
        except Refused as refusal:
            log.warning("change refused", user=login.name, way=way, subject=subject, name=name, why=str(refusal))
            raise
        log.info("change accepted", user=login.name, way=way, subject=subject, name=name, old=old, new=value)


def _typed(subject: Subject, value: Any) -> Any:
    if subject == "law":
        if not isinstance(value, str):
            raise Refused("wrong_type", "write the law's name as text")
        return value
    if type(value) not in (int, float):
        raise Refused("wrong_type", "write a single number")
    if not (abs(value) < 1e300 and math.isfinite(value)):
        raise Refused("out_of_range", "write a finite number")
    return float(value)
