"""One session with the PLC's server. A failed one is thrown away, never repaired."""

import asyncio
import contextlib
import time
from collections.abc import Sequence
from typing import Any
from urllib.parse import urlsplit

from asyncua import ua
from cryptography import x509

from controller.opcua.client import ChannelClient
from controller.opcua.internals import say_goodbye
from controller.opcua.limits import OperationLimits
from controller.plc.errors import NOT_TRUSTED, bearing_a_busy_server, explain
from controller.plc.responses import decode_response
from controller.plc.security import Credentials, choose_policy, no_such_endpoint
from controller.settings.plc import PlcSettings
from controller.support.errors import LinkDown, LoopwrightError

_STEP_TIMEOUT_S = 20.0  # a small PLC takes many seconds over the RSA of a new channel
_GREETING_TIMEOUT_S = 1.5
_SESSION_TIMEOUT_S = 10.0  # short, so that a dead session soon frees one of the PLC's few places
_DISCOVERY = "/discovery"
_SECURITY_REFUSED = 0, ua.StatusCodes.BadSecurityModeRejected, ua.StatusCodes.BadSecurityPolicyRejected  # 0: no code
PRESENT_VIEW = ua.ViewDescription(Timestamp=ua.get_win_epoch())  # any other time, as asyncua's default, is a past one


def good_value(answer: Any) -> Any:
    """What a DataValue holds; None unless its status is Good."""
    return answer.Value.Value if answer.StatusCode.is_good() else None


