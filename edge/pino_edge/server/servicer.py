"""The RPCs: admit a request, decode it, wait for a core, call the engine and encode."""

import collections
import logging
import threading
from collections.abc import Iterator
from typing import TYPE_CHECKING, NoReturn

import grpc
import psutil

from pino_core.support.clock import Cancellation, Clock
from pino_core.support.errors import InputError
from pino_core.support.parallel import num_cores
from pino_edge.engine.engine import Engine
from pino_edge.engine.links import LinkLimitError
from pino_edge.protocol import wire
from pino_edge.server import codec
from pino_edge.server.cores import Cores
from pino_edge.server.inbox import Arrival, Inbox, OverloadError
from pino_edge.server.warning_log import WarningLog
from pino_edge.v1 import antenna_coder_pb2 as pb

if TYPE_CHECKING:
    from pino_edge.server.metrics import Metrics

_LAST_RESORT_MS = 0.5
"""With this much budget left, an update that has found no free core runs on a busy one."""

_Stamped = tuple[bytes, int]

_log = logging.getLogger(__name__)


class _StoppingError(Exception):
    """The server is draining."""


_STATUS_OF_ERROR = (
    ((LinkLimitError, OverloadError), grpc.StatusCode.RESOURCE_EXHAUSTED),
    (InputError, grpc.StatusCode.INVALID_ARGUMENT),
    (_StoppingError, grpc.StatusCode.UNAVAILABLE),
)


