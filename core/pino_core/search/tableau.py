"""The network in one switch state, kept so that a flip is one principal pivot.

Each switch has an input that its state holds at zero (current if open, voltage if short) and an
output (the other of the two). The tableau A maps the Q inputs to the Q outputs, then to N i and
the rows of D i; the column f is what one ampere at the feed adds to those rows. Flipping switch q
exchanges its input and output, which is the rank-one update

    A ← A − A[:, q] A[q, :] / A[q, q],    f ← f − A[:, q] f[q] / A[q, q].

That costs O(Q·(Q + rows)). The update of f alone gives all Q neighbours' gains, in O(Q·rows).

Use: `new_tableau` once for each thread, `set_numerator` for each channel, `reset` to a coder, then
`flip`, `gain` and `score_neighbours`. Rounding errors add up over flips, so reset now and then: in
float32, every few hundred flips. A pivot on a singular state leaves NaN until the next reset.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Bits, Complex
from pino_core.support.jit import inline, signed, tight_kernel, unsigned
from pino_core.support.simd import (
    CELL,
    LANES,
    Vector,
    aligned_zeros,
    fill,
    lane_numbers,
    load,
    num_blocks,
    splat,
    store,
    where,
)

_FEED, _DIAGONAL, _COLUMN = 0, 2, 4  # rows of `sides`; each one's imaginary parts come next


class Tableau(NamedTuple):
    """One thread's tableau.

    Attributes:
        cells: (blocks, rows, CELL) A, in blocks of eight columns.
        sides: (6, padded rows) f, the diagonal of A, and room for a pivot's column.
        coder: (Q,) the state that it is in.
        scores: (padded Q,) each neighbour's gain, after `score_neighbours`.
        open_cells, open_sides: the state with every switch open.
        numerator_scale: what N is multiplied by, to match the scale given to D.
    """

    cells: NDArray[Any]
    sides: NDArray[Any]
    coder: Bits
    scores: NDArray[Any]
    open_cells: NDArray[Any]
    open_sides: NDArray[Any]
    numerator_scale: float


def new_tableau(network: Network, dtype: DTypeLike = np.float32) -> Tableau:
    """A tableau in float32 or float64, scaled so that the antenna's units cannot overflow it."""
    size = network.num_switches
    ohms = np.abs(network.impedance).max() or 1.0
    volts = np.abs(network.denominator).max() or 1.0
    matrix = np.vstack(
        [network.impedance[1:] / ohms, np.zeros(size + 1), network.denominator / volts]
    )
    rows, blocks = len(matrix), num_blocks(size)
    padded = np.pad(matrix[:, 1:], ((0, 0), (0, blocks * LANES - size)))
    by_block = padded.reshape(rows, blocks, LANES).transpose(1, 0, 2)
    cells, open_cells = (aligned_zeros((blocks, rows, CELL), dtype) for _ in range(2))
    sides, open_sides = (aligned_zeros((6, num_blocks(rows) * LANES), dtype) for _ in range(2))
    open_cells[..., :LANES], open_cells[..., LANES:] = by_block.real, by_block.imag
    for side, values in ((_FEED, matrix[:, 0]), (_DIAGONAL, np.diagonal(matrix[:size, 1:]))):
        open_sides[side : side + 2, : len(values)] = values.real, values.imag
    scores = aligned_zeros((blocks * LANES,), dtype)
    coder = np.ones(size, np.uint8)
    return Tableau(cells, sides, coder, scores, open_cells, open_sides, float(1 / volts))