class Session:
    def __init__(
        self, settings: PlcSettings, credentials: Credentials, keep_rejected: bool = True, endpoint: str = ""
    ) -> None:
        self._settings, self._credentials, self._keep_rejected = settings, credentials, keep_rejected
        self.endpoint = endpoint or settings.endpoints[0]
        self.step_timeout = max(_STEP_TIMEOUT_S, settings.timeout or 0.0)
        self.client = self._new_client(self.endpoint)
        self.server_certificate: x509.Certificate | None = None
        self.namespaces: list[str] = []
        self.limits = OperationLimits(settings.max_nodes_per_request or 500)
        self._created = False
        self._step = ""  # what the server has been asked to do; nothing until it has been reached
        self._renewed_at = time.monotonic()

    def _new_client(self, address: str) -> Any:
        settings, client = self._settings, ChannelClient(address, timeout=self.step_timeout)
        client.uaclient.pre_request_hook = None
        client.name = client.description = "Loopwright"
        client.product_uri, client.application_uri = "urn:loopwright", "urn:loopwright:controller"
        longest_silence = max(settings.timeout or 0.0, settings.handshake.timeout if settings.handshake else 0.0)
        client.session_timeout = int(1000 * max(_SESSION_TIMEOUT_S, 2 * min(longest_silence, 60.0)))
        client.secure_channel_timeout = int(settings.channel_lifetime * 1000)
        return client

    async def open(self) -> None:
        """Step by step, because `Client.connect` starts a watchdog with a timeout of its own."""
        try:
            if self._credentials.own or self.endpoint.rstrip("/").endswith(_DISCOVERY):
                endpoints = await self.endpoints()
                self.client = self._new_client(self._address_for_sessions(endpoints))
                self._secure(endpoints)
            await self._open_channel()
            self._step = "to log this controller in"
            await self._log_in()
            self._step = "to answer a request"
            await self.learn_namespaces()
            await self.limits.learn(self.read)
        except BaseException as error:
            self.abort()
            if isinstance(error, Exception) and not isinstance(error, LoopwrightError):
                raise self.explain(error) from None
            raise

    async def _open_channel(self) -> None:
        self._step = ""
        async with asyncio.timeout(max(_GREETING_TIMEOUT_S, self._settings.timeout or 0.0)):
            await self.client.connect_socket()
        self._step = "to answer the OPC UA greeting"
        await self.client.send_hello()
        self._step, self._renewed_at = "to open a channel", time.monotonic()
        try:
            await self.client.open_secure_channel()
        except ConnectionError:
            if self.server_certificate:
                raise LinkDown(NOT_TRUSTED.format(self._credentials.pki.certificate_path), 2.0) from None
            raise

    async def endpoints(self) -> list[Any]:
        """Some servers list them only at a path of their own."""
        try:
            return await self._endpoints_at(self.endpoint)
        except Exception as error:
            down, refused = self.explain(error), bool(self._step) and not isinstance(error, TimeoutError)
        plain = self.endpoint.rstrip("/")
        if refused:
            with contextlib.suppress(Exception):
                other = plain.removesuffix(_DISCOVERY) if plain.endswith(_DISCOVERY) else plain + _DISCOVERY
                return await self._endpoints_at(other)
        raise down

    async def _endpoints_at(self, address: str) -> list[Any]:
        self.client = self._new_client(address)
        try:
            await self._open_channel()
            self._step = "to list its endpoints"
            return list(await self.client.get_endpoints())
        finally:
            self.abort()

    def _address_for_sessions(self, endpoints: list[Any]) -> str:
        """The host that a server advertises is often unreachable, so at most its path is taken."""
        address = urlsplit(self.endpoint)
        if not address.path.rstrip("/").endswith(_DISCOVERY):
            return self.endpoint
        paths = [urlsplit(it.EndpointUrl or "").path for it in endpoints]
        usual = address.path.rstrip("/").removesuffix(_DISCOVERY)
        return address._replace(path=min(paths, key=lambda path: path.endswith(_DISCOVERY), default=usual)).geturl()

    def _secure(self, endpoints: list[Any]) -> None:
        if (own := self._credentials.own) is None:
            return
        policy, self.server_certificate, mode = choose_policy(self._settings, endpoints)
        self._credentials.require_trusted(self.server_certificate, self._keep_rejected)
        self.client.application_uri = own.uri
        self.client.security_policy = policy(self.server_certificate, own.certificate, own.key, mode)
        self.client.uaclient.set_security(self.client.security_policy)

    async def _log_in(self) -> None:
        client, credentials = self.client, self._credentials
        try:
            await client.create_session()
        except ua.UaError as error:
            if getattr(error, "code", 0) in _SECURITY_REFUSED and not credentials.own:
                raise no_such_endpoint(self._settings, await client.get_endpoints()) from None
            raise
        self._created = True
        if credentials.password and self._settings.security == "sign":
            if client.server_policy(ua.UserTokenType.UserName).SecurityPolicyUri.endswith("#None"):
                raise LinkDown('the PLC would take the password in clear; use security = "sign_and_encrypt"', 30.0)
        if credentials.user:
            client.user_private_key = credentials.user.key
        await client.activate_session(
            self._settings.username, credentials.password, credentials.user and credentials.user.certificate
        )

    async def learn_namespaces(self) -> None:
        (spaces,) = await self.read([ua.NodeId(ua.ObjectIds.Server_NamespaceArray)])
        self.namespaces = spaces.Value.Value or []

    async def read(self, nodes: Sequence[Any], attribute: Any = ua.AttributeIds.Value) -> list[Any]:
        async def read(part: list[Any]) -> list[Any]:
            items = [ua.ReadValueId(node, attribute) for node in part]
            values: list[Any] = (await self.ask("Read", 0.0, ua.TimestampsToReturn.Source, items)).Results
            if len(values) != len(part):
                raise LinkDown("the PLC answered a Read with the wrong number of values")
            return values

        return await self.limits.in_parts("Read", nodes, read)

    async def keep_alive(self) -> None:
        """Renews the channel, and keeps the session through sample times longer than its timeout. Ends by raising."""
        client = self.client
        while True:
            lifetime = client.secure_channel_timeout / 1000
            await asyncio.sleep(max(min(client.session_timeout / 3000, lifetime / 8), 0.02))
            if time.monotonic() - self._renewed_at > 0.6 * lifetime:
                self._renewed_at = time.monotonic()
                await client.open_secure_channel(renew=True)
            with bearing_a_busy_server():
                await self.read([ua.NodeId(ua.ObjectIds.Server_ServerStatus_State)])

    async def ask(self, service: str, *parameters: Any, timeout: float | None = None) -> Any:
        """One request. The parameters are in the order of Part 4."""
        request = getattr(ua, f"{service}Request")(Parameters=getattr(ua, f"{service}Parameters")(*parameters))
        data = await self.client.uaclient.protocol.send_request(request, timeout or self.step_timeout)
        return decode_response(service, data)

    def explain(self, error: Exception) -> LinkDown:
        if isinstance(error, ConnectionError):
            error = self.client.last_word or error
        if not isinstance(error, TimeoutError):
            return explain(error, self.endpoint, self._credentials.pki.certificate_path)
        if not self._step:
            return LinkDown(
                f"the PLC at {self.endpoint} does not answer; check the cable, the address and any firewall"
            )
        slow = f"the server at {self.endpoint} is reached, but took over {self.step_timeout:g} s {self._step}"
        return LinkDown(f"{slow}; if it is only slow, lengthen plc.timeout")

    def abort(self) -> None:
        """Say goodbye without waiting for an answer, and close the socket whatever the peer does."""
        protocol = self.client.uaclient.protocol
        if protocol is None or protocol.transport is None:
            return
        with contextlib.suppress(Exception):
            say_goodbye(protocol, self._created)
        self._created = False
        protocol.transport.abort()

    async def close(self) -> None:
        with contextlib.suppress(Exception):
            async with asyncio.timeout(1.0):
                if self._created:
                    await self.client.uaclient.close_session(True)
                    self._created = False
        self.abort()
