"""The Python client of the gRPC service. It reconnects by itself when the server restarts."""

import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, TypeVar
from urllib.parse import quote

import grpc
from numpy.typing import ArrayLike

from pino_core.channels.pilots import Pilots
from pino_core.channels.scene import Scene
from pino_core.physics.coder import Pins
from pino_core.physics.result import Result
from pino_core.support.errors import InputError
from pino_edge.client.codec import AntennaInfo, decode_antenna, decode_response, encode_request
from pino_edge.protocol import wire
from pino_edge.protocol.tls import Tls
from pino_edge.v1 import antenna_coder_pb2 as pb

Reply = TypeVar("Reply")

_RETRY_PAUSE_S = 0.02
_JOIN_S = 2.0
_CHANNEL_OPTIONS = (
    ("grpc.enable_http_proxy", 0),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 500),
    ("grpc.keepalive_time_ms", 30_000),
)


class ServiceError(ConnectionError):
    """The server was out of reach, overloaded or at fault. Bad input raises `InputError`."""

    def __init__(self, code: grpc.StatusCode, details: str) -> None:
        super().__init__(f"{code.name}: {details}")
        self.code = code


def open_channel(address: str, tls: Tls | None = None) -> grpc.Channel:
    """A connection of its own that never goes through a proxy, and reconnects promptly."""
    options: list[tuple[str, int | str]] = [*_CHANNEL_OPTIONS]
    if (path := wire.socket_path(address)) is not None:
        address = f"unix:{quote(os.fsencode(path))}"  # gRPC reads it as a URI
        options.append(("grpc.default_authority", "localhost"))
    if tls is None:
        return grpc.insecure_channel(address, options)
    return grpc.secure_channel(address, tls.channel_credentials(), options)


class Client(AbstractContextManager["Client"]):
    """A connection to `pino serve`, which threads may share.

    Args:
        address: HOST:PORT, or unix:PATH for a Unix socket.
        timeout_s: how long a call may take beyond its budget. While the server is out of reach,
            the call is tried again for that long.

    Attributes:
        stub: the bare methods, for those who build their own messages.
    """

    def __init__(
        self,
        address: str = wire.DEFAULT_ADDRESS,
        *,
        tls: Tls | None = None,
        timeout_s: float = 10.0,
    ) -> None:
        self.timeout_s = timeout_s
        self._channel = open_channel(address, tls)
        self.stub = wire.Stub(self._channel)
        self._lock = threading.Lock()
        self._streams: set[_Stream] = set()
        self._is_closed = False

    def get_antenna(self) -> AntennaInfo:
        request = pb.GetAntennaRequest()
        return decode_antenna(
            self._retry(lambda left_s: self.stub.GetAntenna(request, left_s), self.timeout_s)
        )

    def optimize(
        self,
        channel: ArrayLike | Scene | None = None,
        *,
        pilots: Pilots | None = None,
        scene: Scene | None = None,
        budget_ms: float | None = None,
        link_id: str = "",
        method: str = "auto",
        pins: Pins | None = None,
        applied_coder: ArrayLike | None = None,
        min_improvement_db: float = 0.0,
    ) -> Result:
        """Choose a coder for a channel, (2K,) or (2K, 2K), for pilots, or for a scene.

        For a MIMO scene, `applied_coder` is (R, Q) and the answer is in the result's `coders`.
        Channels and measurements travel as complex64. Without a budget, the server takes 10 ms.
        """
        request = encode_request(
            channel,
            pilots=pilots,
            scene=scene,
            budget_ms=budget_ms,
            link_id=link_id,
            method=method,
            pins=pins,
            applied_coder=applied_coder,
            min_improvement_db=min_improvement_db,
        )
        return self._send(request, lambda left_s: self.stub.Optimize(request, left_s))

    def track(
        self, link_id: str = "", *, budget_ms: float | None = None, method: str = "auto"
    ) -> "Track":
        """A stream for one link's updates, which has less overhead than `optimize`."""
        return Track(self, link_id, budget_ms, method)

    def close(self) -> None:
        """End every call and every `Track` of this client, with their threads."""
        with self._lock:
            self._is_closed = True
            streams = list(self._streams)
        for stream in streams:
            self._close_stream(stream)
        self._channel.close()
        for stream in streams:
            stream.join()

    def __exit__(self, *_: object) -> None:
        self.close()

    def _send(
        self, request: pb.OptimizeRequest, call: Callable[[float], pb.OptimizeResponse]
    ) -> Result:
        return decode_response(self._retry(call, self.timeout_s + request.budget_us / 1e6))

    def _retry(self, call: Callable[[float], Reply], timeout_s: float) -> Reply:
        """Call with the time left, again and again while the server is out of reach."""
        deadline = time.monotonic() + timeout_s
        while not self._is_closed:
            try:
                return call(deadline - time.monotonic())
            except grpc.RpcError as error:
                status: Any = error
                code, details = status.code(), status.details()
            if code == grpc.StatusCode.INVALID_ARGUMENT:
                raise InputError(details)
            # A server that is stopping cancels the calls that reach it too late.
            is_away = code in (grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.CANCELLED)
            if not is_away or deadline - time.monotonic() < 2 * _RETRY_PAUSE_S:
                raise ServiceError(code, details)
            time.sleep(_RETRY_PAUSE_S)
        raise _closed_error()

    def _open_stream(self) -> "_Stream":
        with self._lock:
            if self._is_closed:
                raise _closed_error()
            stream = _Stream(self.stub)
            self._streams.add(stream)
        return stream

    def _close_stream(self, stream: "_Stream") -> None:
        with self._lock:
            self._streams.discard(stream)
        stream.close()


