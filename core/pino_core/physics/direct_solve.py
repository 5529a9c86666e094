"""The direct float64 solve of the switched network. Every reported gain comes from here."""

import numpy as np

from pino_core.support.arrays import Bits, Complex, Real
from pino_core.support.jit import inline, kernel, signed, tight_kernel, unsigned
from pino_core.support.simd import LANES, load, store

NORMALIZED, REALIZED, RETURN_LOSS_DB = 0, 1, 2
"""The columns of `measure_coders`."""

_LEAST_REFLECTION = 1e-30  # keeps a perfect match's return loss finite, at 300 dB


@inline
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@kernel
def project(basis: Complex, channel: Complex, modes: Complex) -> float:
    """Write modes = basis · channel, and return the channel's squared norm."""
    for row in range(len(basis)):
        total = 0j
        for k in range(len(channel)):
            total += basis[row, k] * channel[k]
        modes[row] = total
    energy = 0.0
    for k in range(len(channel)):
        energy += power(channel[k])
    return energy


@tight_kernel
def _eliminate(system: Real) -> bool:
    """Gaussian elimination with row pivoting, to a unit upper triangle. False if singular."""
    size, stride = system.shape
    width = stride // 2
    for k in range(size):
        real, imaginary = unsigned(k), unsigned(width + k)
        largest, norm = k, 0.0
        for i in range(unsigned(k), unsigned(size)):
            candidate = system[i, real] ** 2 + system[i, imaginary] ** 2
            if candidate > norm:
                largest, norm = signed(i), candidate
        if norm == 0:
            return False
        scale_re, scale_im = system[largest, real] / norm, -system[largest, imaginary] / norm
        for column in range(width - LANES, k - LANES, -LANES):
            at, source = k * stride + column, largest * stride + column
            old_re, old_im = load(system, source), load(system, source + width)
            store(system, source, load(system, at))
            store(system, source + width, load(system, at + width))
            store(system, at, old_re * scale_re - old_im * scale_im)
            store(system, at + width, old_re * scale_im + old_im * scale_re)
        # The block that holds column k goes last, since the others read their factors from it.
        for column in range(width - LANES, k - LANES, -LANES):
            at = k * stride + column
            row_re, row_im = load(system, at), load(system, at + width)
            for i in range(unsigned(k + 1), unsigned(size)):
                at += stride
                re, im = system[i, real], system[i, imaginary]
                store(system, at, load(system, at) - re * row_re + im * row_im)
                store(system, at + width, load(system, at + width) - re * row_im - im * row_re)
    return True


@kernel
def solve_currents(impedance: Complex, coder: Bits, currents: Complex) -> bool:
    """Write the port currents i = [1; −(Z_PP + Z_L)⁻¹ z_PA]. False if the state is singular.

    Open ports carry no current, so only the shorted ones are eliminated.
    """
    ports = np.zeros(len(coder) + 1, np.uint64)  # the shorted ports, then the feed
    size = 0
    for switch in range(len(coder)):
        if coder[switch] == 0:
            ports[size] = switch + 1
            size += 1
    width = (size + LANES) // LANES * LANES
    system = np.zeros((size, 2 * width))  # each row's real parts, then its imaginary parts
    count, imaginary = unsigned(size), unsigned(width)
    for i in range(count):
        for j in range(unsigned(size + 1)):
            entry = impedance[ports[i], ports[j]]
            system[i, j], system[i, imaginary + j] = entry.real, entry.imag
    currents[:] = 0
    if not _eliminate(system):
        return False
    for k in range(size - 1, -1, -1):
        total = -complex(system[k, size], system[k, width + size])
        for j in range(unsigned(k + 1), count):
            total -= complex(system[k, j], system[k, imaginary + j]) * currents[ports[j]]
        currents[ports[k]] = total
    currents[0] = 1
    return True


@kernel
def radiate(impedance: Complex, radiation: Complex, coder: Bits, pattern: Complex) -> complex:
    """Write the coder's pattern per ampere at the feed, in modes, and return Z_in.

    `radiation` is (Q+1, modes). A singular state has a zero pattern and Z_in = 0.
    """
    currents = np.empty(len(impedance), np.complex128)
    pattern[:] = 0
    input_impedance = 0j
    if solve_currents(impedance, coder, currents):
        for port in range(len(currents)):
            current = currents[port]
            if current != 0:
                input_impedance += impedance[0, port] * current
                for mode in range(len(pattern)):
                    pattern[mode] += radiation[port, mode] * current
    return input_impedance


@kernel
def measure_coder(
    impedance: Complex,
    radiation: Complex,
    receiver_ohm: complex,
    realized_scale: float,
    modes: Complex,
    coder: Bits,
) -> tuple[float, float, float]:
    """The normalized gain, realized gain and return loss in dB. All 0 for a singular state."""
    pattern = np.empty(len(modes), np.complex128)
    input_impedance = radiate(impedance, radiation, coder, pattern)
    received, radiated = 0j, 0.0
    for mode in range(len(modes)):
        received += modes[mode] * pattern[mode]
        radiated += power(pattern[mode])
    loop = power(input_impedance + receiver_ohm)
    normalized = power(received) / radiated
    realized = realized_scale**2 * power(received) / loop
    reflection = power(input_impedance - receiver_ohm.conjugate()) / loop
    if not normalized + realized + reflection < np.inf:
        return 0.0, 0.0, 0.0
    return normalized, realized, -10 * np.log10(max(reflection, _LEAST_REFLECTION))


@kernel
def measure_coders(
    impedance: Complex,
    radiation: Complex,
    receiver_ohm: complex,
    realized_scale: float,
    modes: Complex,
    coders: Bits,
) -> Real:
    """(N, 3) `measure_coder` for each of `coders`."""
    table = np.empty((len(coders), 3))
    for n in range(len(coders)):
        table[n, NORMALIZED], table[n, REALIZED], table[n, RETURN_LOSS_DB] = measure_coder(
            impedance, radiation, receiver_ohm, realized_scale, modes, coders[n]
        )
    return table


@kernel
def respond(
    impedance: Complex,
    radiation: Complex,
    receiver_ohm: complex,
    realized_scale: float,
    is_realized: bool,
    coders: Bits,
) -> Complex:
    """(N, modes) each coder's response w, whose product with a channel's modes is h."""
    responses = np.empty((len(coders), radiation.shape[1]), np.complex128)
    for n in range(len(coders)):
        pattern = responses[n]
        loop = radiate(impedance, radiation, coders[n], pattern) + receiver_ohm
        radiated = 0.0
        for mode in range(len(pattern)):
            radiated += power(pattern[mode])
        scale = complex(1 / np.sqrt(radiated))
        if is_realized:
            scale = loop.conjugate() * (realized_scale / power(loop))
        is_sound = power(scale) * radiated < np.inf
        for mode in range(len(pattern)):
            pattern[mode] = pattern[mode] * scale if is_sound else 0j
    return responses
