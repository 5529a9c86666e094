"""One thread's work on one problem: what every kind of run offers its caller."""

import abc
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pino_core.physics.coder import apply_pins
from pino_core.physics.problem import Problem
from pino_core.physics.task import Measures
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_NS, Cancellation

if TYPE_CHECKING:
    from pino_core.search.anytime import Search


class Best(NamedTuple):
    """A coder of the problem's `coder_shape`, its exact measures, and what found it."""

    coder: Bits
    measures: Measures
    stage: str

    @property
    def score(self) -> float:
        return self.measures.score


class Limits(NamedTuple):
    """When a run must have ended. A move is a flip at one frequency."""

    deadline_ns: int
    max_moves: int
    cancellation: Cancellation

    @property
    def is_timed(self) -> bool:
        return self.deadline_ns < NEVER_NS // 2


NOTHING = Best(np.empty(0, np.uint8), Measures(-1.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0), "")


class Run(abc.ABC):
    """Call `look_up` or `take_default`, then `improve`, and read `best`.

    Every coder that is passed in must keep the pins and have the problem's `coder_shape`.
    """

    def __init__(
        self, search: "Search", problem: Problem, rng: np.random.Generator, limits: Limits
    ) -> None:
        self._search, self._problem, self._rng, self._limits = search, problem, rng, limits
        self._best = NOTHING
        self.num_moves = 0

    @property
    def best(self) -> Best:
        """The best so far. On a large scene, reading it may cost a solve."""
        return self._best

    @property
    def stopped_by(self) -> str:
        limits = self._limits
        return "budget" if limits.is_timed and self.num_moves < limits.max_moves else "work"

    @abc.abstractmethod
    def look_up(self) -> None:
        """Take the codebook's best entry, and queue as many of the next as there is time for."""

    @abc.abstractmethod
    def start_from(self, coders: Bits, stage: str) -> None:
        """Weigh the first of `coders`, and walk from each before the other starts."""

    @abc.abstractmethod
    def improve(self, until_ns: int = NEVER_NS, num_moves: int = NEVER_NS) -> None:
        """Search until `until_ns` or for `num_moves`, within the run's own limits."""

    def contenders(self) -> list[Bits]:
        """The best coders met, best first, for a finer problem to choose among."""
        return [self._best.coder]

    def offer(self, coder: Bits, stage: str) -> None:
        """Solve a coder exactly, and keep it if it is the best."""
        self._search.clock.charge(self._search.solve_moves(self._problem))
        measures = self._problem.measure(coder)
        if measures.score > self._best.score:
            self._best = Best(coder.copy(), measures, stage)

    def take_default(self) -> None:
        """Start from every free switch open, which costs nothing to solve."""
        opened = np.ones((1, *self._problem.coder_shape), np.uint8)
        self.start_from(apply_pins(opened, self._problem.pins), "default")
