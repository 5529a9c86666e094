"""Method `exact`: the proven best coder, found on all cores or a cluster, and resumable."""

import logging
import math
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from tqdm import tqdm

from pino_core.physics.problem import Problem
from pino_core.physics.result import Result
from pino_core.physics.switched_network import Network
from pino_core.search.anytime import Search
from pino_core.search.exact import screen
from pino_core.search.exact.bound import Bound, branching_order, new_bound
from pino_core.search.exact.checkpoint import Checkpoint, Mark
from pino_core.search.exact.planting import (
    Planter,
    Trunk,
    code_of,
    count_free,
    merge,
    no_best,
    why_unfit,
)
from pino_core.search.exact.tree import MAX_FREE_SWITCHES, Best, Limit, Tree, coder_of, judge_each
from pino_core.search.exact.work import Outcome, Round, Work, pruned_bits, run_blocks
from pino_core.support.arrays import Integers
from pino_core.support.clock import NEVER_NS, SYSTEM_CLOCK, Clock
from pino_core.support.errors import InputError
from pino_core.support.files import StrPath
from pino_core.support.parallel import LocalWorkers, Workers

HOPELESS_S = 7 * 86_400.0
"""Without a budget, a pass that is expected to take longer is refused."""

CHANNELS_A_PASS = 16

_LEAST_PRUNED, _LEAST_SEARCHED = 24, 20  # free switches: with fewer, neither pays for its start
_SEARCH_NS_A_CODER, _MOST_SEARCH_NS, _SEARCH_SHARE = 0.2, 2e8, 0.25
_TASK_NS, _TASKS_A_THREAD = 250_000_000, 16
_TIMED_SHARE = 1 / 64  # of the blocks are run here first, to time them
_WEAK_MODE, _FAINT_MODE = 0.05, 1e-4  # of the strongest: screening first tries without weaker ones
_log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ExactSettings:
    """How to prove. The answer depends on none of these.

    Attributes:
        use_float64: screen in float64 from the start, at about half the speed.
        use_bound: rule out branches by conservation of power, where that holds and pays.
        checkpoint: a file that keeps the progress. Work that it holds is not done again.
        checkpoint_interval_s: the most work that a crash can lose.
        show_progress: print the expected time and a bar on stderr.
    """

    use_float64: bool = False
    use_bound: bool = True
    checkpoint: StrPath | None = None
    checkpoint_interval_s: float = 10.0
    show_progress: bool = False


@dataclass(eq=False)
class _Pass:
    """Problems that are being gone through together, and how far that has come."""

    problems: Sequence[Problem]
    work: Work
    best: Best
    done: int = 0
    num_timed: int = 0
    timed_ns: int = 0
    gave_up: bool = False

    @property
    def block_ns(self) -> float:
        return max(self.timed_ns, 1) / max(self.num_timed, 1)


