"""The network in one switch state, kept so that a flip is one principal pivot.

Each switch has an input that its state holds at zero (current if open, voltage if short) and an
output (the other of the two). The matrix A maps the Q inputs to the Q outputs, then to the rows of
a `Form`; the column f is what one ampere at the feed adds to those rows. Flipping switch q
exchanges its input and output, which is the rank-one update

    A ← A − A[:, q] A[q, :] / A[q, q],    f ← f − A[:, q] f[q] / A[q, q].

That costs O(Q·(Q + rows)). The update of f alone gives all Q neighbours' values, in O(Q·rows).
A tableau has one such layer for each of its form's frequencies, and flips them together.

A flip also reverses the sign of the switch's new input, which is zero anyway. Then the switches'
rows of a reciprocal antenna stay symmetric, and the blocks above their diagonal are not kept up.

Use: `new_tableau` for a form, `reset` to a coder, then `flip`, `value` and `score_neighbours`.
Rounding errors add up over flips, so reset now and then: in float32, every few hundred flips. A
pivot on a singular state leaves NaN until the next reset.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pino_core.physics.direct_solve import power
from pino_core.physics.form import Form
from pino_core.support.arrays import Bits, Complex, Integers
from pino_core.support.cells import get, put
from pino_core.support.jit import fused, kernel, signed, tight_kernel, unsigned
from pino_core.support.simd import (
    CELL,
    LANES,
    Vector,
    fill,
    lane_numbers,
    load,
    log1p,
    splat,
    store,
    where,
    zeros_like,
)

SINGLE, DOUBLE = np.empty(0, np.float32), np.empty(0, np.float64)
"""The precisions of a tableau, as kernels are told them."""

_FEED, _DIAGONAL, _COLUMN = 0, 2, 4  # rows of a layer's sides; the imaginary parts come next
_SIDES = 6


class Rows(NamedTuple):
    """After a layer's Q rows: the denominator's, then each subcarrier's desired and unwanted."""

    num_denominator: int
    num_subcarriers: int
    num_desired: int
    num_unwanted: int
    takes_log: bool
    """Whether the value is the mean of ln(1 + ratio). For one subcarrier the ratio will do."""
    is_symmetric: bool


class Tableau(NamedTuple):
    """One thread's tableau.

    Attributes:
        cells: (layers, blocks, rows, CELL) A, in blocks of eight columns.
        sides: (layers · 6, padded rows) f, the diagonal of A, and room for a pivot's column.
        coder: (Q,) the state that it is in.
        scores: (padded Q,) each neighbour's value, after `score_neighbours`.
        open_cells, open_sides: the state with every switch open.
    """

    cells: NDArray[Any]
    sides: NDArray[Any]
    coder: Bits
    scores: NDArray[Any]
    open_cells: NDArray[Any]
    open_sides: NDArray[Any]
    rows: Rows


@kernel
def _blank_tableau(num_layers: int, size: int, rows: Rows, precision: NDArray[Any]) -> Tableau:
    height = (
        size + rows.num_denominator + rows.num_subcarriers * (rows.num_desired + rows.num_unwanted)
    )
    blocks, width = (size + LANES - 1) // LANES, (height + LANES - 1) // LANES * LANES
    cells = zeros_like(precision, 2 * num_layers * blocks * height * CELL)
    sides = zeros_like(precision, 2 * num_layers * _SIDES * width)
    both_cells = cells.reshape(2, num_layers, blocks, height, CELL)
    both_sides = sides.reshape(2, num_layers * _SIDES, width)
    coder, scores = np.empty(size, np.uint8), zeros_like(precision, blocks * LANES)
    coder.fill(1)
    return Tableau(both_cells[0], both_sides[0], coder, scores, both_cells[1], both_sides[1], rows)


