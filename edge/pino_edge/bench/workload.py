"""What a benchmark sends: which channel, on which link, and when."""

import math
from dataclasses import dataclass

import numpy as np

from pino_core.antenna.multiport import reference_antenna
from pino_core.channels.fading import channel_track, rayleigh_channels
from pino_core.io.benchmark_data import benchmark_channels
from pino_core.physics.coder import Pins
from pino_core.physics.objective import Objective
from pino_core.physics.problem import check_budget
from pino_core.support.arrays import Complex, Integers, Real
from pino_core.support.errors import InputError

MAX_UPDATES = 1_000_000
MAX_LINKS = 1024

_KEPT_CHANNELS = 4096  # so that the benchmark's own memory stays small beside the engine's


@dataclass(frozen=True, kw_only=True)
class Load:
    """One run. Update n belongs to lane n mod `num_lanes`, and each lane is one link.

    Attributes:
        num_links: 0 sends one lane with no link, so that no state is kept.
        rate_hz: each lane's updates a second, sent whether or not replies have come (open loop).
            None sends each update when the one before is answered.
    """

    budget_ms: float = 10.0
    method: str = "auto"
    num_updates: int = 1000
    num_links: int = 0
    rate_hz: float | None = None

    def __post_init__(self) -> None:
        check_budget(self.budget_ms)
        if not 1 <= self.num_updates <= MAX_UPDATES:
            raise InputError(f"the number of updates must be from 1 to {MAX_UPDATES}")
        if not 0 <= self.num_links <= MAX_LINKS:
            raise InputError(f"the number of links must be from 0 to {MAX_LINKS}")
        if self.rate_hz is not None and not 0.01 <= self.rate_hz <= 1e6:
            raise InputError(f"the rate must be from 0.01 Hz to 1 MHz; got {self.rate_hz:g} Hz")

    @property
    def num_lanes(self) -> int:
        return max(1, self.num_links)


@dataclass(frozen=True, kw_only=True, eq=False)
class Channels:
    """The channels of a run: update n gets `vectors[order[n]]`.

    Attributes:
        best_gains: the best known gain of each vector, if there is one.
    """

    name: str
    vectors: Complex
    order: Integers
    best_gains: Real | None = None


def has_best_known(antenna_id: str, objective: Objective, pins: Pins) -> bool:
    """Whether the best known gains of the reference channels hold for this setting."""
    return (
        antenna_id == reference_antenna().fingerprint()
        and (not objective.is_realized or objective == Objective("realized"))
        and pins == Pins()
    )


def reference_channels(load: Load, objective: Objective) -> Channels:
    vectors, best_gains = benchmark_channels(objective)
    order = _cycle(load, len(vectors))
    return Channels(name="reference", vectors=vectors, order=order, best_gains=best_gains)


def random_channels(load: Load, rng: np.random.Generator, num_angles: int) -> Channels:
    vectors = rayleigh_channels(rng, min(load.num_updates, _KEPT_CHANNELS), num_angles)
    return Channels(name="Rayleigh", vectors=vectors, order=_cycle(load, len(vectors)))


def moving_channels(
    load: Load, rng: np.random.Generator, num_angles: int, correlation: float
) -> Channels:
    """A track for each lane. A long run plays it back and forth, which keeps its correlation."""
    step, lane = np.divmod(np.arange(load.num_updates), load.num_lanes)
    length = max(2, min(int(step[-1]) + 1, _KEPT_CHANNELS // load.num_lanes))
    tracks = [channel_track(rng, length, num_angles, correlation) for _ in range(load.num_lanes)]
    position = length - 1 - abs(step % (2 * length - 2) - (length - 1))
    return Channels(
        name=f"moving (correlation {correlation:.6g})",
        vectors=np.concatenate(tracks),
        order=lane * length + position,
    )


def _cycle(load: Load, count: int) -> Integers:
    """Each lane goes through the channels from a start of its own, so none repeats on a link."""
    step, lane = np.divmod(np.arange(load.num_updates), load.num_lanes)
    order: Integers = (step + lane * math.ceil(count / load.num_lanes)) % count
    return order
