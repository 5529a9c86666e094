"""Rule out whole branches of the tree by conservation of power.

Drive the feed with one volt through the receiver's impedance, so that h = N i is linear in the
currents. An ideal switch takes no power in either state, so every coder has Re iᴴ(Z i − e₀) = 0.
With R = (Z + Zᴴ)/2 positive definite, that is an ellipsoid, centred on R⁻¹e₀/2. Opening a switch
cuts it with the plane i_q = 0, and shorting it with v_q = 0. No coder in a branch can have more

    |h| ≤ |G[h, c]| + √(G[h, h] · G[c, c]),

where G is the Gram matrix of h, the centre c and those planes in the metric R⁻¹, and each cut is a
Schur complement of it. So a node gives the bounds of all its possible children at once, and
branches on the switch that leaves the least to do. All of it is in float64.

This holds only where D is the one row Z_in + Z₀: the realized gain of one channel.
"""

from typing import NamedTuple

import numpy as np

from pino_core.physics.coder import FREE
from pino_core.physics.direct_solve import power
from pino_core.search.exact.tree import (
    Incumbent,
    Tree,
    new_scratch,
    scrambled,
    verify,
)
from pino_core.support.arrays import Complex, Integers, Real, Single
from pino_core.support.clock import Timer, is_over
from pino_core.support.jit import fused, kernel, signed, unsigned
from pino_core.support.simd import LANES, fill, load, store, zeros_like

BLOCK_BITS = 28
"""The most switches that a block chooses its own order for."""

_MAX_CONDITION = 1e5  # of R against Z. Rounding errors in G grow as its square.
_ROUNDING = 4 * np.sqrt(np.finfo(np.float64).eps)
_LEAST_SLACK = 1e-4
_NODES_A_READING = 64  # between readings of the clock
_CODERS_A_NODE = 128  # screening is the faster way if a node rules out fewer
_SPARE_BLOCKS = 3  # since some blocks take far more nodes than the mean
_SAMPLE_SIZE = 16
_COST_OFFSET = 0.9

_H, _CENTRE, _PLANES = 0, 1, 2  # rows of G; each switch has its open plane, then its short one
_TO_H, _TO_CENTRE, _DIAGONAL, _PIVOT = 0, 2, 4, 5  # vectors of a node; complex ones take two


class Bound(NamedTuple):
    """One channel's ellipsoid.

    Attributes:
        gram: (2 + 2·free, 2 + 2·free) G, with the switches in their order in a code.
        slack: what is added to every bound on |h|, to cover rounding errors.
    """

    gram: Complex
    slack: float


def new_bound(tree: Tree, coupling: Complex) -> Bound | None:
    """The bound for a tree of one channel, unless the antenna is too near lossless or active.

    `coupling` (Q,) is the feed's voltage for each switch's current, scaled as in the tree.
    """
    if len(tree.matrix) != len(tree.pins) + 2:
        return None
    numerator, impedance = tree.matrix[0], tree.matrix[1:].copy()
    # Any multiple of D would be sound. Only the one that is the feed's voltage is passive.
    norm = np.vdot(impedance[0, 1:], impedance[0, 1:])
    factor = complex(np.vdot(impedance[0, 1:], coupling) / norm if norm else 1)
    impedance[0] *= factor
    roots = _inverse_root(impedance)
    if roots is None:
        return None
    turn = _best_turn(impedance, roots)
    if (turned := _inverse_root(turn * impedance)) is not None:
        roots, impedance, factor = turned, turn * impedance, turn * factor

    size, condition = len(impedance), np.abs(impedance).max() * np.linalg.norm(roots[:, 0]) ** 2
    centre = roots[0].conj() / 2
    planes = np.stack([roots, impedance @ roots], axis=1).reshape(2 * size, size)
    rows = np.vstack([factor * numerator @ roots, centre.conj(), planes])
    gram = rows @ rows.conj().T
    source = _PLANES + 1  # the feed's plane is v₀ − 1 = 0
    gram[source, _CENTRE] -= 1
    gram[_CENTRE, source] -= 1
    slack = max(_ROUNDING * condition, _LEAST_SLACK) * float(_reach(gram))
    gram = _cut(gram, source)
    for switch in np.flatnonzero(tree.pins != FREE).tolist():
        gram = _cut(gram, _PLANES + 2 * (switch + 1) + 1 - int(tree.pins[switch]))
    kept = _rows_of(np.flatnonzero(tree.pins == FREE) + 1)
    return Bound(np.ascontiguousarray(gram[np.ix_(kept, kept)]), slack)