@kernel
def new_tableau(form: Form, precision: NDArray[Any]) -> Tableau:
    """A tableau with every switch open, scaled so that the antenna's units cannot overflow it."""
    num_layers, num_subcarriers, num_desired, ports = form.desired.shape
    takes_log = form.has_rate and num_layers * num_subcarriers > 1
    num_denominator, num_unwanted = form.denominator.shape[1], form.interference.shape[2]
    rows = Rows(
        num_denominator, num_subcarriers, num_desired, num_unwanted, takes_log, form.is_symmetric
    )
    tableau = _blank_tableau(num_layers, ports - 1, rows, precision)
    per_ohm, per_volt = _inverse_peak(form.impedance[0]), _inverse_peak(form.denominator[0])
    for layer in range(num_layers):
        row = _set_rows(tableau, layer, 0, form.impedance[layer][1:], per_ohm)
        row = _set_rows(tableau, layer, row, form.denominator[layer], per_volt)
        for subcarrier in range(num_subcarriers):
            row = _set_rows(tableau, layer, row, form.desired[layer, subcarrier], per_volt)
            row = _set_rows(tableau, layer, row, form.interference[layer, subcarrier], per_volt)
        for switch in range(ports - 1):
            own = form.impedance[layer, switch + 1, switch + 1]
            tableau.open_sides[layer * _SIDES + _DIAGONAL, switch] = own.real * per_ohm
            tableau.open_sides[layer * _SIDES + _DIAGONAL + 1, switch] = own.imag * per_ohm
    open_all(tableau)
    return tableau


@tight_kernel
def _inverse_peak(matrix: Complex) -> float:
    peak = 0.0
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            peak = max(peak, power(matrix[i, j]))
    return 1 / np.sqrt(peak) if peak > 0 else 1.0


@tight_kernel
def _set_rows(tableau: Tableau, layer: int, first: int, matrix: Complex, scale: float) -> int:
    """Make `matrix` (rows, Q+1) a layer's rows from `first` on, and return the next row."""
    cells, sides = tableau.open_cells[layer], tableau.open_sides
    for i in range(len(matrix)):
        row = unsigned(first + i)
        sides[layer * _SIDES + _FEED, row] = matrix[i, 0].real * scale
        sides[layer * _SIDES + _FEED + 1, row] = matrix[i, 0].imag * scale
        for switch in range(unsigned(len(tableau.coder))):
            block, lane = switch // unsigned(LANES), switch % unsigned(LANES)
            value = matrix[i, switch + unsigned(1)]
            cells[block, row, lane] = value.real * scale
            cells[block, row, lane + unsigned(LANES)] = value.imag * scale
    return first + len(matrix)


@kernel
def new_part(whole: Tableau, size: int) -> Tableau:
    """Room for `size` switches of `whole`, for `cut_out`."""
    return _blank_tableau(len(whole.cells), size, whole.rows, whole.scores)


