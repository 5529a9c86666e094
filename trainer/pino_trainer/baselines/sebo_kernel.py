"""SEBO's descent on the tableau.

A block's J switches are cut out as a small tableau of their own, so that a pivot costs
O(J·(J + rows)) whatever Q is. Every 3-bit word is 000, 111 or one flip from either. So it is
enough to walk the other J − 3 bits in Gray-code order, once from 000 and once from 111, and to
score each state's neighbours: 2^J states for 2^(J−2) pivots.
"""

from typing import Any

import numpy as np

from pino_core.physics.direct_solve import measure_coder
from pino_core.search.tableau import (
    _DIAGONAL,
    _FEED,
    Tableau,
    flip,
    gain,
    open_all,
    reset,
    score_neighbours,
)
from pino_core.support.arrays import Bits, Complex, Integers
from pino_core.support.clock import read_clock
from pino_core.support.jit import kernel, tight_kernel
from pino_core.support.simd import CELL, LANES, aligned_zeros, any_lane, load, num_blocks

LEAST_RISE = 1 + 1e-9
"""A smaller ratio of two exact gains is a tie."""

_COVERED_BITS = 3
_REFRESH_STEPS = 128  # pivots between rebuilds, which shed rounding errors
_CLOCK_STEPS = 16


def new_block_tableau(whole: Tableau, block_size: int) -> Tableau:
    """Room for `block_size` switches of `whole`. In its coder, 0 means flipped and 1 unchanged."""
    rows, dtype = whole.cells.shape[1] - len(whole.coder) + block_size, whole.cells.dtype
    blocks = num_blocks(block_size)
    cells, open_cells = (aligned_zeros((blocks, rows, CELL), dtype) for _ in range(2))
    sides, open_sides = (aligned_zeros((6, num_blocks(rows) * LANES), dtype) for _ in range(2))
    scores, coder = aligned_zeros((blocks * LANES,), dtype), np.ones(block_size, np.uint8)
    return Tableau(cells, sides, coder, scores, open_cells, open_sides, whole.numerator_scale)


@tight_kernel
def _cut_out(whole: Tableau, switches: Integers, part: Tableau) -> None:
    """Make the present state of `whole`, kept to `switches`, the one that `part` starts from."""
    size = len(switches)
    for row in range(part.cells.shape[1]):
        source = switches[row] if row < size else row - size + len(whole.coder)
        for half in range(2):
            part.open_sides[_FEED + half, row] = whole.sides[_FEED + half, source]
            if row < size:
                part.open_sides[_DIAGONAL + half, row] = whole.sides[_DIAGONAL + half, source]
            for column in range(size):
                switch = np.uint64(switches[column])
                part.open_cells[column // LANES, row, column % LANES + half * LANES] = whole.cells[
                    switch // np.uint64(LANES), source, np.int64(switch) % LANES + half * LANES
                ]


@tight_kernel
def _best_flips(part: Tableau, deadline_ns: int, clock: Integers) -> tuple[int, int, bool]:
    """The best state as a mask of flips, the pivots made, and whether every state was scored."""
    size = len(part.coder)
    walked = max(size - _COVERED_BITS, 0)
    best_gain, best_mask, num_moves = -1.0, 0, 0
    for covered in (0, (1 << size) - (1 << walked)):
        for step in range(1 << walked):
            if step % _CLOCK_STEPS == 0 and read_clock(clock, _CLOCK_STEPS) >= deadline_ns:
                return best_mask, num_moves, False
            mask = covered | (step ^ (step >> 1))
            own = 0.0
            if step % _REFRESH_STEPS:
                lowest = 0
                while not step >> lowest & 1:
                    lowest += 1
                flip(part, lowest)
                own = gain(part)
            if own == 0:  # a rebuild is due, or a singular state has spoilt the tableau
                open_all(part)
                for switch in range(size):
                    if mask >> switch & 1:
                        flip(part, switch)
                own = gain(part)
            num_moves += 1
            if own > best_gain:
                best_gain, best_mask = own, mask
            score_neighbours(part)
            for first in range(0, size, LANES):
                if any_lane(load(part.scores, first) > best_gain):
                    for switch in range(first, first + LANES):
                        if part.scores[switch] > best_gain:
                            best_gain, best_mask = part.scores[switch], mask ^ (1 << switch)
    return best_mask, num_moves, True


@kernel
def _exact_gain(circuit: Any, is_realized: bool, modes: Complex, coder: Bits) -> float:
    impedance, radiation, receiver_ohm, scale = circuit
    normalized, realized, _ = measure_coder(impedance, radiation, receiver_ohm, scale, modes, coder)
    return realized if is_realized else normalized


@kernel
def descend(
    whole: Tableau,
    part: Tableau,
    circuit: Any,
    is_realized: bool,
    modes: Complex,
    blocks: Integers,
    coder: Bits,
    deadline_ns: int,
    clock: Integers,
) -> tuple[float, int, bool]:
    """Improve `coder` in place, block after block, until none of `blocks` (B, J) helps.

    The tableau only proposes: a change is kept if its exact gain is higher. Returns that gain,
    the pivots made, and whether the descent ended before the deadline.
    """
    best = _exact_gain(circuit, is_realized, modes, coder)
    reset(whole, coder)
    num_moves = num_settled = turn = 0
    while num_settled < len(blocks):
        switches = blocks[turn % len(blocks)]
        turn += 1
        num_settled += 1
        _cut_out(whole, switches, part)
        mask, block_moves, is_complete = _best_flips(part, deadline_ns, clock)
        num_moves += block_moves
        if mask:
            proposal = coder.copy()
            for bit in range(len(switches)):
                proposal[switches[bit]] ^= mask >> bit & 1
            proposed = _exact_gain(circuit, is_realized, modes, proposal)
            if proposed > best * LEAST_RISE:
                best, num_settled = proposed, 1
                for switch in switches:
                    if coder[switch] != proposal[switch]:
                        coder[switch] = proposal[switch]
                        flip(whole, switch)
        if not is_complete:
            return best, num_moves, False
    return best, num_moves, True
