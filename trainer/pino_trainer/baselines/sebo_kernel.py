"""SEBO's descent on the tableau.

A block's J switches are cut out as a small tableau of their own, whose states are all tried in
the fastest way that the project has for the problem:

- With one subcarrier they are the leaves of a tree, which is traversed as method `exact` does.
- Otherwise they are reached by pivots, as tabu search does. Every 3-bit word is 000, 111 or one
  flip from either. So it is enough to step through the other J − 3 bits in Gray-code order, once
  from 000 and once from 111, and to score each state's neighbours: 2^J states for 2^(J−2) pivots.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pino_core.physics.form import form_of
from pino_core.physics.task import Task, measure
from pino_core.search.exact import traversal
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
from pino_core.support.jit import fused, kernel, signed, tight_kernel
from pino_core.support.simd import CELL, LANES, any_lane, fill, load, store, zeros_like

LEAST_RISE = 1 + 1e-9
"""A smaller ratio of two exact scores is a tie."""

_COVERED_BITS = 3
_REFRESH_STEPS = 128  # pivots between rebuilds, which shed rounding errors
_CLOCK_STEPS = 16


@tight_kernel
def _best_by_pivots(part: Tableau, deadline_ns: int, clock: Integers) -> tuple[int, int, bool]:
    """The best state as a mask of flips, the moves made, and whether every state was scored."""
    size = len(part.coder)
    walked = max(size - _COVERED_BITS, 0)
    best_value, best_mask, num_moves = -1.0, 0, 0
    for covered in (0, (1 << size) - (1 << walked)):
        for step in range(1 << walked):
            if step % _CLOCK_STEPS == 0 and read_clock(clock) >= deadline_ns:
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


@fused
def _load_root(part: Tableau, cells: NDArray[Any], root: int) -> None:
    """Copy a part of one subcarrier into every lane of a tree's root."""
    size, height = len(part.coder), part.open_cells.shape[2]
    first_desired = size + part.rows.num_denominator
    for i in range(height):
        # A tree has the desired and unwanted rows, then the denominator's, then the switches'.
        row = first_desired + i
        if row >= height:
            row = row - height + size if i < height - size else i - (height - size)
        for half in range(2):
            at = root + (1 + i) * CELL + half * LANES
            store(cells, at, fill(cells, part.open_sides[half, row]))
            for j in range(size):
                entry = part.open_cells[0, j // LANES, row, j % LANES + half * LANES]
                store(cells, at + (j + 1) * height * CELL, fill(cells, entry))


@kernel
def _best_by_tree(part: Tableau, deadline_ns: int, clock: Integers) -> tuple[int, int, bool]:
    """As `_best_by_pivots`, for one subcarrier. A move is a visit, which scores 64 states."""
    size, num_desired = len(part.coder), part.rows.num_desired
    num_outputs, levels = part.open_cells.shape[2] - size, size - traversal.LANE_BITS
    outputs = traversal.Outputs(signed(1), num_desired, num_outputs - num_desired)
    nodes, cells, powers = traversal.new_nodes(outputs, size, part.scores)
    _load_root(part, cells, nodes[0, size])
    for level in range(size, levels, -1):  # each lane flips its own choice of the last switches
        node, height = nodes[0, level], num_outputs + level
        column = node + (1 + level * height) * CELL
        for lane in range(LANES):
            if not lane >> (level - levels - 1) & 1:
                cells[column + lane : column + height * CELL : LANES] = 0
                cells[column + (height - 1) * CELL + lane] = 1
        traversal.short_last(cells, node, height, level, num_outputs, nodes[0, level - 1], 0.0)
    nodes[1] = levels
    open_all(part)
    best, best_mask, visit = zeros_like(part.scores, 1), 0, signed(0)
    best[0] = value(part)
    num_visits = 1 << (levels - traversal.LEAF_LEVELS)
    while visit < num_visits and read_clock(clock) < deadline_ns:
        end = min(visit + _CLOCK_STEPS, num_visits)
        last, has_better = traversal.traverse(cells, nodes, outputs, 0.0, best, powers, visit, end)
        for at in range(traversal.LEAF_VALUES if has_better else 0):
            ratio = powers[at] / powers[traversal.LEAF_VALUES + at]
            if best[0] < ratio < np.inf:
                best[0], best_mask = ratio, traversal.leaf_code(0, levels, last, at)
        visit = last + 1
    return best_mask, visit, visit == num_visits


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
    the moves made, and whether the descent ended before the deadline.
    """
    whole = new_tableau(form_of(task), precision)
    part = new_part(whole, blocks.shape[1])
    best = measure(task, coder.reshape(1, -1)).score
    reset(whole, coder)
    is_one_ratio = len(whole.cells) * whole.rows.num_subcarriers == 1
    num_moves = num_settled = turn = 0
    while num_settled < len(blocks):
        switches = blocks[turn % len(blocks)]
        turn += 1
        num_settled += 1
        cut_out(whole, switches, part)
        if is_one_ratio and len(switches) >= traversal.LANE_BITS + traversal.LEAF_LEVELS:
            mask, block_moves, is_complete = _best_by_tree(part, deadline_ns, clock)
        else:
            mask, block_moves, is_complete = _best_by_pivots(part, deadline_ns, clock)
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
