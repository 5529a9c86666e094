"""Try every coder within a request's deadline, on the caller's thread."""

from pino_core.physics.coder import PinArray
from pino_core.physics.problem import Problem
from pino_core.physics.projection import RawScene
from pino_core.physics.switched_network import Network
from pino_core.search.exact.screen import BLOCK_BITS, FLOAT64, new_tally, screen
from pino_core.search.exact.tree import SHORT, Tree, coder_of
from pino_core.search.exact.tree_builder import (
    TreeBase,
    TreeBuilder,
    count_free,
    no_incumbent,
)
from pino_core.support.arrays import Bits
from pino_core.support.clock import (
    NEVER_CANCELLED,
    NEVER_NS,
    SYSTEM_CLOCK,
    Cancellation,
    Clock,
    Timer,
)

_MOST_FREE = 32  # more take longer than the longest budget
_TRIAL_FREE = 14
_WEAK_MODE = 0.002  # of the strongest: weaker ones are left out of screening
_NOMINAL_NS = 0.45  # for each unit of `_work`
_SET_UP_WORK, _SCENE_WORK, _WORK_A_SOLVED_CELL = 20_000, 100_000, 2.0


class Enumeration:
    """Proves the best coder of small problems, in float64. Safe to call from several threads.

    Its kernels are ready once it is built.
    """

    def __init__(self, network: Network, clock: Clock = SYSTEM_CLOCK) -> None:
        self._clock, self._builder = clock, TreeBuilder(network)
        base, trial = self._builder.base, self._builder.trial
        self._num_rows = base.num_denominator - base.count_weak(_WEAK_MODE)
        self._try_all(base, trial(0), NEVER_NS, NEVER_CANCELLED)  # too small for vectors
        self._try_all(base, trial(_TRIAL_FREE), NEVER_NS, NEVER_CANCELLED)

    def fits(self, scene: RawScene, pins: PinArray, left_ns: int) -> bool:
        """Whether a nominal processor can try every coder that keeps the pins in that time."""
        num_free = count_free(pins)
        if num_free > _MOST_FREE or scene.num_receivers * scene.num_subcarriers > 1:
            return False
        num_channels = scene.num_transmitters + scene.num_interferers
        work = _work(num_free, pins.tobytes().count(SHORT), num_channels + self._num_rows)
        return (work + _SCENE_WORK * (num_channels > 1)) * _NOMINAL_NS <= left_ns

    def run(
        self, problem: Problem, deadline_ns: int, cancellation: Cancellation | None = None
    ) -> tuple[Bits, bool]:
        """The best coder tried of a problem that `fits`, and whether all were tried."""
        base, tree = self._builder.build([problem])
        coder, is_optimal = self._try_all(base, tree, deadline_ns, cancellation or NEVER_CANCELLED)
        return coder.reshape(problem.coder_shape), is_optimal

    def _try_all(
        self, base: TreeBase, tree: Tree, deadline_ns: int, cancellation: Cancellation
    ) -> tuple[Bits, bool]:
        num_free, best = count_free(tree.pins), no_incumbent(1)
        blocks = range(1 << max(num_free - BLOCK_BITS, 0))
        timer = Timer(self._clock.state, cancellation.flag)
        precision = FLOAT64._replace(num_dropped=base.count_weak(_WEAK_MODE))
        end = screen(tree, num_free, blocks, (precision,), best, timer, deadline_ns, new_tally())
        return coder_of(best.codes[0], tree.pins), end == blocks.stop


def _work(num_free: int, num_shorted: int, num_rows: int) -> float:
    """The cost of an enumeration, in complex multiply-adds of one lane."""
    size = num_shorted + num_free / 2 + 1
    a_solve = _WORK_A_SOLVED_CELL * size * (size + 2) * (size / 3 + num_rows)
    # The best so far rises about once for each switch, and each block has a root and a check.
    num_solves = 2**num_free if num_free < 6 else num_free + 16 + 2 * (1 << num_free >> BLOCK_BITS)
    return float(_SET_UP_WORK + 2**num_free * (6 + 2 * num_rows) + num_solves * a_solve)
