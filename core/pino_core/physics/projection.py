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
from pino_core.support.simd import CELL, LANES, aligned_zeros, fill, num_blocks, prefetch

_MOST_SNR = 1e100  # keeps rates far from float64's own limits
_BATCH = 4  # channels that share each fetch of a block of the basis

Buffer = Any
"""`bytes`, or an array of them with one axis. Kernels are told that it is `bytes`."""

_COMPLEX = frozenset(map(np.dtype, (np.complex128, np.complex64)))


class Aperture(NamedTuple):
    """What an antenna can receive.

    Attributes:
        basis: (blocks, 2K, 2, 8) the real and imaginary parts of its patterns, eight at a time.
    """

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


def split_basis(basis: Complex) -> Real:
    """A basis (M, 2K) as an `Aperture` holds it."""
    blocks = num_blocks(len(basis))
    padded = np.pad(basis, ((0, blocks * LANES - len(basis)), (0, 0)))
    by_block = padded.reshape(blocks, LANES, -1).transpose(0, 2, 1)
    parts: Real = aligned_zeros((*by_block.shape[:2], 2, LANES), np.float64)
    parts[:, :, 0], parts[:, :, 1] = by_block.real, by_block.imag
    return parts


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
    return bound_to(project, Aperture(np.empty((0, 0, 2, LANES)), 0, 0.0, 0.0, 0.0), RawScene(b""))


@kernel
def project(aperture: Aperture, scene: RawScene) -> Projection:
    """Each channel's modes are basis · g."""
    count, num_desired = scene.num_subcarriers, scene.num_transmitters
    shape = (scene.num_receivers, count, num_desired + scene.num_interferers, aperture.num_modes)
    modes = np.empty(shape, np.complex128)
    energy = _project_rows(aperture.basis, scene.desired, modes, 0, num_desired)
    total = energy + _project_rows(
        aperture.basis, scene.interference, modes, num_desired, scene.num_interferers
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
    gain_scale = energy / (shape[0] * count * num_desired * aperture.basis.shape[1])
    return Projection(modes, frequency_hz, energy, total, gain_scale, is_dispersive, is_sound)


@kernel
def _project_rows(basis: Real, raw: Buffer, modes: Complex, first: int, num_rows: int) -> float:
    """Fill `num_rows` of each subcarrier's rows from `first` on, and return their squared norm."""
    size, count = 2 * basis.shape[1], modes.shape[0] * modes.shape[1] * num_rows
    batch, sums = np.empty(_BATCH * size, np.float64), np.empty(CELL, np.float64)
    doubles, singles, energy = np.frombuffer(raw, np.float64), np.frombuffer(raw, np.float32), 0.0
    for n in range(0, count, _BATCH):
        num_channels, start, end = min(_BATCH, count - n), n * size, (n + 2 * _BATCH) * size
        if len(doubles) == count * size:
            energy += _widen(doubles[start:end], batch, num_channels * size)
        else:
            energy += _widen(singles[start:end], batch, num_channels * size)
        for block in range(len(basis)):
            for k in range(num_channels):
                _project_block(basis[block], batch[k * size :], sums)
                place, row = divmod(n + k, num_rows)
                antenna, s = divmod(place, modes.shape[1])
                for lane in range(min(LANES, modes.shape[3] - block * LANES)):
                    value = complex(sums[lane], sums[LANES + lane])
                    modes[antenna, s, first + row, block * LANES + lane] = value
    return energy


@tight_kernel
def _widen(source: NDArray[Any], target: Real, length: int) -> float:
    """Copy the start of `source`, and return its squared norm. The rest is wanted next."""
    prefetch(source[length:])
    energy = 0.0
    for k in range(length):
        target[k] = source[k]
        energy += target[k] * target[k]
    return energy


@tight_kernel
def _project_block(block: Real, channel: Real, sums: Real) -> None:
    """Eight modes of one channel. More sums at once would not fit AVX2's or NEON's registers."""
    re_re = im_im = re_im = im_re = fill(sums, 0)
    for k in range(len(block)):
        (re, im), x, y = get(block, k), channel[unsigned(2 * k)], channel[unsigned(2 * k + 1)]
        re_re, im_im, re_im, im_re = re_re + re * x, im_im + im * y, re_im + re * y, im_re + im * x
    put(sums, 0, (re_re - im_im, re_im + im_re))
