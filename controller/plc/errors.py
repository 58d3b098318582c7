"""Why there is no link, in words that name the cause and the cure."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

from asyncua import ua

from controller.opcua.limits import TOO_LARGE
from controller.support.errors import LinkDown

NOT_TRUSTED = "the PLC does not accept this controller's certificate; add {} to its trust list, and check its clock"
_LOGIN_REFUSED = "the PLC refused the login; check plc.username and the password, or the user certificate"
_BY_STATUS = {
    "BadTooManySessions": "the PLC has no session to spare; close another client",
    "BadTcpServerTooBusy": "the PLC has no connection to spare; close another client",
    "BadTcpEndpointUrlInvalid": "the server does not know this address; check the path and host name in plc.endpoint",
    "BadServiceUnsupported": "the server offers no session at this address; is plc.endpoint a discovery server's?",
    "BadServerHalted": "the server says that it is halted; start it",
    "BadShutdown": "the server is shutting down",
    "BadLicenseExpired": "the server's licence has expired",
    "BadLicenseNotAvailable": "the server has no licence",
}


_PASSING = (
    "BadTimeout", "BadRequestTimeout", "BadRequestInterrupted", "BadResourceUnavailable", "BadOutOfMemory",
    "BadServerTooBusy", "BadTcpServerTooBusy",
)  # fmt: skip


def may_pass(error: Exception) -> bool:
    """Whether the server says only that it is busy just now."""
    return isinstance(error, ua.UaStatusCodeError) and ua.StatusCode(error.code).name in _PASSING


@contextlib.contextmanager
def bearing_a_busy_server() -> Iterator[None]:
    try:
        yield
    except ua.UaStatusCodeError as error:
        if not may_pass(error):
            raise


def explain(error: Exception, endpoint: str, own_certificate: Path) -> LinkDown:
    if isinstance(error, LinkDown):
        return error
    if isinstance(error, ConnectionRefusedError):
        return LinkDown(f"nothing listens at {endpoint}; check the port, and that the OPC UA server is on")
    if isinstance(error, OSError):
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror or "closed"
        return LinkDown(f"the connection to the PLC at {endpoint} is lost ({reason})")
    if "certificate mismatch" in str(error):
        return LinkDown("the PLC's session has another certificate than its endpoint; restart its OPC UA server", 5.0)
    if not isinstance(error, ua.UaStatusCodeError):
        return LinkDown(f"{endpoint} does not answer as an OPC UA server should ({type(error).__name__})", 1.0)
    name = ua.StatusCode(error.code).name
    if name.startswith(("BadCertificate", "BadSecurityChecks")):
        return LinkDown(f"{NOT_TRUSTED.format(own_certificate)} ({name})", 2.0)
    if name.startswith(("BadIdentity", "BadUser")):
        return LinkDown(f"{_LOGIN_REFUSED} ({name})", 30.0)  # slowly, or the account may be locked
    if name in TOO_LARGE:
        cure = "lower plc.max_nodes_per_request, or raise the server's limits"
        return LinkDown(f"a request or its answer is too large for the server ({name}); {cure}", 2.0)
    return LinkDown(_BY_STATUS[name], 2.0) if name in _BY_STATUS else LinkDown(f"the PLC answered {name}")
