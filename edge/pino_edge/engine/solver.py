"""The engine behind the interface that all methods share."""

from dataclasses import dataclass

import numpy as np

from pino_core.physics.coder import Pins
from pino_core.physics.problem import DEFAULT_BUDGET_MS, Problem
from pino_core.physics.result import Result
from pino_edge.engine.engine import Engine
from pino_edge.engine.update import Update


@dataclass(frozen=True)
class EngineSolver:
    """One of an engine's methods as a `Solver`."""

    engine: Engine
    method: str

    def solve(
        self, problem: Problem, rng: np.random.Generator, budget_ms: float | None = None
    ) -> Result:
        opened, shorted = (np.flatnonzero(problem.pins == bit) + 1 for bit in (1, 0))
        update = Update(
            channel=problem.channel,
            method=self.method,
            budget_ms=DEFAULT_BUDGET_MS if budget_ms is None else budget_ms,
            pins=Pins(open=tuple(opened.tolist()), short=tuple(shorted.tolist())),
        )
        return self.engine.optimize(update, rng=rng)
