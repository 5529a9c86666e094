"""The server's side of the wire: requests to updates, and results to responses."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from importlib import metadata

import numpy as np
from google.protobuf.message import DecodeError
from numpy.typing import NDArray

from pino_core.channels import scene as scenes
from pino_core.channels.pilots import (
    MAX_PILOT_INTERFERERS,
    MAX_PILOT_TRANSMITTERS,
    MAX_PILOT_VALUES,
    MAX_PILOTS,
    Pilots,
)
from pino_core.channels.scene import Scene
from pino_core.physics.coder import Pins, coder_from_bytes, coder_to_bytes
from pino_core.physics.problem import DEFAULT_BUDGET_MS, MAX_BUDGET_MS, check_budget
from pino_core.physics.result import Result
from pino_core.support.arrays import Bits, Real
from pino_core.support.errors import InputError
from pino_edge.engine.engine import Engine, Update
from pino_edge.protocol import wire
from pino_edge.server.inbox import Arrival, OverloadError
from pino_edge.v1 import antenna_coder_pb2 as pb

_SPARE_BYTES = 2**20  # for all of a request but its channels
_VALUE_BYTES = wire.COMPLEX64.itemsize
MAX_MESSAGE_BYTES = scenes.MAX_SCENE_VALUES * _VALUE_BYTES + _SPARE_BYTES

_METHOD_NAMES = {value: name for name, value in wire.METHODS.items()}
_NO_PINS = Pins()


class WrongAntennaError(Exception):
    """The request names another antenna than the server's."""


def parse_request(data: bytes, time_ns: int, max_bytes: int) -> Arrival:
    if len(data) > max_bytes:
        raise OverloadError(
            f"the message has {len(data)} bytes, and so is larger than max_message_bytes, "
            f"{max_bytes} (--max-message-mib)"
        )
    try:
        return Arrival(pb.OptimizeRequest.FromString(data), time_ns, len(data))
    except (DecodeError, UnicodeDecodeError):
        raise InputError("the request is not a valid pino.v1.OptimizeRequest message") from None


def decode_request(arrival: Arrival, antenna: pb.GetAntennaResponse, time_left_ms: float) -> Update:
    """Check the request's form, and leave its values to the engine.

    The budget is cut so that the reply can arrive within `time_left_ms` of the arrival.
    """
    request, num_switches, size = arrival.request, antenna.num_switches, 2 * antenna.num_angles
    if (wanted := request.antenna_id) and wanted != antenna.antenna_id:
        raise WrongAntennaError(
            f"the request is for antenna {wanted[:64]!r}, but the server has {antenna.antenna_id}"
        )
    if request.num_switches not in (0, num_switches):
        raise InputError(
            f"the request is for {request.num_switches} switches, "
            f"but the antenna has {num_switches} switches"
        )
    method = _METHOD_NAMES.get(request.method)
    if method is None:
        raise InputError(f"unknown method {request.method}; use {', '.join(pb.Method.keys())}")
    budget_ms = request.budget_us / 1e3 or DEFAULT_BUDGET_MS
    if budget_ms > (most_ms := 0.9 * time_left_ms - 3.0):
        check_budget(budget_ms)
        budget_ms = max(0.0, most_ms)

    channel = pilots = scene = None
    kind = request.WhichOneof("channel")
    most_bytes = _SPARE_BYTES + size * size * _VALUE_BYTES
    if arrival.num_bytes > most_bytes and kind not in ("scene", "pilots"):
        raise OverloadError(
            f"the message has {arrival.num_bytes} bytes; without a scene the limit is {most_bytes}"
        )
    if kind == "channel_vector":
        channel = _complex_array(request.channel_vector, (size,), kind)
    elif kind == "channel_matrix":
        channel = _complex_array(request.channel_matrix, (size, size), kind)
    elif kind == "pilots":
        pilots = _decode_pilots(request.pilots, num_switches)
    elif kind == "scene":
        scene = _decode_scene(request.scene, size)
    else:
        raise InputError(
            "the channel is missing: set channel_vector, channel_matrix, pilots or scene"
        )

    pins = _NO_PINS
    if request.pinned_open or request.pinned_short:
        if len(request.pinned_open) + len(request.pinned_short) > _SPARE_BYTES:
            raise InputError(f"there are more than {_SPARE_BYTES} pins")
        pins = Pins(open=tuple({*request.pinned_open}), short=tuple({*request.pinned_short}))
    return Update(
        channel=channel,
        pilots=pilots,
        scene=scene,
        method=method,
        budget_ms=budget_ms,
        link_id=request.link_id,
        pins=pins,
        applied_coder=_decode_applied(request, num_switches),
        min_improvement_db=request.min_improvement_db,
    )


