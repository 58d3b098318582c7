"""An asyncua server with limits on every client. A subclass adds nodes, users, methods and history."""

import asyncio
import gc
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import structlog
from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole

from controller.opcua.internals import set_up_endpoints
from controller.opcua.pki import common_name, first_of_chain, out_of_date, thumbprint
from controller.opcua.server.capabilities import describe_limits, describe_server
from controller.opcua.server.events import Notification
from controller.opcua.server.failures import attempt
from controller.opcua.server.guard import GuardedProtocol
from controller.opcua.server.nodes import LiveNodes
from controller.opcua.server.options import ServerOptions
from controller.opcua.server.places import LONGEST_SESSION_TIMEOUT_S
from controller.opcua.server.session import GuardedSession
from controller.support.addresses import split_address

log = structlog.get_logger()
MODES = {
    "none": ua.MessageSecurityMode.None_,
    "sign": ua.MessageSecurityMode.Sign,
    "sign_and_encrypt": ua.MessageSecurityMode.SignAndEncrypt,
}
_POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")


class GuardedServer(Server):
    tokens: tuple[type, ...] = (ua.AnonymousIdentityToken,)
    history_values_per_request = 0

    def __init__(self, name: str, options: ServerOptions) -> None:
        super().__init__(user_manager=self)
        self.name, self.options = name, options
        self.connections: list[GuardedProtocol] = []
        self.live = LiveNodes(self)
        self._listener: asyncio.Server | None = None

    async def prepare(self, application_uri: str) -> None:
        options, inner = self.options, self.iserver
        gc.disable()  # the standard address space is half a million objects that never become garbage
        try:
            await self.init()
        finally:
            gc.freeze()
            gc.enable()
        least = MODES[options.least_security]
        policies = [ua.SecurityPolicyType.NoSecurity] if least == MODES["none"] else []
        if options.pki and (options.pki.certificate_path.exists() or not policies):
            identity = options.pki.identity()
            inner.certificate, inner.private_key, application_uri = *identity, identity.uri
            for mode in (MODES["sign_and_encrypt"], MODES["sign"]):
                policies += [ua.SecurityPolicyType[f"{name}_{mode.name}"] for name in _POLICIES if mode >= least]
        self.set_endpoint(options.endpoint)
        self.product_uri, self.application_type = "urn:loopwright", ua.ApplicationType.Server
        await self.set_application_uri(application_uri)
        await self.set_build_info(
            self.product_uri, "Loopwright", self.name, version("loopwright"), "0", datetime.now(UTC)
        )
        self.set_security_policy(policies)
        inner.supported_tokens, inner.allow_remote_admin = self.tokens, False
        inner.create_session = lambda name, **_: GuardedSession(self, name)
        inner.max_pending_activation_seconds, inner.max_pending_messages_per_connection = 10, 100
        inner.max_session_timeout_ms = 1000 * LONGEST_SESSION_TIMEOUT_S
        self.policies = await set_up_endpoints(self)
        await inner.start()
        describe_server(inner.aspace, self.history_values_per_request)

    async def listen(self) -> None:
        self.iserver.max_connections = 2 * self.options.max_sessions + 10
        describe_limits(self.iserver.aspace, self.options)
        host, port = split_address(self.options.listen_address)
        self._listener = await asyncio.get_running_loop().create_server(lambda: GuardedProtocol(self), host, port)

    def drop_connections(self) -> None:
        for connection in list(self.connections):
            connection.transport.abort()

    def stop_listening(self) -> None:
        if self._listener:
            self._listener.close()
        self.drop_connections()

    def sessions(self) -> list[GuardedSession]:
        return [connection.processor.session for connection in self.connections if connection.processor.has_session()]

    def report(self, event: Notification, notifiers: tuple[Any, ...]) -> None:
        for session in self.sessions():
            for subscription in session.publisher.subscriptions.values():
                for item in subscription.event_items.values():
                    if item.notifier in notifiers:
                        attempt(item.offer, event)

    def flush(self) -> None:
        """Tell every subscriber the present state, whatever its intervals."""
        self.live.sampler.sample_all()
        for session in self.sessions():
            session.publisher.flush()

    def admit(self, channel: Any) -> None:
        """Judges the channel that is really in use, and the certificate whose key it has proved."""
        if MODES[self.options.least_security] > channel.Mode:
            raise ServiceError(ua.StatusCodes.BadSecurityModeRejected)
        if self.options.pki is None or MODES["none"] == channel.Mode:
            return
        certificate = first_of_chain(channel.peer_certificate)
        about = {"client": common_name(certificate), "thumbprint": thumbprint(certificate)}
        # Whoever has proved our own key is one of our own commands.
        if certificate != self.iserver.certificate and not self.options.pki.trusts("clients", certificate):
            self.options.pki.reject("clients", certificate)
            log.warning("a client's certificate is not trusted; see `loopwright cert trust`", **about)
            raise ServiceError(ua.StatusCodes.BadCertificateUntrusted)
        if problem := out_of_date(certificate):
            log.warning(f"a client's certificate {problem}", **about)
            raise ServiceError(ua.StatusCodes.BadCertificateTimeInvalid)

    def get_user(self, _server: Any, username: str | None, password: str | None, certificate: Any) -> Any:
        """Called by asyncua at each login; None refuses it."""
        return User(UserRole.User)

    async def before_access(self, items: list[Any]) -> None:
        """Called before each Read and Write."""

    def read_one(self, item: Any, user: Any) -> Any:
        return self.iserver.aspace.read_attribute_value(item.NodeId, item.AttributeId)

    async def write_one(self, item: Any, user: Any) -> int:
        return await self.live.write(item, user)

    async def call_one(self, request: Any, session: GuardedSession) -> int:
        return ua.StatusCodes.BadMethodInvalid

    async def read_history(self, params: Any, node: Any) -> Any:
        raise ServiceError(ua.StatusCodes.BadHistoryOperationUnsupported)
