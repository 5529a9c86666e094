"""Try every coder: screen them in vectors, and verify those that come near the best so far.

Screening assumes that no coder's screened ratio is below its true one by more than the margin.
That is checked in three ways as it runs:

- a pivot too small for the rounding errors before it sends all the coders below it to be verified;
- every coder that is verified is compared with its screened ratio;
- so is one more in each block, which has gone through the longest chain of pivots.

A block that fails a comparison is screened again at the next `Precision`, and past the last one
each of its coders is verified.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pino_core.physics.coder import FREE
from pino_core.physics.direct_solve import power
from pino_core.search.exact.traversal import (
    LANE_BITS,
    LEAF_LEVELS,
    LEAF_VALUES,
    Floats,
    Outputs,
    leaf_code,
    new_nodes,
    traverse,
)
from pino_core.search.exact.tree import (
    OPEN,
    Incumbent,
    Scratch,
    Tree,
    new_scratch,
    output_power,
    reduce,
    scrambled,
    set_states,
    verify,
    verify_each,
)
from pino_core.support.arrays import Integers, Real
from pino_core.support.clock import Timer, is_over
from pino_core.support.jit import fused, kernel, signed
from pino_core.support.simd import CELL, LANES, zeros_like

BLOCK_BITS = 20
"""A block is the coders that share all but this many switches. Its root is solved in float64."""

_VISITS_A_READING = 32  # between readings of the clock
_LEAST_THRESHOLD = 1e-290  # so that coders that receive nothing are not all ties
_ROOT_ROUNDING = 1e-18
_FINISHED, _STOPPED, _DOUBTFUL = range(3)


class Precision(NamedTuple):
    """One way to screen.

    Attributes:
        sample: an empty array of the floats to use.
        margin: coders within this share of the best so far are verified.
        tolerance: the relative error that a comparison accepts.
        rounding: the least squared pivot to trust, among entries of size 1.
        most_verified: a block that needs more coders verified is better screened again.
        num_dropped: the weakest rows of D to leave out, which can only raise a screened ratio.
    """

    sample: Floats
    margin: float
    tolerance: float
    rounding: float
    most_verified: int
    num_dropped: int = 0


FLOAT32 = Precision(np.empty(0, np.float32), 0.03, 0.005, 2e-5**2, 512)
FLOAT64 = Precision(np.empty(0, np.float64), 1e-4, 1e-5, 1e-9**2, 1 << BLOCK_BITS)

WORST_ERROR, NUM_VERIFIED, NUM_REDONE = range(3)
"""The entries of a tally: of the comparisons accepted, the coders, and the blocks."""


def new_tally() -> Real:
    return np.zeros(3)


def add_tally(tally: Real, other: Real) -> None:
    tally[WORST_ERROR] = max(tally[WORST_ERROR], other[WORST_ERROR])
    tally[NUM_VERIFIED:] += other[NUM_VERIFIED:]


def screen(
    tree: Tree,
    num_free: int,
    blocks: range,
    precisions: Sequence[Precision],
    best: Incumbent,
    timer: Timer,
    until_ns: int,
    tally: Real,
) -> int:
    """Try the coders of a run of blocks, and return the first block that is not finished."""
    bits = min(num_free, BLOCK_BITS)
    block = blocks.start
    while block < blocks.stop:
        if not precisions or bits < LANE_BITS + LEAF_LEVELS:
            first = scrambled(block, num_free - bits) << bits
            if not verify_each(tree, first, first + (1 << bits), best, timer, until_ns):
                break
            block += 1
            continue
        block, status = _screen(
            tree, num_free, block, blocks.stop, precisions[0], best, timer, until_ns, tally
        )
        if status != _DOUBTFUL:
            break
        tally[NUM_REDONE] += 1
        again = range(block, block + 1)
        if screen(tree, num_free, again, precisions[1:], best, timer, until_ns, tally) == block:
            break
        block += 1
    return block


@kernel
def _screen(
    tree: Tree,
    num_free: int,
    first: int,
    end: int,
    precision: Precision,
    best: Incumbent,
    timer: Timer,
    until_ns: int,
    tally: Real,
) -> tuple[int, int]:
    """The block at which screening ended, and why."""
    bits, num_channels = min(num_free, BLOCK_BITS), tree.num_channels
    levels, num_desired = bits - LANE_BITS, num_channels * tree.num_desired
    num_rows = len(tree.matrix) - len(tree.pins) - num_desired - precision.num_dropped
    # A denominator of one row is made 1, by driving the feed with a voltage.
    rows = Outputs(num_channels, tree.num_desired, num_rows if num_rows > 1 else 0)
    nodes, cells, powers = new_nodes(rows, levels, precision.sample)
    thresholds = zeros_like(precision.sample, num_channels)
    above, scratch = new_scratch(tree), new_scratch(tree)

    num_visits = 1 << (levels - LEAF_LEVELS)
    for block in range(first, end):
        prefix = scrambled(block, num_free - bits) << bits
        load_root(tree, prefix, levels, rows, precision, cells, nodes, above, scratch)
        visit = num_verified = signed(0)
        while visit < num_visits:
            for channel in range(num_channels):
                thresholds[channel] = _threshold(best, channel, precision)
            until = min(visit + _VISITS_A_READING, num_visits)
            last, has_candidate = traverse(
                cells, nodes, rows, precision.rounding, thresholds, powers, visit, until
            )
            audited = LEAF_VALUES - 1 - block % LANES if last + 1 == num_visits else -1
            for at in range(LEAF_VALUES if has_candidate or audited >= 0 else 0):
                if at == audited or _is_near(powers, at, best, precision):
                    code = leaf_code(prefix, levels, last, at)
                    if verify(tree, code, best, scratch):
                        error = _error(rows, num_rows, powers, at, best, scratch)
                        if error > precision.tolerance:
                            return block, _DOUBTFUL
                        tally[WORST_ERROR] = max(tally[WORST_ERROR], error)
                    tally[NUM_VERIFIED] += 1
                    num_verified += 1
                    if num_verified > precision.most_verified:
                        return block, _DOUBTFUL
                    if is_over(timer, until_ns):
                        return block, _STOPPED
            if is_over(timer, until_ns):
                return block + (last + 1 == num_visits), _STOPPED
            visit = last + 1
    return end, _FINISHED


@fused
def _threshold(best: Incumbent, channel: int, precision: Precision) -> float:
    return max(float(best.scores[channel]) * (1 - precision.margin), _LEAST_THRESHOLD)


@fused
def _is_near(powers: Floats, at: int, best: Incumbent, precision: Precision) -> bool:
    """Whether a screened coder comes within the margin on any channel, or was not screened."""
    denominator = powers[len(best.scores) * LEAF_VALUES + at]
    for channel in range(len(best.scores)):
        numerator = powers[channel * LEAF_VALUES + at]
        if not numerator < _threshold(best, channel, precision) * denominator:
            return True
    return False


@fused
def _error(
    rows: Outputs, num_rows: int, powers: Floats, at: int, best: Incumbent, scratch: Scratch
) -> float:
    """How far the screened ratios of the coder just verified were off, as a share of the best."""
    count, size = rows.num_channels, rows.num_desired
    denominator = output_power(scratch, count * size, count * size + num_rows)
    worst = 0.0
    for channel in range(count):
        exact = output_power(scratch, channel * size, (channel + 1) * size) / denominator
        screened = np.float64(powers[channel * LEAF_VALUES + at]) / powers[count * LEAF_VALUES + at]
        # In amplitudes, so that a weak coder's error counts as it would beside the best.
        error = 2 * abs(np.sqrt(screened) - np.sqrt(exact))
        error /= np.sqrt(max(exact, best.scores[channel], _LEAST_THRESHOLD))
        if error > worst:  # false for NaN, with which screening has claimed nothing
            worst = error
    return worst


@fused
def load_root(
    tree: Tree,
    prefix: int,
    levels: int,
    rows: Outputs,
    precision: Precision,
    cells: Floats,
    nodes: Integers,
    above: Scratch,
    scratch: Scratch,
) -> None:
    """Start a traversal at a block's root, with another state of three switches in each lane."""
    root = cells[nodes[0, levels] :]
    for level in range(levels + 1):
        nodes[1, level] = levels
    num_outputs, bits = len(tree.matrix) - len(tree.pins), levels + LANE_BITS
    num_desired = rows.num_channels * rows.num_desired
    num_kept = num_desired + rows.num_denominator
    set_states(tree.pins, prefix, bits, above.states)
    least_above = reduce(tree.matrix, num_outputs, len(tree.pins), above)
    matrix = scratch.matrix
    for lane in range(LANES):
        for bit in range(bits):
            scratch.states[bit] = FREE if bit < levels else OPEN - (lane >> (bit - levels) & 1)
        least = min(least_above, reduce(above.matrix, num_outputs, bits, scratch))
        if rows.num_denominator == 0:
            least = min(least, power(matrix[num_desired, 0]))
        largest = 1.0
        for i in range(num_kept + levels):
            row = i if i < num_kept else i - num_kept + num_outputs
            feed = matrix[row, 0]
            if rows.num_denominator == 0:
                feed *= matrix[num_desired, 0].conjugate() * (1 / power(matrix[num_desired, 0]))
            for j in range(levels + 1):
                entry = matrix[row, j] if j else feed
                if j and rows.num_denominator == 0:
                    entry -= feed * matrix[num_desired, j]
                at = (1 + j * (num_kept + levels) + i) * CELL + lane
                root[at], root[at + LANES] = entry.real, entry.imag
                if i >= num_kept:
                    largest = max(largest, power(entry))
                if not least > _ROOT_ROUNDING:
                    root[at] = np.nan
        root[lane] = precision.rounding * largest + _ROOT_ROUNDING / least
