"""The two ends of a secure channel. What each end says of its limits binds the other's messages (Part 6, 7.1.2)."""

import math
import sys
from datetime import UTC, datetime
from typing import Any

from asyncua import ua
from asyncua.common.connection import MessageChunk, TransportLimits
from asyncua.common.utils import Buffer
from asyncua.crypto.security_policies import SecurityPolicyNone
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary

from controller.opcua.internals import AbortableChannel

Codes = ua.StatusCodes
SMALLEST_BUFFER_BYTES = 1024
_USUAL_CHUNK_BYTES, _SERVERS_BUFFER_BYTES = 8192, 65535
_CHUNK_OVERHEAD_BYTES = 192  # more than the headers, padding and signature of any policy
_IN_FLIGHT_S = 10.0  # for requests that were sent before the client had its new token


def fault(status: Any) -> Any:
    return ua.ServiceFault(ResponseHeader=ua.ResponseHeader(ServiceResult=status))


class _Channel(AbortableChannel):
    """A message that is too large for the peer raises `too_large`, and nothing of it is sent."""

    too_large: int

    def __init__(self, policy: Any, limits: TransportLimits) -> None:
        super().__init__(policy, limits)
        self.limits = limits  # on what is received, but for `max_send_buffer`
        self._most_bytes, self._most_chunks = sys.maxsize, 0

    def limit_messages(self, most_bytes: int) -> None:
        """Zero is no limit."""
        self._most_bytes = min(self._most_bytes, most_bytes or sys.maxsize)

    def heed(self, greeting: Any) -> None:
        """The peer's Hello or Acknowledge."""
        buffer = max(greeting.ReceiveBufferSize, SMALLEST_BUFFER_BYTES)
        self.limits.max_send_buffer = min(self.limits.max_send_buffer, buffer)
        self._most_chunks = greeting.MaxChunkCount
        self.limit_messages(greeting.MaxMessageSize)

    def _heed_chunk_count(self) -> None:
        """Once there are keys, since what a chunk holds depends on the policy."""
        crypto = self.security_policy.symmetric_cryptography
        self.limit_messages(self._most_chunks * MessageChunk.max_body_size(crypto, self.limits.max_send_buffer))

    def message_to_binary(
        self, message: bytes, message_type: bytes = ua.MessageType.SecureMessage, request_id: int = 0
    ) -> Any:
        if len(message) > self._most_bytes:
            raise ua.UaStatusCodeError(self.too_large)
        return super().message_to_binary(message, message_type, request_id)


class _ClientLimits(TransportLimits):
    def update_client_limits(self, msg: Any) -> None:
        """asyncua would hold the server's replies to the limits for our requests."""


class ClientChannel(_Channel):
    too_large = Codes.BadRequestTooLarge

    def __init__(self, policy: Any, max_response_bytes: int) -> None:
        hello = ua.Hello()  # asyncua always offers these buffers
        super().__init__(policy, _ClientLimits(hello.ReceiveBufferSize, hello.SendBufferSize, 0, max_response_bytes))

    def set_channel(self, *arguments: Any) -> None:
        super().set_channel(*arguments)
        self._heed_chunk_count()

    def in_place_of(self, abort: Any) -> Any:
        """A ServiceFault, so that whoever waits for the answer needs to know only one kind of refusal."""
        status = struct_from_binary(ua.StatusCode, Buffer(abort.Body))
        abort.Body = struct_to_binary(fault(status if status.is_bad() else ua.StatusCode(Codes.BadUnknownResponse)))
        return ua.Message([abort])


class ServerChannel(_Channel):
    too_large = Codes.BadResponseTooLarge

    def __init__(self, max_request_bytes: int) -> None:
        limits = TransportLimits(_SERVERS_BUFFER_BYTES, _SERVERS_BUFFER_BYTES, 0, max_request_bytes)
        super().__init__(SecurityPolicyNone(), limits)
        self._receive_chunks_of(_SERVERS_BUFFER_BYTES)

    def _receive_chunks_of(self, most_bytes: int) -> None:
        """Enough of them for the largest request."""
        limits = self.limits
        limits.max_recv_buffer = min(limits.max_recv_buffer, most_bytes)
        payload = min(limits.max_recv_buffer, _USUAL_CHUNK_BYTES) - _CHUNK_OVERHEAD_BYTES
        limits.max_chunk_count = math.ceil(limits.max_message_size / payload)

    def acknowledge(self, hello: Any) -> Any:
        self.heed(hello)
        self._receive_chunks_of(hello.SendBufferSize)
        own = self.limits
        return ua.Acknowledge(0, own.max_recv_buffer, own.max_send_buffer, own.max_message_size, own.max_chunk_count)

    def open(self, *arguments: Any) -> Any:
        if self.next_security_token.TokenId:  # an idle client has not used it; asyncua would issue its id again
            self.revolve_tokens()
        result = super().open(*arguments)
        self._heed_chunk_count()
        return result

    def retire_expired_token(self) -> None:
        """For its successor, even if the client has not used that yet (Part 4, OpenSecureChannel)."""
        old, new = self.security_token, self.next_security_token
        if new.TokenId:
            age_s, successors_age_s = ((datetime.now(UTC) - it.CreatedAt).total_seconds() for it in (old, new))
            if age_s > old.RevisedLifetime / 1000 and successors_age_s > _IN_FLIGHT_S:
                self.revolve_tokens()
