"""The direct float64 solve of the switched network. Every reported figure comes from here."""

from typing import NamedTuple

import numpy as np

from pino_core.support.arrays import Bits, Complex, Integers, Real
from pino_core.support.jit import fused, inline, kernel, signed, tight_kernel, unsigned
from pino_core.support.simd import LANES, load, store

NORMALIZED, REALIZED = 0, 1
"""The values of `Circuit.objective`."""


class Circuit(NamedTuple):
    """A network as kernels take it: polynomials in frequency, piece by piece across a band.

    A piece's variable runs from 0 to 1 between its edges. A flat circuit has one piece with one
    coefficient, and so is the same at every frequency; a wideband one has cubics.

    Attributes:
        edges_hz: (pieces + 1,) rising.
        impedance: (pieces, Q+1, Q+1, coefficients) Z, the constant first. A cubic is a cache line.
        radiation: (pieces, Q+1, M, coefficients) each port's pattern, in modes.
        num_modes: the leading modes that search keeps.
        realized_scale: √(16π R₀ / (η K)).
        is_symmetric: whether Z_PP is, as in a reciprocal antenna whose switches are all alike.
    """

    edges_hz: Real
    impedance: Complex
    radiation: Complex
    num_modes: int
    objective: int
    receiver_ohm: complex
    realized_scale: float
    is_symmetric: bool


@fused
def power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@fused
def is_flat(circuit: Circuit) -> bool:
    return bool(circuit.impedance.shape[3] == 1)


@tight_kernel
def locate(edges_hz: Real, frequency_hz: float) -> tuple[int, float]:
    """The piece that holds a frequency, and its variable there."""
    piece = 0
    while piece + 2 < len(edges_hz) and frequency_hz > edges_hz[piece + 1]:
        piece += 1
    return piece, (frequency_hz - edges_hz[piece]) / (edges_hz[piece + 1] - edges_hz[piece])


@inline
def entry(terms: Complex, x: float, i: int, j: int) -> complex:
    """Entry (i, j) of a piece's matrix, given as `terms` (rows, columns, 1 or 4)."""
    constant: complex = terms[i, j, 0]
    if terms.shape[2] == 1:
        return constant
    b, c, d = terms[i, j, 1], terms[i, j, 2], terms[i, j, 3]
    return complex(
        constant.real + x * (b.real + x * (c.real + x * d.real)),
        constant.imag + x * (b.imag + x * (c.imag + x * d.imag)),
    )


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


@fused
def list_ports(coder: Bits, ports: Integers) -> int:
    """Write the shorted ports and then the feed, and count the shorted ones."""
    size = 0
    for switch in range(len(coder)):
        ports[size] = switch + 1
        size += coder[switch] == 0
    ports[size] = 0
    return size


@kernel
def radiate(circuit: Circuit, frequency_hz: float, coder: Bits, pattern: Complex) -> complex:
    """Write the coder's pattern per ampere at the feed, in modes, and return Z_in.

    The port currents are i = [1; −(Z_PP + Z_L)⁻¹ z_PA]. Open ports carry none, so only the shorted
    ones are eliminated. A singular state has a zero pattern and Z_in = 0.
    """
    piece, x = locate(circuit.edges_hz, frequency_hz)
    impedance, ports = circuit.impedance[piece], np.empty(len(coder) + 1, np.int64)
    size = list_ports(coder, ports)
    width = (size + LANES) // LANES * LANES
    system = np.zeros((size, 2 * width))  # each row's real parts, then its imaginary parts
    count, imaginary = unsigned(size), unsigned(width)
    for i in range(count):
        for j in range(unsigned(size + 1)):
            value = entry(impedance, x, unsigned(ports[i]), unsigned(ports[j]))
            system[i, j], system[i, imaginary + j] = value.real, value.imag
    if not _eliminate(system):
        pattern[:] = 0
        return 0j
    currents = np.empty(size + 1, np.complex128)
    for k in range(size, -1, -1):
        row, current = unsigned(k), 1 + 0j if k == size else 0j
        for j in range(unsigned(k + 1), unsigned(size + 1)):
            current -= complex(system[row, j], system[row, imaginary + j]) * currents[j]
        currents[row] = current
    return sum_ports(circuit, frequency_hz, ports, currents, pattern)


@tight_kernel
def sum_ports(
    circuit: Circuit, frequency_hz: float, ports: Integers, currents: Complex, pattern: Complex
) -> complex:
    """Write the pattern of `currents` in the first of `ports`, and return the feed's voltage."""
    piece, x = locate(circuit.edges_hz, frequency_hz)
    impedance, radiation, voltage = circuit.impedance[piece], circuit.radiation[piece], 0j
    for mode in range(unsigned(len(pattern))):
        pattern[mode] = 0
    for k in range(unsigned(len(currents))):
        port, current = unsigned(ports[k]), currents[k]
        voltage += entry(impedance, x, 0, port) * current
        for mode in range(unsigned(len(pattern))):
            pattern[mode] += entry(radiation, x, port, mode) * current
    return voltage


@tight_kernel
def response_scale(circuit: Circuit, radiated: float, input_impedance: complex) -> complex:
    """What turns a pattern of squared norm `radiated` into a response. 0 for a singular state."""
    scale = complex(1 / np.sqrt(radiated))
    if circuit.objective == REALIZED:
        loop = input_impedance + circuit.receiver_ohm
        scale = loop.conjugate() * (circuit.realized_scale / power(loop))
    return scale if power(scale) * radiated < np.inf else 0j


@inline
def squared_norm(values: Complex) -> float:
    total = 0.0
    for k in range(len(values)):
        total += power(values[k])
    return total


@kernel
def scale_patterns(circuit: Circuit, patterns: Complex, input_impedances: Complex) -> None:
    """Turn `patterns` (N, modes) into responses."""
    for n in range(len(patterns)):
        pattern = patterns[n]
        scale = response_scale(circuit, squared_norm(pattern), input_impedances[n])
        for mode in range(len(pattern)):
            pattern[mode] = pattern[mode] * scale if scale != 0 else 0j


@kernel
def respond(circuit: Circuit, frequency_hz: float, coders: Bits) -> Complex:
    """(N, modes) each coder's response w, whose product with a channel's modes is h."""
    patterns = np.empty((len(coders), circuit.radiation.shape[2]), np.complex128)
    input_impedances = np.empty(len(coders), np.complex128)
    for n in range(len(coders)):
        input_impedances[n] = radiate(circuit, frequency_hz, coders[n], patterns[n])
    scale_patterns(circuit, patterns, input_impedances)
    return patterns
