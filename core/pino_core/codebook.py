"""A large set of coders, each the best known for some channel, and its file in a bundle.

The file holds only coders. Their responses are solved again at load, so a codebook stays right
under another receiver impedance, and owes nothing to the machine that trained it.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pino_core.arrays import Bits, Complex, Integers
from pino_core.batch_solve import rough_responses
from pino_core.bundle import CODEBOOK
from pino_core.errors import BundleError
from pino_core.files import npz_bytes, read_npz
from pino_core.index import Index, quantise, to_blocks
from pino_core.model import Model
from pino_core.network import Network
from pino_core.simd import LANES, aligned_zeros
from pino_core.symmetry import fit_image
from pino_core.workers import LocalWorkers

_SAMPLE_SIZE = 4096
_LEAST_MODE = 0.02  # modes that no entry excites to this share of the peak are not indexed
_CLUSTERS_A_TASK = 32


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


def unpack(packed: Bits, num_switches: int) -> Bits:
    return np.unpackbits(packed, axis=1, count=num_switches, bitorder="little")


class ResponseSpace:
    """The modes that a codebook's entries excite, in which they are clustered and indexed.

    Attributes:
        kept: those modes' numbers.
        scale: about the largest real or imaginary part of a response.
        images: (S, modes, modes) each symmetry's T, with w(b[order]) = w(b) T.
    """

    def __init__(self, network: Network, packed: Bits, orders: Integers) -> None:
        self._network = network
        sample = unpack(packed[:: len(packed) // _SAMPLE_SIZE + 1], network.num_switches)
        exact = network.responses(sample)[:, : network.num_modes]
        peaks = np.abs(exact).max(axis=0)
        self.kept = np.flatnonzero(peaks >= _LEAST_MODE * peaks.max())
        self.scale = float(peaks.max()) or 1.0
        self.images = np.array([fit_image(network, order)[0] for order in orders])
        errors = np.abs(rough_responses(network, sample) - exact).max(axis=1)
        self._is_tame = np.quantile(errors, 0.99) < self.scale / 127

    def responses(self, packed: Bits) -> Complex:
        """(N, kept modes) the responses of packed coders, to the index's precision."""
        network = self._network
        coders = unpack(packed, network.num_switches)
        solved = rough_responses(network, coders) if self._is_tame else network.responses(coders)
        return solved[:, self.kept]


def principal_responses(responses: NDArray[np.complexfloating], sizes: Integers) -> Complex:
    """(C, modes) for each run of `sizes` rows, the μ whose |c·μ|² best fits their mean |c·w|²."""
    groups = np.split(responses, np.cumsum(sizes)[:-1])
    grams = np.array([group.T @ group.conj() / max(len(group), 1) for group in groups])
    values, vectors = np.linalg.eigh(grams.astype(np.complex128))
    centres: Complex = vectors[:, :, -1] * np.sqrt(np.abs(values[:, -1:]))
    return centres


class Codebook:
    """Entries, indexed for one network."""

    def __init__(self, network: Network, entries: Entries) -> None:
        self.num_entries = len(entries.packed)
        sizes = entries.cluster_sizes
        space = ResponseSpace(network, entries.packed, entries.orders)
        first_entry = np.concatenate([[0], np.cumsum(sizes)])
        first_block = np.concatenate([[0], np.cumsum(-(-sizes // LANES))])
        blocks = aligned_zeros((first_block[-1], len(space.kept), 2, LANES), np.int8)
        packed = np.zeros((len(blocks) * LANES, entries.packed.shape[1]), np.uint8)

        def fill_clusters(_: None, first: int) -> Complex:
            run = slice(first, min(first + _CLUSTERS_A_TASK, len(sizes)))
            members = entries.packed[first_entry[run.start] : first_entry[run.stop]]
            shifts = (first_block[run] - first_block[first]) * LANES
            shifts -= first_entry[run] - first_entry[first]
            slots = np.arange(len(members)) + np.repeat(shifts, sizes[run])
            responses = space.responses(members)
            rows = np.zeros((slots[-1] + 1, len(space.kept), 2), np.int8)
            rows[slots] = quantise(responses, space.scale)
            blocks[first_block[run.start] : first_block[run.stop]] = to_blocks(rows)
            packed[first_block[first] * LANES + slots] = members
            return principal_responses(responses, sizes[run])

        tasks = range(0, len(sizes), _CLUSTERS_A_TASK)
        centres = np.concatenate(list(LocalWorkers().map(fill_clusters, None, tasks)))
        self.index = Index(
            to_blocks(quantise(centres, space.scale)),
            blocks,
            first_block,
            packed,
            entries.orders,
            np.ascontiguousarray(space.images[:, space.kept]),
        )
        self.num_clusters = len(sizes) * len(entries.orders)
        """Clusters, counting each one's mirror images."""
        self.centre_values = self.index.centres.size * len(entries.orders)
        self.values_a_cluster = blocks.size / len(sizes)


def load_entries(model: Model) -> Entries | None:
    """Read the codebook of the model's bundle, if it has one."""
    if model.bundle is None or not model.bundle.has(CODEBOOK):
        return None
    path, size = model.bundle.path / CODEBOOK, model.network.num_switches
    arrays = read_npz(path, model.bundle.read(CODEBOOK))
    nothing = np.empty(0)
    columns, sizes, orders = (
        arrays.get(name, nothing) for name in ("coder_bytes", "cluster_sizes", "orders")
    )
    is_sound = (
        columns.dtype == np.uint8
        and sizes.dtype == orders.dtype == np.int64
        and (columns.ndim, sizes.ndim, orders.ndim) == (2, 1, 2)
        and (len(columns), orders.shape[1]) == ((size + 7) // 8, size)
        and ((sizes > 0) & (sizes <= columns.shape[1])).all()
        and 0 < sizes.sum() == columns.shape[1]
        and 0 < len(orders) <= 16
        and (np.sort(orders) == np.arange(size)).all()
    )
    if not is_sound:
        raise BundleError(f"{path} is damaged, or is not a codebook for {size} switches")
    return Entries(np.ascontiguousarray(columns.T), sizes, np.ascontiguousarray(orders))


def load_codebook(model: Model) -> Codebook | None:
    """The indexed codebook of the model's bundle, if it has one."""
    entries = load_entries(model)
    return None if entries is None else Codebook(model.network, entries)
