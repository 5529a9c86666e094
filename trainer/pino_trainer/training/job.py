"""What the training of each network is given: its seeds, its workers and its checkpoints."""

import enum
import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from tqdm import tqdm

from pino_core.support.parallel import Workers
from pino_trainer.training.plan import Plan

CHECKPOINT_DIR = ".training"


class Stream(enum.IntEnum):
    """Random streams that share no draws with each other, or with the codebook's."""

    VALIDATION = 16
    PRIOR_LABELS = enum.auto()
    PRIOR_WEIGHTS = enum.auto()
    PRIOR_STEPS = enum.auto()
    HMSM_STARTS = enum.auto()
    HMSM_LABELS = enum.auto()
    HMSM_WEIGHTS = enum.auto()
    HMSM_STEPS = enum.auto()


def generator(seed: int, stream: Stream, position: int = 0) -> np.random.Generator:
    """The generator at one position of a stream, so that resuming needs only the position."""
    return np.random.default_rng([seed, position, int(stream)])


@dataclass(frozen=True, kw_only=True)
class Job:
    """One run of training.

    Attributes:
        folder: the bundle's.
        prior_table: give the prior its table of search results, beside the ResNet.
        checkpoint_interval_s: the most work that a crash can lose.
    """

    folder: Path
    plan: Plan
    seed: int
    workers: Workers
    prior_table: bool
    checkpoint_interval_s: float
    show_progress: bool

    def bar(self, title: str, total: int, unit: str, initial: int = 0) -> "tqdm[NoReturn]":
        return tqdm(
            desc=title,
            total=total,
            unit=f" {unit}",
            initial=initial,
            mininterval=1,
            disable=not self.show_progress,
        )

    def checkpoint(self, part: str, recipe: Mapping[str, Any], suffix: str) -> Path:
        """A checkpoint's path. It names all that the contents depend on, so it is never stale."""
        text = json.dumps({"seed": self.seed, **recipe}, sort_keys=True)
        digest = hashlib.sha256(text.encode()).hexdigest()[:16]
        return self.folder / CHECKPOINT_DIR / part / f"{digest}{suffix}"
