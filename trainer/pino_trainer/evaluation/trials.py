"""One system on one channel. The channel and the random numbers depend only on seed and index."""

import functools
import threading
import time
import weakref
from collections.abc import Callable
from dataclasses import asdict
from typing import Any, Protocol

import numpy as np

from pino_core.channels.fading import channel_track, doppler_correlation, rayleigh_channels
from pino_core.codebook.entries import Codebook
from pino_core.io.codebook_file import load_codebook
from pino_core.io.model import Model
from pino_core.physics.coder import Pins
from pino_core.physics.problem import Problem, Solver
from pino_core.physics.result import Result
from pino_core.search.anytime import Search
from pino_core.support.arrays import Complex
from pino_core.support.parallel import Workers
from pino_trainer.baselines.fixed import Fixed
from pino_trainer.baselines.lloyd import LloydCodebook
from pino_trainer.baselines.sebo import Sebo, SeboSettings
from pino_trainer.evaluation.plan import ENGINE_METHODS, TORCH_METHODS, System
from pino_trainer.evaluation.portable import PortableModel
from pino_trainer.evaluation.settings import EvaluationSettings

REFERENCE_MOVES = 100_000
TRACK_REFERENCE_MOVES = 20_000
TRACK_UPDATES, SETTLING_UPDATES = 16, 4

_CHANNELS, _TRACKS, _SOLVERS = range(0xE7A1_0000, 0xE7A1_0003)  # streams that no training uses

Trial = dict[str, Any]
"""`gain`, `iterations` and `elapsed_ms`; for a track `late_gain`; for one channel `epochs`."""


class Engine(Protocol):
    """The budgeted engine, which this package may not import."""

    def run(
        self, system: System, channel: Complex, link_id: str, rng: np.random.Generator
    ) -> Result: ...

    def close(self) -> None: ...


EngineFactory = Callable[[Model, Pins, str | None], Engine]
"""Builds an engine with one stage off, or none. Define it at the top of a module."""


