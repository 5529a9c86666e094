"""One request to the engine."""

import math
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from pino_core.channels.pilots import Pilots
from pino_core.channels.scene import Scene
from pino_core.physics.coder import Pins
from pino_core.physics.problem import DEFAULT_BUDGET_MS, check_budget
from pino_core.support.arrays import Bits
from pino_core.support.errors import InputError
from pino_edge.protocol.methods import ENGINE_METHODS


@dataclass(frozen=True, kw_only=True, slots=True, eq=False)
class Update:
    """A channel, a scene or pilots to estimate either from, and how to answer.

    Attributes:
        channel: (2K,) the vector g, or (2K, 2K) the matrix H_V.
        scene: subcarriers, interferers or several antennas, in place of one channel.
        method: `auto`, `pino` or `search`.
        link_id: names the state kept between updates. Empty: none is kept.
        pins: added to the engine's own.
        applied_coder: (Q,) the coder that the antenna has now, or for MIMO (R, Q). It is returned
            unless another is better by `min_improvement_db`: in gain, or for a scene with a noise
            power in the SINR that gives its rate. If it breaks a pin, that switch is changed first.
        max_moves, max_iterations: with either given, these limits on search moves and PINO
            iterations replace the budget, and the other is 0. The answer then depends on the
            random generator alone.
    """

    channel: ArrayLike | None = None
    pilots: Pilots | None = None
    scene: Scene | None = None
    method: str = "auto"
    budget_ms: float = DEFAULT_BUDGET_MS
    link_id: str = ""
    pins: Pins = field(default=Pins())
    applied_coder: Bits | None = None
    min_improvement_db: float = 0.0
    max_moves: int | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        num_given = (
            (self.channel is not None) + (self.pilots is not None) + (self.scene is not None)
        )
        if num_given != 1:
            problem = "there are two channels" if num_given else "the channel is missing"
            raise InputError(f"{problem}: give one of a vector, a matrix, a scene and pilots")
        if self.scene is not None and not isinstance(self.scene, Scene):
            raise InputError(f"scene must be a Scene; got {type(self.scene).__name__}")
        if self.method not in ENGINE_METHODS:
            raise InputError(f"unknown method {self.method!r}; use {', '.join(ENGINE_METHODS)}")
        check_budget(self.budget_ms)
        if not 0 <= self.min_improvement_db < math.inf:
            raise InputError(
                f"min_improvement_db must be finite and at least 0; got {self.min_improvement_db:g}"
            )
        if (self.max_moves or 0) < 0 or (self.max_iterations or 0) < 0:
            raise InputError("max_moves and max_iterations must be at least 0")

    @property
    def is_work_limited(self) -> bool:
        return self.max_moves is not None or self.max_iterations is not None
