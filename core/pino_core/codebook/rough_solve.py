"""Rough responses of very many coders: eight at a time, in float32, without pivoting.

Loading a codebook is one solve for each entry, and its index keeps only 8 bits of each. The
network is taken to be reciprocal, which halves the work, so check a sample against exact solves.
"""

import numpy as np

from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Bits, Complex, Integers, Single
from pino_core.support.jit import inline, signed, tight_kernel, unsigned
from pino_core.support.simd import CELL, LANES, Vector, aligned_zeros, fill, load, store


def rough_responses(network: Network, coders: Bits) -> Complex:
    """(N, `num_modes`) like `Network.responses`. Zero where the elimination broke down."""
    size = network.num_switches + 1
    ohms, volts = np.abs(network.impedance).max() or 1.0, np.abs(network.radiation).max()
    # Folding real switches in has multiplied each row of a symmetric matrix by its own factor.
    factors = np.append(1, 1 - network.antenna.on_ohm * network.antenna.off_siemens)
    impedance = network.impedance / np.where(factors == 0, 1, factors)[:, None]
    outputs = np.column_stack(
        [network.impedance[0] / ohms, network.radiation[:, : network.num_modes] / volts]
    )
    solved = np.empty((len(coders), outputs.shape[1]), np.complex64)
    _solve(
        ((impedance + impedance.T) / (2 * ohms)).astype(np.complex64, order="C").view(np.float32),
        outputs.astype(np.complex64).view(np.float32),
        coders,
        # Coders with equally many shorted ports share their lanes with no waste.
        np.argsort(coders.sum(axis=1, dtype=np.int16), kind="stable"),
        aligned_zeros((size * size + size + 1, CELL), np.float32),
        np.empty((LANES, size), np.int64),
        solved.view(np.float32),
    )
    exact = solved.astype(np.complex128)
    with np.errstate(invalid="ignore"):
        return network.scale_responses(exact[:, 1:] * volts, exact[:, 0] * ohms)


@tight_kernel
def _solve(
    impedance: Single,
    outputs: Single,
    coders: Bits,
    order: Integers,
    cells: Single,
    ports: Integers,
    solved: Single,
) -> None:
    """Write i·`outputs` for each coder. Complex numbers are pairs along the last axis."""
    num_ports = len(impedance)
    currents, total = num_ports * num_ports, num_ports * num_ports + num_ports  # rows of `cells`
    for first in range(0, len(order), LANES):
        size = 0  # of the first lane, which has the most shorted ports
        for lane in range(LANES):
            coder = coders[order[min(first + lane, len(order) - 1)]]
            count = 0
            for switch in range(len(coder)):
                ports[lane, count] = switch + 1
                count += 1 - coder[switch]
            size = max(size, count)
            for j in range(count, size + 1):
                ports[lane, j] = 0
            _gather(impedance, ports[lane], count, size, cells, lane)
        _eliminate(cells, size)
        for at in range(currents * CELL, total * CELL, LANES):
            store(cells, at, fill(cells, 0))
        for lane in range(LANES):
            for i in range(size):
                row, port = unsigned(i * (size + 1) + size), unsigned(currents + ports[lane, i])
                cells[port, lane] = -cells[row, lane]
                cells[port, lane + LANES] = -cells[row, lane + LANES]
            cells[currents, lane], cells[currents, lane + LANES] = 1, 0
        for column in range(0, outputs.shape[1], 2):
            re_re = im_im = re_im = im_re = fill(cells, 0)
            for port in range(num_ports):
                at = (currents + port) * CELL
                re, im = load(cells, at), load(cells, at + LANES)
                re_re += re * outputs[port, column]
                im_im += im * outputs[port, column + 1]
                re_im += re * outputs[port, column + 1]
                im_re += im * outputs[port, column]
            store(cells, total * CELL, re_re - im_im)
            store(cells, total * CELL + LANES, re_im + im_re)
            for lane in range(min(LANES, len(order) - first)):
                solved[order[first + lane], column] = cells[total, lane]
                solved[order[first + lane], column + 1] = cells[total, lane + LANES]


@tight_kernel
def _gather(
    impedance: Single, ports: Integers, count: int, size: int, cells: Single, lane: int
) -> None:
    """Fill one lane's upper triangle of (size, size + 1); rows past `count` solve to zero."""
    real, imaginary, last = unsigned(lane), unsigned(lane + LANES), unsigned(size)
    for i in range(size):
        row, source = unsigned(i * (size + 1)), impedance[ports[i]]
        for j in range(unsigned(i), unsigned(count)):
            cells[row + j, real] = source[unsigned(2 * ports[j])]
            cells[row + j, imaginary] = source[unsigned(2 * ports[j] + 1)]
        for j in range(unsigned(max(i, count)), unsigned(size + 1)):
            cells[row + j, real], cells[row + j, imaginary] = signed(j) == i, 0
        if i < count:
            cells[row + last, real], cells[row + last, imaginary] = source[0], source[1]


@tight_kernel
def _eliminate(cells: Single, size: int) -> None:
    """Leave the solution in the system's last column."""
    stride = (size + 1) * CELL
    for k in range(size):
        pivot, end = k * stride + k * CELL, (k + 1) * stride
        re, im = load(cells, pivot), load(cells, pivot + LANES)
        inverse = 1 / (re * re + im * im)
        scale_re, scale_im = re * inverse, im * inverse
        below = stride
        for column in range(pivot + CELL, end, CELL):
            re, im = load(cells, column), load(cells, column + LANES)
            re, im = re * scale_re + im * scale_im, im * scale_re - re * scale_im
            at = column if column + CELL < end else end  # the last column has no row of its own
            while at < end:
                _subtract(cells, at + below, at, re, im)
                at += CELL
            store(cells, column, re)
            store(cells, column + LANES, im)
            below += stride
    for k in range(size - 1, 0, -1):
        known = (k + 1) * stride - CELL
        re, im = load(cells, known), load(cells, known + LANES)
        for row in range(0, k * stride, stride):
            _subtract(cells, row + stride - CELL, row + k * CELL, re, im)


@inline
def _subtract(cells: Single, target: int, source: int, re: Vector, im: Vector) -> None:
    """cells[target] −= cells[source] · (re + j im)."""
    source_re, source_im = load(cells, source), load(cells, source + LANES)
    store(cells, target, load(cells, target) - re * source_re + im * source_im)
    store(cells, target + LANES, load(cells, target + LANES) - re * source_im - im * source_re)
