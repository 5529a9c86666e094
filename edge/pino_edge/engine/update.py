"""One request to the engine."""

import math
from dataclasses import dataclass, field

from numpy.typing import ArrayLike

from pino_core.channels.pilots import Pilots
from pino_core.physics.coder import Pins
from pino_core.physics.problem import DEFAULT_BUDGET_MS, check_budget
from pino_core.support.arrays import Bits
from pino_core.support.errors import InputError

ENGINE_METHODS = ("auto", "pino", "search")


@dataclass(frozen=True, kw_only=True, slots=True, eq=False)
class Update:
    """A channel, or pilots to estimate it from, and how to answer.

    Attributes:
        channel: (2K,) the vector g, or (2K, 2K) the matrix H_V.
        method: `auto`, `pino` or `search`.
        link_id: names the state kept between updates. Empty: none is kept.
        pins: added to the engine's own.
        applied_coder: (Q,) the coder that the antenna has now. It is returned unless another is
            better by `min_improvement_db`.
        max_moves, max_iterations: with either given, these limits on search moves and PINO
            iterations replace the budget, and the other is 0. The answer then depends on the
            random generator alone.
    """

    channel: ArrayLike | None = None
    pilots: Pilots | None = None
    method: str = "auto"
    budget_ms: float = DEFAULT_BUDGET_MS
    link_id: str = ""
    pins: Pins = field(default=Pins())
    applied_coder: Bits | None = None
    min_improvement_db: float = 0.0
    max_moves: int | None = None
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if (self.channel is None) == (self.pilots is None):
            problem = "the channel is missing" if self.channel is None else "there are two channels"
            raise InputError(f"{problem}: give one of a vector, a matrix and pilots")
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
