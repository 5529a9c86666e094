"""From an update's pilots, and what its link knew, to a channel or scene to solve."""

from typing import NamedTuple

from pino_core.channels.pilots import Pilots
from pino_core.channels.scene import Scene
from pino_core.estimation.kalman import Estimate, estimate_channel
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Complex
from pino_core.support.clock import NEVER_NS, SYSTEM_CLOCK, Clock

__all__ = ["Estimate", "Estimated", "Estimator"]


class Estimated(NamedTuple):
    channel: Complex | Scene
    estimate: Estimate
    warnings: tuple[str, ...]


class Estimator:
    """Estimates channels for one network. Thread-safe."""

    def __init__(self, network: Network, clock: Clock = SYSTEM_CLOCK) -> None:
        self._network, self._clock = network, clock

    def from_pilots(
        self, pilots: Pilots, last: Estimate | None = None, deadline_ns: int = NEVER_NS
    ) -> Estimated:
        estimate = estimate_channel(self._network, pilots, last)
        return Estimated(estimate.channel, estimate, ())

    def from_problem(self, problem: Problem, last: Estimate | None = None) -> Estimate | None:
        return last
