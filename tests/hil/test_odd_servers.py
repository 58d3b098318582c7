"""Servers with old policies, odd types and certificates, and tags that change while the session lasts."""

import asyncio
import contextlib
import hashlib
import itertools
import ssl
import threading
from collections import defaultdict
from datetime import timedelta

import pytest
from asyncua import ua
from asyncua.common.connection import SecureConnection
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.internal_session import InternalSession
from asyncua.server.uaprocessor import UaProcessor
from cryptography import x509

from controller.opcua.pki import der, read_certificate
from controller.plc import session
from controller.plc.link import connection
from controller.support.addresses import split_address
from controller.support.errors import BadInput
from controller.unit.messages import Mode
from tests.hil.harness import between_cycles, cycles, free_port, service, sets, until
from tests.hil.odd_server import COMMAND, PV, Misencoded, OddServer, Policies, Types, broken_off
from tests.hil.test_faults import written  # noqa: F401
from tests.support import invoke

# asyncua's server does not await its own callback when a monitored node is deleted.
pytestmark = pytest.mark.filterwarnings("ignore:coroutine 'MonitoredItemService")
SECURE = Policies.Basic256Sha256_SignAndEncrypt


@pytest.fixture(scope="module")
def odd(tmp_path_factory):
    server = OddServer(tmp_path_factory.mktemp("odd"))
    server.pinned = "plc.security=sign_and_encrypt", f"plc.server_certificate={server.pki.certificate_path}"
    yield server
    server.close()


async def run(name, odd, *settings, flags=()):
    return await asyncio.to_thread(
        invoke, "loopwright", name, odd.file, *sets(['sample_time="2 s"', *settings]), *flags
    )


@pytest.mark.parametrize(
    ("name", "value", "told"),
    [("PumpSpeed", None, "Unit/PumpSpeed (Float)"), ("Command", ua.Variant(50, Types.Int16), "Unit/Command (Int16)")],
)
async def test_a_tag_that_changes_online_gets_nothing_until_it_is_accepted(odd, tmp_path, written, name, value, told):  # noqa: F811
    state, told = ("--state-dir", tmp_path), f"valves.V.node = ns=2;i=11 was Unit/Command (Float) and is now {told}"
    async with odd.serving():
        async with service(odd.endpoint, file=odd.file) as running:
            running.link.memory.keep_in(tmp_path)
            await until(lambda: running.unit.actual == Mode.Auto and (tmp_path / "tags.json").exists())
            async with between_cycles(running):
                await odd.declare(COMMAND, name, value)
                written.clear()
            await until(lambda: told in running.unit.reason)
        async with service(odd.endpoint, file=odd.file) as restarted:
            restarted.link.memory.keep_in(tmp_path)
            await until(lambda: told in restarted.unit.reason)
            assert f"`loopwright accept {odd.file} --state-dir {tmp_path}`" in restarted.unit.reason
            checked = await run("check", odd, flags=state)
            assert checked.exit_code == 1 and f"problem: {told}" in checked.stdout
            assert not written
            assert f"accepted: {told}" in (await run("accept", odd, flags=state)).stdout
            await until(lambda: restarted.unit.actual == Mode.Auto)


async def test_accept_says_when_it_has_the_wrong_folder(odd, tmp_path):
    with pytest.raises(BadInput, match="give the --state-dir"):
        await run("accept", odd, flags=("--state-dir", tmp_path))


async def test_a_vendors_subtype_with_rank_0_and_no_value_yet_is_usable(odd):
    async with odd.serving():
        word = await odd.do(odd.server.get_node(ua.ObjectIds.UInt16).add_data_type(2, "WORD"))
        counts = await odd.do(word.add_data_type(2, "Counts"))
        await odd.declare(COMMAND, "Command", ua.Variant(), counts.nodeid, rank=0)
        await odd.declare(PV, "PV", rank=0)
        checked = await run("check", odd, "valves.V.readback=ns=2;i=10")
        assert checked.exit_code == 0 and "UInt16" in checked.stdout, checked.stdout