def branching_order(bound: Bound, num_bits: int) -> Integers:
    """The bits of a code, ending with the `num_bits` that are best settled first.

    Each is the switch that lowers the bounds of a sample of branches most.
    """
    left, settled = list(range((len(bound.gram) - _PLANES) // 2)), []
    grams = [bound.gram] * _SAMPLE_SIZE
    rng = np.random.default_rng(0)
    for _ in range(num_bits):
        planes = _rows_of(np.array(left))[_PLANES:]
        costs = sum(_reach_after(gram, planes) ** 8 for gram in grams)
        settled.append(left.pop(int(np.argmin(np.reshape(costs, (-1, 2)).sum(axis=1)))))
        states = rng.permutation(_SAMPLE_SIZE) % 2 + _PLANES + 2 * settled[-1]
        grams = [_cut(gram, plane) for gram, plane in zip(grams, states.tolist(), strict=True)]
    return np.array(left + settled[::-1], np.int64)


def _inverse_root(impedance: Complex) -> Complex | None:
    """L with L Lᴴ = R⁻¹ and its longest column first, if R is clearly positive definite."""
    values, vectors = np.linalg.eigh((impedance + impedance.conj().T) / 2)
    is_passive = values[0] * _MAX_CONDITION > np.abs(impedance).max()
    return vectors / np.sqrt(values) if is_passive else None


def _best_turn(impedance: Complex, roots: Complex) -> complex:
    """The 1 + jθ by which to multiply Z for the ellipsoid of least volume.

    A switch takes no reactive power either, so any θ that keeps R positive definite is sound.
    """
    turned = 1j * roots.conj().T @ impedance @ roots
    slopes = np.linalg.eigvalsh((turned + turned.conj().T) / 2)
    angles = np.linspace(-1 / max(slopes[-1], 1.0), 1 / max(-slopes[0], 1.0), 66)[1:-1]
    return complex(1, angles[np.log1p(np.outer(angles, slopes)).sum(axis=1).argmax()])


def _rows_of(switches: Integers) -> Integers:
    return np.append([_H, _CENTRE], _PLANES + 2 * switches[:, None] + np.arange(2))


def _cut(gram: Complex, plane: int) -> Complex:
    return gram - np.outer(gram[:, plane], gram[plane] / gram[plane, plane].real)


def _reach(gram: Complex) -> Real:
    """The bound on |h| from the leading (2, 2, ...) of G."""
    spread = np.abs(gram[_H, _H].real * gram[_CENTRE, _CENTRE].real)
    reach: Real = np.abs(gram[_H, _CENTRE]) + np.sqrt(spread)
    return reach


def _reach_after(gram: Complex, planes: Integers) -> Real:
    sides = gram[:_PLANES, planes]
    cuts = sides[:, None] * sides.conj() / gram[planes, planes].real
    return _reach(gram[:_PLANES, :_PLANES, None] - cuts)


@kernel
def prune(
    tree: Tree,
    bound: Bound,
    order: Integers,
    bits: int,
    blocks: tuple[int, int],
    best: Incumbent,
    timer: Timer,
    until_ns: int,
) -> tuple[int, int]:
    """Verify each coder of a run of blocks that no bound rules out.

    A block sets the switches `order[bits:]`. Returns the first block that is not finished, and the
    number of nodes made, or −1 on finding that the bound rules out too little to pay.
    """
    width = -(-2 * bits // LANES) * LANES
    gram = np.empty(bound.gram.shape, np.complex128)
    root = zeros_like(best.scores, 4 * bits * width)
    nodes = zeros_like(best.scores, (bits + 1) * (_PIVOT + 2) * width)
    corners = np.empty((bits + 1, 5))  # G[h, h], G[c, c], G[h, c] in two, and 1 / the pivot
    terms, reaches = zeros_like(best.scores, 2 * width), np.empty(width, np.float32)
    costs = np.empty(width, np.float32)
    free = np.empty(bits, np.int64)  # at depth d, the switches from free[d] on are free
    waiting = np.empty((bits + 1, 3), np.int64)  # a parent's depth and code, and a plane to cut
    scratch, num_nodes = new_scratch(tree), 0
    for block in range(blocks[0], blocks[1]):
        prefix = scrambled(block, len(order) - bits)
        code = _load_root(bound.gram, order, bits, prefix, gram, root, nodes, corners)
        for switch in range(bits):
            free[switch] = switch
        depth = num_waiting = signed(0)
        while True:
            num_nodes += 1
            if depth == bits:
                verify(tree, code, best, scratch)
            else:
                unit = np.sqrt(best.scores[0]) - bound.slack
                _look_ahead(nodes, corners, depth, width, terms)
                _cost(terms, 1 / (unit * unit) if unit > 0 else np.inf, reaches, costs)
                switch = _choose(costs, free, depth)
                likelier = int(reaches[2 * switch + 1] > reaches[2 * switch])
                for plane in (2 * switch + 1 - likelier, 2 * switch + likelier):
                    waiting[num_waiting, 0], waiting[num_waiting, 1] = depth, code
                    waiting[num_waiting, 2] = plane
                    num_waiting += not reaches[plane] < 1
            if num_nodes % _NODES_A_READING == 0:
                if is_over(timer, until_ns):
                    return block, num_nodes
                if num_nodes * _CODERS_A_NODE > (block - blocks[0] + _SPARE_BLOCKS) << bits:
                    return block, -1
            if num_waiting == 0:
                break
            num_waiting -= 1
            depth, plane = waiting[num_waiting, 0], waiting[num_waiting, 2]
            code = waiting[num_waiting, 1] | (plane & 1) << order[plane >> 1]
            _descend(root, nodes, corners, depth, width, plane)
            depth += 1
    return blocks[1], num_nodes


@fused
def _load_root(
    whole: Complex,
    order: Integers,
    bits: int,
    prefix: int,
    gram: Complex,
    root: Real,
    nodes: Real,
    corners: Real,
) -> int:
    """Cut G by a block's prefix, lay it out for vectors, and return the prefix as a code."""
    width, code = -(-2 * bits // LANES) * LANES, 0
    size = _PLANES + bits + len(order)  # both planes of a free switch, and one of each other
    for i in range(size):
        source = _source(order, bits, prefix, i)
        for j in range(i + 1):
            gram[i, j] = whole[source, _source(order, bits, prefix, j)]
    for k in range(unsigned(size - _PLANES - 2 * bits)):
        last = unsigned(size - 1 - signed(k))
        inverse = 1 / gram[last, last].real
        for i in range(last):
            factor = gram[last, i].conjugate() * inverse
            for j in range(i + unsigned(1)):
                gram[i, j] -= factor * gram[last, j]
    for bit in range(bits, len(order)):
        code |= (prefix >> (bit - bits) & 1) << order[bit]

    for i in range(2 * bits):
        for j in range(i + 1):
            entry = gram[_PLANES + i, _PLANES + j]
            root[2 * i * width + j], root[(2 * i + 1) * width + j] = entry.real, entry.imag
            root[2 * j * width + i], root[(2 * j + 1) * width + i] = entry.real, -entry.imag
        to_h, to_centre = gram[_PLANES + i, _H], gram[_PLANES + i, _CENTRE]
        nodes[_TO_H * width + i], nodes[(_TO_H + 1) * width + i] = to_h.real, -to_h.imag
        nodes[_TO_CENTRE * width + i] = to_centre.real
        nodes[(_TO_CENTRE + 1) * width + i] = -to_centre.imag
        nodes[_DIAGONAL * width + i] = gram[_PLANES + i, _PLANES + i].real
    corners[0, 0], corners[0, 1] = gram[_H, _H].real, gram[_CENTRE, _CENTRE].real
    corners[0, 2], corners[0, 3] = gram[_CENTRE, _H].real, -gram[_CENTRE, _H].imag
    return code


@fused
def _source(order: Integers, bits: int, prefix: int, row: int) -> int:
    """The row of the whole G that a block has at `row`."""
    plane = row - _PLANES
    if plane < 0:
        return row
    if plane < 2 * bits:
        return int(_PLANES + 2 * order[plane >> 1] + (plane & 1))
    return int(_PLANES + 2 * order[plane - bits] + (prefix >> (plane - 2 * bits) & 1))


@fused
def _value(values: Real, at: int, width: int) -> complex:
    return complex(values[unsigned(at)], values[unsigned(at + width)])


@fused
def _descend(root: Real, nodes: Real, corners: Real, depth: int, width: int, plane: int) -> None:
    """Make the node at `depth` + 1 by cutting the one at `depth` with a plane.

    A node keeps only the rows of h and c and the diagonal. The plane's own row is found from the
    root's, and from the rows of the cuts on the way down.
    """
    size = (_PIVOT + 2) * width
    parent, child = depth * size, (depth + 1) * size
    inverse = 1 / nodes[unsigned(parent + _DIAGONAL * width + plane)]
    to_h = _value(nodes, parent + _TO_H * width + plane, width)
    to_centre = _value(nodes, parent + _TO_CENTRE * width + plane, width)
    above, own = unsigned(depth), unsigned(depth + 1)
    cross = to_h * to_centre.conjugate() * inverse
    corners[own, 0] = corners[above, 0] - power(to_h) * inverse
    corners[own, 1] = corners[above, 1] - power(to_centre) * inverse
    corners[own, 2] = corners[above, 2] - cross.real
    corners[own, 3] = corners[above, 3] - cross.imag
    scale = np.sqrt(inverse)
    to_h, to_centre = to_h * scale, to_centre * scale
    for block in range(width // LANES):
        at = block * LANES
        re, im = load(root, 2 * plane * width + at), load(root, (2 * plane + 1) * width + at)
        more_re = more_im = fill(root, 0)
        cut = size + _PIVOT * width
        while cut < child:
            factor = _value(nodes, cut + plane, width)
            cut_re, cut_im = load(nodes, cut + at), load(nodes, cut + width + at)
            re, more_re = re - cut_re * factor.real, more_re + cut_im * factor.imag
            im, more_im = im - cut_im * factor.real, more_im + cut_re * factor.imag
            cut += size
        re, im = (re - more_re) * scale, (im + more_im) * scale
        store(nodes, child + _PIVOT * width + at, re)
        store(nodes, child + (_PIVOT + 1) * width + at, im)
        side = _DIAGONAL * width + at
        store(nodes, child + side, load(nodes, parent + side) - re * re - im * im)
        for row, factor in ((_TO_H, to_h), (_TO_CENTRE, to_centre)):
            side = row * width + at
            old_re, old_im = load(nodes, parent + side), load(nodes, parent + side + width)
            store(nodes, child + side, old_re - re * factor.real + im * factor.imag)
            store(nodes, child + side + width, old_im - im * factor.real - re * factor.imag)


@fused
def _look_ahead(nodes: Real, corners: Real, depth: int, width: int, terms: Real) -> None:
    """Write the squares of the bound's two terms, after a cut with each plane."""
    node, own = depth * (_PIVOT + 2) * width, unsigned(depth)
    for block in range(width // LANES):
        at = node + block * LANES
        inverse = 1 / load(nodes, at + _DIAGONAL * width)
        h_re, h_im = load(nodes, at + _TO_H * width), load(nodes, at + (_TO_H + 1) * width)
        c_re = load(nodes, at + _TO_CENTRE * width)
        c_im = load(nodes, at + (_TO_CENTRE + 1) * width)
        spread = corners[own, 0] - (h_re * h_re + h_im * h_im) * inverse
        radius = corners[own, 1] - (c_re * c_re + c_im * c_im) * inverse
        re = corners[own, 2] - (h_re * c_re + h_im * c_im) * inverse
        im = corners[own, 3] - (h_im * c_re - h_re * c_im) * inverse
        store(terms, block * LANES, re * re + im * im)
        store(terms, block * LANES + width, spread * radius)


@fused
def _cost(terms: Real, scale: float, reaches: Single, costs: Single) -> None:
    """Write each child's bound as a share of the best |h|, and a guess at its branch's size."""
    width, one = unsigned(len(reaches)), np.float32(1)
    for plane in range(width):
        reach = np.sqrt(np.float32(terms[plane] * scale))
        reach += np.sqrt(abs(np.float32(terms[plane + width] * scale)))
        reaches[plane] = reach
        costs[plane] = np.float32(0) if reach < one else reach - np.float32(_COST_OFFSET)


@fused
def _choose(costs: Single, free: Integers, depth: int) -> int:
    """Move the cheapest switch to branch on to `free[depth]`, and return it."""
    chosen, least = unsigned(depth), np.float32(np.inf)
    for at in range(unsigned(depth), unsigned(len(free))):
        cost = costs[unsigned(2 * free[at])] + costs[unsigned(2 * free[at] + 1)]
        chosen, least = at if cost < least else chosen, min(least, cost)
    switch = int(free[chosen])
    free[chosen], free[unsigned(depth)] = free[unsigned(depth)], switch
    return switch