def encode_response(result: Result, phase_ms: Mapping[str, float], arrival: Arrival) -> bytes:
    response = pb.OptimizeResponse(
        coder=coder_to_bytes(result.coder),
        gain=result.gain,
        elapsed_us=round(result.elapsed_ms * 1e3),
        pino_iterations=result.pino_iterations,
        warm_started=result.warm_started,
        backend=result.backend,
        stage=wire.STAGES[result.stage],
        sequence=arrival.request.sequence,
        normalized_gain=result.normalized_gain,
        realized_gain=result.realized_gain,
        return_loss_db=result.return_loss_db,
        num_changed=result.num_changed,
        num_switches=len(result.coder),
        num_superseded=arrival.num_superseded,
        num_moves=result.num_moves,
        rate=result.rate,
        sinr_db=result.sinr_db,
        is_optimal=result.is_optimal,
        warnings=result.warnings or None,
        antenna_id=result.antenna_id,
    )
    if result.coders is not None:
        response.coders.extend(wire.pack_coders(result.coders))
    if result.next_pilot_coders is not None:
        response.next_pilot_coders.extend(wire.pack_coders(result.next_pilot_coders))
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
        sounding_coders=wire.pack_coders(engine.sounding_coders()),
        pinned_open=sorted({*settings.pins.open}),
        pinned_short=sorted({*settings.pins.short}),
        default_budget_us=round(DEFAULT_BUDGET_MS * 1e3),
        max_budget_us=round(MAX_BUDGET_MS * 1e3),
        max_pilots=MAX_PILOTS,
        max_links=settings.max_links,
        max_link_bytes=settings.max_link_bytes,
        link_ttl_s=settings.link_ttl_s,
        antenna_id=network.antenna.fingerprint(),
        bundle_id=bundle_id,
        version=metadata.version("pino-antenna"),
        min_frequency_hz=network.antenna.band_hz[0],
        max_frequency_hz=network.antenna.band_hz[-1],
        max_subcarriers=scenes.MAX_SUBCARRIERS,
        max_transmitters=scenes.MAX_TRANSMITTERS,
        max_interferers=scenes.MAX_INTERFERERS,
        max_receivers=scenes.MAX_RECEIVERS,
        max_scene_values=scenes.MAX_SCENE_VALUES,
        max_pilot_transmitters=MAX_PILOT_TRANSMITTERS,
        max_pilot_interferers=MAX_PILOT_INTERFERERS,
        max_pilot_values=MAX_PILOT_VALUES,
    )


