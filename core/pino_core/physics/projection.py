"""From channel vectors over 2K angles to their few modes.

`basis_parts` is a basis as (blocks, 2K, 2, 8): the real and imaginary parts of eight modes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pino_core.physics.direct_solve import squared_norm
from pino_core.support.arrays import Bits, Complex, Real
from pino_core.support.jit import kernel
from pino_core.support.simd import CELL, LANES, aligned_zeros, fill, load, num_blocks, store


def split_basis(basis: Complex) -> Real:
    """The `basis_parts` of a basis (M, 2K)."""
    blocks = num_blocks(len(basis))
    padded = np.pad(basis, ((0, blocks * LANES - len(basis)), (0, 0)))
    by_block = padded.reshape(blocks, LANES, -1).transpose(0, 2, 1)
    parts: Real = aligned_zeros((*by_block.shape[:2], 2, LANES), np.float64)
    parts[:, :, 0], parts[:, :, 1] = by_block.real, by_block.imag
    return parts


@kernel
def project(basis_parts: Real, channel: Complex, modes: Complex) -> float:
    """Write modes = basis · channel, and return the channel's squared norm."""
    sums, at = np.empty(CELL), 0
    for first in range(0, len(modes), LANES):
        re_re = im_im = re_im = im_re = fill(sums, 0)
        for k in range(len(channel)):
            re, im = load(basis_parts, at), load(basis_parts, at + LANES)
            re_re += re * channel[k].real
            im_im += im * channel[k].imag
            re_im += re * channel[k].imag
            im_re += im * channel[k].real
            at += CELL
        store(sums, 0, re_re - im_im)
        store(sums, LANES, re_im + im_re)
        for lane in range(min(LANES, len(modes) - first)):
            modes[first + lane] = complex(sums[lane], sums[LANES + lane])
    return squared_norm(channel)


def project_rows(basis_parts: Real, channels: NDArray[Any], modes: Complex, first: int) -> float:
    """`project` `channels` (..., rows, 2K) into `modes` (tones, all rows, M) from row `first` on.

    Complex channels are read where they lie. They reach the kernel as read-only bytes, so that one
    compiled version serves both precisions, writable or not.
    """
    if channels.dtype not in (np.complex64, np.complex128):
        with np.errstate(over="ignore", invalid="ignore"):  # the energy shows these
            channels = channels.astype(np.complex128)
    raw = np.require(channels, requirements=("C", "A")).reshape(-1).view(np.uint8)
    raw.flags.writeable = False
    return _project_bytes(basis_parts, raw, modes, first, channels.shape[-2])


@kernel
def _project_bytes(basis_parts: Real, raw: Bits, modes: Complex, first: int, count: int) -> float:
    channel = np.empty(basis_parts.shape[1], np.complex128)
    size, energy = len(raw) // (len(modes) * count), 0.0
    for tone in range(len(modes)):
        for row in range(count):
            at = (tone * count + row) * size
            if size == channel.nbytes:
                doubles = raw[at : at + size].view(np.complex128)
                for k in range(len(channel)):
                    channel[k] = doubles[k]
            else:
                singles = raw[at : at + size].view(np.complex64)
                for k in range(len(channel)):
                    channel[k] = singles[k]
            energy += project(basis_parts, channel, modes[tone, first + row])
    return energy