@tight_kernel
def cut_out(whole: Tableau, switches: Integers, part: Tableau) -> None:
    """Make the present state of `whole`, kept to `switches`, the one that `part` opens to.

    So in the part's coder, 1 means unchanged and 0 flipped.
    """
    size = len(switches)
    for layer in range(len(part.cells)):
        cells, source_cells = part.open_cells[layer], whole.cells[layer]
        for row in range(cells.shape[1]):
            source = switches[row] if row < size else row - size + len(whole.coder)
            for half in range(2):
                feed, diagonal = layer * _SIDES + _FEED + half, layer * _SIDES + _DIAGONAL + half
                part.open_sides[feed, row] = whole.sides[feed, source]
                if row < size:
                    part.open_sides[diagonal, row] = whole.sides[diagonal, source]
                for column in range(size):
                    i, j = source, switches[column]
                    if whole.rows.is_symmetric and i < j:
                        i, j = j, i
                    entry = source_cells[j // LANES, i, j % LANES + half * LANES]
                    cells[column // LANES, row, column % LANES + half * LANES] = entry


@tight_kernel
def open_all(tableau: Tableau) -> None:
    """Put the tableau, free of rounding errors, in the state with every switch open."""
    num_layers, blocks, height, _ = tableau.cells.shape
    for n in range(num_layers * blocks):
        first = _first_row(tableau.rows, n % blocks)
        for at in range(n * height + first, (n + 1) * height):
            put(tableau.cells, at, get(tableau.open_cells, at))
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
    tableau.coder[unsigned(switch)] ^= 1
    for layer in range(unsigned(len(tableau.cells))):
        first = signed(layer) * _SIDES
        _pivot(tableau.cells[layer], tableau.sides[unsigned(first) :], tableau.rows, switch)


@fused
def _first_row(rows: Rows, block: int) -> int:
    """The first that is kept up in a block of columns."""
    return block * LANES * rows.is_symmetric


@fused
def _pivot(cells: NDArray[Any], sides: NDArray[Any], rows: Rows, switch: int) -> None:
    blocks, height, width = cells.shape[0], cells.shape[1], sides.shape[1]
    pivot, own_block = unsigned(switch), switch // LANES
    lane, imaginary_lane = unsigned(switch % LANES), unsigned(switch % LANES + LANES)

    first = _first_row(rows, own_block)
    for block in range(first // LANES):  # the column's top is the row's start
        re, im = get(cells, block * height + switch)
        store(sides, _COLUMN * width + block * LANES, re)
        store(sides, (_COLUMN + 1) * width + block * LANES, im)
    for i in range(unsigned(first), unsigned(height)):
        sides[_COLUMN, i] = cells[unsigned(own_block), i, lane]
        sides[_COLUMN + 1, i] = cells[unsigned(own_block), i, imaginary_lane]
    pivot_re, pivot_im = sides[_DIAGONAL, pivot], sides[_DIAGONAL + 1, pivot]
    norm = pivot_re * pivot_re + pivot_im * pivot_im
    scale_re, scale_im = -pivot_re / norm, pivot_im / norm  # −1 / A[q, q]

    for block in range(blocks):
        start, is_pivot = block * height, lane_numbers(cells) == switch - block * LANES
        old_re, old_im = get(cells, start + switch)
        if rows.is_symmetric:
            old_re = load(sides, _COLUMN * width + block * LANES)
            old_im = load(sides, (_COLUMN + 1) * width + block * LANES)
        # The new row q. Putting 1 in its own lane, and 0 in the old column's, makes the one
        # update below also yield the new column q, with no cancellation.
        old_re, old_im = where(is_pivot, 1, old_re), where(is_pivot, 0, old_im)
        row_re = old_re * scale_re - old_im * scale_im
        row_im = old_re * scale_im + old_im * scale_re
        for i in range(unsigned(_first_row(rows, block)), unsigned(height)):
            re, im = splat(sides[_COLUMN, i]), splat(sides[_COLUMN + 1, i])
            cell_re, cell_im = get(cells, start + signed(i))
            if block == own_block:
                cell_re, cell_im = where(is_pivot, 0, cell_re), where(is_pivot, 0, cell_im)
            cell = cell_re + re * row_re - im * row_im, cell_im + re * row_im + im * row_re
            put(cells, start + signed(i), cell)
        put(cells, start + switch, (row_re, row_im))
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
def value(tableau: Tableau) -> float:
    """The present state's mean ratio, or mean ln(1 + ratio), or 0 if it is singular."""
    rows, total = tableau.rows, 0.0
    for layer in range(len(tableau.cells)):
        sides = tableau.sides[layer * _SIDES :]
        row = len(tableau.coder) + rows.num_denominator
        noise = _fed_power(sides, len(tableau.coder), row)
        for _ in range(rows.num_subcarriers):
            unwanted = row + rows.num_desired
            end = unwanted + rows.num_unwanted
            ratio = _fed_power(sides, row, unwanted) / (noise + _fed_power(sides, unwanted, end))
            total += np.log1p(ratio) if rows.takes_log else ratio
            row = end
    total /= len(tableau.cells) * rows.num_subcarriers
    return total if total < np.inf else 0.0


@tight_kernel
def _fed_power(sides: NDArray[Any], first: int, end: int) -> float:
    total = 0.0
    for i in range(first, end):
        total += sides[_FEED, i] ** 2 + sides[_FEED + 1, i] ** 2
    return total


@tight_kernel
def score_neighbours(tableau: Tableau) -> None:
    """Write the value after flipping each switch to `scores`; −1 where that state is singular."""
    cells = tableau.cells
    is_one = len(cells) * tableau.rows.num_subcarriers == 1
    for block in range(cells.shape[1]):
        total = _one_ratio(tableau, block) if is_one else _mean_over_subcarriers(tableau, block)
        is_sound = (total < np.inf) & (lane_numbers(cells) < len(tableau.coder) - block * LANES)
        store(tableau.scores, block * LANES, where(is_sound, total, -1))


@fused
def _one_ratio(tableau: Tableau, block: int) -> Vector:
    rows, size, height = tableau.rows, len(tableau.coder), tableau.cells.shape[2]
    moved = (tableau.cells, block * height * CELL, tableau.sides, _steps(tableau.sides, block))
    row = size + rows.num_denominator
    (re, im), noise = _moved_row(moved, unsigned(row)), _moved_power(moved, size, row)
    signal = re * re + im * im
    if height > row + 1:
        signal += _moved_power(moved, row + 1, row + rows.num_desired)
        noise += _moved_power(moved, row + rows.num_desired, height)
    return signal / noise


@fused
def _mean_over_subcarriers(tableau: Tableau, block: int) -> Vector:
    cells, rows, size = tableau.cells, tableau.rows, len(tableau.coder)
    num_layers, blocks, height, _ = cells.shape
    total, excess, num_held = fill(cells, 0), fill(cells, 0), 0
    for layer in range(num_layers):
        sides, row = tableau.sides[unsigned(layer * _SIDES) :], size + rows.num_denominator
        moved = (cells, (layer * blocks + block) * height * CELL, sides, _steps(sides, block))
        noise = _moved_power(moved, size, row)
        for _ in range(rows.num_subcarriers):
            unwanted = row + rows.num_desired
            signal, row = _moved_power(moved, row, unwanted), unwanted + rows.num_unwanted
            ratio = signal / (noise + _moved_power(moved, unwanted, row))
            if not rows.takes_log:
                total += ratio
                continue
            # Π(1 + ratio) − 1, so that three subcarriers share a logarithm
            excess, num_held = excess + ratio * (excess + 1), num_held + 1
            if num_held == 3:
                total, excess, num_held = total + log1p(excess), fill(cells, 0), 0
    return (total + log1p(excess) if num_held else total) / (num_layers * rows.num_subcarriers)


_Moved = tuple[NDArray[Any], int, NDArray[Any], tuple[Vector, Vector]]
"""Eight neighbours in one layer: the cells, their block's offset, the sides, and their steps."""


@fused
def _steps(sides: NDArray[Any], block: int) -> tuple[Vector, Vector]:
    """−f[q] / A[q, q], for the block's eight switches q."""
    width, first = sides.shape[1], block * LANES
    out_re, out_im = load(sides, _FEED * width + first), load(sides, (_FEED + 1) * width + first)
    own_re = load(sides, _DIAGONAL * width + first)
    own_im = load(sides, (_DIAGONAL + 1) * width + first)
    inverse = -1 / (own_re * own_re + own_im * own_im)
    return (
        (out_re * own_re + out_im * own_im) * inverse,
        (out_im * own_re - out_re * own_im) * inverse,
    )


@fused
def _moved_power(moved: _Moved, first: int, end: int) -> Vector:
    total_re = total_im = fill(moved[0], 0)
    for i in range(unsigned(first), unsigned(end)):
        re, im = _moved_row(moved, i)
        total_re += re * re
        total_im += im * im
    return total_re + total_im


@fused
def _moved_row(moved: _Moved, i: int) -> tuple[Vector, Vector]:
    """f[i] + A[i, q] · step[q], for the block's eight switches q."""
    cells, start, sides, (step_re, step_im) = moved
    at = start + signed(i) * CELL
    cell_re, cell_im = load(cells, at), load(cells, at + LANES)
    return (
        sides[_FEED, i] + cell_re * step_re - cell_im * step_im,
        sides[_FEED + 1, i] + cell_re * step_im + cell_im * step_re,
    )