def _complex_array(data: bytes, shape: tuple[int, ...], field: str) -> NDArray[np.complex64]:
    needed = math.prod(shape) * _VALUE_BYTES
    if len(data) != needed:
        hint = {2 * needed: "; is its dtype complex128?", needed // 2: "; is its dtype float32?"}
        raise InputError(
            f"{field} has the wrong length: {len(data)} bytes, where {'x'.join(map(str, shape))} "
            f"complex64 values take {needed}{hint.get(len(data), '')}"
        )
    return np.ndarray(shape, wire.COMPLEX64, data)


def _reals(given: Sequence[float], count: int, field: str, each: str) -> Real | None:
    if not given:
        return None
    if len(given) != count:
        raise InputError(f"{field} has {len(given)} values, but there are {count} {each}")
    return np.array(given[:])


def _decode_applied(request: pb.OptimizeRequest, num_switches: int) -> Bits | None:
    one, several = request.applied_coder, request.applied_coders
    if not (one or several):
        return None
    num_receivers = request.scene.num_receivers or request.pilots.num_receivers
    if not num_receivers:
        if several:
            raise InputError("applied_coders is for MIMO; set applied_coder")
        return coder_from_bytes(one, num_switches, "applied_coder")
    if one or len(several) != num_receivers:
        raise InputError(
            f"MIMO takes applied_coders, one for each of its {num_receivers} "
            f"receiving antennas; got {'applied_coder' if one else len(several)}"
        )
    return wire.unpack_coders(several, num_switches, "applied_coders")


def _decode_scene(message: pb.Scene, size: int) -> Scene:
    """The counts are checked first, so that a scene past a limit is not even copied."""
    num_receivers, num_interferers = message.num_receivers, message.num_interferers
    count, num_transmitters = message.num_subcarriers or 1, message.num_transmitters or 1
    scenes.check_scene_size(num_receivers or 1, count, num_transmitters, num_interferers, size)
    shape = (count, num_transmitters, size)
    return Scene(
        desired=_complex_array(
            message.desired, (num_receivers, *shape) if num_receivers else shape, "scene.desired"
        ),
        interference=_complex_array(
            message.interference, (count, num_interferers, size), "scene.interference"
        ),
        noise_power=message.noise_power,
        subcarrier_hz=_reals(message.subcarrier_hz, count, "scene.subcarrier_hz", "subcarriers"),
        flat=message.flat,
    )


def _decode_pilots(message: pb.Pilots, num_switches: int) -> Pilots:
    """The estimator checks the limits on a scene's counts."""
    coders = _pilot_coders(message.coders, num_switches, "pilots.coders")
    others = None
    if message.interference_coders:
        others = _pilot_coders(
            message.interference_coders, num_switches, "pilots.interference_coders"
        )
    count = message.num_subcarriers or 1
    shape: tuple[int, ...] = (len(coders),)
    if message.num_subcarriers or message.num_transmitters or message.num_receivers:
        shape = (count, message.num_transmitters or 1, *shape)
    if message.num_receivers:
        shape = (message.num_receivers, *shape)

    data, measurements, powers, interference = message.measurements, None, None, None
    if message.powers:
        if data:
            raise InputError("the pilots have both powers and measurements; set one of the two")
        if len(shape) > 1:
            raise InputError("pilots.powers are not offered for a scene; leave its counts 0")
        powers = _reals(message.powers, len(coders), "pilots.powers", "coders")
    else:
        measurements = _measurements(data, shape, "pilots.measurements")
    if message.num_interferers or message.interference:
        shape = (count, message.num_interferers, len(coders if others is None else others))
        interference = _measurements(message.interference, shape, "pilots.interference")
    optional = {
        name: getattr(message, name) for name in wire.OPTIONAL_IN_PILOTS if message.HasField(name)
    }
    return Pilots(
        coders=coders,
        measurements=measurements,
        powers=powers,
        noise_power=message.noise_power,
        new_phase=message.new_phase,
        interference=interference,
        interference_coders=others,
        subcarrier_hz=_reals(message.subcarrier_hz, count, "pilots.subcarrier_hz", "subcarriers"),
        flat=message.flat,
        lead_s=message.lead_s,
        separate_packets=message.separate_packets,
        **optional,
    )


def _pilot_coders(packed: Sequence[bytes], num_switches: int, field: str) -> Bits:
    if not 1 <= len(packed) <= MAX_PILOTS:
        raise InputError(f"{field} must hold 1 to {MAX_PILOTS} coders; it has {len(packed)}")
    return wire.unpack_coders(packed, num_switches, field)


def _measurements(data: bytes, shape: tuple[int, ...], field: str) -> NDArray[np.complex64]:
    return _complex_array(data, shape, f"{field} (for {shape[-1]} coders)")