class Servicer:
    """`pino.v1.AntennaCoder` over an engine that can be replaced while it serves."""

    def __init__(
        self,
        engine: Engine,
        *,
        max_requests: int,
        max_streams: int,
        max_message_bytes: int,
        clock: Clock,
    ) -> None:
        self.engine = engine
        self.metrics: Metrics | None = None
        self.num_requests = 0
        self._max_requests = max_requests
        self._max_streams = max_streams
        self._max_message_bytes = max_message_bytes
        self._clock = clock
        self._description = codec.describe(engine)
        self._cores = Cores(max(1, num_cores() // engine.settings.threads))
        self._warnings = WarningLog(clock)
        self._lock = threading.Lock()
        self._left = threading.Condition(self._lock)
        self._users: collections.Counter[Engine] = collections.Counter()
        self._inboxes: set[Inbox] = set()
        self._is_stopping = False

    @property
    def num_streams(self) -> int:
        return len(self._inboxes)

    def handler(self) -> grpc.GenericRpcHandler:
        return grpc.method_handlers_generic_handler(
            wire.SERVICE,
            {
                "Optimize": grpc.unary_unary_rpc_method_handler(self._optimize, self._stamp),
                "Track": grpc.stream_stream_rpc_method_handler(self._track, self._stamp),
                "GetAntenna": grpc.unary_unary_rpc_method_handler(self._get_antenna),
            },
        )

    def replace_engine(self, engine: Engine) -> Engine:
        """Send new updates to `engine`, and return the old one once it has answered its own."""
        description = codec.describe(engine)
        with self._left:
            old, self.engine, self._description = self.engine, engine, description
            self._left.wait_for(lambda: not self._users[old])
            del self._users[old]
        return old

    def drain(self, timeout_s: float) -> None:
        """Refuse new calls, answer every update that has arrived, and end the streams."""
        with self._left:
            self._is_stopping = True
            for inbox in self._inboxes:
                inbox.close(_StoppingError("the server is stopping"))
            self._left.wait_for(lambda: not self.num_requests and not self._inboxes, timeout_s)

    def _stamp(self, data: bytes) -> _Stamped:
        """Stands in for the deserialiser, which is the first of our code to see a message."""
        return data, self._clock.now_ns()

    def _optimize(self, message: _Stamped, context: grpc.ServicerContext) -> bytes:
        try:
            with self._lock:
                self._admit(self.num_requests, self._max_requests, "requests")
                self.num_requests += 1
            try:
                arrival = codec.parse_request(*message)
                return self._answer("Optimize", arrival, context, self._watch(context))
            finally:
                with self._left:
                    self.num_requests -= 1
                    self._left.notify_all()
        except Exception as error:
            self._abort("Optimize", error, context)

    def _track(
        self, messages: Iterator[_Stamped], context: grpc.ServicerContext
    ) -> Iterator[bytes]:
        inbox = Inbox()
        try:
            with self._lock:
                self._admit(self.num_streams, self._max_streams, "streams")
                self._inboxes.add(inbox)
            cancellation = self._watch(context)
            threading.Thread(None, _read, "pino-reader", (messages, inbox), daemon=True).start()
            while (arrival := inbox.take()) is not None:
                yield self._answer("Track", arrival, context, cancellation)
        except Exception as error:
            self._abort("Track", error, context)
        finally:
            inbox.close()
            with self._left:
                self._inboxes.discard(inbox)
                self._left.notify_all()

    def _get_antenna(self, _request: bytes, _context: grpc.ServicerContext) -> bytes:
        response = pb.GetAntennaResponse(
            backend=self.engine.backend_name,
            resident_bytes=psutil.Process().memory_info().rss,
            max_message_bytes=self._max_message_bytes,
        )
        response.MergeFrom(self._description)
        return response.SerializeToString()

    def _admit(self, count: int, limit: int, kind: str) -> None:
        if self._is_stopping:
            raise _StoppingError("the server is stopping")
        if count >= limit:
            raise OverloadError(f"the server is at its limit of {limit} {kind} (--max-{kind})")

    def _watch(self, context: grpc.ServicerContext) -> Cancellation:
        """Cancelled when the client ends the call, its deadline passes or its connection goes."""
        cancellation = Cancellation()

        def cancel() -> None:
            cancellation.cancel()
            self._cores.wake_waiters()

        if not context.add_callback(cancel):
            cancellation.cancel()
        return cancellation

    def _answer(
        self, rpc: str, arrival: Arrival, context: grpc.ServicerContext, cancellation: Cancellation
    ) -> bytes:
        request, arrived_ns, _, num_superseded = arrival
        waited_ms = (self._clock.now_ns() - arrived_ns) / 1e6
        budget_ms = codec.budget_ms(request, context.time_remaining() + waited_ms / 1e3)
        has_core = False
        with self._lock:
            engine = self.engine
            self._users[engine] += 1
        try:
            update = codec.decode_request(arrival, engine.model.network, budget_ms)
            waited_ms = (self._clock.now_ns() - arrived_ns) / 1e6
            has_core = self._cores.take(budget_ms - waited_ms - _LAST_RESORT_MS, cancellation)
            if cancellation.is_cancelled:
                raise grpc.RpcError
            queue_ms = (self._clock.now_ns() - arrived_ns) / 1e6
            result = engine.optimize(update, started_ns=arrived_ns, cancellation=cancellation)
            if cancellation.is_cancelled:
                raise grpc.RpcError
        finally:
            if has_core:
                self._cores.give_back()
            with self._lock:
                self._users[engine] -= 1
                if engine is not self.engine:
                    self._left.notify_all()
        phase_ms = {"queue": queue_ms, **result.stage_ms}
        phase_ms["prepare"] -= queue_ms  # the engine's first phase counts from the arrival
        for warning in result.warnings:
            self._warnings.add(warning)
        if self.metrics is not None:
            self.metrics.count_reply(rpc, result, phase_ms, budget_ms, num_superseded)
        return codec.encode_response(result, phase_ms, request.sequence, num_superseded)

    def _abort(self, rpc: str, error: Exception, context: grpc.ServicerContext) -> NoReturn:
        code, details = _status(error)
        if code == grpc.StatusCode.INTERNAL:
            _log.error("%s failed", rpc, exc_info=error)
        if self.metrics is not None:
            self.metrics.count_error(rpc, code.name)
        context.abort(code, details)


def _read(messages: Iterator[_Stamped], inbox: Inbox) -> None:
    """Read ahead of the engine, so that arrival times are true and waiting updates are seen."""
    try:
        for message in messages:
            inbox.put(codec.parse_request(*message))
            del message  # a large one must not be held until the next comes
            inbox.wait_for_room()
    except Exception as error:
        inbox.close(error)
    inbox.close()


def _status(error: Exception) -> tuple[grpc.StatusCode, str]:
    if isinstance(error, grpc.RpcError):
        return grpc.StatusCode.CANCELLED, "the client has gone"
    for kinds, code in _STATUS_OF_ERROR:
        if isinstance(error, kinds):
            return code, str(error)
    return grpc.StatusCode.INTERNAL, "the server is at fault; see its log"
