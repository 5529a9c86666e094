"""What a link remembers of its channel from one update to the next."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pino_core.channels.scene import Scene
from pino_core.estimation.following import Followed
from pino_core.estimation.layout import Layout
from pino_core.estimation.tracks import TIME, UNIT, Tracks
from pino_core.support.arrays import Complex, Real

_MAX_SENT_VALUES = 2**15
_PATIENCE = 4  # updates in a row that a layout may fail to fit, before another is chosen
_REVIEW = 64  # a makeshift layout is questioned after this many updates
_SENT_SPREAD = 0.1  # of the profile: what a channel that was sent leaves to other delays


class Band(NamedTuple):
    """A link's subcarriers, and how they are followed.

    Attributes:
        key: equal for updates that the same tracks can serve.
        basis: (modes, 2K) the patterns that the tracks' modes belong to.
        antenna_hz: (N, G) the frequencies to solve the antenna at.
        heard: a byte for each subcarrier, which is 1 if it was not zero.
        num_junk: those of them that were left out.
        num_outgrown: the updates in a row that the layout has not fitted.
    """

    key: tuple[object, ...]
    basis: Complex
    layout: Layout
    antenna_hz: Real
    heard: bytes
    num_junk: int
    num_outgrown: int = 0

    @property
    def nbytes(self) -> int:
        return 2 * self.layout.pieces.functions.nbytes  # the largest array, and about all others

    def serves(self, key: tuple[object, ...], basis: Complex) -> bool:
        return self.key == key and (self.basis is basis or np.array_equal(self.basis, basis))

    def fits(self, heard: bytes, num_updates: int, time_ns: int) -> bool:
        """Whether to keep the layout. A few values may be zero by chance, in a fade."""
        is_due = num_updates % _REVIEW == 0 and time_ns >= self.layout.review_ns and len(heard) > 1
        if is_due or self.num_outgrown >= _PATIENCE:
            return False
        changed = int.from_bytes(heard, "big") ^ int.from_bytes(self.heard, "big")
        return 8 * changed.bit_count() <= self.heard.count(1)

    def after(self, followed: list[Followed], noise_power: float) -> "Band":
        """The same band, with a count of whether its layout fitted one more update."""
        for each in followed:
            if self.layout.is_outgrown(each.energy, each.residual, noise_power):
                return self._replace(num_outgrown=self.num_outgrown + 1)
        return self._replace(num_outgrown=0) if self.num_outgrown else self


class Sent(NamedTuple):
    """Channel vectors that an update gave outright, at some of its S subcarriers.

    Attributes:
        frequency_hz: (S,), if they were given.
        desired: (S, columns, 2K).
        interference: (S, J, 2K).
    """

    frequency_hz: Real | None
    desired: NDArray[Any]
    interference: NDArray[Any] | None = None

    @property
    def nbytes(self) -> int:
        return self.desired.nbytes + (0 if self.interference is None else self.interference.nbytes)


class Estimate(NamedTuple):
    """Never changed, only replaced.

    Attributes:
        num_updates: the link's, which are its time if the pilots give none.
        time_s: that of the last pilots that gave one.
        sent: the last channel since the last pilots. Its unit and phase need not be theirs, so it
            stands beside the tracks until the next pilots choose between the two. A plain one is
            left as its `RawScene`'s bytes until then.
        jumps: bit n is set if the channel jumped n updates with pilots ago.
        answers: the link's last few coders, any of which its traffic may have come through.
        turn: the place in the cycle of sounding coders that the next pilots are to start from.
        tracked_bytes: the size of the tracks.
    """

    num_updates: int = 0
    sent: Sent | bytes | None = None
    time_s: float | None = None
    band: Band | None = None
    desired: Tracks | None = None
    interference: Tracks | None = None
    jumps: int = 0
    answers: tuple[bytes, ...] = ()
    turn: int = 0
    tracked_bytes: int = 0

    @property
    def nbytes(self) -> int:
        sent = self.sent or b""
        return self.tracked_bytes + (len(sent) if isinstance(sent, bytes) else sent.nbytes)


def sample_of(scene: Scene) -> Sent | None:
    """A copy of as many evenly spaced subcarriers as a link may keep."""
    num_values = scene.desired.size + (0 if scene.interference is None else scene.interference.size)
    stride = -(-num_values // _MAX_SENT_VALUES)
    if stride > (1 if scene.subcarrier_hz is None else scene.num_subcarriers):
        return None
    kept = slice((stride - 1) // 2, None, stride)
    desired = (scene.desired.swapaxes(0, 1) if scene.is_mimo else scene.desired)[kept].copy()
    return Sent(
        None if scene.subcarrier_hz is None else scene.subcarrier_hz[kept],
        desired.reshape(len(desired), -1, desired.shape[-1]),
        None if scene.interference is None else scene.interference[kept].copy(),
    )


def seeded(
    tracks: Tracks, band: Band, vectors: NDArray[Any] | None, frequency_hz: Real | None, time: float
) -> Tracks | None:
    """A copy that knew at `time` the nearest of the `Sent` vectors, if those have its shape."""
    node_hz = band.layout.node_hz
    (num_pieces, num_sources, num_columns, size), num_nodes = tracks.mean.shape, node_hz.shape[1]
    if vectors is None or vectors.shape[1:] != (num_sources * num_columns, band.basis.shape[1]):
        return None
    places = band.layout.pieces.subcarriers
    nearest = places[:, (2 * np.arange(num_nodes) + 1) * places.shape[1] // (2 * num_nodes)]
    if frequency_hz is not None:
        nearest = abs(node_hz[..., None] - frequency_hz).argmin(axis=2)
    modes = vectors[nearest.clip(max=len(vectors) - 1)] @ band.basis[: band.layout.num_modes].T
    modes = modes.reshape(num_pieces, num_nodes, num_sources, num_columns, -1).transpose(
        0, 2, 3, 1, 4
    )
    known = tracks.copy()
    known.mean[:], known.covariance[:] = 0, 0
    known.mean[..., : size // 2] = modes.reshape(*known.mean.shape[:3], -1)
    known.profile[:] = np.einsum("njcgm,njchm->njgh", modes, modes.conj()) / modes[0, 0, :, 0].size
    known.profile[:] *= 1 - _SENT_SPREAD * (1 - np.eye(num_nodes))
    rates = np.arange(size // 2, size)  # of which nothing is known
    known.covariance[..., rates, rates] = 1 / num_nodes
    known.learned[..., UNIT] = np.einsum("njgg->nj", known.profile).real
    known.learned[..., TIME] = time
    return known
