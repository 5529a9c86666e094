"""A pass over the coders: which problems share it, how it goes, and where it resumes."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pino_core.physics.problem import Problem
from pino_core.physics.result import Result
from pino_core.physics.switched_network import Network
from pino_core.search.exact import screen
from pino_core.search.exact.bound import branching_order, new_bound
from pino_core.search.exact.checkpoint import Checkpoint, Mark
from pino_core.search.exact.tree import Incumbent, Tree, coder_of, verify_each
from pino_core.search.exact.tree_builder import (
    TreeBase,
    TreeBuilder,
    count_free,
    merge,
    no_incumbent,
)
from pino_core.search.exact.work import Outcome, Pruning, Work, pruned_bits
from pino_core.support.clock import NEVER_CANCELLED, NEVER_NS, SYSTEM_CLOCK, Timer

_LEAST_PRUNED = 24  # free switches: with fewer, the bound does not pay for its start
_WEAK_MODE, _FAINT_MODE = 0.05, 1e-4  # of the strongest: screening first tries without weaker ones


@dataclass(eq=False)
class Pass:
    """Problems that are being gone through together, and how many blocks are `done`."""

    problems: Sequence[Problem]
    work: Work
    best: Incumbent
    done: int = 0
    num_timed: int = 0
    timed_ns: int = 0
    gave_up: bool = False

    @property
    def block_ns(self) -> float:
        return max(self.timed_ns, 1) / max(self.num_timed, 1)

    @property
    def share_done(self) -> float:
        return self.done / self.work.num_blocks

    def next_tasks(self, count: int, task_ns: float) -> list[range]:
        """Up to `count` runs of the next blocks, each of about that duration at most."""
        blocks = range(self.done, self.work.num_blocks)
        size = max(min(int(task_ns / self.block_ns), len(blocks) // count), 1)
        return [blocks[at : at + size] for at in range(0, min(count * size, len(blocks)), size)]

    def take(self, outcome: Outcome) -> None:
        best = Incumbent(self.best.scores.copy(), self.best.codes.copy())  # tasks read the old one
        merge(best, outcome.best)
        self.best, self.gave_up = best, outcome.gave_up
        self.num_timed += outcome.end - self.done
        self.timed_ns += outcome.elapsed_ns
        self.done = outcome.end

    def marks(self) -> Iterator[Mark]:
        order = None if self.work.pruning is None else self.work.pruning.order.tolist()
        for code in self.best.codes.tolist():
            yield Mark(code=code, bits=self.work.bits, order=order, done=self.done)

    def answers(self, elapsed_ms: float) -> Iterator[Result]:
        is_proven = self.done == self.work.num_blocks
        percent = min(100 * self.share_done, 99.9)
        doubt = f"unproven: the budget ran out with {percent:.3g}% of the coders tried"
        for problem, code in zip(self.problems, self.best.codes.tolist(), strict=True):
            yield problem.result(
                coder_of(code, problem.pins).reshape(problem.coder_shape),
                stage="exact",
                stopped_by="converged" if is_proven else "budget",
                elapsed_ms=elapsed_ms,
                is_optimal=is_proven,
                warnings=() if is_proven else (doubt,),
            )


class Planner:
    """Begins the passes of one network's problems, from where its checkpoint left them."""

    def __init__(self, network: Network, checkpoint: Checkpoint, use_float64: bool) -> None:
        self._builder = TreeBuilder(network)
        self._checkpoint, self._use_float64 = checkpoint, use_float64

    def begin(self, problems: Sequence[Problem], use_bound: bool) -> Pass:
        """The pass for the first of `problems`, and for those after it that can share it."""
        first, mark = problems[0], self._checkpoint.get(problems[0])
        base, tree = self._builder.build([first])
        num_free, precisions = count_free(tree.pins), self._precisions(base)
        work = Work(tree, precisions)
        if mark is not None and mark.is_finished(num_free):
            return Pass([first], work, best_of(tree, [mark.code]), work.num_blocks)
        is_screening = mark is not None and mark.order is None and mark.done > 0
        if use_bound and num_free >= _LEAST_PRUNED and not is_screening:
            work = Work(tree, precisions, _pruning(base, tree, mark.order if mark else None))
        done, group = _done(mark, work), [first]
        for other in problems[1:] if work.pruning is None and first.is_one_channel else ():
            if not other.is_one_channel or not np.array_equal(other.pins, first.pins):
                break
            if _done(self._checkpoint.get(other), work) != done:
                break
            group.append(other)
        if len(group) > 1:
            work = Work(self._builder.build(group)[1], precisions)
        marks = [self._checkpoint.get(problem) for problem in group]
        return Pass(group, work, best_of(work.tree, [mark.code for mark in marks if mark]), done)

    def trials(self, use_bound: bool) -> Iterator[Work]:
        """A little work of each kind that a pass is likely to have."""
        base, tree = self._builder.base, self._builder.trial(8)
        yield Work(tree, self._precisions(base))
        if use_bound and len(tree.pins) >= _LEAST_PRUNED and (pruning := _pruning(base, tree)):
            yield Work(tree, (), pruning)

    def _precisions(self, base: TreeBase) -> tuple[screen.Precision, ...]:
        if self._use_float64:
            return (screen.FLOAT64._replace(num_dropped=base.count_weak(_FAINT_MODE)),)
        return (
            screen.FLOAT32._replace(num_dropped=base.count_weak(_WEAK_MODE)),
            screen.FLOAT32._replace(num_dropped=base.count_weak(_FAINT_MODE)),
            screen.FLOAT64,
        )


def best_of(tree: Tree, codes: Iterable[int]) -> Incumbent:
    best = no_incumbent(tree.num_channels)
    timer = Timer(SYSTEM_CLOCK.state, NEVER_CANCELLED.flag)
    for code in codes:
        verify_each(tree, code, code + 1, best, timer, NEVER_NS)
    return best


def _pruning(base: TreeBase, tree: Tree, order: list[int] | None = None) -> Pruning | None:
    bound, num_free = new_bound(tree, base.impedance[0, 1:]), count_free(tree.pins)
    if bound is None:
        return None
    num_settled = num_free - pruned_bits(num_free)
    return Pruning(bound, np.array(order) if order else branching_order(bound, num_settled))


def _done(mark: Mark | None, work: Work) -> int:
    """The blocks of `work` that a mark says are finished; −1 if all, however they were cut."""
    if mark is None:
        return 0
    if mark.is_finished(count_free(work.tree.pins)):
        return -1
    is_same_cut = mark.bits == work.bits and (mark.order is None) == (work.pruning is None)
    return mark.done if is_same_cut else 0
