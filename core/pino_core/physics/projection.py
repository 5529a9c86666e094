"""From a channel or scene as it was given, over 2K angles, to its few modes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pino_core.channels.fading import ENERGY_RANGE, channel_vector
from pino_core.channels.scene import Scene
from pino_core.support.arrays import Bits, Complex, Real
from pino_core.support.cells import get, put
from pino_core.support.errors import InputError
from pino_core.support.jit import bound_to, kernel, tight_kernel, unsigned
from pino_core.support.simd import CELL, LANES, aligned_zeros, fill, load, num_blocks, prefetch

_MOST_SNR = 1e100  # keeps rates far from float64's own limits
_BATCH = 4  # channels that share each fetch of a block of the basis

Buffer = Any
"""`bytes`, or an array of them with one axis. Kernels are told that it is `bytes`."""

_COMPLEX = frozenset(map(np.dtype, (np.complex128, np.complex64)))


class Aperture(NamedTuple):
    """What an antenna can receive. Its matrices' rows are in blocks of eight.

    Smooth patterns are sums of a few real ones, which take half the arithmetic of complex ones.
    Where that pays, a channel is first reduced to its N weights of those. Otherwise N is 2K.

    Attributes:
        real_patterns: (blocks, 2K, 8), with no blocks if they are not used.
        basis: (blocks, N, 2, 8) the real and imaginary parts of what takes those N to the modes.
    """

    real_patterns: Real
    basis: Real
    num_modes: int
    own_hz: float
    lowest_hz: float
    highest_hz: float


class RawScene(NamedTuple):
    """A channel or scene whose shapes are checked, but not its values.

    Attributes:
        desired, interference: the arrays' bytes, so that one kernel serves both precisions.
        subcarrier_hz: empty if the antenna is at its own frequency throughout.
    """

    desired: Buffer
    interference: Buffer = b""
    subcarrier_hz: Buffer = b""
    num_receivers: int = 1
    num_subcarriers: int = 1
    num_transmitters: int = 1
    num_interferers: int = 0
    noise_power: float = 0.0


class Projection(NamedTuple):
    """A scene in modes.

    Attributes:
        modes: (R, S, T + J, M).
        energy, total_energy: the squared norm of the desired channels, and of all.
        is_dispersive: whether any subcarrier is off the antenna's own frequency.
        is_sound: whether the values can be solved. If not, `Problem` says why.
    """

    modes: Complex
    frequency_hz: Real
    energy: float
    total_energy: float
    gain_scale: float
    is_dispersive: bool
    is_sound: bool


def in_blocks(real_patterns: Real, basis: Complex) -> tuple[Real, Real]:
    """Real patterns (N or 0, 2K) that span a basis (M, 2K), as an `Aperture` holds the two."""
    if len(real_patterns):
        basis = basis @ real_patterns.T
    return _by_lane(real_patterns), _by_lane(np.stack([basis.real, basis.imag], axis=-1))


def _by_lane(rows: Real) -> Real:
    blocks: Real = aligned_zeros((num_blocks(len(rows)), *rows.shape[1:], LANES), np.float64)
    for n, row in enumerate(rows):
        blocks[n // LANES, ..., n % LANES] = row
    return blocks


def raw_scene(given: ArrayLike | Scene, num_angles: int) -> RawScene:
    """Complex arrays in C order are not copied."""
    if not isinstance(given, Scene):
        shape = (2 * num_angles,)
        if type(given) is not np.ndarray or given.shape != shape or given.dtype not in _COMPLEX:
            given = channel_vector(given, num_angles)
        return RawScene(given.tobytes())
    *receivers, num_subcarriers, num_transmitters, size = given.desired.shape
    if size != 2 * num_angles:
        raise InputError(
            f"desired has shape {given.desired.shape}, but this antenna's {num_angles} angles "
            f"need a last axis of {2 * num_angles}"
        )
    subcarrier_hz, interference = None if given.flat else given.subcarrier_hz, given.interference
    return RawScene(
        _bytes_of(given.desired),
        b"" if interference is None else _bytes_of(interference),
        b"" if subcarrier_hz is None else subcarrier_hz.tobytes(),
        receivers[0] if receivers else 1,
        num_subcarriers,
        num_transmitters,
        0 if interference is None else interference.shape[1],
        given.noise_power or 0.0,
    )


def vector_of(raw: bytes, num_angles: int) -> NDArray[Any]:
    """(2K,) the plain channel whose `RawScene.desired` this is."""
    return np.frombuffer(raw, f"c{len(raw) // (2 * num_angles)}")


def _bytes_of(channels: NDArray[Any]) -> Bits:
    if channels.dtype not in _COMPLEX or not channels.flags.aligned:
        with np.errstate(over="ignore", invalid="ignore"):  # the energy shows these
            channels = channels.astype(np.complex128)
    return channels.ravel().view(np.uint8)


@functools.cache
def projector() -> Callable[[Aperture, RawScene], Projection]:
    """`project`, for Python to call."""
    matrices = np.empty((0, 0, LANES)), np.empty((0, 0, 2, LANES))
    return bound_to(project, Aperture(*matrices, 0, 0.0, 0.0, 0.0), RawScene(b""))


@kernel
def project(aperture: Aperture, scene: RawScene) -> Projection:
    """Each channel's modes are basis · g."""
    count, num_desired = scene.num_subcarriers, scene.num_transmitters
    shape = (scene.num_receivers, count, num_desired + scene.num_interferers, aperture.num_modes)
    modes = np.empty(shape, np.complex128)
    energy = _project_rows(aperture, scene.desired, modes, 0, num_desired)
    total = energy + _project_rows(
        aperture, scene.interference, modes, num_desired, scene.num_interferers
    )
    is_sound = ENERGY_RANGE[0] <= energy <= total <= ENERGY_RANGE[1]
    if scene.noise_power > 0:
        is_sound &= total / _MOST_SNR <= scene.noise_power <= energy * _MOST_SNR
    given_hz = np.frombuffer(scene.subcarrier_hz, np.float64)
    frequency_hz, is_dispersive = np.empty(count, np.float64), False
    for s in range(count):
        frequency_hz[s] = given_hz[s] if len(given_hz) else aperture.own_hz
        is_dispersive |= frequency_hz[s] != aperture.own_hz
        is_sound &= aperture.lowest_hz <= frequency_hz[s] <= aperture.highest_hz
    gain_scale = energy / (shape[0] * count * num_desired * aperture.real_patterns.shape[1])
    return Projection(modes, frequency_hz, energy, total, gain_scale, is_dispersive, is_sound)


