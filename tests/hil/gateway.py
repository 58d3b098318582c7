"""A server of many tags that starts at once, pages as Part 4 has it (asyncua's does not), and misbehaves on demand."""

import asyncio
import contextlib
import itertools
import threading
from collections import defaultdict
from types import SimpleNamespace

from asyncua import ua
from asyncua.common.connection import TransportLimits
from asyncua.common.utils import Buffer, ServiceError
from asyncua.crypto.security_policies import SecurityPolicyFactory, SecurityPolicyNone
from asyncua.server.uaprocessor import UaProcessor
from asyncua.ua.ua_binary import header_from_binary, struct_from_binary, uatcp_to_binary

from tests.hil.odd_server import broken_off

Ids, Codes, Attribute = ua.ObjectIds, ua.StatusCodes, ua.AttributeIds
OBJECTS = ua.NodeId(Ids.ObjectsFolder)
URI = "urn:gateway"


def bad(code):
    return ua.DataValue(ua.Variant(), ua.StatusCode(code))


class HangUp(BaseException):
    """Raised by a hook. It is no `Exception`, which asyncua would turn into an answer."""


class BreakOff(BaseException):
    """Raised by a hook, to end the answer with an abort chunk."""


class ErrorMessage(BaseException):
    """Raised by a hook with a status code, to hang up with it."""


class Gateway:
    """Ids are paths. `before` is awaited ahead of each request with operations, and of sending what is Browsed."""

    def __init__(self, page=0, points=10):
        self.page, self.points = page, points
        self.links, self.supertypes, self.attributes = defaultdict(list), {}, {}
        self.refused, self.browsed, self.values_read = {}, [], []
        self.requests = self.sessions = 0
        self.namespaces = ["http://opcfoundation.org/UA/", URI]
        self.acknowledge, self.max_request_bytes = ua.Acknowledge(0, 65535, 65535, 0, 0), 0
        self.written, self.monitored = [], []
        self._folders = {"": OBJECTS}

    async def before(self, service, items):
        pass

    def state(self, **limits):
        for name, most in limits.items():
            node = ua.NodeId(getattr(Ids, f"Server_ServerCapabilities_OperationLimits_{name}"))
            self.attributes[node] = {Attribute.Value: ua.Variant(most, ua.VariantType.UInt32)}

    def link(self, parent, node, name, node_class=ua.NodeClass.Object, kind=Ids.Organizes, name_space=1):
        name = ua.QualifiedName(name, name_space)
        self.links[parent].append(ua.ReferenceDescription(ua.NodeId(kind), True, node, name, NodeClass=node_class))

    def folder(self, path):
        if path not in self._folders and ua.NodeId(path, 1) not in self.attributes:
            above, _, name = path.rpartition("/")
            self._folders[path] = ua.NodeId(path, 1)
            self.link(self.folder(above), self._folders[path], name)
        return self._folders.get(path) or ua.NodeId(path, 1)

    def tag(self, path, value=1.5, declared=None, rank=-1, node=None):
        above, _, name = path.rpartition("/")
        node = node or ua.NodeId(path, 1)
        self.link(self.folder(above), node, name, ua.NodeClass.Variable, Ids.HasComponent)
        self.attributes[node] = {
            Attribute.Value: value,
            Attribute.DataType: declared or ua.NodeId(Ids.Double),
            Attribute.ValueRank: ua.Variant(rank, ua.VariantType.Int32),
            Attribute.UserAccessLevel: ua.Variant(1, ua.VariantType.Byte),
        }

    def fill(self, folder, count):
        """Each tag holds its number. Returns the values by path."""
        values = {f"{folder}/T{number}": float(number) for number in range(count)}
        for path, value in values.items():
            self.tag(path, value)
        return values

    def read(self, item):
        standard = {
            ua.NodeId(Ids.Server_NamespaceArray): self.namespaces,
            ua.NodeId(Ids.Server_ServerStatus_State): ua.Variant(0, ua.VariantType.Int32),
            ua.NodeId(Ids.Server_ServiceLevel): ua.Variant(255, ua.VariantType.Byte),
        } if item.NodeId.NamespaceIndex == 0 else {}  # fmt: skip
        if item.NodeId not in self.attributes:
            return ua.DataValue(standard[item.NodeId]) if item.NodeId in standard else bad(Codes.BadNodeIdUnknown)
        if item.AttributeId == Attribute.Value:
            self.values_read.append(item.NodeId.Identifier)
        value = self.attributes[item.NodeId][item.AttributeId]
        return value if isinstance(value, ua.DataValue) else ua.DataValue(value)

    def references(self, item):
        if item.BrowseDirection == ua.BrowseDirection.Inverse:
            if above := self.supertypes.get(item.NodeId):
                return [ua.ReferenceDescription(ua.NodeId(Ids.HasSubtype), False, above)]
            parents = [node for node, links in self.links.items() if any(it.NodeId == item.NodeId for it in links)]
            return [ua.ReferenceDescription(ua.NodeId(Ids.Organizes), False, parent) for parent in parents]
        self.browsed.append(item.NodeId.Identifier)
        return [it for it in self.links.get(item.NodeId, ()) if it.NodeClass & (item.NodeClassMask or 255)]

    @contextlib.contextmanager
    def serving(self):
        """In a thread, on a free loopback port. Yields the endpoint."""
        loop = asyncio.new_event_loop()
        self.listener = loop.run_until_complete(asyncio.start_server(self._serve, "127.0.0.1", 0))
        self.endpoint = f"opc.tcp://127.0.0.1:{self.listener.sockets[0].getsockname()[1]}"
        thread = threading.Thread(target=loop.run_forever, daemon=True)
        thread.start()
        try:
            yield self.endpoint
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            self.listener.close()
            for task in asyncio.all_tasks(loop):
                task.cancel()
            loop.run_until_complete(asyncio.sleep(0.01))
            loop.close()

    async def _serve(self, reader, writer):
        connection = _Connection(self, writer.transport)
        with contextlib.suppress(HangUp, OSError, EOFError, asyncio.CancelledError):
            while True:
                start = await reader.readexactly(8)
                message = Buffer(start + await reader.readexactly(int.from_bytes(start[4:], "little") - 8))
                if start.startswith(b"HEL"):
                    writer.write(uatcp_to_binary(ua.MessageType.Acknowledge, self.acknowledge))
                elif not await connection.process(header_from_binary(message), message):
                    break
        writer.transport.abort()