class Exact:
    """A `Solver` that tries every coder or rules it out. Its kernels are ready once it is built.

    Attributes:
        tally: what screening's checks have seen, by the names in `screen`.
        expected_s: the time that the last call expected to need, once it had timed some blocks.
    """

    def __init__(
        self,
        network: Network,
        settings: ExactSettings | None = None,
        *,
        workers: Workers | None = None,
        clock: Clock = SYSTEM_CLOCK,
    ) -> None:
        self.network, self.settings = network, settings or ExactSettings()
        self.tally = screen.new_tally()
        self.expected_s: float | None = None
        self._workers, self._clock = workers or LocalWorkers(), clock
        self._planter = Planter(network)
        self._checkpoint, self._saved_ns = Checkpoint(self.settings.checkpoint), 0
        self._search = (
            Search(network, clock=clock) if network.num_switches >= _LEAST_SEARCHED else None
        )
        self._compile()

    def solve(
        self, problem: Problem, rng: np.random.Generator, budget_ms: float | None = None
    ) -> Result:
        """A proven answer does not depend on `rng`, so it is not used."""
        (result,) = self.solve_all([problem], budget_ms)
        return result

    def solve_all(
        self, problems: Iterable[Problem], budget_ms: float | None = None
    ) -> Iterator[Result]:
        """Yield each problem's answer in order. The budget, of any length, is for each one."""
        problems = list(problems)
        if budget_ms is not None and not 0 <= budget_ms < math.inf:
            raise InputError(f"the budget must be finite and not negative; got {budget_ms:g} ms")
        for problem in problems:
            _check(problem)
        self._save()
        return self._results(problems, NEVER_NS if budget_ms is None else budget_ms * 1e6)

    def _results(self, problems: Sequence[Problem], budget_ns: float) -> Iterator[Result]:
        self.expected_s, use_bound, at = None, self.settings.use_bound, 0
        bar = _Bar(len(problems), self.settings.show_progress)
        try:
            started_ns = self._clock.now_ns()
            while at < len(problems):
                current = self._begin(problems[at : at + CHANNELS_A_PASS], use_bound)
                count = len(current.problems)
                deadline_ns = int(min(started_ns + count * budget_ns, NEVER_NS))
                bar.skip_to(at + count * current.done / current.work.num_blocks)
                self._find_starts(current, deadline_ns)
                for _ in self._run(current, deadline_ns, len(problems) - at):
                    bar.move_to(at + count * current.done / current.work.num_blocks)
                if current.gave_up:
                    self.expected_s, use_bound = None, False
                    continue
                elapsed_ms = (self._clock.now_ns() - started_ns) / 1e6 / count
                at += count
                bar.move_to(at)
                bar.clear()
                yield from _answers(current, elapsed_ms)
                started_ns = self._clock.now_ns()
        finally:
            bar.close()
            self._save()

    def _begin(self, problems: Sequence[Problem], use_bound: bool) -> _Pass:
        """The pass for the first of `problems`, and for those after it that can share it."""
        first, mark = problems[0], self._checkpoint.get(problems[0])
        trunk, tree = self._planter.plant([first])
        num_free, precisions = count_free(tree.pins), self._precisions(trunk)
        work = Work(tree, precisions)
        if mark is not None and mark.is_finished(num_free):
            return _Pass([first], work, _judged(tree, [mark.code]), work.num_blocks)
        is_screening = mark is not None and mark.order is None and mark.done > 0
        bound = None
        if use_bound and num_free >= _LEAST_PRUNED and not is_screening:
            bound = new_bound(tree, trunk.impedance[0, 1:])
        if bound is not None:
            order = np.array(mark.order) if mark and mark.order else _order(bound, num_free)
            work = Work(tree, precisions, (bound, order))
        done, group = _done(mark, work), [first]
        for other in problems[1:] if bound is None and first.is_one_channel else ():
            if not other.is_one_channel or not np.array_equal(other.pins, first.pins):
                break
            if _done(self._checkpoint.get(other), work) != done:
                break
            group.append(other)
        if len(group) > 1:
            work = Work(self._planter.plant(group)[1], precisions)
        marks = [self._checkpoint.get(problem) for problem in group]
        return _Pass(group, work, _judged(work.tree, [mark.code for mark in marks if mark]), done)

    def _precisions(self, trunk: Trunk) -> tuple[screen.Precision, ...]:
        if self.settings.use_float64:
            return (screen.FLOAT64._replace(num_dropped=trunk.count_weak(_FAINT_MODE)),)
        return (
            screen.FLOAT32._replace(num_dropped=trunk.count_weak(_WEAK_MODE)),
            screen.FLOAT32._replace(num_dropped=trunk.count_weak(_FAINT_MODE)),
            screen.FLOAT64,
        )

    def _find_starts(self, current: _Pass, deadline_ns: int) -> None:
        """Raise the best so far by a short tabu search, so that less has to be judged."""
        tree = current.work.tree
        num_free = count_free(tree.pins)
        if self._search is None or num_free < _LEAST_SEARCHED or current.done:
            return
        share_ns = _SEARCH_SHARE * max(deadline_ns - self._clock.now_ns(), 0) / tree.num_channels
        budget_ms = min(_SEARCH_NS_A_CODER * 2**num_free, _MOST_SEARCH_NS, share_ns) / 1e6
        rng = np.random.default_rng(0)
        found = [self._search.solve(problem, rng, budget_ms) for problem in current.problems]
        merge(current.best, _judged(tree, [code_of(result.coder, tree.pins) for result in found]))

    def _run(self, current: _Pass, deadline_ns: int, num_left: int) -> Iterator[None]:
        """Go on with a pass until it ends or the deadline comes, yielding after each task."""
        total, is_expected = current.work.num_blocks, False
        while current.done < total and (left_ns := deadline_ns - self._clock.now_ns()) > 0:
            shared = Round(current.work, current.best, self._clock, left_ns)
            task_ns = min(_TASK_NS, left_ns / 8)
            if current.num_timed < _TIMED_SHARE * total and current.timed_ns < task_ns:
                tasks = [range(current.done, total)[: current.num_timed + 1]]
                outcomes = (run_blocks(shared, task) for task in tasks)
            else:
                if not is_expected:
                    self._expect(current, num_left, has_budget=deadline_ns < NEVER_NS)
                    is_expected = True
                tasks = self._tasks(current, task_ns)
                outcomes = (outcome for outcome in self._workers.map(run_blocks, shared, tasks))
            for task, outcome in zip(tasks, outcomes, strict=True):
                self._take(current, outcome)
                yield
                if outcome.end < task.stop or self._clock.now_ns() >= deadline_ns:
                    outcomes.close()
                    return
        self._mark(current)

    def _tasks(self, current: _Pass, task_ns: float) -> list[range]:
        blocks = range(current.done, current.work.num_blocks)
        count = _TASKS_A_THREAD * self._workers.num_threads
        size = max(min(int(task_ns / current.block_ns), len(blocks) // count), 1)
        return [blocks[at : at + size] for at in range(0, min(count * size, len(blocks)), size)]

    def _take(self, current: _Pass, outcome: Outcome) -> None:
        best = Best(current.best.scores.copy(), current.best.codes.copy())  # tasks read the old one
        merge(best, outcome.best)
        current.best, current.gave_up = best, outcome.gave_up
        current.num_timed += outcome.end - current.done
        current.timed_ns += outcome.elapsed_ns
        current.done = outcome.end
        screen.add_tally(self.tally, outcome.tally)
        self._mark(current)
        if self._clock.now_ns() - self._saved_ns >= self.settings.checkpoint_interval_s * 1e9:
            self._save()

    def _mark(self, current: _Pass) -> None:
        work = current.work
        order = None if work.pruning is None else work.pruning[1].tolist()
        for problem, code in zip(current.problems, current.best.codes.tolist(), strict=True):
            mark = Mark(code=code, bits=work.bits, order=order, done=current.done)
            self._checkpoint.put(problem, mark)

    def _save(self) -> None:
        self._checkpoint.save()
        self._saved_ns = self._clock.now_ns()

    def _expect(self, current: _Pass, num_left: int, *, has_budget: bool) -> None:
        """Say how long the rest should take, and refuse a pass that is hopeless."""
        threads, work = self._workers.num_threads, current.work
        block_s, num_free = current.block_ns / 1e9 / threads, count_free(work.tree.pins)
        pass_s = block_s * (work.num_blocks - current.done)
        cores = f"{threads} core{'s' * (threads > 1)}"
        if pass_s > HOPELESS_S and not has_budget:
            raise InputError(
                f"trying all 2^{num_free} coders would take about {_duration(pass_s)} on {cores}, "
                f"past the limit of {_duration(HOPELESS_S)}; pin some switches, use a cluster, "
                "give a budget for an unproven answer, or use method auto"
            )
        if self.expected_s is None:
            num_passes = num_left / len(current.problems)
            self.expected_s = pass_s + block_s * work.num_blocks * (num_passes - 1)
            message = (
                f"proving {num_left} channel{'s' * (num_left > 1)} of 2^{num_free} coders is "
                f"expected to take about {_duration(self.expected_s)} on {cores}"
            )
            if self.settings.show_progress:
                tqdm.write(message, file=sys.stderr)
            else:
                _log.debug("%s", message)

    def _compile(self) -> None:
        """Run each kernel that a proof here is likely to need, so that no budget pays for it."""
        trunk, tree = self._planter.trunk, self._planter.trial(8)
        works = [Work(tree, self._precisions(trunk))]
        if self.settings.use_bound and self.network.num_switches >= _LEAST_PRUNED:
            bound = new_bound(tree, trunk.impedance[0, 1:])
            works += [] if bound is None else [Work(tree, (), (bound, _order(bound, 8)))]
        for work in works:
            run_blocks(Round(work, _judged(tree, [0]), SYSTEM_CLOCK, NEVER_NS), range(1))
        coder_of(0, tree.pins)


class _Bar:
    """Progress in channels. What a checkpoint held does not count towards the rate."""

    def __init__(self, total: int, is_shown: bool) -> None:
        shape = "exact: {percentage:5.1f}%|{bar}| {elapsed} so far, {remaining} left"
        self._bar = tqdm(total=total, bar_format=shape, smoothing=0, delay=1) if is_shown else None

    def skip_to(self, position: float) -> None:
        if self._bar is not None:
            self._bar.initial += position - self._bar.n
            self._bar.n = position

    def move_to(self, position: float) -> None:
        if self._bar is not None:
            self._bar.update(position - self._bar.n)

    def clear(self) -> None:
        if self._bar is not None:
            self._bar.clear()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _check(problem: Problem) -> None:
    if reason := why_unfit(problem):
        raise InputError(
            f"method exact takes one receiving antenna at one frequency, not {reason}; "
            "use method auto or search"
        )
    if (num_free := count_free(problem.pins)) > MAX_FREE_SWITCHES:
        raise InputError(
            f"trying all 2^{num_free} coders is hopeless: method exact takes at most "
            f"{MAX_FREE_SWITCHES} free switches; pin some, or use method auto"
        )


def _order(bound: Bound, num_free: int) -> Integers:
    return branching_order(bound, num_free - pruned_bits(num_free))


def _done(mark: Mark | None, work: Work) -> int:
    """The blocks of `work` that a mark says are finished; −1 if all, however they were cut."""
    if mark is None:
        return 0
    if mark.is_finished(count_free(work.tree.pins)):
        return -1
    is_same_cut = mark.bits == work.bits and (mark.order is None) == (work.pruning is None)
    return mark.done if is_same_cut else 0


def _judged(tree: Tree, codes: Iterable[int]) -> Best:
    best = no_best(tree.num_channels)
    limit = Limit(NEVER_NS, SYSTEM_CLOCK.state, np.zeros(1, np.int64))
    for code in codes:
        judge_each(tree, code, code + 1, best, limit)
    return best


def _answers(current: _Pass, elapsed_ms: float) -> Iterator[Result]:
    is_proven = current.done == current.work.num_blocks
    percent = min(100 * current.done / current.work.num_blocks, 99.9)
    doubt = f"unproven: the budget ran out with {percent:.3g}% of the coders tried"
    for problem, code in zip(current.problems, current.best.codes.tolist(), strict=True):
        yield problem.result(
            coder_of(code, problem.pins).reshape(problem.coder_shape),
            stage="exact",
            stopped_by="converged" if is_proven else "budget",
            elapsed_ms=elapsed_ms,
            is_optimal=is_proven,
            warnings=() if is_proven else (doubt,),
        )


def _duration(seconds: float) -> str:
    for unit, size in (("years", 31_557_600), ("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{seconds:.2g} s" if seconds < 10 else f"{seconds:.0f} s"
