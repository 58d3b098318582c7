"""asyncua's client, held to the sizes that a server gives in its Acknowledge and for the session."""

import asyncio
from typing import Any

from asyncua import ua

from controller.opcua.channel import ClientChannel
from controller.opcua.internals import TolerantClient, use_channel, watch_the_end

_MAX_RESPONSE_BYTES = 100_000_000  # so that an answer without end cannot fill the memory


class ChannelClient(TolerantClient):
    _end: asyncio.Future[None] | None = None

    @property
    def last_word(self) -> Exception | None:
        """The status that the server has hung up with, if it has."""
        error = self._end.exception() if self._end and self._end.done() else None
        return error if isinstance(error, ua.UaStatusCodeError) else None

    async def send_hello(self) -> None:
        self._end = watch_the_end(self.uaclient.protocol)
        self.channel = ClientChannel(self.uaclient.security_policy, _MAX_RESPONSE_BYTES)
        use_channel(self.uaclient.protocol, self.channel)
        self.channel.heed(await self.uaclient.send_hello(self.server_url.geturl(), _MAX_RESPONSE_BYTES))

    async def create_session(self) -> Any:
        granted = await super().create_session()
        self.channel.limit_messages(granted.MaxRequestMessageSize)
        return granted
