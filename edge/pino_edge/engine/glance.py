"""The shortest budgets: one look-up and one exact solve, in a single call of a kernel.

Setting up a search takes tens of microseconds, and so do the calls around a look-up. With about
0.1 ms, that time is better spent scanning the codebook until the deadline.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pino_core.codebook.index import Index, look_up
from pino_core.physics.coder import PinArray
from pino_core.physics.direct_solve import Circuit
from pino_core.physics.problem import Problem
from pino_core.physics.relaxation import check_channel
from pino_core.physics.task import Measures, Task, measure
from pino_core.search.anytime import Search
from pino_core.search.run import Best, Limits, Run
from pino_core.support.arrays import Bits, Integers
from pino_core.support.clock import NEVER_NS, Cancellation
from pino_core.support.jit import kernel
from pino_core.support.slowdown import Slowdown

_LEAST_MOVES = 40  # a search that is shorter than this finds less than a deeper look-up
_LEAST_CENTRE_SHARE, _LEAST_CLUSTERS, _MOST_CLUSTERS = 0.2, 4, 48
_CENTRES_SHARE = 0.5  # of the time, at most
_LOOK_UP_MOVES = 20  # what a virtual clock is charged
_NUM_TIMINGS = 8
_NO_LIMITS = Limits(NEVER_NS, 0, Cancellation())


@kernel
def _glance(
    index_fields: Any,
    circuit_fields: Any,
    task_fields: Any,
    pins: PinArray,
    effort: tuple[float, int, int],
    deadline_ns: int,
    clock: Integers,
) -> tuple[Bits, Any]:
    """The best entry (1, Q) or none, and its measures. Plain tuples cross far faster than named."""
    task = Task(Circuit(*circuit_fields), *task_fields)
    coders = look_up(Index(*index_fields), task, pins, effort, deadline_ns, clock)
    found = measure(task, coders) if len(coders) else Measures(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    return coders, (found[0], found[1], found[2], found[3], found[4], found[5], found[6])


class Glances:
    """Begins `Glance` runs, and knows by measurement when to. Its search must have a codebook.

    Attributes:
        worthwhile_ns: with less time left than this, a glance does better than a search.
        answer_ns: the time to solve one coder and make a result of it.
    """

    def __init__(self, search: Search) -> None:
        assert search.codebook is not None
        network, rng = search.network, np.random.default_rng(0)
        self.search = search
        self._index, self._circuit = tuple(search.codebook.index), tuple(network.circuit)
        self._num_clusters = min(_MOST_CLUSTERS, search.codebook.num_clusters)
        self._least_effort = (_LEAST_CENTRE_SHARE, min(_LEAST_CLUSTERS, self._num_clusters), 1)
        trial = Problem(network, check_channel(network.num_angles))
        coder = (np.arange(network.num_switches) % 2).astype(np.uint8)

        def shortest_search() -> None:
            run = search.begin(trial, rng, NEVER_NS, _LEAST_MOVES)
            run.look_up()
            run.improve()

        def answer() -> None:
            search.clock.charge(search.solve_moves(trial))
            trial.result(coder, trial.measure(coder), stage="", stopped_by="", elapsed_ms=0.0)

        self._centres_ns = self._least_ns(lambda: self._look(trial, (1.0, 1, 1), NEVER_NS)) + 1
        self.answer_ns = self._least_ns(answer)
        self._tail = Slowdown(1.25, 0.5, 2.0)
        self.worthwhile_ns = self._least_ns(shortest_search) + search.reserve_ns

    def look(self, problem: Problem, until_ns: int) -> tuple[Bits, Any]:
        """Scan for as long as there is time, or make the least effort that is worth making.

        The last cluster and the exact solve come after the scan's deadline. That tail depends on
        the processor's caches, so a high quantile of it is tracked while serving.
        """
        clock, scan_until_ns = self.search.clock, until_ns - int(self._tail.ratio * self.answer_ns)
        share = _CENTRES_SHARE * (scan_until_ns - clock.now_ns()) / self._centres_ns
        if share <= _LEAST_CENTRE_SHARE:
            return self._look(problem, self._least_effort, NEVER_NS)
        found = self._look(problem, (min(share, 1.0), self._num_clusters, 1), scan_until_ns)
        self._tail.note((clock.now_ns() - scan_until_ns) / max(self.answer_ns, 1))
        return found

    def _look(
        self, problem: Problem, effort: tuple[float, int, int], until_ns: int
    ) -> tuple[Bits, Any]:
        clock = self.search.clock
        clock.charge(_LOOK_UP_MOVES)
        fields = self._index, self._circuit, problem.task[1:]
        return _glance(*fields, problem.pins, effort, until_ns, clock.state)

    def _least_ns(self, call: Callable[[], object]) -> int:
        now_ns, durations = self.search.clock.now_ns, []
        for _ in range(_NUM_TIMINGS):
            before_ns = now_ns()
            call()
            durations.append(now_ns() - before_ns)
        return min(durations)


class Glance(Run):
    """A run on a plain channel that looks up the codebook until a given time, and makes no move."""

    def __init__(
        self, glances: Glances, problem: Problem, rng: np.random.Generator, until_ns: int
    ) -> None:
        super().__init__(glances.search, problem, rng, _NO_LIMITS)
        self._glances, self._until_ns = glances, until_ns

    def look_up(self) -> None:
        coders, values = self._glances.look(self._problem, self._until_ns)
        if not len(coders):
            self.take_default()
        elif values[0] > self._best.score:
            self._best = Best(coders[0], Measures._make(values), "codebook")

    def start_from(self, coders: Bits, stage: str) -> None:
        if coders[0].tobytes() != self._best.coder.tobytes():
            self.offer(coders[0], stage)

    def improve(self, until_ns: int = NEVER_NS, num_moves: int = NEVER_NS) -> None:
        pass