@tight_kernel
def set_numerator(tableau: Tableau, numerator: Complex) -> None:
    """Take a channel's N (Q+1,), such as `Problem.numerator`, from the next `reset` on."""
    size = len(tableau.coder)
    feed = numerator[0] * tableau.numerator_scale
    tableau.open_sides[_FEED, size], tableau.open_sides[_FEED + 1, size] = feed.real, feed.imag
    for switch in range(size):
        entry = numerator[switch + 1] * tableau.numerator_scale
        tableau.open_cells[switch // LANES, size, switch % LANES] = entry.real
        tableau.open_cells[switch // LANES, size, switch % LANES + LANES] = entry.imag


@tight_kernel
def open_all(tableau: Tableau) -> None:
    """Put the tableau, free of rounding errors, in the state with every switch open."""
    for at in range(0, tableau.cells.size, LANES):
        store(tableau.cells, at, load(tableau.open_cells, at))
    for at in range(0, tableau.sides.size, LANES):
        store(tableau.sides, at, load(tableau.open_sides, at))
    for switch in range(len(tableau.coder)):
        tableau.coder[switch] = 1


@tight_kernel
def reset(tableau: Tableau, coder: Bits) -> None:
    """Rebuild the tableau in the state `coder`, which must not be its own array."""
    open_all(tableau)
    for switch in range(len(coder)):
        if coder[switch] == 0:
            flip(tableau, switch)


@tight_kernel
def flip(tableau: Tableau, switch: int) -> None:
    """Change the state of `switch`, numbered from 0."""
    cells, sides = tableau.cells, tableau.sides
    blocks, rows, width = cells.shape[0], cells.shape[1], sides.shape[1]
    pivot, own_block = unsigned(switch), unsigned(switch // LANES)
    lane, imaginary_lane = unsigned(switch % LANES), unsigned(switch % LANES + LANES)
    tableau.coder[pivot] ^= 1

    for i in range(unsigned(rows)):
        sides[_COLUMN, i] = cells[own_block, i, lane]
        sides[_COLUMN + 1, i] = cells[own_block, i, imaginary_lane]
    pivot_re, pivot_im = sides[_DIAGONAL, pivot], sides[_DIAGONAL + 1, pivot]
    norm = pivot_re * pivot_re + pivot_im * pivot_im
    scale_re, scale_im = -pivot_re / norm, pivot_im / norm  # −1 / A[q, q]

    for block in range(blocks):
        start = block * rows * CELL
        is_pivot = lane_numbers(cells) == switch - block * LANES
        # The new row q. Putting −1 in its own lane, and 0 in the old column's, makes the one
        # update below also yield the new column q, with no cancellation.
        old_re = where(is_pivot, -1, load(cells, start + switch * CELL))
        old_im = where(is_pivot, 0, load(cells, start + switch * CELL + LANES))
        row_re = old_re * scale_re - old_im * scale_im
        row_im = old_re * scale_im + old_im * scale_re
        for i in range(unsigned(rows)):
            at = start + signed(i) * CELL
            re, im = splat(sides[_COLUMN, i]), splat(sides[_COLUMN + 1, i])
            cell_re, cell_im = load(cells, at), load(cells, at + LANES)
            if block == switch // LANES:
                cell_re, cell_im = where(is_pivot, 0, cell_re), where(is_pivot, 0, cell_im)
            store(cells, at, cell_re + re * row_re - im * row_im)
            store(cells, at + LANES, cell_im + re * row_im + im * row_re)
        store(cells, start + switch * CELL, row_re)
        store(cells, start + switch * CELL + LANES, row_im)
        _update_side(sides, _DIAGONAL, block * LANES, switch, row_re, row_im)

    feed_re, feed_im = sides[_FEED, pivot], sides[_FEED + 1, pivot]
    step_re = splat(feed_re * scale_re - feed_im * scale_im)
    step_im = splat(feed_re * scale_im + feed_im * scale_re)
    for at in range(0, width, LANES):
        _update_side(sides, _FEED, at, switch, step_re, step_im)


@tight_kernel
def _update_side(
    sides: NDArray[Any], side: int, at: int, switch: int, step_re: Vector, step_im: Vector
) -> None:
    """Add the pivot's column times a step to eight entries; the pivot's own becomes the step."""
    width = sides.shape[1]
    re, im = load(sides, _COLUMN * width + at), load(sides, (_COLUMN + 1) * width + at)
    is_pivot = lane_numbers(sides) == switch - at
    at += side * width
    new_re = load(sides, at) + re * step_re - im * step_im
    new_im = load(sides, at + width) + re * step_im + im * step_re
    store(sides, at, where(is_pivot, step_re, new_re))
    store(sides, at + width, where(is_pivot, step_im, new_im))


@tight_kernel
def gain(tableau: Tableau) -> float:
    """The present state's gain, or 0 if it is singular."""
    sides, size = tableau.sides, len(tableau.coder)
    received = sides[_FEED, size] ** 2 + sides[_FEED + 1, size] ** 2
    total = 0.0
    for i in range(size + 1, tableau.cells.shape[1]):
        total += sides[_FEED, i] ** 2 + sides[_FEED + 1, i] ** 2
    ratio: float = received / total
    return ratio if ratio < np.inf else 0.0


@tight_kernel
def score_neighbours(tableau: Tableau) -> None:
    """Write the gain after flipping each switch to `scores`; −1 where that state is singular."""
    cells, sides, size = tableau.cells, tableau.sides, len(tableau.coder)
    blocks, rows, width = cells.shape[0], cells.shape[1], sides.shape[1]
    for block in range(blocks):
        first = block * LANES
        out_re, out_im = (
            load(sides, _FEED * width + first),
            load(sides, (_FEED + 1) * width + first),
        )
        own_re = load(sides, _DIAGONAL * width + first)
        own_im = load(sides, (_DIAGONAL + 1) * width + first)
        inverse = -1 / (own_re * own_re + own_im * own_im)
        step_re = (out_re * own_re + out_im * own_im) * inverse  # −f[q] / A[q, q]
        step_im = (out_im * own_re - out_re * own_im) * inverse
        re, im = _moved_row(tableau, block, unsigned(size), step_re, step_im)
        received = re * re + im * im
        total_re = total_im = fill(cells, 0)
        for i in range(unsigned(size + 1), unsigned(rows)):
            re, im = _moved_row(tableau, block, i, step_re, step_im)
            total_re += re * re
            total_im += im * im
        ratio = received / (total_re + total_im)
        is_sound = (ratio < np.inf) & (lane_numbers(cells) < size - first)
        store(tableau.scores, first, where(is_sound, ratio, -1))


@inline
def _moved_row(
    tableau: Tableau, block: int, i: int, step_re: Vector, step_im: Vector
) -> tuple[Vector, Vector]:
    """f[i] + A[i, q] · step[q], for the block's eight switches q."""
    at = (block * tableau.cells.shape[1] + signed(i)) * CELL
    cell_re, cell_im = load(tableau.cells, at), load(tableau.cells, at + LANES)
    return (
        tableau.sides[_FEED, i] + cell_re * step_re - cell_im * step_im,
        tableau.sides[_FEED + 1, i] + cell_re * step_im + cell_im * step_re,
    )
