"""All the coders of a problem as a binary tree, and the float64 solve that verifies the best.

The matrix maps the feed's one ampere and the switches' currents to the outputs (the rows of N and
D) and the switches' voltages. Leaving a switch open drops its row and column, and shorting it is a
Schur complement on what is left.

A coder is named by a *code*, whose bit b is 1 if the b-th free switch is shorted. Every code that
might be the best goes through `verify`, which depends on nothing but the code, and gives a tie to
the lower one. So the answer does not depend on the order of the work.
"""

import math
from typing import NamedTuple

import numpy as np

from pino_core.physics.coder import FREE, PinArray
from pino_core.physics.direct_solve import power
from pino_core.support.arrays import Bits, Complex, Integers, Real
from pino_core.support.clock import Timer, is_over
from pino_core.support.jit import fused, kernel, signed, tight_kernel, unsigned

MAX_FREE_SWITCHES = 62
"""A code is one 64-bit integer."""

SHORT, OPEN = 0, 1

_SCORE_BITS = 36  # kept of a score, so that coders which differ only by rounding errors tie
_SCRAMBLE = 0x1E3779B97F4A7C15  # odd, so multiplying by it permutes the numbers below 2^n


class Tree(NamedTuple):
    """The coders that keep the pins, for C channels that share a denominator.

    Attributes:
        matrix: (outputs + Q, 1 + Q), scaled so that each switch's largest entry is near 1. The
            outputs are `num_desired` rows of N for each channel, then the rows of D.
    """

    matrix: Complex
    pins: PinArray
    num_channels: int
    num_desired: int


class Incumbent(NamedTuple):
    """(C,) each channel's best ratio ‖N i‖² / ‖D i‖² so far, and its code."""

    scores: Real
    codes: Integers


@kernel
def coder_of(code: int, pins: PinArray) -> Bits:
    states = np.empty(len(pins), np.int8)
    set_states(pins, code, signed(0), states)
    return states.view(np.uint8)


@fused
def scrambled(block: int, num_bits: int) -> int:
    """The prefix of the `block`-th block. The first few are a fair sample of them all."""
    return int(unsigned(block) * unsigned(_SCRAMBLE) & unsigned((1 << num_bits) - 1))


@fused
def set_states(pins: PinArray, code: int, num_left: int, states: PinArray) -> None:
    """Set the free switches by `code`, but leave the first `num_left` of them free."""
    bit = 0
    for switch in range(len(pins)):
        states[switch] = pins[switch]
        if pins[switch] == FREE:
            if bit >= num_left:
                states[switch] = OPEN - (code >> bit & 1)
            bit += 1


class Scratch(NamedTuple):
    """Working memory for `reduce` and `verify`."""

    matrix: Complex
    states: PinArray
    ports: Integers


@kernel
def new_scratch(tree: Tree) -> Scratch:
    size = len(tree.pins)
    matrix = np.empty(tree.matrix.shape, np.complex128)
    return Scratch(matrix, np.empty(size, np.int8), np.empty(size + 1, np.int64))


@tight_kernel
def reduce(source: Complex, num_outputs: int, num_switches: int, into: Scratch) -> float:
    """Write the matrix of the switches that `into.states` leaves free, with row pivoting.

    Returns the least squared pivot, which is 0 for a singular state.
    """
    matrix, states, ports = into
    size = num_free = 0
    ports[0] = 0
    for state in (FREE, SHORT):
        num_free = size
        for switch in range(num_switches):
            if states[switch] == state:
                size += 1
                ports[size] = switch + 1
    above = num_outputs - 1  # the row of the port in column j is above + j
    for i in range(unsigned(num_outputs + size)):
        row = i if i < num_outputs else unsigned(above + ports[signed(i) - above])
        for j in range(unsigned(size + 1)):
            matrix[i, j] = source[row, unsigned(ports[j])]
    least = np.inf
    for k in range(size, num_free, -1):
        column, last = unsigned(k), unsigned(above + k)
        chosen, norm = last, 0.0
        for i in range(unsigned(num_outputs + num_free), unsigned(above + k + 1)):
            if power(matrix[i, column]) > norm:
                chosen, norm = i, power(matrix[i, column])
        if norm == 0:
            return 0.0
        least = min(least, norm)
        scale = matrix[chosen, column].conjugate() * (1 / norm)
        for j in range(unsigned(k + 1)):
            entry = matrix[chosen, j]
            matrix[chosen, j] = matrix[last, j]
            matrix[last, j] = entry * scale
        for i in range(last):
            factor = matrix[i, column]
            for j in range(column):
                matrix[i, j] -= factor * matrix[last, j]
    return least


@fused
def output_power(scratch: Scratch, first: int, end: int) -> float:
    """After `verify`, the squared norm of that run of the coder's outputs."""
    total = 0.0
    for row in range(first, end):
        total += power(scratch.matrix[row, 0])
    return total


@tight_kernel
def verify(tree: Tree, code: int, best: Incumbent, scratch: Scratch) -> bool:
    """Solve a coder directly, and keep it for each channel that it wins. False if singular."""
    num_switches, rows = len(tree.pins), tree.num_desired
    num_outputs = len(tree.matrix) - num_switches
    set_states(tree.pins, code, signed(0), scratch.states)
    if reduce(tree.matrix, num_outputs, num_switches, scratch) == 0:
        return False
    denominator = output_power(scratch, tree.num_channels * rows, num_outputs)
    for channel in range(tree.num_channels):
        ratio = output_power(scratch, channel * rows, (channel + 1) * rows) / denominator
        fraction, exponent = math.frexp(ratio)
        score = math.ldexp(np.rint(fraction * (1 << _SCORE_BITS)), exponent - _SCORE_BITS)
        is_tie = score == best.scores[channel] and code < best.codes[channel]
        if is_tie or best.scores[channel] < score < np.inf:
            best.scores[channel], best.codes[channel] = score, code
    return True


@kernel
def verify_each(
    tree: Tree, first: int, end: int, best: Incumbent, timer: Timer, until_ns: int
) -> bool:
    """`verify` a run of codes. False if the deadline came first."""
    scratch = new_scratch(tree)
    for code in range(first, end):
        verify(tree, code, best, scratch)
        if is_over(timer, until_ns) and code + 1 < end:
            return False
    return True
