"""The client's side of the wire: arrays to requests, and responses to results."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pino_core.channels.pilots import Pilots
from pino_core.physics.coder import Pins, as_coders, coder_from_bytes, coder_to_bytes
from pino_core.physics.objective import Objective
from pino_core.physics.result import Result
from pino_core.support.arrays import Bits, as_numbers
from pino_core.support.errors import InputError
from pino_edge.protocol import wire
from pino_edge.v1 import antenna_coder_pb2 as pb

_MAX_UINT32 = 2**32 - 1
_OBJECTIVE_NAMES = {value: name for name, value in wire.OBJECTIVES.items()}
_STAGE_NAMES = {value: name for name, value in wire.STAGES.items()}


@dataclass(frozen=True, kw_only=True, eq=False)
class AntennaInfo:
    """What `GetAntenna` tells. The .proto describes each field.

    Attributes:
        sounding_coders: (P, Q) coders to measure pilots with; use any prefix.
    """

    num_switches: int
    num_angles: int
    frequency_hz: float
    objective: Objective
    sounding_coders: Bits
    pins: Pins
    max_pilots: int
    max_links: int
    link_ttl_s: float
    antenna_id: str
    bundle_id: str
    backend: str
    version: str
    resident_bytes: int


def encode_request(
    channel: ArrayLike | None = None,
    *,
    pilots: Pilots | None = None,
    budget_ms: float | None = None,
    link_id: str = "",
    method: str = "auto",
    pins: Pins | None = None,
    applied_coder: ArrayLike | None = None,
    min_improvement_db: float = 0.0,
) -> pb.OptimizeRequest:
    """Check only what the message cannot hold. The server checks the rest."""
    if method not in wire.METHODS:
        raise InputError(f"unknown method {method!r}; use {', '.join(wire.METHODS)}")
    request = pb.OptimizeRequest(
        link_id=link_id, method=wire.METHODS[method], min_improvement_db=min_improvement_db
    )
    if channel is not None and pilots is not None:
        raise InputError("give a channel or pilots, not both")
    if channel is not None:
        _set_channel(request, channel)
    if pilots is not None:
        request.pilots.coders.extend(_pack(request, pilots.coders, "the pilots' coders", ndim=2))
        request.pilots.measurements = _complex64(pilots.measurements, "the measurements")
        request.pilots.noise_power = pilots.noise_power
        if pilots.correlation is not None:
            request.pilots.correlation = pilots.correlation
    if budget_ms is not None:
        if not 0 <= budget_ms * 1e3 <= _MAX_UINT32:
            raise InputError(f"the budget must be from 0 to 10 s; got {budget_ms:g} ms")
        request.budget_us = max(1, round(budget_ms * 1e3))  # 0 would mean the default
    if pins is not None:
        try:
            request.pinned_open.extend(pins.open)
            request.pinned_short.extend(pins.short)
        except (TypeError, ValueError) as error:
            raise InputError(f"pinned switches are numbered from 1; got {pins}") from error
    if applied_coder is not None:
        (request.applied_coder,) = _pack(request, applied_coder, "the applied coder", ndim=1)
    return request


def decode_response(response: pb.OptimizeResponse) -> Result:
    return Result(
        coder=coder_from_bytes(response.coder, response.num_switches),
        gain=response.gain,
        normalized_gain=response.normalized_gain,
        realized_gain=response.realized_gain,
        return_loss_db=response.return_loss_db,
        elapsed_ms=response.elapsed_us / 1e3,
        stage=_STAGE_NAMES.get(response.stage, "unspecified"),
        stopped_by="budget",
        num_moves=response.num_moves,
        pino_iterations=response.pino_iterations,
        warm_started=response.warm_started,
        backend=response.backend,
        num_changed=response.num_changed if response.HasField("num_changed") else None,
        stage_ms={name: time_us / 1e3 for name, time_us in response.stage_us.items()},
    )


def decode_antenna(response: pb.GetAntennaResponse) -> AntennaInfo:
    coders = [coder_from_bytes(data, response.num_switches) for data in response.sounding_coders]
    receiver_ohm = complex(response.receiver_resistance_ohm, response.receiver_reactance_ohm)
    return AntennaInfo(
        num_switches=response.num_switches,
        num_angles=response.num_angles,
        frequency_hz=response.frequency_hz,
        objective=Objective(_OBJECTIVE_NAMES[response.objective], receiver_ohm=receiver_ohm),
        sounding_coders=np.array(coders, np.uint8).reshape(-1, response.num_switches),
        pins=Pins(open=tuple(response.pinned_open), short=tuple(response.pinned_short)),
        max_pilots=response.max_pilots,
        max_links=response.max_links,
        link_ttl_s=response.link_ttl_s,
        antenna_id=response.antenna_id,
        bundle_id=response.bundle_id,
        backend=response.backend,
        version=response.version,
        resident_bytes=response.resident_bytes,
    )


def _set_channel(request: pb.OptimizeRequest, channel: ArrayLike) -> None:
    array = as_numbers(channel, "the channel")
    if array.ndim == 1:
        request.channel_vector = _complex64(array, "the channel")
    elif array.ndim == 2 and array.shape[0] == array.shape[1]:
        request.channel_matrix = _complex64(array, "the channel")
    else:
        raise InputError(f"the channel has shape {array.shape}; it must be (2K,) or (2K, 2K)")


def _complex64(values: ArrayLike, name: str) -> bytes:
    try:
        with np.errstate(over="raise", under="ignore", invalid="ignore"):
            return as_numbers(values, name).astype(wire.COMPLEX64, copy=False).tobytes()
    except FloatingPointError:
        raise InputError(f"{name} must fit in complex64 to be sent; rescale it") from None


def _pack(request: pb.OptimizeRequest, coders: ArrayLike, name: str, *, ndim: int) -> list[bytes]:
    """Bytes hide a coder's exact length, so `request` states it for the server to check."""
    array = np.asarray(coders)
    if array.ndim != ndim or array.size == 0:
        shape = "(P, Q)" if ndim == 2 else "(Q,)"
        raise InputError(f"{name} must have shape {shape}, not {array.shape}")
    request.num_switches = request.num_switches or array.shape[-1]
    rows = np.atleast_2d(as_coders(array, request.num_switches, name))
    return [coder_to_bytes(row) for row in rows]
