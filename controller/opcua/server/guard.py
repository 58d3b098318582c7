"""Checks on each connection and request that asyncua's server does not make."""

import asyncio
import time
from functools import partial
from typing import Any

from asyncua import ua
from asyncua.common.utils import ServiceError
from asyncua.ua.ua_binary import struct_from_binary, struct_to_binary, uatcp_to_binary

from controller.opcua.channel import SMALLEST_BUFFER_BYTES, ServerChannel, fault
from controller.opcua.internals import ServerProcessor, ServerProtocol, use_channel
from controller.opcua.server import places
from controller.opcua.server.failures import status_of
from controller.opcua.server.options import Host
from controller.opcua.server.session import SERVICES
from controller.support.process import keep_until_done

Codes = ua.StatusCodes
_FAILED_LOGIN_PAUSE_S = 0.5
_MAX_UNSENT_BYTES = 32_000_000
_HEADER_BYTES = 8


def _requests(*names: str) -> set[int]:
    return {getattr(ua.ObjectIds, f"{name}Request_Encoding_DefaultBinary") for name in names}


_DISCOVERY = _requests("GetEndpoints", "FindServers")
_CREATE, _ACTIVATE = _requests("CreateSession"), _requests("ActivateSession")
_FORBIDDEN = _requests(
    "AddNodes", "DeleteNodes", "AddReferences", "DeleteReferences", "RegisterServer", "RegisterServer2",
    "TransferSubscriptions",
)  # fmt: skip
_SERVED = {kind: name for name in (*SERVICES, "Publish") for kind in _requests(name)}


class GuardedProcessor(ServerProcessor):
    def __init__(self, server: Host, transport: Any) -> None:
        super().__init__(server.iserver, transport, server.limits)
        self.channel = ServerChannel(server.options.max_message_bytes)
        use_channel(self, self.channel)
        self.set_policies(server.policies)
        self.server, self.transport = server, transport
        self._greeted = False

    def has_session(self) -> bool:
        return self.session is not None and self.session.state.name != "Closed"

    def is_logged_in(self) -> bool:
        return self.session is not None and self.session.is_activated()

    async def dispatch(self, type_id: Any, header: Any, sequence: Any, body: Any) -> Any:
        kind = type_id.Identifier
        if kind in _FORBIDDEN:
            raise ServiceError(Codes.BadServiceUnsupported)
        if kind in _CREATE:
            self.server.admit(self.channel.security_policy)
            if self.has_session() or not places.has_room_for_a_session(self.server, self):
                raise ServiceError(Codes.BadTooManySessions)
            await self.close()
        elif kind not in _DISCOVERY and not (
            self.has_session() and header.AuthenticationToken == self.session.auth_token
        ):
            raise ServiceError(Codes.BadSessionIdInvalid)
        if kind in _SERVED:
            await self._serve(_SERVED[kind], header, sequence, body)
            return True
        if kind in _ACTIVATE:
            return await self._log_in(type_id, header, sequence, body)
        try:
            return await super().dispatch(type_id, header, sequence, body)
        except ua.UaStatusCodeError:
            if kind in _CREATE:  # the client has not learnt of the session
                await self.close()
            raise

    async def _log_in(self, *request: Any) -> Any:
        if not (self.is_logged_in() or places.has_room_for_a_session(self.server, self)):
            raise ServiceError(Codes.BadTooManySessions)  # a dormant session has woken meanwhile
        try:
            goes_on = await super().dispatch(*request)
        except ServiceError:
            await asyncio.sleep(_FAILED_LOGIN_PAUSE_S)
            raise
        places.close_surplus_sessions(self.server)
        return goes_on

    async def _serve(self, service: str, header: Any, sequence: Any, body: Any) -> None:
        if not self.session.is_activated():
            raise ServiceError(Codes.BadSessionNotActivated)
        try:
            params = struct_from_binary(getattr(ua, f"{service}Parameters"), body)
        except Exception:
            raise ServiceError(Codes.BadDecodingError) from None
        reply = partial(self._reply, header.RequestHandle, sequence)
        self._note_activity()
        try:
            await self.session.serve(service, header, params, reply)
        except Exception as error:
            reply(status_of(error))
        self._note_activity()

    def _note_activity(self) -> None:
        self.session_last_activity = time.monotonic()
        self.session.touch()

    def _reply(self, handle: int, sequence: Any, answer: Any) -> None:
        """Never raises, since timers call it too."""
        try:
            try:
                self._send(handle, sequence, fault(answer) if isinstance(answer, ua.StatusCode) else answer)
            except Exception as error:
                self._send(handle, sequence, fault(status_of(error)))
        except Exception as error:
            status_of(error)
            self.transport.abort()

    def _send(self, handle: int, sequence: Any, response: Any) -> None:
        response.ResponseHeader.RequestHandle = handle
        data = struct_to_binary(response)
        if 0 < self.session.max_response_bytes < len(data) and not isinstance(response, ua.ServiceFault):
            raise ServiceError(Codes.BadResponseTooLarge)
        if self._can_send():
            self.channel.retire_expired_token()
            self.transport.write(self.channel.message_to_binary(data, request_id=sequence.RequestId))

    def _can_send(self) -> bool:
        if not self.transport.is_closing() and self.transport.get_write_buffer_size() > _MAX_UNSENT_BYTES:
            self.transport.abort()
        return not self.transport.is_closing()

    def send_response(self, *arguments: Any, **keywords: Any) -> None:
        if self._can_send():
            super().send_response(*arguments, **keywords)

    def open_secure_channel(self, algorithm: Any, sequence: Any, body: Any) -> None:
        # asyncua picks the policy afresh on a closed channel, which must not inherit a session.
        if self.session is not None and not self.channel.is_open():
            raise ServiceError(Codes.BadSecureChannelClosed)
        super().open_secure_channel(algorithm, sequence, body)

    async def process(self, header: Any, body: Any) -> Any:
        try:
            if header.MessageType == ua.MessageType.Hello:
                return self._greet(struct_from_binary(ua.Hello, body))
            return await super().process(header, body)
        except Exception:  # whatever a peer sends that cannot be decoded ends its connection
            return False

    def _greet(self, hello: Any) -> bool:
        if self._greeted or min(hello.ReceiveBufferSize, hello.SendBufferSize) < SMALLEST_BUFFER_BYTES:
            return False
        self._greeted = True
        self.transport.write(uatcp_to_binary(ua.MessageType.Acknowledge, self.channel.acknowledge(hello)))
        return True