class _Connection(UaProcessor):
    def __init__(self, gateway, transport):
        told = gateway.acknowledge  # it hangs up on a request beyond these
        size = gateway.max_request_bytes or told.MaxMessageSize
        limits = TransportLimits(told.ReceiveBufferSize, told.SendBufferSize, told.MaxChunkCount, size)
        super().__init__(SimpleNamespace(get_new_channel_id=lambda: 1), transport, limits)
        self.set_policies([SecurityPolicyFactory(SecurityPolicyNone, ua.MessageSecurityMode.None_)])
        self._gateway, self._paused, self._numbers = gateway, {}, itertools.count()

    async def _process_message(self, typeid, header, sequence, body):
        try:
            await self._answer(typeid, header, sequence, body)
        except BreakOff:
            self._transport.write(broken_off(self._connection, sequence.RequestId, Codes.BadResponseTooLarge))
        except ErrorMessage as error:
            last = ua.ErrorMessage(ua.StatusCode(*error.args), "")
            self._transport.write(uatcp_to_binary(ua.MessageType.Error, last))
            return False
        return True

    async def _answer(self, typeid, header, sequence, body):
        service = ua.ObjectIdNames[typeid.Identifier].partition("Request_")[0]
        response, gateway = getattr(ua, f"{service}Response")(), self._gateway
        gateway.requests += 1
        if service == "CreateSession":
            gateway.sessions += 1
            endpoint = ua.EndpointDescription(gateway.endpoint, SecurityMode=ua.MessageSecurityMode.None_)
            endpoint.SecurityPolicyUri = SecurityPolicyNone.URI
            response.Parameters.ServerEndpoints, response.Parameters.RevisedSessionTimeout = [endpoint], 60_000
            response.Parameters.MaxRequestMessageSize = gateway.max_request_bytes
        elif service == "Write":
            items = struct_from_binary(ua.WriteParameters, body).NodesToWrite
            await gateway.before(service, items)
            gateway.written += [(it.NodeId.Identifier, it.Value.Value.Value) for it in items]
            response.Results = [ua.StatusCode()] * len(items)
        elif service == "CreateMonitoredItems":
            items = struct_from_binary(ua.CreateMonitoredItemsParameters, body).ItemsToCreate
            await gateway.before(service, items)
            gateway.monitored += [it.ItemToMonitor.NodeId.Identifier for it in items]
            response.Results = [ua.MonitoredItemCreateResult()] * len(items)
        elif service == "Read":
            items = struct_from_binary(ua.ReadParameters, body).NodesToRead
            await gateway.before(service, items)
            response.Results = [gateway.read(item) for item in items]
        elif service == "Browse":
            request = struct_from_binary(ua.BrowseParameters, body)
            await gateway.before(service, request.NodesToBrowse)
            size = min(filter(None, (gateway.page, request.RequestedMaxReferencesPerNode)), default=10**9)
            self._paused.clear()  # points of earlier requests are freed for a new one
            response.Results = [self._first_page(item, size) for item in request.NodesToBrowse]
            await gateway.before("Browsed", response.Results)
        elif service == "BrowseNext":
            request = struct_from_binary(ua.BrowseNextParameters, body)
            await gateway.before(service, request.ContinuationPoints)
            paused = [self._paused.pop(point, None) for point in request.ContinuationPoints]
            if not request.ReleaseContinuationPoints:
                invalid = ua.BrowseResult(ua.StatusCode(Codes.BadContinuationPointInvalid))
                response.Parameters.Results = [self._page(*it) if it else invalid for it in paused]
                await gateway.before("Browsed", response.Parameters.Results)
        elif service not in ("ActivateSession", "CloseSession", "CreateSubscription"):
            raise ServiceError(Codes.BadServiceUnsupported)
        self.send_response(header.RequestHandle, sequence, response)

    def _first_page(self, item, size):
        if code := self._gateway.refused.get(item.NodeId.Identifier):
            return ua.BrowseResult(ua.StatusCode(code))
        return self._page(self._gateway.references(item), size)

    def _page(self, references, size):
        if len(references) <= size:
            return ua.BrowseResult(References=references)
        if len(self._paused) >= self._gateway.points:
            return ua.BrowseResult(ua.StatusCode(Codes.BadNoContinuationPoints))
        point = str(next(self._numbers)).encode()
        self._paused[point] = references[size:], size
        return ua.BrowseResult(ContinuationPoint=point, References=references[:size])
