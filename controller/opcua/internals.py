"""Every use of asyncua's private names. `tests/opcua/test_internals.py` tries each, and keeps them in this file."""

import asyncio
from collections.abc import Callable
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, ua
from asyncua.common.connection import SecureConnection
from asyncua.common.utils import Buffer
from asyncua.server.binary_server_asyncio import OPCUAProtocol
from asyncua.server.uaprocessor import UaProcessor

from controller.opcua.pki import der, first_of_chain

_LAST_REQUEST_ID = 4_000_000_000  # asyncua never wraps its 32-bit count, so this leaves room for its own requests


class TolerantClient(Client):
    """For a PLC with a wrong clock, or with a certificate that is not strict DER."""

    async def open_secure_channel(self, renew: bool = False) -> None:
        """asyncua ages a token from the server's stamp by our clock, which cuts off a PLC whose clock is behind."""
        await super().open_secure_channel(renew)
        channel = self.uaclient.protocol._connection
        channel.security_token.CreatedAt = channel.next_security_token.CreatedAt = datetime.now(UTC)

    def _encrypt_password(self, password: str, policy_uri: str) -> Any:
        """asyncua parses the certificate once more here, and strictly."""
        policy, original = self.security_policy, self.security_policy.peer_certificate
        certificate = first_of_chain(original)
        policy.peer_certificate = der(getattr(certificate, "tidied", certificate))
        try:
            return super()._encrypt_password(password, policy_uri)
        finally:
            policy.peer_certificate = original


def send_encoded(protocol: Any, encode: Callable[[int], bytes]) -> asyncio.Future[Buffer]:
    """Sends the request that `encode` makes for a handle. asyncua itself takes only objects, and encodes each anew."""
    if protocol.transport is None:
        raise ConnectionError
    protocol._request_id = number = protocol._request_id % _LAST_REQUEST_ID + 1
    protocol.revolve_security_token()
    protocol.transport.write(protocol._connection.message_to_binary(encode(number), request_id=number))
    answer = protocol._callbackmap[number] = asyncio.get_running_loop().create_future()
    return answer


def watch_the_end(protocol: Any) -> asyncio.Future[None]:
    """Fails with what ends the connection. asyncua tells the status of an Error message only to requests in flight."""
    end = protocol._callbackmap[-1] = asyncio.get_running_loop().create_future()
    end.add_done_callback(asyncio.Future.exception)  # or asyncio would log it
    return end


def say_goodbye(protocol: Any, has_session: bool) -> None:
    """Closes the session and the channel, without waiting for an answer."""
    if has_session:
        protocol._send_request(ua.CloseSessionRequest(DeleteSubscriptions=True)).cancel()
    if protocol._connection.is_open():
        protocol._send_request(ua.CloseSecureChannelRequest(), message_type=ua.MessageType.SecureClose).cancel()


class AbortableChannel(SecureConnection):
    """A sender may break off a message (Part 6, 6.7.3). asyncua tells nobody, and counts the abort towards limits."""

    def in_place_of(self, abort: Any) -> Any:
        """The message to deliver for one that this chunk has ended, if any."""

    def _receive(self, chunk: Any) -> Any:
        if chunk.MessageHeader.ChunkType != ua.ChunkType.Abort:
            return super()._receive(chunk)
        self._check_incoming_chunk(chunk)
        self._drop_incoming_parts()
        return self.in_place_of(chunk)


def use_channel(end: Any, channel: SecureConnection) -> None:
    """`end` is a client's protocol or a server's processor, before the Hello."""
    end._connection = channel


async def set_up_endpoints(server: Any) -> list[Any]:
    """The part of `Server.start` that opens no socket. Returns the security policies for its connections."""
    await server._setup_server_nodes()
    return list(server._policies)


class ServerProcessor(UaProcessor):
    """A subclass overrides `dispatch`, which gets each request. A `ServiceError` from it is sent as a fault."""

    async def dispatch(self, type_id: Any, header: Any, sequence: Any, body: Any) -> Any:
        return await super()._process_message(type_id, header, sequence, body)

    async def _process_message(self, *request: Any) -> Any:
        return await self.dispatch(*request)


class ServerProtocol(OPCUAProtocol):
    @property
    def has_unparsed_bytes(self) -> bool:
        return bool(self._buffer)

    async def after_chunk(self) -> None:
        """Called when a chunk from `messages` has been dealt with."""

    async def _process_one_msg(self, header: Any, body: Any) -> bool:
        goes_on: bool = await super()._process_one_msg(header, body)
        await self.after_chunk()
        return goes_on
