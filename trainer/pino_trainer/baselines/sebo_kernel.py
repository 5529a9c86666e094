"""SEBO's descent on the tableau.

A block's J switches are cut out as a small tableau of their own, so that a pivot costs
O(J·(J + rows)) whatever Q is. Every 3-bit word is 000, 111 or one flip from either. So it is
enough to walk the other J − 3 bits in Gray-code order, once from 000 and once from 111, and to
score each state's neighbours: 2^J states for 2^(J−2) pivots.
"""

from typing import Any

from numpy.typing import NDArray

from pino_core.physics.form import build_form
from pino_core.physics.task import Task, measure
from pino_core.search.tableau import (
    Tableau,
    cut_out,
    flip,
    new_part,
    new_tableau,
    open_all,
    reset,
    score_neighbours,
    value,
)
from pino_core.support.arrays import Bits, Integers
from pino_core.support.clock import read_clock
from pino_core.support.jit import kernel, tight_kernel
from pino_core.support.simd import LANES, any_lane, load

LEAST_RISE = 1 + 1e-9
"""A smaller ratio of two exact scores is a tie."""

_COVERED_BITS = 3
_REFRESH_STEPS = 128  # pivots between rebuilds, which shed rounding errors
_CLOCK_STEPS = 16


@tight_kernel
def _best_flips(part: Tableau, deadline_ns: int, clock: Integers) -> tuple[int, int, bool]:
    """The best state as a mask of flips, the pivots made, and whether every state was scored."""
    size = len(part.coder)
    walked = max(size - _COVERED_BITS, 0)
    best_value, best_mask, num_moves = -1.0, 0, 0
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
                own = value(part)
            if own == 0:  # a rebuild is due, or a singular state has spoilt the tableau
                open_all(part)
                for switch in range(size):
                    if mask >> switch & 1:
                        flip(part, switch)
                own = value(part)
            num_moves += 1
            if own > best_value:
                best_value, best_mask = own, mask
            score_neighbours(part)
            for first in range(0, size, LANES):
                if any_lane(load(part.scores, first) > best_value):
                    for switch in range(first, first + LANES):
                        if part.scores[switch] > best_value:
                            best_value, best_mask = part.scores[switch], mask ^ (1 << switch)
    return best_mask, num_moves, True


@kernel
def descend(
    task: Task,
    precision: NDArray[Any],
    blocks: Integers,
    coder: Bits,
    deadline_ns: int,
    clock: Integers,
) -> tuple[float, int, bool]:
    """Improve `coder` in place, block after block, until none of `blocks` (B, J) helps.

    The tableau only proposes: a change is kept if its exact score is higher. Returns that score,
    the pivots made, and whether the descent ended before the deadline.
    """
    whole = new_tableau(build_form(task), precision)
    part = new_part(whole, blocks.shape[1])
    best = measure(task, coder.reshape(1, -1)).score
    reset(whole, coder)
    num_moves = num_settled = turn = 0
    while num_settled < len(blocks):
        switches = blocks[turn % len(blocks)]
        turn += 1
        num_settled += 1
        cut_out(whole, switches, part)
        mask, block_moves, is_complete = _best_flips(part, deadline_ns, clock)
        num_moves += block_moves
        if mask:
            proposal = coder.copy()
            for bit in range(len(switches)):
                proposal[switches[bit]] ^= mask >> bit & 1
            proposed = measure(task, proposal.reshape(1, -1)).score
            if proposed > best * LEAST_RISE:
                best, num_settled = proposed, 1
                for switch in switches:
                    if coder[switch] != proposal[switch]:
                        coder[switch] = proposal[switch]
                        flip(whole, switch)
        if not is_complete:
            return best, num_moves, False
    return best, num_moves, True