async def test_without_a_subscription_a_value_that_nobody_refreshes_is_bad(odd, monkeypatch):
    async def refuse(*_, **__):
        raise ServiceError(ua.StatusCodes.BadTooManySubscriptions)

    monkeypatch.setattr(InternalSession, "create_subscription", refuse)
    async with odd.serving():
        checked = await run("check", odd)
        assert "warning: the server refused a subscription to the tags (BadTooManySub" in checked.stdout
        monkeypatch.setattr(connection, "_UNWATCHED_AGE_S", 1.0)
        async with service(odd.endpoint, file=odd.file) as running:
            await until(lambda: "it is old, and the server refused a subscription" in running.unit.reason)


@pytest.mark.slow
async def test_a_subscription_that_the_server_has_lost_is_made_again(odd):
    subscriptions = odd.server.iserver.subscription_service
    async with odd.serving(), service(odd.endpoint, file=odd.file) as running:
        await until(lambda: running.unit.actual == Mode.Auto)
        await odd.do(subscriptions.delete_subscriptions(list(subscriptions.subscriptions)))
        assert not subscriptions.subscriptions
        await until(lambda: subscriptions.subscriptions)
        assert running.unit.actual == Mode.Auto


async def test_a_server_that_is_busy_now_and_then_keeps_auto(odd, monkeypatch):
    read, asked = InternalSession.read, itertools.count()

    async def busy_at_times(*arguments):
        if next(asked) % 4 == 0:
            raise ServiceError(ua.StatusCodes.BadResourceUnavailable)
        return await read(*arguments)

    async with odd.serving(), service(odd.endpoint, ["auto_resume=false"], odd.file) as running:
        await until(lambda: running.unit.actual == Mode.Auto)
        monkeypatch.setattr(InternalSession, "read", busy_at_times)
        await cycles(running, 30)
        assert running.unit.actual == Mode.Auto


@pytest.mark.parametrize("secure", [True, pytest.param(False, marks=pytest.mark.slow)])
async def test_answers_that_are_broken_off_now_and_then_keep_auto(odd, monkeypatch, secure):
    send, answers, aborted = UaProcessor.send_response, defaultdict(itertools.count), set()

    def abort_at_times(self, handle, sequence, response, *rest):
        number = next(answers[type(response)])
        if number % 3 or not isinstance(response, ua.ReadResponse | ua.WriteResponse):
            return send(self, handle, sequence, response, *rest)
        self._transport.write(
            broken_off(self._connection, sequence.RequestId, ua.StatusCodes.BadOutOfMemory, number % 2 * 3)
        )
        aborted.add((type(response), number % 2))

    settings = ["auto_resume=false", *(odd.pinned if secure else ())]
    async with odd.serving(SECURE if secure else Policies.NoSecurity), service(odd.endpoint, settings, odd.file) as it:
        await until(lambda: it.unit.actual == Mode.Auto)
        connection = it.link.connection
        monkeypatch.setattr(UaProcessor, "send_response", abort_at_times)
        await until(lambda: len(aborted) == 4)
        await cycles(it, 3)
        assert (it.unit.actual, it.link.connection) == (Mode.Auto, connection)


async def test_an_old_policy_needs_allow_insecure(odd):
    async with odd.serving(Policies.Basic256_SignAndEncrypt):
        assert 'set plc.policy = "Basic256" and plc.allow_insecure' in (await run("check", odd, *odd.pinned)).stdout
        with pytest.raises(BadInput, match="allow_insecure"):
            await run("check", odd, *odd.pinned, "plc.policy=Basic256")
        allowed = await run("check", odd, *odd.pinned, "plc.policy=Basic256", "plc.allow_insecure=true")
        assert allowed.exit_code == 0 and "Basic256, is outdated" in allowed.stdout