@kernel
def _project_rows(
    aperture: Aperture, raw: Buffer, modes: Complex, first: int, num_rows: int
) -> float:
    """Fill `num_rows` of each subcarrier's rows from `first` on, and return their squared norm."""
    patterns, basis = aperture.real_patterns, aperture.basis
    size, count = 2 * patterns.shape[1], modes.shape[0] * modes.shape[1] * num_rows
    if not count:
        return 0.0
    batch = reduced = np.empty((_BATCH, size), np.float64)
    if len(patterns):
        reduced = np.empty((_BATCH, 2 * basis.shape[1]), np.float64)
    doubles, singles = np.frombuffer(raw, np.float64), np.frombuffer(raw, np.float32)
    sums, energy = np.empty(2 * CELL, np.float64), 0.0
    for n in range(0, count, _BATCH):
        num_channels, start, end = min(_BATCH, count - n), n * size, (n + 2 * _BATCH) * size
        if len(doubles) == count * size:
            energy += _widen(doubles[start:end], batch[:num_channels])
        else:
            energy += _widen(singles[start:end], batch[:num_channels])
        _reduce(patterns, batch[:num_channels], reduced, sums)
        for block in range(len(basis)):
            for k in range(num_channels):
                _project_block(basis[block], reduced[k], sums)
                place, row = divmod(n + k, num_rows)
                antenna, s = divmod(place, modes.shape[1])
                for lane in range(min(LANES, modes.shape[3] - block * LANES)):
                    value = complex(sums[lane], sums[LANES + lane])
                    modes[antenna, s, first + row, block * LANES + lane] = value
    return energy


@tight_kernel
def _widen(source: NDArray[Any], batch: Real) -> float:
    """Fill a batch from the start of `source`, and return its squared norm. The rest comes next."""
    prefetch(source[batch.size :])
    energy = 0.0
    for n in range(len(batch)):
        given, channel = source[n * batch.shape[1] :], batch[n]
        for k in range(len(channel)):
            value = np.float64(given[k])
            channel[k], energy = value, energy + value * value
    return energy


@tight_kernel
def _reduce(patterns: Real, batch: Real, reduced: Real, sums: Real) -> None:
    """Write each channel's weights of the real patterns, for two channels at a time."""
    size = patterns.shape[1]
    for n in range(0, len(batch), 2):
        one, other = batch[n], batch[min(n + 1, len(batch) - 1)]
        for block in range(len(patterns)):
            a = b = c = d = fill(sums, 0)
            for k in range(size):
                p, re, im = load(patterns[block], k * LANES), unsigned(2 * k), unsigned(2 * k + 1)
                a, b, c, d = a + p * one[re], b + p * one[im], c + p * other[re], d + p * other[im]
            put(sums, 0, (a, b))
            put(sums, 1, (c, d))
            for k in range(2):
                weights, cell = reduced[n + k][block * CELL :], sums[k * CELL :]
                for lane in range(LANES):
                    weights[2 * lane], weights[2 * lane + 1] = cell[lane], cell[LANES + lane]


@tight_kernel
def _project_block(block: Real, channel: Real, sums: Real) -> None:
    """Eight modes of one channel. More sums at once would not fit AVX2's or NEON's registers."""
    re_re = im_im = re_im = im_re = fill(sums, 0)
    for k in range(len(block)):
        (re, im), x, y = get(block, k), channel[unsigned(2 * k)], channel[unsigned(2 * k + 1)]
        re_re, im_im, re_im, im_re = re_re + re * x, im_im + im * y, re_im + re * y, im_re + im * x
    put(sums, 0, (re_re - im_im, re_im + im_re))
