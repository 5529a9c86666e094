"""What the evaluation needs from the registry of methods, which this package may not import."""

from collections.abc import Collection, Mapping
from typing import Any, Protocol

import numpy as np

from pino_core.channels.scene import Scene
from pino_core.io.model import Model
from pino_core.physics.coder import Pins
from pino_core.physics.problem import Solver
from pino_core.physics.result import Result
from pino_core.support.arrays import Complex


class Method(Protocol):
    """One entry of the registry. It is sent to workers, so it must pickle."""

    @property
    def reads(self) -> Collection[str]: ...

    @property
    def needs_torch(self) -> bool: ...

    def obstacle(self, model: Model) -> str | None: ...

    def build(self, model: Model, **settings: Any) -> Solver: ...


Methods = Mapping[str, Method]


class Engine(Protocol):
    """What a solver that keeps links has beside `solve`."""

    def update(
        self,
        channel: Complex | Scene,
        pins: Pins,
        rng: np.random.Generator,
        budget_ms: float | None,
        *,
        link_id: str,
        max_iterations: int | None,
    ) -> Result: ...
