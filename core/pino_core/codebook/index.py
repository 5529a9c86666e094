"""The codebook's index: 8-bit responses in clusters, and the kernels that scan them.

An entry's gain on a channel is |c · w|², for the channel's modes c and the entry's response w. A
look-up scores each cluster's centre in the same way, and scans only the best clusters. A scene's
entries are scored on its whole form, as if each had its mid-band response at every tone.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pino_core.physics.coder import FREE, PinArray
from pino_core.physics.task import Task
from pino_core.support.arrays import Bits, Complex, Integers, Single
from pino_core.support.clock import read_clock
from pino_core.support.jit import fused, inline, kernel, signed, tight_kernel
from pino_core.support.simd import (
    LANES,
    Vector,
    aligned_zeros,
    any_lane,
    load,
    log1p,
    num_blocks,
    splat,
    store,
)

Blocks = NDArray[np.int8]

_CLUSTER_SPREAD = 0.1  # about the squared distance of an entry's response from its centre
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
    step: float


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


class _Query(NamedTuple):
    """A task's channels under one symmetry, scaled to the quantised responses.

    Attributes:
        rows: (tones, T + J, dimensions, 2).
        noise: in the same unit; 0 if the goal is the summed power.
    """

    rows: Single
    num_desired: int
    noise: float


@fused
def _score_rows(blocks: Blocks, block: int, query: _Query) -> Vector:
    rows = query.rows
    total = splat(np.float32(0))
    for tone in range(rows.shape[0]):
        signal = _score_block(blocks, block, rows[tone, 0])
        for row in range(1, query.num_desired):
            signal += _score_block(blocks, block, rows[tone, row])
        if query.noise > 0:
            noise = splat(np.float32(query.noise))
            for row in range(query.num_desired, rows.shape[1]):
                noise += _score_block(blocks, block, rows[tone, row])
            signal = signal / noise if rows.shape[0] == 1 else log1p(signal / noise)
        total += signal
    return total


@fused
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
    query: _Query,
    pins: PinArray,
    heap: tuple[Single, Integers, Single],
) -> None:
    """Put the best of the blocks in `span` on the heap, named slot·S + symmetry."""
    scores, names, lanes = heap
    is_plain = query.rows.shape[0] * query.rows.shape[1] == 1
    for block in range(span[0], span[1]):
        if is_plain:
            block_scores = _score_block(blocks, block, query.rows[0, 0])
        else:
            block_scores = _score_rows(blocks, block, query)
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
def _queries(index: Index, task: Task) -> tuple[Single, float, float]:
    """The rows of each symmetry's query, their noise, and what a unit response hears unwanted."""
    num_symmetries, dimensions, num_modes = index.images.shape
    modes = task.modes[0]
    num_tones, num_rows, _ = modes.shape
    largest_mode = 1e-300
    for tone in range(num_tones):
        for row in range(num_rows):
            for mode in range(num_modes):
                value = modes[tone, row, mode]
                largest_mode = max(largest_mode, abs(value.real), abs(value.imag))
    queries = np.empty((num_symmetries, num_tones, num_rows, dimensions, 2), np.float32)
    unwanted = 0.0
    for symmetry in range(num_symmetries):
        for tone in range(num_tones):
            for row in range(num_rows):
                for dimension in range(dimensions):
                    total = 0j
                    for mode in range(num_modes):
                        total += index.images[symmetry, dimension, mode] * modes[tone, row, mode]
                    re, im = total.real / largest_mode, total.imag / largest_mode
                    queries[symmetry, tone, row, dimension, 0] = re
                    queries[symmetry, tone, row, dimension, 1] = im
                    unwanted += (re * re + im * im) * (row >= task.num_desired)
    unwanted /= num_symmetries * num_tones * dimensions * index.step**2
    return queries, task.noise_power / (largest_mode * index.step) ** 2, unwanted


@kernel
def look_up(
    index: Index,
    task: Task,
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
    num_symmetries = len(index.orders)
    queries, noise, unwanted = _queries(index, task)
    lanes = np.empty(LANES, np.float32)
    clusters = (np.zeros(num_clusters, np.float32), np.zeros(num_clusters, np.int64), lanes)
    for symmetry in range(num_symmetries):
        # A centre stands for entries all around it, whose nulls lie elsewhere than its own.
        query = _Query(queries[symmetry], task.num_desired, noise + _CLUSTER_SPREAD * unwanted)
        span = (signed(0), signed(np.ceil(centre_share * len(index.centres))))
        _scan(index, index.centres, span, symmetry, query, pins[:0], clusters)

    num_pinned = 0
    for switch in range(len(pins)):
        num_pinned += pins[switch] != FREE
    checked_pins = pins[: len(pins) if num_pinned else 0]
    found = (np.zeros(num_entries, np.float32), np.zeros(num_entries, np.int64), lanes)
    for rank in range(_sort_heap(clusters[0], clusters[1])):
        cluster, symmetry = divmod(clusters[1][rank], num_symmetries)
        span = (index.first_block[cluster], index.first_block[cluster + 1])
        query = _Query(queries[symmetry], task.num_desired, noise)
        _scan(index, index.entries, span, symmetry, query, checked_pins, found)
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
