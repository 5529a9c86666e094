"""The codebook's index: its entries' responses in clusters, and the look-up that scans them.

A look-up scores each cluster's centre as it would an entry, and scans only the best clusters.
"""

from typing import NamedTuple

import numpy as np

from pino_core.codebook.blocks import Blocks, Queries, new_queries, score_blocks
from pino_core.physics.coder import FREE, PinArray
from pino_core.physics.sketch import sample
from pino_core.physics.task import Task
from pino_core.support.arrays import Bits, Complex, Integers, Real, Single
from pino_core.support.clock import Timer, is_over
from pino_core.support.jit import fused, kernel, signed, tight_kernel, unsigned
from pino_core.support.simd import CELL, LANES, any_lane, largest, load, prefetch, splat, where

_CLUSTER_SPREAD = 0.1  # about the squared distance of an entry's response from its centre
_BROKEN_PIN_FACTOR = 0.7  # the gain that an entry is taken to keep for each pin that it breaks
_NUM_BANDS = 20
_SCANNED_ROWS = 10  # a scan hears about this many of a scene's channels
_NUM_RANKED_AGAIN = 32
_CLUSTERS_AHEAD = 4  # of the scan, that are asked for from memory
_VALUES_A_CLOCK_READ = 25_000  # scanned: a few µs of work


