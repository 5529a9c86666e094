"""The codebook's index: 8-bit responses in clusters, and the kernels that scan them.

An entry's gain on a channel is |c · w|², for the channel's modes c and the entry's response w. A
look-up scores each cluster's centre in the same way, and scans only the best clusters. A scene's
entries are scored by its rate, with each subcarrier's response from the nearest indexed frequency.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pino_core.physics.coder import FREE, PinArray
from pino_core.physics.task import Task
from pino_core.support.arrays import Bits, Complex, Integers, Real, Single
from pino_core.support.clock import Timer, is_over
from pino_core.support.jit import fused, kernel, signed, tight_kernel, unsigned
from pino_core.support.simd import (
    CELL,
    LANES,
    Vector,
    aligned_zeros,
    any_lane,
    largest,
    load,
    log1p,
    num_blocks,
    prefetch,
    splat,
    store,
    where,
)

Blocks = NDArray[np.int8]

_CLUSTER_SPREAD = 0.1  # about the squared distance of an entry's response from its centre
_BROKEN_PIN_FACTOR = 0.7  # the gain that an entry is taken to keep for each pin that it breaks
_NUM_BANDS = 20
_CLUSTERS_AHEAD = 4  # of the scan, that are asked for from memory
_VALUES_A_CLOCK_READ = 25_000  # scanned: a few µs of work


class Index(NamedTuple):
    """Blocks are (F, blocks, dimensions, 2, 8): real and imaginary parts of eight entries.

    Attributes:
        frequency_hz: (F,) where the responses were solved.
        first_block: (clusters + 1,) where each cluster starts in `entries`.
        packed: (8·blocks, bytes) the coder in each slot of `entries`.
        orders: (S, Q) the antenna's symmetries.
        images: (S, dimensions, modes) turns a channel's modes into its query under each.
        step: what one unit of a quantised response is worth.
        largest_cluster: its slots.
    """

    centres: Blocks
    entries: Blocks
    frequency_hz: Real
    first_block: Integers
    packed: Bits
    orders: Integers
    images: Complex
    step: float
    largest_cluster: int


def empty_index() -> Index:
    blocks, orders = np.zeros((1, 0, 1, 2, LANES), np.int8), np.zeros((1, 1), np.int64)
    packed, images = np.zeros((0, 1), np.uint8), np.zeros((1, 1, 1), np.complex128)
    return Index(blocks, blocks, np.zeros(1), orders[0], packed, orders, images, 1.0, 0)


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


class _Queries(NamedTuple):
    """A task's channels under each symmetry, scaled to the quantised responses.

    Attributes:
        rows: (symmetries, subcarriers, T + J, dimensions, 2).
        nearest: (subcarriers,) each one's nearest indexed frequency.
        noise: in the same unit; 0 if the goal is the summed power.
        unwanted: what a unit response hears of the interferers.
    """

    rows: Single
    nearest: Integers
    num_desired: int
    noise: float
    unwanted: float


class _Heap(NamedTuple):
    """The best scores so far, least first, each named slot · S + symmetry."""

    scores: Single
    names: Integers


@fused
def _score_scene(
    blocks: Blocks, block: int, queries: _Queries, symmetry: int, noise: float
) -> Vector:
    rows, size = queries.rows[symmetry], blocks.shape[2] * CELL
    total = excess = splat(np.float32(0))
    for s in range(unsigned(len(rows))):
        at = (queries.nearest[s] * blocks.shape[1] + block) * size
        signal, rest = splat(np.float32(0)), splat(np.float32(noise))
        for row in range(unsigned(queries.num_desired)):
            signal += _score_block(blocks, at, rows[s, row])
        for row in range(unsigned(queries.num_desired), unsigned(rows.shape[1])):
            rest += _score_block(blocks, at, rows[s, row])
        if noise == 0:
            total += signal
            continue
        ratio = signal / rest
        excess += ratio + excess * ratio  # Π(1 + ratio) − 1, so that three share a logarithm
        if signed(s) % 3 == 2 or signed(s) == len(rows) - 1:
            total += excess if len(rows) == 1 else log1p(excess)
            excess = splat(np.float32(0))
    return total


@fused
def _score_block(blocks: Blocks, at: int, query: Single) -> Vector:
    re_re = im_im = re_im = im_re = splat(np.float32(0))
    for dimension in range(unsigned(len(query))):
        re, im = load(blocks, at), load(blocks, at + LANES)
        re_re += re * query[dimension, 0]
        im_im += im * query[dimension, 1]
        re_im += re * query[dimension, 1]
        im_re += im * query[dimension, 0]
        at += CELL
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


@fused
def _bit(index: Index, slot: int, symmetry: int, switch: int) -> int:
    source = index.orders[symmetry, switch]
    return signed(index.packed[slot, source >> 3] >> (source & 7) & 1)


@tight_kernel
def _score_blocks(
    blocks: Blocks, first: int, queries: _Queries, symmetry: int, noise: float, scores: Single
) -> None:
    """Fill `scores` with those of the blocks from `first` on."""
    rows, size = queries.rows[symmetry], blocks.shape[2] * CELL
    for n in range(len(scores) // LANES):
        if rows.shape[0] * rows.shape[1] == 1:
            at = (queries.nearest[0] * blocks.shape[1] + first + n) * size
            store(scores, n * LANES, _score_block(blocks, at, rows[0, 0]))
        else:
            store(scores, n * LANES, _score_scene(blocks, first + n, queries, symmetry, noise))


@tight_kernel
def _rank_roughly(scores: Single, order: Integers) -> int:
    """Fill `order` with the places of the best scores, in ever wider bands, and count them."""
    top = splat(np.float32(0))
    for at in range(0, len(scores), LANES):
        top = where(load(scores, at) > top, load(scores, at), top)
    count, highest = 0, np.float32(np.inf)
    for band in range(1, _NUM_BANDS + 1):
        if count == len(order):
            break
        lowest = np.float32(largest(top) * (1 - (band / _NUM_BANDS) ** 2))
        for at in range(0, len(scores), LANES):
            if any_lane(load(scores, at) > lowest):
                for place in range(at, at + LANES):
                    if lowest < scores[place] <= highest and count < len(order):
                        order[count] = place
                        count += 1
        highest = lowest
    return count


@tight_kernel
def _keep_best(
    index: Index, first: int, symmetry: int, scores: Single, pins: PinArray, heap: _Heap
) -> None:
    """Put the best of the entries from block `first` on, whose `scores` these are, on the heap."""
    for at in range(0, len(scores), LANES):
        for place in range(at, at + LANES if any_lane(load(scores, at) > heap.scores[0]) else at):
            score, slot = scores[place], first * LANES + place
            for switch in range(len(pins) if score > heap.scores[0] else 0):
                if pins[switch] != FREE and pins[switch] != _bit(index, slot, symmetry, switch):
                    score *= np.float32(_BROKEN_PIN_FACTOR)
            if score > heap.scores[0]:
                name = slot * len(index.orders) + symmetry
                _replace_least(heap.scores, heap.names, len(heap.scores), score, name)


@tight_kernel
def _prefetch_cluster(index: Index, cluster: int, queries: _Queries) -> None:
    first, end = index.first_block[cluster], index.first_block[cluster + 1]
    for s, nearest in enumerate(queries.nearest):
        if s == 0 or nearest != queries.nearest[s - 1]:
            prefetch(index.entries[nearest][first:end])


@kernel
def _queries(index: Index, task: Task) -> _Queries:
    num_symmetries, dimensions, num_modes = index.images.shape
    modes = task.modes[0]
    count, num_rows, _ = modes.shape
    largest_mode, nearest = 1e-300, np.empty(count, np.int64)
    for s in range(count):
        nearest[s] = 0
        for n in range(1, len(index.frequency_hz)):
            nearest[s] += (
                2 * task.frequency_hz[s] > index.frequency_hz[n - 1] + index.frequency_hz[n]
            )
        for row in range(num_rows):
            for mode in range(num_modes):
                value = modes[s, row, mode]
                largest_mode = max(largest_mode, max(abs(value.real), abs(value.imag)))
    rows = np.empty((num_symmetries, count, num_rows, dimensions, 2), np.float32)
    unwanted = 0.0
    for symmetry in range(num_symmetries):
        for s in range(count):
            for row in range(num_rows):
                for dimension in range(dimensions):
                    total = 0j
                    for mode in range(num_modes):
                        total += index.images[symmetry, dimension, mode] * modes[s, row, mode]
                    re, im = total.real / largest_mode, total.imag / largest_mode
                    rows[symmetry, s, row, dimension, 0] = re
                    rows[symmetry, s, row, dimension, 1] = im
                    unwanted += (re * re + im * im) * (row >= task.num_desired)
    unwanted /= num_symmetries * count * dimensions * index.step**2
    noise = task.noise_power / (largest_mode * index.step) ** 2
    return _Queries(rows, nearest, task.num_desired, noise, unwanted)


@kernel
def look_up(
    index: Index,
    task: Task,
    pins: PinArray,
    coders: Bits,
    most_values: float,
    timer: Timer,
    until_ns: int,
) -> int:
    """Fill `coders` (N, Q) with the best entries, best first and pinned, and say how many it did.

    It scans the best clusters, up to about `most_values` values or until that time. The first few
    are scanned however late it is.
    """
    num_symmetries, num_clusters = len(index.orders), len(index.first_block) - 1
    if not num_clusters:
        return 0
    queries, width = _queries(index, task), index.centres.shape[1] * LANES
    prefetch(index.centres[queries.nearest[0]])
    scores = np.empty(max(num_symmetries * width, index.largest_cluster), np.float32)
    # A centre stands for entries all around it, whose nulls lie elsewhere than its own.
    noise = queries.noise + _CLUSTER_SPREAD * queries.unwanted
    for symmetry in range(num_symmetries):
        _score_blocks(
            index.centres, 0, queries, symmetry, noise, scores[symmetry * width :][:width]
        )
    values_a_block = index.entries.shape[2] * CELL * task.modes.shape[1] * task.modes.shape[2]
    wanted = max(most_values, _VALUES_A_CLOCK_READ) / values_a_block / index.entries.shape[1]
    order = np.empty(int(np.ceil(min(wanted, num_symmetries) * num_clusters)), np.int64)
    order = order[: _rank_roughly(scores[: num_symmetries * width], order)]

    found = _Heap(np.empty(len(coders), np.float32), np.empty(len(coders), np.int64))
    found.scores.fill(0)
    num_pinned = unclocked = num_asked = 0
    for switch in range(len(pins)):
        num_pinned += pins[switch] != FREE
    for rank in range(len(order)):
        while num_asked < min(rank + _CLUSTERS_AHEAD, len(order)):
            _prefetch_cluster(index, order[num_asked] % width, queries)
            num_asked += 1
        symmetry, cluster = divmod(order[rank], width)
        first = index.first_block[cluster]
        own = scores[: (index.first_block[cluster + 1] - first) * LANES]
        _score_blocks(index.entries, first, queries, symmetry, queries.noise, own)
        _keep_best(index, first, symmetry, own, pins[: len(pins) if num_pinned else 0], found)
        unclocked += len(own) // LANES * values_a_block
        if unclocked >= _VALUES_A_CLOCK_READ:
            if is_over(timer, until_ns):
                break
            unclocked = 0

    count = _sort_heap(found.scores, found.names)
    for rank in range(count):
        slot, symmetry = divmod(found.names[rank], num_symmetries)
        for switch in range(len(pins)):
            is_free = pins[switch] == FREE
            coders[rank, switch] = _bit(index, slot, symmetry, switch) if is_free else pins[switch]
    return count


@kernel
def nearest_centres(centres: Blocks, queries: Single) -> tuple[Integers, Single]:
    """The best-scoring centre for each of `queries` (N, dimensions, 2), and its score."""
    nearest = np.zeros(len(queries), np.int64)
    scores = np.zeros(len(queries), np.float32)
    lanes = np.empty(LANES, np.float32)
    for n in range(len(queries)):
        query, best = queries[n], np.float32(0)
        for block in range(len(centres)):
            block_scores = _score_block(centres, block * len(query) * CELL, query)
            if any_lane(block_scores > best):
                store(lanes, 0, block_scores)
                for lane in range(LANES):
                    if lanes[lane] > best:
                        best, nearest[n] = lanes[lane], block * LANES + lane
        scores[n] = best
    return nearest, scores
