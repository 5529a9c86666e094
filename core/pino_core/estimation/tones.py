"""The subcarriers at which a scene is estimated, and the pilots' responses at them."""

import functools

import numpy as np

from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Bits, Complex, Integers, Real
from pino_core.support.clock import Clock

MAX_TONES = 32
LEAST_PILOTS = 16
"""This many pilots are used however little time there is."""

_MAX_CACHED_VALUES = 2**19
_SWITCHES_A_MOVE = 5  # a direct solve takes as long as Q/5 moves of the search


@functools.lru_cache(maxsize=64)
def spread_tones(num_subcarriers: int, most: int) -> Integers:
    """Up to `most` evenly spaced subcarriers, ordered so that the first few also span the band."""
    count = min(num_subcarriers, most)
    halving = [int(f"{n:06b}"[::-1], 2) / 64 for n in range(64)]  # 0, 1/2, 1/4, 3/4, 1/8, …
    order = np.array(list(dict.fromkeys(int((x + 1 / 8) % 1 * count) for x in halving)))
    tones: Integers = (2 * order + 1) * num_subcarriers // (2 * count)
    return tones


class Responses:
    """A network's responses in its modes, kept for the next update that uses the same coders."""

    def __init__(self, network: Network, num_modes: int, clock: Clock) -> None:
        self._network, self._num_modes, self._clock = network, num_modes, clock
        self._known: dict[bytes, dict[bytes, Complex]] = {}
        self._num_values = 0

    def of(self, coders: Bits, frequency_hz: Real | None, deadline_ns: int) -> Complex:
        """(G, P, modes) at G frequencies, or at the antenna's own. A deadline may cut P short."""
        if self._num_values > _MAX_CACHED_VALUES:
            self._known, self._num_values = {}, 0
        known = self._known.setdefault(b"" if frequency_hz is None else frequency_hz.tobytes(), {})
        keys = coders.view(f"V{coders.shape[1]}").ravel().tolist()
        missing = list({key: n for n, key in enumerate(keys) if key not in known}.values())
        began_ns = self._clock.now_ns()
        for done in range(0, len(missing), LEAST_PILOTS):
            if done:
                now_ns = self._clock.now_ns()
                if now_ns + (now_ns - began_ns) * LEAST_PILOTS // done > deadline_ns:
                    keys = keys[: keys.index(keys[missing[done]])]
                    break
            batch = missing[done : done + LEAST_PILOTS]
            solved = self._solve(coders[batch], frequency_hz)
            known.update(zip([keys[n] for n in batch], solved, strict=True))
        return np.ascontiguousarray(np.array([known[key] for key in keys]).swapaxes(0, 1))

    def _solve(self, coders: Bits, frequency_hz: Real | None) -> Complex:
        """(P, G, modes)."""
        network = self._network
        if frequency_hz is None:
            every = network.responses(coders)[None]
        else:
            every = np.array([network.responses(coders, frequency_hz=f) for f in frequency_hz])
        self._clock.charge(len(every) * coders.size / _SWITCHES_A_MOVE)
        solved: Complex = every[..., : self._num_modes].swapaxes(0, 1).copy()
        self._num_values += solved.size + 16 * len(coders)  # an entry itself takes some 256 bytes
        return solved