class Bench:
    """Runs trials, and keeps each solver that it builds. A copy sent to a worker builds its own."""

    def __init__(
        self, portable: PortableModel, settings: EvaluationSettings, open_engine: EngineFactory
    ) -> None:
        self._portable, self._settings, self._open_engine = portable, settings, open_engine
        self._model = portable.model
        self._solvers: dict[System, Solver] = {}
        self._engines: dict[str | None, Engine] = {}
        self._lock = threading.Lock()
        self.close = weakref.finalize(self, _close_engines, self._engines)

    def __reduce__(self) -> tuple[type["Bench"], tuple[Any, ...]]:
        return Bench, (self._portable, self._settings, self._open_engine)

    def warm_up(self, system: System, workers: Workers) -> None:
        """Build a system, training it on `workers` if need be, so that it is fit to be timed."""
        if system.method == "codebook":
            size, seed = self._settings.codebook_size, self._settings.seed
            self._solvers[system] = LloydCodebook(self._model, size, seed, workers=workers)
        rng = np.random.default_rng(0)
        channel = rayleigh_channels(rng, 1, self._model.network.num_angles)[0]
        if system.is_slow:
            self._solver(system).solve(self._problem(channel), rng, 200)
        else:
            self._solve(system, channel, "", rng)

    def run(self, task: tuple[System, range]) -> list[Trial]:
        """A system's trials at these indices. Warm it up first if their times matter."""
        system, indices = task
        run_one = self._on_channel if system.doppler_hz is None else self._on_track
        return [run_one(system, index, self._rng(_SOLVERS, index)) for index in indices]

    def _rng(self, stream: int, index: int) -> np.random.Generator:
        return np.random.default_rng([self._settings.seed, stream, index])

    def _problem(self, channel: Complex) -> Problem:
        return Problem(self._model.network, channel, self._settings.pins)

    def _on_channel(self, system: System, index: int, rng: np.random.Generator) -> Trial:
        channel = rayleigh_channels(self._rng(_CHANNELS, index), 1, self._model.network.num_angles)
        result, elapsed_ms, epochs = self._solve(system, channel[0], "", rng)
        trial: Trial = {
            "gain": result.gain,
            "iterations": result.pino_iterations,
            "elapsed_ms": elapsed_ms,
        }
        if epochs and index == 0:
            trial["epochs"] = [asdict(epoch) for epoch in epochs]
        return trial

    def _on_track(self, system: System, index: int, rng: np.random.Generator) -> Trial:
        """Means over a track. `late_gain` is each coder's gain on the next update's channel."""
        assert system.doppler_hz is not None
        correlation = doppler_correlation(system.doppler_hz, self._settings.budget_ms / 1e3)
        track = channel_track(
            self._rng(_TRACKS, index), TRACK_UPDATES, self._model.network.num_angles, correlation
        )
        link_id = "" if system.without == "link" else f"{system.key}/{index}"
        answers = [self._solve(system, channel, link_id, rng) for channel in track]
        rows = [
            (
                answers[t][0].gain,
                answers[t][0].pino_iterations,
                answers[t][1],
                self._problem(track[t]).gains(answers[t - 1][0].coder)[0],
            )
            for t in range(SETTLING_UPDATES, TRACK_UPDATES)
        ]
        names = ("gain", "iterations", "elapsed_ms", "late_gain")
        return dict(zip(names, np.mean(rows, axis=0).tolist(), strict=True))

    def _solve(
        self, system: System, channel: Complex, link_id: str, rng: np.random.Generator
    ) -> tuple[Result, float, list[Any]]:
        """The result, the ms from channel to result, and the epochs of `pino-full`."""
        epochs: list[Any] = []
        if system.method in ENGINE_METHODS:
            engine = self._engine(None if system.without == "link" else system.without)
            started_ns = time.perf_counter_ns()
            result = engine.run(system, channel, link_id, rng)
        else:
            solver: Any = self._solver(system)
            started_ns = time.perf_counter_ns()
            if system.method == "pino-full":
                result, epochs = solver.trace(self._problem(channel), rng)
            else:
                result = solver.solve(self._problem(channel), rng, system.budget_ms)
        return result, (time.perf_counter_ns() - started_ns) / 1e6, epochs

    def _engine(self, without: str | None) -> Engine:
        with self._lock:
            if without not in self._engines:
                self._engines[without] = self._open_engine(
                    self._model, self._settings.pins, without
                )
            return self._engines[without]

    def _solver(self, system: System) -> Solver:
        if system.method in TORCH_METHODS:
            import torch

            # Like the other methods it gets one core, and its rounding is then the same anywhere.
            torch.set_num_threads(1)
        with self._lock:
            if system not in self._solvers:
                self._solvers[system] = self._build(system)
            return self._solvers[system]

    @functools.cached_property
    def _codebook(self) -> Codebook | None:
        return load_codebook(self._model)

    def _build(self, system: System) -> Solver:
        model, network = self._model, self._model.network
        match system:
            case System("reference"):
                moves = REFERENCE_MOVES if system.doppler_hz is None else TRACK_REFERENCE_MOVES
                return Search(network, self._codebook, max_moves=moves)
            case System("fixed"):
                return Fixed(network)
            case System("sebo", block_size=int(block_size)):
                return Sebo(network, SeboSettings(block_size=block_size, restarts=True))
            case System("pino-full", num_probes=int(num_probes)):
                from pino_trainer.pino_full import PinoFull, PinoSettings

                max_epochs = self._settings.max_epochs
                return PinoFull(network, PinoSettings(num_probes=num_probes, max_epochs=max_epochs))
            case System("prior"):
                from pino_trainer.prior import PriorSolver

                return PriorSolver(model)
            case System("hmsm"):
                from pino_trainer.hmsm import Hmsm

                return Hmsm(model)
        raise ValueError(f"cannot build {system}")


def _close_engines(engines: dict[str | None, Engine]) -> None:
    for engine in engines.values():
        engine.close()
