"""The codebook's index: 8-bit responses in clusters, and the kernels that scan them.

An entry's gain on a channel is |c · w|², for the channel's modes c and the entry's response w. A
look-up scores each cluster's centre in the same way, and scans only the best clusters.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pino_core.physics.coder import FREE, PinArray
from pino_core.support.arrays import Bits, Complex, Integers, Single
from pino_core.support.clock import read_clock
from pino_core.support.jit import inline, kernel, signed, tight_kernel
from pino_core.support.simd import (
    LANES,
    Vector,
    aligned_zeros,
    any_lane,
    load,
    num_blocks,
    splat,
    store,
)

Blocks = NDArray[np.int8]

_BROKEN_PIN_FACTOR = 0.7  # the gain that an entry is taken to keep for each pin that it breaks


class Index(NamedTuple):
    """Blocks are (blocks, dimensions, 2, 8): real and imaginary parts of eight entries.

    Attributes:
        first_block: (clusters + 1,) where each cluster starts in `entries`.
        packed: (8·blocks, bytes) the coder in each slot of `entries`.
        orders: (S, Q) the antenna's symmetries.
        images: (S, dimensions, modes) turns a channel's modes into its query under each.
        step: what one unit of a quantised response is worth.
    """

    centres: Blocks
    entries: Blocks
    first_block: Integers
    packed: Bits
    orders: Integers
    images: Complex
    step: float = 0.0


def quantise(responses: Complex, scale: float) -> NDArray[np.int8]:
    """(N, dimensions, 2) the parts of `responses`, with ±`scale` as ±127."""
    parts = np.stack([responses.real, responses.imag], axis=-1) * (127 / scale)
    rounded: NDArray[np.int8] = np.rint(parts.clip(-127, 127)).astype(np.int8)
    return rounded


def to_blocks(rows: NDArray[np.int8]) -> Blocks:
    """Lay quantised rows out for scanning, padded with zeros."""
    blocks = aligned_zeros((num_blocks(len(rows)), *rows.shape[1:], LANES), np.int8)
    for lane in range(LANES):
        blocks[: len(rows[lane::LANES]), ..., lane] = rows[lane::LANES]
    return blocks


@inline
def _score_block(blocks: Blocks, block: int, query: Single) -> Vector:
    re_re = im_im = re_im = im_re = splat(np.float32(0))
    at = block * blocks.shape[1] * 2 * LANES
    for dimension in range(blocks.shape[1]):
        re, im = load(blocks, at), load(blocks, at + LANES)
        re_re += re * query[dimension, 0]
        im_im += im * query[dimension, 1]
        re_im += re * query[dimension, 1]
        im_re += im * query[dimension, 0]
        at += 2 * LANES
    re, im = re_re - im_im, re_im + im_re
    return re * re + im * im


@tight_kernel
def _replace_least(scores: Single, names: Integers, size: int, score: float, name: int) -> None:
    """Put an item in place of the root of a min-heap of `size` items."""
    parent = 0
    while 2 * parent + 1 < size:
        child = 2 * parent + 1
        child += int(scores[min(child + 1, size - 1)] < scores[child])
        if scores[child] >= score:
            break
        scores[parent], names[parent] = scores[child], names[child]
        parent = child
    scores[parent], names[parent] = score, name


@tight_kernel
def _sort_heap(scores: Single, names: Integers) -> int:
    """Order a heap best first, and count the items that it really holds."""
    count = 0
    for last in range(len(scores) - 1, -1, -1):
        least, name = scores[0], names[0]
        _replace_least(scores, names, last, scores[last], names[last])
        scores[last], names[last] = least, name
        count += least > 0
    return count


@inline
def _bit(index: Index, slot: int, symmetry: int, switch: int) -> int:
    source = index.orders[symmetry, switch]
    return int(index.packed[slot, source >> 3] >> (source & 7) & 1)


@tight_kernel
def _scan(
    index: Index,
    blocks: Blocks,
    span: tuple[int, int],
    symmetry: int,
    query: Single,
    pins: PinArray,
    heap: tuple[Single, Integers, Single],
) -> None:
    """Put the best of the blocks in `span` on the heap, named slot·S + symmetry."""
    scores, names, lanes = heap
    for block in range(span[0], span[1]):
        block_scores = _score_block(blocks, block, query)
        if any_lane(block_scores > scores[0]):
            store(lanes, 0, block_scores)
            for lane in range(LANES):
                score, slot = lanes[lane], block * LANES + lane
                for switch in range(len(pins) if score > scores[0] else 0):
                    if pins[switch] != FREE and pins[switch] != _bit(index, slot, symmetry, switch):
                        score *= np.float32(_BROKEN_PIN_FACTOR)
                if score > scores[0]:
                    name = slot * len(index.orders) + symmetry
                    _replace_least(scores, names, len(scores), score, name)


@kernel
def look_up(
    index: Index,
    modes: Complex,
    pins: PinArray,
    effort: tuple[float, int, int],
    deadline_ns: int,
    clock: Integers,
) -> Bits:
    """(N, Q) the best entries of the best clusters, best first, with the pins applied.

    `effort` is the share of the centres to score, the clusters to scan and the entries to return.
    At least one cluster is scanned, however late it is.
    """
    centre_share, num_clusters, num_entries = effort
    num_symmetries, dimensions, num_modes = index.images.shape
    largest_mode = 1e-300
    for mode in range(num_modes):
        largest_mode = max(largest_mode, abs(modes[mode].real), abs(modes[mode].imag))
    queries = np.empty((num_symmetries, dimensions, 2), np.float32)
    lanes = np.empty(LANES, np.float32)
    clusters = (np.zeros(num_clusters, np.float32), np.zeros(num_clusters, np.int64), lanes)
    for symmetry in range(num_symmetries):
        for dimension in range(dimensions):
            total = 0j
            for mode in range(num_modes):
                total += index.images[symmetry, dimension, mode] * modes[mode]
            queries[symmetry, dimension, 0] = total.real / largest_mode
            queries[symmetry, dimension, 1] = total.imag / largest_mode
        span = (signed(0), signed(np.ceil(centre_share * len(index.centres))))
        _scan(index, index.centres, span, symmetry, queries[symmetry], pins[:0], clusters)

    num_pinned = 0
    for switch in range(len(pins)):
        num_pinned += pins[switch] != FREE
    checked_pins = pins[: len(pins) if num_pinned else 0]
    found = (np.zeros(num_entries, np.float32), np.zeros(num_entries, np.int64), lanes)
    for rank in range(_sort_heap(clusters[0], clusters[1])):
        cluster, symmetry = divmod(clusters[1][rank], num_symmetries)
        span = (index.first_block[cluster], index.first_block[cluster + 1])
        _scan(index, index.entries, span, symmetry, queries[symmetry], checked_pins, found)
        if read_clock(clock, 0) >= deadline_ns:
            break

    coders = np.empty((_sort_heap(found[0], found[1]), len(pins)), np.uint8)
    for rank in range(len(coders)):
        slot, symmetry = divmod(found[1][rank], num_symmetries)
        for switch in range(len(pins)):
            is_free = pins[switch] == FREE
            coders[rank, switch] = _bit(index, slot, symmetry, switch) if is_free else pins[switch]
    return coders


@kernel
def nearest_centres(centres: Blocks, queries: Single) -> tuple[Integers, Single]:
    """The best-scoring centre for each of `queries` (N, dimensions, 2), and its score."""
    nearest = np.zeros(len(queries), np.int64)
    scores = np.zeros(len(queries), np.float32)
    lanes = np.empty(LANES, np.float32)
    for n in range(len(queries)):
        query, best = queries[n], np.float32(0)
        for block in range(len(centres)):
            block_scores = _score_block(centres, block, query)
            if any_lane(block_scores > best):
                store(lanes, 0, block_scores)
                for lane in range(LANES):
                    if lanes[lane] > best:
                        best, nearest[n] = lanes[lane], block * LANES + lane
        scores[n] = best
    return nearest, scores
