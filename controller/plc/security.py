"""Who the controller is to the PLC, whether it trusts the PLC, and which policy protects the channel."""

from typing import Any

from asyncua import ua
from asyncua.crypto import security_policies
from cryptography import x509

from controller.opcua.pki import (
    Pki,
    common_name,
    first_of_chain,
    out_of_date,
    read_certificate,
    read_identity,
    thumbprint,
)
from controller.settings.files import decode, read_bytes
from controller.settings.plc import OLD_POLICIES, PlcSettings
from controller.support.errors import BadInput, LinkDown, within

_STRONGEST_FIRST = {
    "Aes256_Sha256_RsaPss": security_policies.SecurityPolicyAes256Sha256RsaPss,
    "Basic256Sha256": security_policies.SecurityPolicyBasic256Sha256,
    "Aes128_Sha256_RsaOaep": security_policies.SecurityPolicyAes128Sha256RsaOaep,
    "Basic256": security_policies.SecurityPolicyBasic256,
    "Basic128Rsa15": security_policies.SecurityPolicyBasic128Rsa15,
}
_MODES = {"none": 1, "sign": 2, "sign_and_encrypt": 3}


class Credentials:
    """Read once, so that a missing file is an error at the start and a reconnection needs no disk."""

    def __init__(self, settings: PlcSettings, pki: Pki) -> None:
        self.pki = pki
        self.own = pki.identity() if settings.security != "none" else None
        self.pinned = read_certificate(settings.server_certificate) if settings.server_certificate else None
        self.user = None
        if settings.user_certificate and settings.user_private_key:
            self.user = read_identity(settings.user_certificate, settings.user_private_key)
        self.password = settings.password.get_secret_value() if settings.password else None
        if settings.password_file:
            with within(settings.password_file):
                self.password = decode(read_bytes(settings.password_file, 10_000)).strip("\n")
                if not self.password:
                    raise BadInput("is empty; put the password in it")

    def require_trusted(self, certificate: x509.Certificate, keep_rejected: bool) -> None:
        about = f"the PLC's certificate ({common_name(certificate)}, thumbprint {thumbprint(certificate)})"
        if self.pinned and certificate != self.pinned:
            raise LinkDown(f"{about} is not the one in plc.server_certificate; if it was renewed, pin the new one", 5.0)
        if not self.pinned and not self.pki.trusts("plc", certificate):
            if keep_rejected:
                self.pki.reject("plc", certificate)
            cure = "compare the thumbprint with the PLC's, then run `loopwright cert trust CONTROLLER.toml THUMBPRINT`"
            raise LinkDown(f"{about} is not trusted; {cure}", 2.0)
        if problem := out_of_date(certificate):
            raise LinkDown(f"{about} {problem}", 5.0)


def policy_name(uri: str) -> str:
    return uri.rpartition("#")[2]


def no_such_endpoint(settings: PlcSettings, endpoints: list[Any]) -> LinkDown:
    names = {number: name for name, number in _MODES.items()}
    offers = {(names.get(it.SecurityMode.value), policy_name(it.SecurityPolicyUri)) for it in endpoints}
    old = [name for name in OLD_POLICIES if (settings.security, name) in offers and not settings.allow_insecure]
    wanted = f'security = "{settings.security}" and policy = "{settings.policy}"'
    offered = ", ".join(sorted(f"{mode} ({policy})" for mode, policy in offers))
    cure = f'. {old[0]} is outdated; to use it, set plc.policy = "{old[0]}" and plc.allow_insecure' if old else ""
    return LinkDown(f"the PLC offers no endpoint with {wanted}; it offers {offered}{cure}", 5.0)


def choose_policy(settings: PlcSettings, endpoints: list[Any]) -> tuple[Any, x509.Certificate, Any]:
    """The strongest policy that both sides allow, the PLC's certificate, and the mode."""
    mode = ua.MessageSecurityMode(_MODES[settings.security])
    for name, policy in _STRONGEST_FIRST.items():
        allowed = settings.policy in ("best", name) and (settings.allow_insecure or name not in OLD_POLICIES)
        for endpoint in endpoints if allowed else ():
            if (endpoint.SecurityPolicyUri, endpoint.SecurityMode) == (policy.URI, mode):
                try:
                    return policy, first_of_chain(endpoint.ServerCertificate or b""), mode
                except ValueError:
                    raise LinkDown("the PLC's certificate cannot be read; make a new one in the PLC", 5.0) from None
    raise no_such_endpoint(settings, endpoints)
