"""A large set of coders, each the best known for some channel.

The file holds only coders. Their responses are solved again at load, so a codebook stays right
under another receiver impedance, and owes nothing to the machine that trained it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pino_core.codebook.blocks import quantise, to_blocks
from pino_core.codebook.index import Index, empty_index
from pino_core.codebook.rough_solve import rough_responses
from pino_core.codebook.symmetry import fit_image
from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Bits, Complex, Integers, Real
from pino_core.support.files import npz_bytes
from pino_core.support.parallel import LocalWorkers, Workers
from pino_core.support.simd import LANES, aligned_zeros

_ROWS_A_TASK = (64, 16_384)
_TASK_WORK = 40_000_000_000  # a response costs about Q³, and this is a second or two
_SAMPLES_A_TASK = 4
_NUM_BAND_FREQUENCIES = 9  # at which scenes' entries are indexed
_LEAST_MODE = 0.02  # modes that no entry excites to this share of the peak are not indexed


@dataclass(frozen=True, eq=False)
class Entries:
    """What a codebook's file holds.

    Attributes:
        packed: (N, ⌈Q/8⌉) coders, least significant bit first, one cluster after another.
        cluster_sizes: (C,) the entries in each cluster.
        orders: (S, Q) symmetries. Entry b also stands for each b[orders[s]].
    """

    packed: Bits
    cluster_sizes: Integers
    orders: Integers

    def to_bytes(self) -> bytes:
        # Byte by byte, the sorted coders of a cluster compress better than coder by coder.
        columns = np.ascontiguousarray(self.packed.T)
        return npz_bytes(
            {"coder_bytes": columns, "cluster_sizes": self.cluster_sizes, "orders": self.orders}
        )


def pack(coders: Bits) -> Bits:
    return np.ascontiguousarray(np.packbits(coders, axis=1, bitorder="little"))


def unpack(packed: Bits, num_switches: int) -> Bits:
    return np.unpackbits(packed, axis=1, count=num_switches, bitorder="little")


class ResponseSpace:
    """The modes that a codebook's entries excite, in which they are clustered and indexed.

    Attributes:
        kept: those modes' numbers.
        scale: about the largest real or imaginary part of a response.
        images: (S, modes, modes) each symmetry's T, with w(b[order]) = w(b) T.
        rows_a_task: the responses that can be solved in a second or two.
    """

    def __init__(self, network: Network, packed: Bits, orders: Integers) -> None:
        self._network = network
        self.rows_a_task = int(np.clip(_TASK_WORK // network.num_switches**3, *_ROWS_A_TASK))
        stride = len(packed) * _SAMPLES_A_TASK // self.rows_a_task + 1
        sample = unpack(packed[::stride], network.num_switches)
        exact = network.responses(sample)[:, : network.num_modes]
        peaks = np.abs(exact).max(axis=0)
        self.kept = np.flatnonzero(peaks >= _LEAST_MODE * peaks.max())
        self.scale = float(peaks.max()) or 1.0
        self.images = np.array([fit_image(network, order)[0] for order in orders])
        errors = np.abs(rough_responses(network, sample) - exact).max(axis=1)
        self._is_tame = np.quantile(errors, 0.99) < self.scale / 127

    def responses(self, packed: Bits, frequency_hz: float | None = None) -> Complex:
        """(N, kept modes) the responses of packed coders, to the index's precision."""
        network = self._network
        coders = unpack(packed, network.num_switches)
        solve = rough_responses if self._is_tame else Network.responses
        return solve(network, coders, frequency_hz)[:, self.kept]


def principal_responses(responses: NDArray[np.complexfloating], sizes: Integers) -> Complex:
    """(C, modes) for each run of `sizes` rows, the μ whose |c·μ|² best fits their mean |c·w|²."""
    groups = np.split(responses, np.cumsum(sizes)[:-1])
    grams = np.array([group.T @ group.conj() / max(len(group), 1) for group in groups])
    values, vectors = np.linalg.eigh(grams.astype(np.complex128))
    centres: Complex = vectors[:, :, -1] * np.sqrt(np.abs(values[:, -1:]))
    return centres


class Codebook(NamedTuple):
    """A bundle's entries, indexed for one network. Either index may be empty.

    Attributes:
        channels: entries that are best for one channel, by their responses at one frequency.
        scenes: entries that are best for a scene, by their responses across the band.
    """

    channels: Index
    scenes: Index


def new_codebook(
    network: Network,
    channels: Entries | None = None,
    scenes: Entries | None = None,
    workers: Workers | None = None,
) -> Codebook:
    """`workers` must be threads of this process."""
    lowest_hz, highest_hz = network.antenna.band_hz[[0, -1]]
    band_hz = np.unique(np.linspace(lowest_hz, highest_hz, _NUM_BAND_FREQUENCIES))
    return Codebook(
        _index(network, channels, network.own_hz, workers),
        _index(network, scenes, band_hz, workers),
    )


def _index(
    network: Network, entries: Entries | None, frequency_hz: Real, workers: Workers | None
) -> Index:
    if entries is None or not len(entries.packed):
        return empty_index()
    sizes, count = entries.cluster_sizes, len(entries.packed)
    space = ResponseSpace(network, entries.packed, entries.orders)
    first_entry = np.concatenate([[0], np.cumsum(sizes)])
    first_block = np.concatenate([[0], np.cumsum(-(-sizes // LANES))])
    slots = np.arange(count) + np.repeat(first_block[:-1] * LANES - first_entry[:-1], sizes)
    packed = np.zeros((first_block[-1] * LANES, entries.packed.shape[1]), np.uint8)
    packed[slots] = entries.packed

    def quantise_clusters(_: None, task: tuple[int, range]) -> NDArray[np.int8]:
        """At one frequency: the clusters' centres, then their entries, padded to blocks."""
        f, run = task
        members = slice(first_entry[run.start], first_entry[run.stop])
        responses = space.responses(entries.packed[members], frequency_hz[f])
        centres = principal_responses(responses, sizes[run.start : run.stop])
        at = len(run) + slots[members] - first_block[run.start] * LANES
        rows = np.zeros((at[-1] + 1, len(space.kept), 2), np.int8)
        rows[: len(run)], rows[at] = (quantise(w, space.scale) for w in (centres, responses))
        return rows

    step = max(space.rows_a_task * len(sizes) // count // 2, 1)
    runs = [range(len(sizes))[at : at + step] for at in range(0, len(sizes), step)]
    tasks = [(f, run) for f in range(len(frequency_hz)) for run in runs]
    blocks = aligned_zeros((len(frequency_hz), first_block[-1], len(space.kept), LANES, 2), np.int8)
    centres = np.zeros((len(frequency_hz), len(sizes), len(space.kept), 2), np.int8)
    quantised = (workers or LocalWorkers()).map(quantise_clusters, None, tasks)
    for (f, run), rows in zip(tasks, quantised, strict=True):
        centres[f, run.start : run.stop] = rows[: len(run)]
        blocks[f, first_block[run.start] : first_block[run.stop]] = to_blocks(rows[len(run) :])
    return Index(
        np.array([to_blocks(each) for each in centres]),
        blocks,
        frequency_hz,
        first_block,
        packed,
        entries.orders,
        np.ascontiguousarray(space.images[:, space.kept]),
        space.scale / 127,
        int(np.diff(first_block).max()) * LANES,
    )
