"""One pass over the coders, in numbered blocks that any worker can take."""

from dataclasses import dataclass
from typing import NamedTuple

from pino_core.search.exact import bound, screen
from pino_core.search.exact.bound import Bound
from pino_core.search.exact.tree import Incumbent, Tree
from pino_core.search.exact.tree_builder import count_free
from pino_core.support.arrays import Integers, Real
from pino_core.support.clock import NEVER_NS, Cancellation, Clock, Timer

_LEAST_PREFIX_BITS = 4  # so that a small pass can still be shared among cores


def pruned_bits(num_free: int) -> int:
    """The switches that a block leaves free, when branches are ruled out by the bound."""
    return min(bound.BLOCK_BITS, num_free - _LEAST_PREFIX_BITS)


class Pruning(NamedTuple):
    """A bound, and the order in which blocks settle the bits of a code."""

    bound: Bound
    order: Integers


@dataclass(frozen=True, eq=False)
class Work:
    """What to go through, and how: by pruning if there is a bound, or else by screening."""

    tree: Tree
    precisions: tuple[screen.Precision, ...]
    pruning: Pruning | None = None

    @property
    def bits(self) -> int:
        """The switches that a block leaves free."""
        num_free = count_free(self.tree.pins)
        return min(num_free, screen.BLOCK_BITS) if self.pruning is None else pruned_bits(num_free)

    @property
    def num_blocks(self) -> int:
        return 1 << (count_free(self.tree.pins) - self.bits)


class Batch(NamedTuple):
    """What some tasks share: the work, the best known when they were made, and the time left."""

    work: Work
    best: Incumbent
    clock: Clock
    left_ns: int
    cancellation: Cancellation


class Outcome(NamedTuple):
    """What a task found.

    Attributes:
        end: the first of its blocks that it did not finish.
        gave_up: whether that is because the bound did not pay.
    """

    end: int
    best: Incumbent
    tally: Real
    elapsed_ns: int
    gave_up: bool


def run_blocks(shared: Batch, blocks: range) -> Outcome:
    """Go through a run of blocks."""
    work, clock = shared.work, shared.clock
    best, tally = Incumbent(shared.best.scores.copy(), shared.best.codes.copy()), screen.new_tally()
    started_ns = clock.now_ns()
    timer = Timer(clock.state, shared.cancellation.flag)
    until_ns = min(started_ns + shared.left_ns, NEVER_NS)
    if work.pruning is None:
        num_free, num_nodes = count_free(work.tree.pins), 0
        end = screen.screen(
            work.tree, num_free, blocks, work.precisions, best, timer, until_ns, tally
        )
    else:
        span = (blocks.start, blocks.stop)
        end, num_nodes = bound.prune(
            work.tree, *work.pruning, work.bits, span, best, timer, until_ns
        )
    return Outcome(end, best, tally, clock.now_ns() - started_ns, num_nodes < 0)
