"""Every method by its name. Each is imported only when it is asked for."""

from dataclasses import dataclass

from pino_core.io.bundle import HMSM_WEIGHTS, PRIOR_WEIGHTS
from pino_core.io.model import Model
from pino_core.physics.problem import Solver
from pino_core.support.errors import BundleError, InputError

METHODS = ("auto", "pino", "search", "prior", "pino-full", "sebo", "codebook", "hmsm", "fixed")

_WEIGHTS = {"prior": PRIOR_WEIGHTS, "hmsm": HMSM_WEIGHTS}


@dataclass(frozen=True, kw_only=True)
class MethodSettings:
    """What can be set about the methods. Each method reads only its own.

    Attributes:
        backend, threads: of the engine, for `auto`, `pino` and `search`.
        max_moves: limits `search` by work.
        num_probes: M of `pino-full`.
        block_size: J of `sebo`.
        codebook_size: of `codebook`.
    """

    backend: str = "auto"
    threads: int = 1
    max_moves: int | None = None
    num_probes: int = 64
    block_size: int = 10
    codebook_size: int = 1024


def make_solver(method: str, model: Model, settings: MethodSettings | None = None) -> Solver:
    """Build a method's solver, ready for its first problem."""
    settings = settings or MethodSettings()
    if method in _WEIGHTS and (model.bundle is None or not model.bundle.has(_WEIGHTS[method])):
        lacking = "an antenna file" if model.bundle is None else f"the bundle {model.bundle.path}"
        raise BundleError(
            f"method {method} needs trained weights ({_WEIGHTS[method]}), which {lacking} lacks; "
            "run `pino train --out DIR`, then give --bundle DIR"
        )
    match method:
        case "auto" | "pino":
            from pino_edge.engine.engine import Engine, EngineSettings
            from pino_edge.engine.solver import EngineSolver

            engine_settings = EngineSettings(
                backend=settings.backend, threads=settings.threads, use_codebook=method == "auto"
            )
            return EngineSolver(Engine(model, engine_settings), method)
        case "search":
            from pino_core.io.codebook_file import load_codebook
            from pino_core.search.anytime import Search

            return Search(
                model.network,
                load_codebook(model),
                max_moves=settings.max_moves,
                threads=settings.threads,
            )
        case "prior":
            from pino_trainer.prior import PriorSolver

            return PriorSolver(model)
        case "pino-full":
            from pino_trainer.pino_full import PinoFull, PinoSettings

            return PinoFull(model.network, PinoSettings(num_probes=settings.num_probes))
        case "sebo":
            from pino_trainer.baselines.sebo import Sebo, SeboSettings

            return Sebo(model.network, SeboSettings(block_size=settings.block_size))
        case "codebook":
            from pino_trainer.baselines.lloyd import LloydCodebook

            return LloydCodebook(model, settings.codebook_size)
        case "hmsm":
            from pino_trainer.hmsm import Hmsm

            return Hmsm(model)
        case "fixed":
            from pino_trainer.baselines.fixed import Fixed

            return Fixed(model.network)
    raise InputError(f"unknown method {method!r}; use one of {', '.join(METHODS)}")
