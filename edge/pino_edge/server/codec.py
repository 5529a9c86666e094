"""The server's side of the wire: requests to updates, and results to responses."""

import hashlib
import math
from collections.abc import Mapping
from importlib import metadata

import numpy as np
from google.protobuf.message import DecodeError
from numpy.typing import NDArray

from pino_core.channels.pilots import MAX_PILOTS, Pilots
from pino_core.physics.coder import Pins, coder_from_bytes, coder_to_bytes
from pino_core.physics.problem import DEFAULT_BUDGET_MS, MAX_BUDGET_MS, check_budget
from pino_core.physics.result import Result
from pino_core.physics.switched_network import Network
from pino_core.support.errors import InputError
from pino_edge.engine.engine import Engine, Update
from pino_edge.protocol import wire
from pino_edge.v1 import antenna_coder_pb2 as pb

_METHOD_NAMES = {value: name for name, value in wire.METHODS.items()}
_NO_PINS = Pins()


def parse_request(data: bytes) -> pb.OptimizeRequest:
    try:
        return pb.OptimizeRequest.FromString(data)
    except (DecodeError, UnicodeDecodeError):
        raise InputError("the request is not a valid pino.v1.OptimizeRequest message") from None


def budget_ms(request: pb.OptimizeRequest, time_left_s: float) -> float:
    """The request's budget, cut so that the reply can arrive before the call's deadline."""
    asked_ms = request.budget_us / 1e3 or DEFAULT_BUDGET_MS
    check_budget(asked_ms)
    return max(0.0, min(asked_ms, 0.9 * time_left_s * 1e3 - 3.0))


def decode_request(request: pb.OptimizeRequest, network: Network, budget_ms: float) -> Update:
    """Check the request's form. The engine checks its values."""
    method = _METHOD_NAMES.get(request.method)
    if method is None:
        raise InputError(f"unknown method {request.method}; use {', '.join(pb.Method.keys())}")
    if request.num_switches not in (0, network.num_switches):
        raise InputError(
            f"the request is for {request.num_switches} switches, "
            f"but the antenna has {network.num_switches} switches"
        )

    size = 2 * network.num_angles
    channel = pilots = applied = None
    kind = request.WhichOneof("channel")
    if kind == "channel_vector":
        channel = _complex_array(request.channel_vector, (size,), kind)
    elif kind == "channel_matrix":
        channel = _complex_array(request.channel_matrix, (size, size), kind)
    elif kind == "pilots":
        pilots = _decode_pilots(request.pilots, network.num_switches)
    else:
        raise InputError("the channel is missing: set channel_vector, channel_matrix or pilots")

    pins = _NO_PINS
    if request.pinned_open or request.pinned_short:
        pins = Pins(open=tuple({*request.pinned_open}), short=tuple({*request.pinned_short}))
    if request.applied_coder:
        applied = coder_from_bytes(request.applied_coder, network.num_switches, "applied_coder")
    return Update(
        channel=channel,
        pilots=pilots,
        method=method,
        budget_ms=budget_ms,
        link_id=request.link_id,
        pins=pins,
        applied_coder=applied,
        min_improvement_db=request.min_improvement_db,
    )


def encode_response(
    result: Result, phase_ms: Mapping[str, float], sequence: int, num_superseded: int
) -> bytes:
    response = pb.OptimizeResponse(
        coder=coder_to_bytes(result.coder),
        gain=result.gain,
        elapsed_us=round(result.elapsed_ms * 1e3),
        pino_iterations=result.pino_iterations,
        warm_started=result.warm_started,
        backend=result.backend,
        stage=wire.STAGES[result.stage],
        sequence=sequence,
        normalized_gain=result.normalized_gain,
        realized_gain=result.realized_gain,
        return_loss_db=result.return_loss_db,
        num_changed=result.num_changed,
        num_switches=len(result.coder),
        num_superseded=num_superseded,
        num_moves=result.num_moves,
    )
    stage_us = response.stage_us
    for name, time_ms in phase_ms.items():
        stage_us[name] = round(time_ms * 1e3)
    return response.SerializeToString()


def describe(engine: Engine) -> pb.GetAntennaResponse:
    """All of `GetAntenna`'s reply that stays the same while `engine` serves."""
    network, bundle, settings = engine.model.network, engine.model.bundle, engine.settings
    receiver_ohm = complex(network.objective.receiver_ohm)
    bundle_id = ""
    if bundle is not None:
        bundle_id = hashlib.sha256(str(sorted(bundle.hashes.items())).encode()).hexdigest()[:16]
    return pb.GetAntennaResponse(
        num_switches=network.num_switches,
        num_angles=network.num_angles,
        frequency_hz=network.antenna.frequency_hz,
        objective=wire.OBJECTIVES[network.objective.name],
        receiver_resistance_ohm=receiver_ohm.real,
        receiver_reactance_ohm=receiver_ohm.imag,
        sounding_coders=map(coder_to_bytes, engine.sounding_coders()),
        pinned_open=sorted({*settings.pins.open}),
        pinned_short=sorted({*settings.pins.short}),
        default_budget_us=round(DEFAULT_BUDGET_MS * 1e3),
        max_budget_us=round(MAX_BUDGET_MS * 1e3),
        max_pilots=MAX_PILOTS,
        max_links=settings.max_links,
        link_ttl_s=settings.link_ttl_s,
        antenna_id=wire.antenna_id(network.antenna),
        bundle_id=bundle_id,
        version=metadata.version("pino-antenna"),
    )


def _complex_array(data: bytes, shape: tuple[int, ...], field: str) -> NDArray[np.complex64]:
    needed = math.prod(shape) * wire.COMPLEX64.itemsize
    if len(data) != needed:
        hint = {2 * needed: "; is its dtype complex128?", needed // 2: "; is its dtype float32?"}
        raise InputError(
            f"{field} has the wrong length: {len(data)} bytes, where {'x'.join(map(str, shape))} "
            f"complex64 values take {needed}{hint.get(len(data), '')}"
        )
    return np.ndarray(shape, wire.COMPLEX64, data)


def _decode_pilots(message: pb.Pilots, num_switches: int) -> Pilots:
    count = len(message.coders)
    if not 1 <= count <= MAX_PILOTS:
        raise InputError(f"pilots.coders must hold 1 to {MAX_PILOTS} coders; it has {count}")
    name = f"pilots.measurements (one for each of {count} coders)"
    measurements = _complex_array(message.measurements, (count,), name)
    if not np.isfinite(measurements).all():
        raise InputError("pilots.measurements holds NaN or Inf")
    coders = [
        coder_from_bytes(data, num_switches, f"pilots.coders[{index}]")
        for index, data in enumerate(message.coders)
    ]
    return Pilots(
        coders=np.array(coders),
        measurements=measurements.astype(np.complex128),
        noise_power=message.noise_power,
        correlation=message.correlation if message.HasField("correlation") else None,
    )
