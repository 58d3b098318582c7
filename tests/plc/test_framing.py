"""The expected bytes are asyncua's own, from a twin of the channel."""

import pytest
from asyncua import ua
from asyncua.common.connection import SecureConnection, TransportLimits
from asyncua.crypto import security_policies as policies

from controller.opcua.pki import Pki
from controller.plc.link.framing import frame, unframe

SIGN, ENCRYPT = ua.MessageSecurityMode.Sign, ua.MessageSecurityMode.SignAndEncrypt
SECURITIES = [
    (None, None),
    (policies.SecurityPolicyBasic256Sha256, SIGN),
    (policies.SecurityPolicyBasic256Sha256, ENCRYPT),
    (policies.SecurityPolicyAes128Sha256RsaOaep, ENCRYPT),
    (policies.SecurityPolicyAes256Sha256RsaPss, ENCRYPT),
    (policies.SecurityPolicyBasic128Rsa15, ENCRYPT),
]
NONCES, BUFFER = (b"c" * 32, b"s" * 32), 8192


@pytest.fixture(scope="module")
def identity(tmp_path_factory):
    pki = Pki(tmp_path_factory.mktemp("pki"))
    pki.create("U", [], 1)
    return pki.identity()


@pytest.fixture(params=SECURITIES, ids=lambda it: f"{it[0].__name__[14:]}-{it[1].name}" if it[0] else "None")
def open_channel(request, identity):
    def opened(own, other):
        kind, mode = request.param
        policy = kind(identity.certificate, *identity, mode) if kind else policies.SecurityPolicyNone()
        channel = SecureConnection(policy, TransportLimits(BUFFER, BUFFER))
        result = ua.OpenSecureChannelResult(0, ua.ChannelSecurityToken(7, 13, RevisedLifetime=60_000), other)
        channel.set_channel(result, ua.SecurityTokenRequestType.Issue, own)
        channel._peer_sequence_number = 0
        return channel

    return opened


def test_a_request_has_asyncuas_bytes_at_any_length_and_across_the_wrap(open_channel):
    ours, twin = open_channel(*NONCES), open_channel(*NONCES)
    ours._sequence_number = twin._sequence_number = 2**32 - 20
    for number, length in enumerate([*range(1, 40), *range(BUFFER - 150, BUFFER + 10, 7)]):
        assert frame(ours, b"x" * length, number) == twin.message_to_binary(b"x" * length, request_id=number)


def test_answers_in_turn_are_opened(open_channel):
    ours, server = open_channel(*NONCES), open_channel(*NONCES[::-1])
    for length in range(1, 40):
        answer = server.message_to_binary(b"y" * length, request_id=length)
        assert unframe(ours, answer, {length}) == (length, b"y" * length)


def test_an_unusual_answer_is_left_alone(open_channel):
    ours, server = open_channel(*NONCES), open_channel(*NONCES[::-1])
    first, second = (server.message_to_binary(b"y" * 30, request_id=number) for number in (1, 2))
    checked = 24 if ours.security_policy.Mode == ua.MessageSecurityMode.None_ else len(first)  # the headers, or all
    damaged = [first[:at] + bytes([first[at] ^ 0x40]) + first[at + 1 :] for at in range(checked)]
    for data in (*damaged, *(first[:end] for end in range(len(first))), first + second, second):
        assert unframe(ours, data, {1, 2}) is None
    assert unframe(ours, first, {2}) is None
    assert unframe(ours, first, {1}) == (1, b"y" * 30)
    assert unframe(ours, first, {1}) is None  # a replay


@pytest.mark.parametrize("limit", ["max_recv_buffer", "max_message_size"])
def test_an_answer_over_a_limit_is_left_alone(open_channel, limit):
    ours, server = open_channel(*NONCES), open_channel(*NONCES[::-1])
    setattr(ours._limits, limit, 100)
    assert unframe(ours, server.message_to_binary(b"y" * 101, request_id=1), {1}) is None
