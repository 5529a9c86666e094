"""Group a codebook's entries by the direction of their responses, whatever their phase."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pino_core.channels.fading import complex_normal
from pino_core.codebook.blocks import best_responses, quantise, to_blocks
from pino_core.codebook.entries import Entries, ResponseSpace, pack, principal_responses, unpack
from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Bits, Complex, Integers
from pino_core.support.parallel import Workers

_CLUSTERS_A_ROOT_ENTRY = 3
_NUM_ITERATIONS = 2
_NUM_CONTENDERS, _NUM_TRIALS, _TRIALS_A_TASK = 24_000, 24_000, 1_000


def add_entries(
    network: Network, old: Entries, coders: Bits, rng: np.random.Generator, workers: Workers
) -> Entries:
    """Add the new among `coders`, and go on with Lloyd's algorithm from the old clusters.

    Each entry is stored as whichever of its mirror images lies nearest to a centre. `workers`
    must be threads of this process.
    """
    size, orders = network.num_switches, old.orders
    packed = _distinct(np.concatenate([unpack(old.packed, size), coders]), orders)
    space = ResponseSpace(network, packed, orders)
    images = space.images[:, space.kept][:, :, space.kept].astype(np.complex64)
    chunks = _chunks(len(packed), space.rows_a_task)
    responses = _responses(space, packed, workers)

    def assign(centres: Complex, rows: slice) -> Integers:
        """(2, N) each row's cluster, and the symmetry that takes it there."""
        lengths = np.linalg.norm(centres, axis=1, keepdims=True)
        blocks = to_blocks(quantise(centres / np.maximum(lengths, 1e-300), 1.0))
        found = [
            best_responses(blocks, (responses[rows] @ image).conj().astype(np.complex128))
            for image in images
        ]
        symmetry = np.argmax([scores for _, scores in found], axis=0)
        return np.array([np.choose(symmetry, [nearest for nearest, _ in found]), symmetry])

    wanted = math.ceil(_CLUSTERS_A_ROOT_ENTRY * math.sqrt(len(packed)))
    centres = responses[rng.integers(len(packed), size=max(wanted - len(old.cluster_sizes), 0))]
    if len(old.packed):
        known = principal_responses(responses[: len(old.packed)], old.cluster_sizes)
        centres = np.concatenate([known, centres])
    for _ in range(_NUM_ITERATIONS):
        cluster, symmetry = np.concatenate(list(workers.map(assign, centres, chunks)), axis=1)
        for s in range(1, len(orders)):
            moved = symmetry == s
            responses[moved] = responses[moved] @ images[s]
            packed[moved] = pack(unpack(packed[moved], size)[:, orders[s]])
        ranking = np.lexsort([*packed.T, cluster])
        packed[:], responses[:] = packed[ranking], responses[ranking]
        sizes = np.unique(cluster, return_counts=True)[1].astype(np.int64)
        centres = principal_responses(responses, sizes)
    return Entries(packed, sizes, orders)


def winners(network: Network, coders: Bits, rng: np.random.Generator, workers: Workers) -> Bits:
    """Those of `coders` (N, Q) that are the best of them for one of many Rayleigh channels.

    The rest would only crowd the index. `workers` must be threads of this process.
    """
    packed = pack(coders)
    space = ResponseSpace(network, packed, np.arange(network.num_switches)[None])
    responses = _responses(space, packed, workers)
    strongest = np.argsort(-np.linalg.norm(responses, axis=1), kind="stable")[:_NUM_CONTENDERS]
    blocks = to_blocks(quantise(responses[strongest], space.scale))
    channels = complex_normal(rng, _NUM_TRIALS, len(space.kept))
    won = workers.map(
        lambda _, rows: best_responses(blocks, channels[rows])[0],
        None,
        _chunks(len(channels), _TRIALS_A_TASK),
    )
    kept: Bits = coders[strongest[np.unique(np.concatenate(list(won)))]]
    return kept


def _chunks(count: int, size: int) -> list[slice]:
    return [slice(at, at + size) for at in range(0, count, size)]


def _responses(space: ResponseSpace, packed: Bits, workers: Workers) -> NDArray[Any]:
    """(N, kept modes) in complex64."""
    solved = workers.map(
        lambda _, rows: space.responses(packed[rows]).astype(np.complex64),
        None,
        _chunks(len(packed), space.rows_a_task),
    )
    return np.concatenate(list(solved))


def _distinct(coders: Bits, orders: Integers) -> Bits:
    """Pack `coders`, in order, less each one that repeats or mirrors an earlier one."""
    images = np.array([pack(coders[:, order]) for order in orders])
    keys = np.sort(images.view(f"S{images.shape[2]}")[..., 0], axis=0)[0]
    distinct: Bits = images[0][np.sort(np.unique(keys, return_index=True)[1])]
    return distinct