async def test_a_slow_login_is_given_plc_timeout_and_is_not_blamed_on_the_cable(odd, monkeypatch):
    create, given_up = InternalSession.create_session, threading.Event()

    async def slowly(*arguments, **keywords):
        await asyncio.sleep(1.5)
        await until(given_up.is_set)  # or after a stall the answer could overtake the timeout
        return await create(*arguments, **keywords)

    monkeypatch.setattr(InternalSession, "create_session", slowly)
    monkeypatch.setattr(session, "_STEP_TIMEOUT_S", 0.5)
    async with odd.serving(SECURE):
        impatient = await run("check", odd, *odd.pinned, 'plc.timeout="1 s"')
        given_up.set()
        assert "is reached, but took over 1 s" in impatient.stdout and "cable" not in impatient.stdout
        assert (await run("check", odd, *odd.pinned)).exit_code == 0


async def test_a_certificate_that_is_not_strict_der_is_trusted_by_its_own_thumbprint(odd, tmp_path, monkeypatch):
    class Users:
        def get_user(self, _, username=None, password=None, certificate=None):
            return User(UserRole.User) if password == "secret" else None

    monkeypatch.setattr(odd.server.iserver, "user_manager", Users())
    loose = Misencoded(odd.pki.identity())
    with pytest.raises(ValueError):
        x509.load_der_x509_certificate(loose.bytes)
    (tmp_path / "plc.pem").write_text(ssl.DER_cert_to_PEM_cert(loose.bytes))
    assert der(read_certificate(tmp_path / "plc.pem")) == loose.bytes
    login, thumbprint = (
        (odd.pinned[0], "plc.username=anna", "plc.password=secret"),
        hashlib.sha1(loose.bytes).hexdigest(),
    )
    async with odd.serving(SECURE, loose):
        assert f"thumbprint {thumbprint}) is not trusted" in (await run("check", odd, *login)).stdout
        await asyncio.to_thread(invoke, "loopwright", "cert", "trust", odd.file, thumbprint)
        checked = await run("check", odd, *login)
        assert checked.exit_code == 0, checked.stdout


@contextlib.asynccontextmanager
async def two_paths(endpoint):
    """In front of a server: unencrypted channels only at /discovery, and encrypted ones only elsewhere."""

    async def copy(source, sink):
        with contextlib.suppress(OSError), contextlib.closing(sink):
            while data := await source.read(65536):
                sink.write(data)

    async def serve(reader, writer):
        answers, onward = await asyncio.open_connection(*split_address(endpoint))
        back = asyncio.create_task(copy(answers, writer))
        onward.write(hello := await reader.read(65536))
        opening = await reader.read(65536)
        if hello.endswith(b"/discovery") == (b"#None" in opening):
            onward.write(opening)
            await copy(reader, onward)
        onward.close()
        await back

    async with await asyncio.start_server(serve, "127.0.0.1", port := free_port()):
        yield f"opc.tcp://127.0.0.1:{port}"


@pytest.mark.parametrize("path", ["", "/discovery"])
async def test_endpoints_are_found_at_a_discovery_path(odd, path):
    async with odd.serving(SECURE), two_paths(odd.endpoint) as address:
        checked = await run("check", odd, *odd.pinned, f"plc.endpoint={address}{path}")
        assert checked.exit_code == 0, checked.stdout


async def test_a_plc_whose_clock_is_behind_may_answer_under_the_token_before(odd, monkeypatch):
    """It does so for a request that was under way while the channel was renewed."""
    opened = SecureConnection.open

    def a_day_behind(*arguments):
        answer = opened(*arguments)
        answer.SecurityToken.CreatedAt -= timedelta(days=1)
        return answer

    monkeypatch.setattr(SecureConnection, "open", a_day_behind)
    async with odd.serving(), service(odd.endpoint, file=odd.file) as running:
        await until(lambda: running.unit.actual == Mode.Auto)
        client = running.link.session.client
        channel = client.uaclient.protocol._connection
        old = channel.security_token.TokenId
        await client.open_secure_channel(renew=True)
        await cycles(running, 2)
        assert channel.security_token.TokenId != old
        channel._check_sym_header(ua.SymmetricAlgorithmHeader(old))  # raises if it has expired
