"""What a link remembers of its channel from one update to the next."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pino_core.estimation.kalman import AGE, EXPOSURE, SIGNAL, Filters
from pino_core.estimation.modes import LinearMap
from pino_core.support.arrays import Complex, Real

Layout = tuple[int, bytes]
"""The number of subcarriers and their frequencies. An estimate serves only its own layout."""


def layout_of(num_subcarriers: int, subcarrier_hz: Real | None) -> Layout:
    return num_subcarriers, b"" if subcarrier_hz is None else subcarrier_hz.tobytes()


class Sent(NamedTuple):
    """Channel vectors that an update gave outright, at the first G of `spread_tones`.

    Attributes:
        desired: (G, 1, columns, 2K).
        interference: (G, J, 1, 2K).
    """

    layout: Layout
    desired: NDArray[Any]
    interference: NDArray[Any] | None


class Estimate(NamedTuple):
    """Never changed, only replaced.

    Attributes:
        basis: (modes, 2K) the patterns that the filters' modes belong to.
        age: the updates since the last that had pilots.
        sent: the latest of those updates. Its unit and phase need not be the pilots', so it
            stands beside the filters until the next pilots choose between the two.
        jumps: bit n is set if the channel jumped n updates with pilots ago.
    """

    basis: Complex
    layout: Layout | None = None
    desired: Filters | None = None
    interference: Filters | None = None
    age: int = 0
    sent: Sent | None = None
    jumps: int = 0

    def in_basis(self, basis: Complex) -> "Estimate":
        """The same knowledge for another antenna, or none if that has other angles."""
        if basis is self.basis:
            return self
        if basis.shape[1] != self.basis.shape[1]:
            return Estimate(basis)
        change = np.einsum("ak,bk->ab", self.basis.conj(), basis)
        desired, interference = (
            filters and _changed(filters, change) for filters in (self.desired, self.interference)
        )
        return self._replace(basis=basis, desired=desired, interference=interference)


def _changed(filters: Filters, change: Complex) -> Filters:
    mean, covariance, history = filters
    forward, backward = LinearMap(change), LinearMap(change.conj())
    turned = forward(backward(covariance).swapaxes(-1, -2)).swapaxes(-1, -2)
    unseen = np.eye(change.shape[1]) - backward(change.T)  # the modes that only the new basis has
    power = history[..., SIGNAL].clip(0) / history[..., EXPOSURE].clip(1e-100)
    return Filters(forward(mean), turned + power[..., None, None] * unseen, history)


def carried(filters: Filters | None, shape: tuple[int, int, int, int], age: int) -> Filters:
    """A copy to update, `age` updates older. It is empty unless the sources are as before."""
    fresh = Filters.empty(*shape)
    if filters is not None and filters.mean.shape[1:] == shape[1:]:
        count = min(len(filters.mean), shape[0])
        for new, old in zip(fresh, filters, strict=True):
            new[:count] = old[:count]
        if age:
            fresh.history[..., AGE] += age
    return fresh


def aged(filters: Filters, age: int) -> Filters:
    history = filters.history.copy()
    history[..., AGE] += age
    return filters._replace(history=history)


def seeded(filters: Filters, modes: Complex, exposure: float) -> Filters:
    """A copy that knows `modes` (G, N, columns, modes) exactly, and their power from `exposure`."""
    known, tones = filters.copy(), slice(len(modes))
    known.mean[tones], known.covariance[tones] = modes, 0
    known.history[tones] = 0
    known.history[tones, :, EXPOSURE] = exposure
    known.history[tones, :, SIGNAL] = exposure * np.mean(np.abs(modes) ** 2, axis=(2, 3))
    return known