class GuardedProtocol(ServerProtocol):
    def __init__(self, server: Host) -> None:
        super().__init__(server.iserver, server.policies, server.connections, [], server.limits)
        self._server = server
        self._unread = bytearray()

    def connection_made(self, transport: Any) -> None:
        places.make_room_for_a_connection(self._server)
        super().connection_made(transport)
        if self.transport is not None:
            self.processor = GuardedProcessor(self._server, transport)
            places.probe_when_idle(transport)

    def connection_lost(self, error: BaseException | None) -> None:
        super().connection_lost(error)
        for task in self.closing_tasks:
            keep_until_done(task)

    def data_received(self, data: bytes) -> None:
        self._unread += data
        self._hand_over()

    def _hand_over(self) -> None:
        """Whole chunks, as far as the queue has room. asyncua would hang up on a client that is ahead of it."""
        while len(self._unread) >= _HEADER_BYTES and not (self.messages.full() or self.transport.is_closing()):
            size = int.from_bytes(self._unread[4:_HEADER_BYTES], "little")
            if not _HEADER_BYTES < size <= self.processor.channel.limits.max_recv_buffer or self.has_unparsed_bytes:
                self.transport.abort()  # also after a chunk that asyncua could make nothing of
            elif size <= len(self._unread):
                super().data_received(bytes(self._unread[:size]))
                del self._unread[:size]
            else:
                break
        if not self.transport.is_closing() and self.messages.full() == self.transport.is_reading():
            (self.transport.pause_reading if self.messages.full() else self.transport.resume_reading)()

    async def after_chunk(self) -> None:
        self._hand_over()
        if not self.messages.empty():
            await asyncio.sleep(0)  # the other clients' turn
