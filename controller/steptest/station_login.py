"""A session with a running controller's own station."""

from typing import Any

from asyncua import Client, ua
from asyncua.crypto.security_policies import SecurityPolicyBasic256Sha256

from controller.opcua.pki import Pki
from controller.support.errors import LoopwrightError
from controller.unit.design import Design


async def connect(design: Design, user: str | None, password: str | None) -> Any:
    station, pki = design.settings.station, Pki(design.settings.pki)
    client = Client(station.endpoint, timeout=30, watchdog_intervall=30)
    if station.least_security != "none":
        client.application_uri = pki.identity().uri
        own = str(pki.certificate_path)
        await client.set_security(SecurityPolicyBasic256Sha256, own, str(pki.key_path), server_certificate=own)
    if user:
        client.set_user(user)
        client.set_password(password or "")
    try:
        await client.connect()
    except (OSError, TimeoutError):
        raise LoopwrightError(f"no station answers at {station.endpoint}; start `loopwright run` first") from None
    except ua.UaError as error:
        raise LoopwrightError(
            f"the station refused the login ({type(error).__name__}); check --user and its password"
        ) from None
    return client
