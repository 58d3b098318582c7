"""A message of one chunk on an open secure channel (OPC UA Part 6, 6.7.2), without asyncua's objects for its parts.

The keys, the ciphers and the counters stay asyncua's, and so does every message that is not of the usual kind.
"""

import struct
from collections.abc import Container
from typing import Any

from asyncua.crypto.uacrypto import InvalidSignature

_WHOLE_MESSAGE = b"MSGF"
_HEAD = struct.Struct("<4sIII")  # kind, size, channel, token; never encrypted
_NUMBERS = struct.Struct("<II")  # in the sequence, and of the request
_LAST_NUMBER = 2**32 - 1
_MOST_ADDED = 128  # bytes of headers, padding and signature


def frame(channel: Any, body: bytes, request: int) -> bytes:
    """The bytes that `channel.message_to_binary` gives."""
    if len(body) + _MOST_ADDED > channel._limits.max_send_buffer or channel._sequence_number >= _LAST_NUMBER:
        return bytes(channel.message_to_binary(body, request_id=request))
    crypto, token = channel.security_policy.symmetric_cryptography, channel.security_token
    channel._sequence_number += 1
    plain = _NUMBERS.pack(channel._sequence_number, request) + body
    plain += crypto.padding(len(plain))
    size = _HEAD.size + len(plain) + crypto.signature_size()  # a symmetric cipher keeps the length
    head = _HEAD.pack(_WHOLE_MESSAGE, size, token.ChannelId, token.TokenId)
    return bytes(head + crypto.encrypt(plain + crypto.signature(head + plain)))


def unframe(channel: Any, data: bytes, awaited: Container[int]) -> tuple[int, bytes] | None:
    """The request that `data` answers, and the body, if it is exactly the next message and passes every check.

    Otherwise None, with the channel as it was, so that asyncua can make sense of it or refuse it.
    """
    size, token, limits = len(data), channel.security_token, channel._limits
    head = _HEAD.pack(_WHOLE_MESSAGE, size, token.ChannelId, token.TokenId)
    if not data.startswith(head) or channel._incoming_parts:
        return None
    if size > min(limits.max_recv_buffer, limits.max_message_size or size):
        return None
    crypto = channel.security_policy.symmetric_cryptography
    crypto.use_prev_key = False
    try:
        plain = crypto.decrypt(data[_HEAD.size :])
        if signed := crypto.vsignature_size():
            plain, signature = plain[:-signed], plain[-signed:]
            crypto.verify(head + plain, signature)
        plain = crypto.remove_padding(plain)
        sequence, request = _NUMBERS.unpack_from(plain)
    except (InvalidSignature, ValueError, IndexError, struct.error):
        return None
    if sequence - 1 != channel._peer_sequence_number or request not in awaited:
        return None
    channel._peer_sequence_number = sequence
    return request, plain[_NUMBERS.size :]