class Index(NamedTuple):
    """Its centres and entries have blocks for each of F frequencies.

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
    blocks, orders = np.zeros((1, 0, 1, LANES, 2), np.int8), np.zeros((1, 1), np.int64)
    packed, images = np.zeros((0, 1), np.uint8), np.zeros((1, 1, 1), np.complex128)
    return Index(blocks, blocks, np.zeros(1), orders[0], packed, orders, images, 1.0, 0)


class _Heap(NamedTuple):
    """The best scores so far, least first, each named slot · S + symmetry."""

    scores: Single
    names: Integers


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
def _rank_roughly(scores: Single, order: Integers) -> int:
    """Fill `order` with the places of the best scores, in ever wider bands, and count them."""
    top = splat(np.float32(0))
    for at in range(0, len(scores), LANES):
        top = where(load(scores, at) > top, load(scores, at), top)
    count, highest = 0, np.float32(np.inf)
    for band in range(1, _NUM_BANDS + 1):
        lowest = np.float32(largest(top) * (1 - (band / _NUM_BANDS) ** 2))
        for at in range(0, len(scores), LANES):
            if any_lane((load(scores, at) > lowest) & (load(scores, at) <= highest)):
                for place in range(unsigned(at), unsigned(at + LANES)):
                    if count == len(order):
                        return count
                    order[unsigned(count)] = place
                    count += (lowest < scores[place]) & (scores[place] <= highest)
        highest = lowest
    return count


@fused
def _consider(index: Index, name: int, score: float, pins: PinArray, heap: _Heap) -> None:
    """Put an entry on the heap, if it is among the best once its broken pins are counted."""
    slot, symmetry = divmod(name, len(index.orders))
    for switch in range(len(pins)):
        if pins[switch] != FREE and pins[switch] != _bit(index, slot, symmetry, switch):
            score *= _BROKEN_PIN_FACTOR
    if score > heap.scores[0]:
        _replace_least(heap.scores, heap.names, len(heap.scores), score, name)


@tight_kernel
def _keep_best(
    index: Index, first: int, symmetry: int, scores: Single, pins: PinArray, heap: _Heap
) -> None:
    """Put the best of the entries from block `first` on, whose `scores` these are, on the heap."""
    for at in range(0, len(scores), LANES):
        for place in range(at, at + LANES if any_lane(load(scores, at) > heap.scores[0]) else at):
            if scores[place] > heap.scores[0]:
                name = (first * LANES + place) * len(index.orders) + symmetry
                _consider(index, name, scores[place], pins, heap)


@kernel
def _new_heap(size: int) -> _Heap:
    heap = _Heap(np.empty(size, np.float32), np.empty(size, np.int64))
    heap.scores.fill(0)
    return heap


@tight_kernel
def _prefetch_cluster(index: Index, cluster: int, queries: Queries) -> None:
    first, end = index.first_block[cluster], index.first_block[cluster + 1]
    for s, nearest in enumerate(queries.nearest):
        if s == 0 or nearest != queries.nearest[s - 1]:
            prefetch(index.entries[nearest][first:end])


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
    are scanned however late it is. The scan hears only a few of a scene's subcarriers, so the best
    that it finds are then ranked on all of them.
    """
    if len(index.first_block) == 1:
        return 0
    _, count, num_rows, _ = task.modes.shape
    num_scanned = max(_SCANNED_ROWS // num_rows, 1)
    is_sampled, num_pinned = count > num_scanned, 0
    scanned = sample(task, num_scanned, True) if is_sampled else task
    queries = new_queries(scanned, index.images, index.frequency_hz, index.step)
    for switch in range(len(pins)):
        num_pinned += pins[switch] != FREE
    watched = pins[: len(pins) if num_pinned else 0]

    found = _new_heap(max(len(coders), _NUM_RANKED_AGAIN * is_sampled))
    _scan(index, queries, watched, found, most_values, timer, until_ns)
    names = found.names[: _sort_heap(found.scores, found.names)]
    if is_sampled:
        _rank_again(index, task, watched, names[:_NUM_RANKED_AGAIN])
    for rank, name in enumerate(names[: len(coders)]):
        slot, symmetry = divmod(name, len(index.orders))
        for switch in range(len(pins)):
            is_free = pins[switch] == FREE
            coders[rank, switch] = _bit(index, slot, symmetry, switch) if is_free else pins[switch]
    return min(len(names), len(coders))


@kernel
def _scan(
    index: Index,
    queries: Queries,
    pins: PinArray,
    found: _Heap,
    most_values: float,
    timer: Timer,
    until_ns: int,
) -> None:
    num_symmetries, num_clusters = len(index.orders), len(index.first_block) - 1
    width = index.centres.shape[1] * LANES
    prefetch(index.centres[queries.nearest[0]])
    scores = np.empty(max(num_symmetries * width, index.largest_cluster), np.float32)
    # A centre stands for entries all around it, whose nulls lie elsewhere than its own.
    noise = queries.noise + _CLUSTER_SPREAD * queries.unwanted
    for symmetry in range(num_symmetries):
        score_blocks(index.centres, 0, queries, symmetry, noise, scores[symmetry * width :][:width])
    values_a_block = index.entries.shape[2] * CELL * queries.weights[0].size
    wanted = max(most_values, _VALUES_A_CLOCK_READ) / values_a_block / index.entries.shape[1]
    order = np.empty(int(np.ceil(min(wanted, num_symmetries) * num_clusters)), np.int64)
    order = order[: _rank_roughly(scores[: num_symmetries * width], order)]

    unclocked = num_asked = 0
    for rank in range(len(order)):
        while num_asked < min(rank + _CLUSTERS_AHEAD, len(order)):
            _prefetch_cluster(index, order[num_asked] % width, queries)
            num_asked += 1
        symmetry, cluster = divmod(order[rank], width)
        first = index.first_block[cluster]
        own = scores[: (index.first_block[cluster + 1] - first) * LANES]
        score_blocks(index.entries, first, queries, symmetry, queries.noise, own)
        _keep_best(index, first, symmetry, own, pins, found)
        unclocked += len(own) // LANES * values_a_block
        if unclocked >= _VALUES_A_CLOCK_READ:
            if is_over(timer, until_ns):
                break
            unclocked = 0


@kernel
def _rank_again(index: Index, task: Task, pins: PinArray, names: Integers) -> None:
    """Put entries in order of their scores on the whole task, best first."""
    queries = new_queries(task, index.images, index.frequency_hz, index.step)
    ranked, scores = _new_heap(len(names)), np.empty(LANES, np.float32)
    for name in names:
        slot, symmetry = divmod(name, len(index.orders))
        score_blocks(index.entries, slot // LANES, queries, symmetry, queries.noise, scores)
        _consider(index, name, scores[slot % LANES], pins, ranked)
    for rank in range(_sort_heap(ranked.scores, ranked.names)):
        names[rank] = ranked.names[rank]
