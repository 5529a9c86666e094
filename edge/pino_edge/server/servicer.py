"""The RPCs: admit a request, decode it, wait for a core, call the engine and encode."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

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
from pino_edge.server.inbox import Arrival, OverloadError
from pino_edge.server.stream import Stream
from pino_edge.server.warning_log import WarningLog
from pino_edge.v1 import antenna_coder_pb2 as pb

if TYPE_CHECKING:
    from pino_edge.server.metrics import Metrics

_LAST_RESORT_MS = 0.5
"""With this much budget left, an update waits for no core, and runs on a busy one if it must."""

_LINGER_S = 0.05
"""A stream that was cut off looks at first like one that its client has closed."""

_Stamped = tuple[bytes, int]

_log = logging.getLogger(__name__)


class _StoppingError(Exception):
    """The server is draining."""


_STATUS_OF_ERROR = (
    ((LinkLimitError, OverloadError), grpc.StatusCode.RESOURCE_EXHAUSTED),
    (codec.WrongAntennaError, grpc.StatusCode.FAILED_PRECONDITION),
    (InputError, grpc.StatusCode.INVALID_ARGUMENT),
    (_StoppingError, grpc.StatusCode.UNAVAILABLE),
)


@dataclass(slots=True, eq=False)
class _Call:
    """One call of `Optimize` or `Track`.

    Attributes:
        cancellation: ends the engine's work, when the client goes or the server must stop.
        is_gone: whether the client has ended the call, or its deadline has passed.
        engine: the one that is answering it at this moment.
    """

    rpc: str
    deadline_ns: float
    cancellation: Cancellation = field(default_factory=Cancellation)
    is_gone: bool = False
    stream: Stream | None = None
    engine: Engine | None = None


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
        self._max_requests = max_requests
        self._max_streams = max_streams
        self._max_message_bytes = max_message_bytes
        self._clock = clock
        self._description = codec.describe(engine)
        self._cores = Cores(max(1, num_cores() // engine.settings.threads))
        self._warnings = WarningLog(clock)
        self._lock = threading.Lock()
        self._left = threading.Condition(self._lock)
        self._requests: set[_Call] = set()
        self._streams: set[_Call] = set()
        self._is_stopping = False

    @property
    def num_requests(self) -> int:
        return len(self._requests)

    @property
    def num_streams(self) -> int:
        return len(self._streams)

    def handler(self) -> grpc.GenericRpcHandler:
        def track(*arguments: Any) -> None:
            self._track(*arguments)

        # gRPC then passes a function that sends from any thread. Its health service relies on it.
        track.experimental_non_blocking = True  # type: ignore[attr-defined]
        methods: dict[str, Any] = {
            # Read as a stream of one, so that a call whose message never comes is counted too.
            "Optimize": grpc.stream_unary_rpc_method_handler(self._optimize, self._stamp),
            "Track": grpc.stream_stream_rpc_method_handler(track, self._stamp),
            "GetAntenna": grpc.unary_unary_rpc_method_handler(self._get_antenna),
        }
        return grpc.method_handlers_generic_handler(wire.SERVICE, methods)

    def replace_engine(self, engine: Engine) -> Engine:
        """Send new updates to `engine`, and return the old one once it has answered its own.

        If it raises, the old one still serves.
        """
        description = codec.describe(engine)
        with self._left:
            old, self.engine, self._description = self.engine, engine, description
            self._left.wait_for(
                lambda: all(call.engine is not old for call in self._requests | self._streams)
            )
        return old

    def drain(self, patience_s: float) -> None:
        """Refuse new calls, answer every update that has arrived, and end the streams.

        After `patience_s`, the updates that are left get the best coder so far.
        """
        with self._left:
            self._is_stopping = True
            for call in self._streams:
                if (stream := call.stream) is not None:
                    stream.close(_StoppingError("the server is stopping"))
            if not self._left.wait_for(lambda: not (self._requests or self._streams), patience_s):
                for call in self._requests | self._streams:
                    self._hurry(call)

    def _stamp(self, data: bytes) -> _Stamped:
        """Stands in for the deserialiser, which is the first of our code to see a message."""
        return data, self._clock.now_ns()

    def _optimize(self, messages: Iterator[_Stamped], context: grpc.ServicerContext) -> bytes:
        with self._serving("Optimize", context) as call:
            if (message := next(messages, None)) is None:
                raise grpc.RpcError
            self._admit(call, self._requests, self._max_requests, "requests")
            return self._answer(call, self._parse(message))

    def _track(
        self,
        messages: Iterator[_Stamped],
        context: grpc.ServicerContext,
        send: Callable[[bytes | None], None],
    ) -> None:
        def answer(arrival: Arrival) -> None:
            send(self._answer(call, arrival))
            if self.metrics is not None:
                self.metrics.catch_up()

        with self._serving("Track", context) as call:
            call.stream = Stream(answer, self._clock)
            self._admit(call, self._streams, self._max_streams, "streams")
            try:
                call.stream.run(map(self._parse, messages))
            finally:
                call.stream = None  # it refers to the call, and a cycle would keep its updates
            with self._left:
                if self._left.wait_for(lambda: call.is_gone, _LINGER_S):
                    raise grpc.RpcError
        send(None)

    def _get_antenna(self, _request: bytes, _context: grpc.ServicerContext) -> bytes:
        response = pb.GetAntennaResponse(
            backend=self.engine.backend_name,
            resident_bytes=psutil.Process().memory_info().rss,
            max_message_bytes=self._max_message_bytes,
        )
        response.MergeFrom(self._description)
        return response.SerializeToString()

    @contextlib.contextmanager
    def _serving(self, rpc: str, context: grpc.ServicerContext) -> Iterator[_Call]:
        """Watch for the call's end, and turn an error into its status."""
        call = _Call(rpc, self._clock.now_ns() + 1e9 * context.time_remaining())

        def end() -> None:
            with self._left:
                call.is_gone = True
                self._left.notify_all()
            self._hurry(call)

        if not context.add_callback(end):
            end()
        try:
            yield call
        except Exception as error:
            code, details = _status(error)
            if code == grpc.StatusCode.INTERNAL:
                _log.error("%s failed", rpc, exc_info=error)
            if self.metrics is not None:
                self.metrics.count_error(rpc, code.name)
            context.abort(code, details)
        finally:
            with self._left:
                self._requests.discard(call)
                self._streams.discard(call)
                self._left.notify_all()
            if self.metrics is not None:
                self.metrics.catch_up()

    def _admit(self, call: _Call, calls: set[_Call], limit: int, kind: str) -> None:
        with self._lock:
            if self._is_stopping:
                raise _StoppingError("the server is stopping")
            if len(calls) >= limit:
                raise OverloadError(f"the server is at its limit of {limit} {kind} (--max-{kind})")
            calls.add(call)

    def _hurry(self, call: _Call) -> None:
        call.cancellation.cancel()
        self._cores.wake_waiters()

    def _parse(self, message: _Stamped) -> Arrival:
        return codec.parse_request(*message, self._max_message_bytes)

    def _answer(self, call: _Call, arrival: Arrival) -> bytes:
        """Every line here delays the reply, and runs with cold caches."""
        arrived_ns, has_core = arrival.time_ns, False
        with self._lock:
            engine = call.engine = self.engine
            antenna = self._description
        try:
            update = codec.decode_request(arrival, antenna, (call.deadline_ns - arrived_ns) / 1e6)
            if (patience_ms := update.budget_ms - _LAST_RESORT_MS) > 0:
                waited_ms = (self._clock.now_ns() - arrived_ns) / 1e6
                has_core = self._cores.take(patience_ms - waited_ms, call.cancellation)
            if call.is_gone:
                raise grpc.RpcError
            queue_ms = (self._clock.now_ns() - arrived_ns) / 1e6
            result = engine.optimize(update, started_ns=arrived_ns, cancellation=call.cancellation)
        finally:
            if has_core:
                self._cores.give_back()
            call.engine = None
            if engine is not self.engine:
                with self._left:
                    self._left.notify_all()
        if call.is_gone:
            raise grpc.RpcError
        phase_ms = {"queue": queue_ms, **result.stage_ms}
        phase_ms["prepare"] -= queue_ms  # the engine's first phase counts from the arrival
        for warning in result.warnings:
            self._warnings.add(warning)
        if self.metrics is not None:
            self.metrics.note_reply(
                call.rpc, result, phase_ms, update.budget_ms, arrival.num_superseded
            )
        return codec.encode_response(result, phase_ms, arrival)


def _status(error: Exception) -> tuple[grpc.StatusCode, str]:
    if isinstance(error, grpc.RpcError):
        return grpc.StatusCode.CANCELLED, "the client has gone"
    for kinds, code in _STATUS_OF_ERROR:
        if isinstance(error, kinds):
            return code, str(error)
    return grpc.StatusCode.INTERNAL, "the server is at fault; see its log"
