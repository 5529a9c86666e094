"""The edge's engine, in the form that the trainer's evaluation asks for."""

import numpy as np

from pino_core.io.model import Model
from pino_core.physics.coder import Pins
from pino_core.physics.problem import DEFAULT_BUDGET_MS
from pino_core.physics.result import Result
from pino_core.support.arrays import Complex
from pino_edge.engine.engine import Engine, EngineSettings, Update
from pino_trainer.evaluation.plan import System

_MAX_LINKS = 2**20  # each track is a link


class EvaluationEngine:
    """An engine with the stage `without` turned off."""

    def __init__(self, model: Model, pins: Pins, without: str | None) -> None:
        settings = EngineSettings(
            max_links=_MAX_LINKS,
            pins=pins,
            use_codebook=without != "codebook",
            use_prior=without != "prior",
            use_pino=without != "pino",
            use_search=without != "search",
        )
        self._engine = Engine(model, settings)

    def run(
        self, system: System, channel: Complex, link_id: str, rng: np.random.Generator
    ) -> Result:
        update = Update(
            channel=channel,
            method=system.method,
            budget_ms=system.budget_ms or DEFAULT_BUDGET_MS,
            link_id=link_id,
            max_iterations=system.max_iterations,
        )
        return self._engine.optimize(update, rng=rng)

    def close(self) -> None:
        self._engine.close()