class Track(AbstractContextManager["Track"]):
    """One link's `Track` stream, for one thread. It is opened again after any error."""

    def __init__(self, client: Client, link_id: str, budget_ms: float | None, method: str) -> None:
        self._client = client
        self._link_id = link_id
        self._budget_ms = budget_ms
        self._method = method
        self._stream: _Stream | None = None

    def optimize(
        self,
        channel: ArrayLike | Scene | None = None,
        *,
        pilots: Pilots | None = None,
        scene: Scene | None = None,
        pins: Pins | None = None,
        applied_coder: ArrayLike | None = None,
        min_improvement_db: float = 0.0,
    ) -> Result:
        """Send one update, as `Client.optimize` does, and wait for its coder."""
        request = encode_request(
            channel,
            pilots=pilots,
            scene=scene,
            budget_ms=self._budget_ms,
            link_id=self._link_id,
            method=self._method,
            pins=pins,
            applied_coder=applied_coder,
            min_improvement_db=min_improvement_db,
        )
        return self._client._send(request, lambda left_s: self._exchange(request, left_s))

    def close(self) -> None:
        if self._stream is not None:
            self._client._close_stream(self._stream)
            self._stream = None

    def __exit__(self, *_: object) -> None:
        self.close()

    def _exchange(self, request: pb.OptimizeRequest, timeout_s: float) -> pb.OptimizeResponse:
        self._stream = self._stream or self._client._open_stream()
        try:
            return self._stream.exchange(request, timeout_s)
        except BaseException:  # a reply may still come, and must not pass for the next update's
            self.close()
            raise


class _Stream:
    """A `Track` call used in lock step. gRPC has no deadline for one message, so this keeps one."""

    def __init__(self, stub: wire.Stub) -> None:
        self._outbox: queue.SimpleQueue[pb.OptimizeRequest | None] = queue.SimpleQueue()
        self._deadline: float | None = None
        self._is_late = False
        self._sender: threading.Thread | None = None
        self._call = stub.Track(self._requests())

    def exchange(self, request: pb.OptimizeRequest, timeout_s: float) -> pb.OptimizeResponse:
        self._deadline = time.monotonic() + timeout_s
        self._outbox.put(request)
        try:
            return next(self._call)
        except grpc.RpcError:
            if self._is_late:
                raise ServiceError(grpc.StatusCode.DEADLINE_EXCEEDED, "no reply in time") from None
            raise
        finally:
            self._deadline = None

    def close(self) -> None:
        self._call.cancel()
        self._outbox.put(None)

    def join(self) -> None:
        """After `close`, wait for gRPC's sending thread to end."""
        if self._sender is not None:
            self._sender.join(_JOIN_S)

    def _requests(self) -> Iterator[pb.OptimizeRequest]:
        """Feed gRPC's sending thread, which watches the deadline while it has nothing to send."""
        self._sender = threading.current_thread()
        while True:
            try:
                request = self._outbox.get(timeout=0.1)
            except queue.Empty:
                deadline = self._deadline
                self._is_late = deadline is not None and time.monotonic() > deadline
                if self._is_late:
                    self._call.cancel()
                    return
                continue
            if request is None:
                return
            yield request


def _closed_error() -> ServiceError:
    return ServiceError(grpc.StatusCode.CANCELLED, "the client is closed")
