"""One update in one compiled call, from the bytes of a channel or scene to its exact answer.

1. Project the input onto the antenna's modes, and check it.
2. Solve the coders that are known: the applied one, the link's last, and the codebook's best.
3. On a sketch of the scene, run PINO from the best of those, and then tabu search.
4. Solve the sketch's best coders on the whole scene.

`budget` has the rule that divides the time.
"""

from typing import Any

import numpy as np

from pino_core.physics.coder import PinArray
from pino_core.physics.direct_solve import squared_norm
from pino_core.physics.form import count_frequencies
from pino_core.physics.projection import RawScene, project
from pino_core.physics.shortlist import Shortlist, are_same, copy, copy_pinned, empty, note
from pino_core.physics.sketch import in_groups, sample, sketch_shape
from pino_core.physics.task import Task, measure
from pino_core.search import budget
from pino_core.search.mimo import new_turns, set_coder, take_turn, take_turns
from pino_core.search.one_antenna import Allowance, Choice, improve, stack_entries, take_mail
from pino_core.search.tabu import push_start
from pino_core.search.workspace import (
    APPLIED,
    CODEBOOK,
    DEFAULT,
    PINNED,
    PINO,
    PREVIOUS,
    SEARCH,
    Answer,
    Known,
    Plan,
    Workspace,
)
from pino_core.support.arrays import Bits, Complex, Integers
from pino_core.support.clock import NEVER_NS, Timer, is_over, read_clock
from pino_core.support.jit import fused, kernel, tight_kernel
from pino_core.support.simd import LANES, prefetch

UNSOUND = -1
"""The stage of an update whose input cannot be solved."""

TRUST_POWER = 4  # remembered coders are trusted by the channels' correlation to this power


@tight_kernel
def answer_update(arguments: tuple[Any, ...]) -> tuple[Any, ...]:
    """`_answer`, for Python to call. Arrays enter a tight kernel with no reference counts."""
    return _answer(*arguments)


@kernel
def _answer(
    space: Workspace,
    scene: RawScene,
    pins: PinArray,
    known: Known,
    plan: Plan,
    cancelled: Integers,
    coders: Bits,
    modes: Complex,
) -> tuple[Any, ...]:
    """Fill an `Outcome`'s `coders` and `modes`, and return its other fields."""
    prefetch(space.aperture.real_patterns)
    prefetch(space.aperture.basis)
    found = project(space.aperture, scene)
    prefetch(space.circuit.impedance)
    circuit = space.band_circuit if found.is_dispersive else space.circuit
    task = Task(
        circuit,
        found.modes,
        found.frequency_hz,
        scene.num_transmitters,
        scene.noise_power,
        found.gain_scale,
    )
    coders.fill(1)
    progress, walks, timer = space.progress, space.walker.state, Timer(space.clock, cancelled)
    best = Answer(task, pins, coders[0], space.measures, progress, timer)
    progress.stage, progress.num_iterations, best.measures[0] = UNSOUND, 0, -1
    walks.num_moves, walks.random = 0, plan.seed
    prepared_ns = progress.looked_up_ns = read_clock(timer.clock)

    if found.is_sound:
        _offer(best, known.applied, APPLIED)
    applied = _measures_of(best)
    if found.is_sound:
        if len(known.remembered):
            _offer(best, known.remembered[0], PREVIOUS)
        _offer(best, known.spare, known.spare_stage)
        _search(space, best, known, plan, _trust(task, known, modes))
    measures = highest = _measures_of(best)
    if applied[0] >= 0 and highest[0] <= plan.least_ratio * applied[0]:
        measures, progress.stage = applied, APPLIED
        for antenna in range(len(known.applied)):
            copy_pinned(known.applied[antenna], best.coders[antenna], pins)
    _add_runners_up(space.shortlist, coders)
    num_changed = _count_changes(known, best.coders)
    stage = PINNED if progress.stage == APPLIED and num_changed else progress.stage
    counts = (stage, num_changed, walks.num_moves, progress.num_iterations)
    times_ns = (prepared_ns, progress.looked_up_ns, max(progress.looked_up_ns, plan.stop_ns))
    return (measures, progress.start_score, highest[0], *counts, *times_ns)


@kernel
def _search(space: Workspace, best: Answer, known: Known, plan: Plan, trust: float) -> None:
    """Everything from the look-up on, on a sketch that suits the work allowed."""
    task, size = best.task, len(best.pins)
    num_moves = float(plan.max_moves or plan.max_iterations * budget.moves_an_iteration(size))
    left_ns = max(plan.stop_ns - read_clock(best.timer.clock), 0)
    num_moves = min(num_moves, left_ns / budget.nominal_move_ns(size))
    sizes = budget.sketch_size(task, size, num_moves if plan.max_moves else num_moves / LANES)
    num_groups, count = sketch_shape(task, sizes[0], sizes[1])
    sampled = sample(task, count, num_groups > 0)
    choice = Choice(
        in_groups(sampled, num_groups), best.pins, space.shortlist, known.mailbox, best.timer
    )
    empty(space.shortlist)
    if len(best.coders) > 1:
        _choose_for_each(space, best, choice, plan, num_moves, trust)
        return

    walker, shortlist = space.walker, space.shortlist
    ungrouped = Choice(sampled, best.pins, shortlist, known.mailbox, best.timer)
    has_entries = stack_entries(space, ungrouped, plan, num_moves, plan.stop_ns)
    if has_entries or best.progress.stage == UNSOUND:
        top = walker.state.num_starts
        _offer(best, walker.starts[top - 1 : top], CODEBOOK if has_entries else DEFAULT)
    allowed, num_solved = _allow(best, choice, plan, len(shortlist.scores) if num_groups else 1)

    leads = np.empty((max(len(known.remembered), 1), size), np.uint8)
    for rank in range(len(known.remembered)):
        copy(known.remembered[rank, 0], leads[rank])
    if len(known.remembered):
        push_start(walker, leads[0])
    copy(best.coders[0], leads[0])
    if not num_groups and sampled.noise_power == task.noise_power:  # the sketch scores it alike
        note(shortlist, leads[0], best.measures[0], best.progress.stage)
    take_mail(walker, choice)
    improve(space, choice, leads, _trust_in_best(best, plan, trust), allowed)
    for rank in range(num_solved):
        last_ns = plan.stop_ns - best.progress.solve_ns
        if shortlist.scores[rank] < 0 or (rank and is_over(best.timer, last_ns)):
            break
        _offer(best, shortlist.coders[rank : rank + 1], shortlist.stages[rank])


@kernel
def _choose_for_each(
    space: Workspace, best: Answer, choice: Choice, plan: Plan, num_moves: float, trust: float
) -> None:
    """MIMO: one round of look-ups, then turns from the best set of coders so far."""
    turns, count = new_turns(choice.task, best.coders), len(best.coders)
    for antenna in range(count if plan.looks_up else 0):
        take_turn(space, choice, turns, antenna, plan, Allowance(plan.stop_ns, 0, 0, 0), 0.0)
    if plan.looks_up or best.progress.stage == UNSOUND:
        _offer(best, turns.coders, CODEBOOK)
    allowed, trust = _allow(best, choice, plan, 1)[0], _trust_in_best(best, plan, trust)
    for antenna in range(count if trust > 0 else 0):
        if not (turns.is_set[antenna] and are_same(turns.coders[antenna], best.coders[antenna])):
            set_coder(turns, antenna, best.coders[antenna])
    take_turns(space, choice, turns, plan, allowed, num_moves, trust)
    _offer(best, turns.coders, SEARCH if plan.max_moves else PINO)


@tight_kernel
def _allow(best: Answer, choice: Choice, plan: Plan, most_solved: int) -> tuple[Allowance, int]:
    """End the look-up. Return what PINO and search may do, and how many coders to solve after.

    Each of those solves is expected to take as long as the last.
    """
    progress = best.progress
    now_ns = progress.looked_up_ns = read_clock(best.timer.clock)
    progress.start_score = best.measures[0]
    spare_ns = budget.SOLVING_SHARE * max(plan.stop_ns - now_ns, 0)
    num_solved = int(min(1 + spare_ns / (progress.solve_ns + 1), most_solved))
    until_ns = plan.stop_ns - num_solved * progress.solve_ns
    iterates = plan.max_iterations > 0
    if plan.max_moves and plan.stop_ns != NEVER_NS:
        iterates &= _has_time_for_pino(best, choice.task, plan.budget_ns, until_ns - now_ns)
    iterations = (1, plan.max_iterations) if iterates else (0, 0)
    return Allowance(until_ns, plan.max_moves, *iterations), num_solved


@fused
def _has_time_for_pino(best: Answer, sketch: Task, budget_ns: int, left_ns: int) -> bool:
    """Whether one iteration is to be made beside search.

    A scene's start gains much from its first walks, so there the iteration must also leave them
    time on this processor. At each frequency, it costs about an exact solve for each probe.
    """
    task, size, num_frequencies = best.task, len(best.pins), count_frequencies(sketch)
    nominal_ns = num_frequencies * budget.moves_an_iteration(size) * budget.nominal_move_ns(size)
    expected_ns = 0.0
    if task.modes.size > task.modes.shape[3]:
        each_ns = best.progress.solve_ns / (len(best.coders) * count_frequencies(task))
        expected_ns = LANES * num_frequencies * each_ns
    fits_budget = nominal_ns <= budget.FIRST_ITERATION_SHARE * budget_ns
    return fits_budget and expected_ns < budget.SCENE_ITERATION_SHARE * left_ns


@fused
def _trust_in_best(best: Answer, plan: Plan, remembered_trust: float) -> float:
    """PINO alone trusts its link as far as the channel allows. Others have a fresh lead."""
    if not (plan.max_moves or plan.looks_up):
        return remembered_trust
    return 0.0 if best.progress.stage == DEFAULT else 1.0


@fused
def _measures_of(best: Answer) -> tuple[float, ...]:
    values = best.measures
    return values[0], values[1], values[2], values[3], values[4], values[5], values[6]


@kernel
def _offer(best: Answer, given: Bits, stage: int) -> None:
    """Solve coders on the whole task, pinned, and keep them if they are the best.

    If there are fewer than there are antennas, they are repeated.
    """
    if not len(given):
        return
    coders, is_new = np.empty(best.coders.shape, np.uint8), best.measures[0] < 0
    for antenna in range(len(coders)):
        copy_pinned(given[antenna % len(given)], coders[antenna], best.pins)
        is_new |= not are_same(coders[antenna], best.coders[antenna])
    if not is_new:
        return
    before_ns = read_clock(best.timer.clock)
    measures = measure(best.task, coders)
    best.progress.solve_ns = read_clock(best.timer.clock) - before_ns
    if measures.score > best.measures[0]:
        best.progress.stage = stage
        for n, value in enumerate(measures):
            best.measures[n] = value
        for antenna in range(len(coders)):
            copy(coders[antenna], best.coders[antenna])


@tight_kernel
def _trust(task: Task, known: Known, modes: Complex) -> float:
    """Write the `modes` to remember, and return how far the remembered coders still hold."""
    old, overlap, old_power, power = known.remembered_modes, 0j, 0.0, 0.0
    for antenna in range(len(modes)):
        for mode in range(modes.shape[1]):
            modes[antenna, mode] = task.modes[antenna, task.modes.shape[1] // 2, 0, mode]
        if old.shape == modes.shape:
            old_power += squared_norm(old[antenna])
            power += squared_norm(modes[antenna])
            for mode in range(modes.shape[1]):
                overlap += old[antenna, mode].conjugate() * modes[antenna, mode]
    norms = np.sqrt(old_power) * np.sqrt(power)
    return min(abs(overlap) / norms, 1.0) ** TRUST_POWER if norms > 0 else 0.0


@fused
def _count_changes(known: Known, coders: Bits) -> int:
    old = known.applied if len(known.applied) or not len(known.remembered) else known.remembered[0]
    if len(old) != len(coders):
        return -1
    count = 0
    for antenna in range(len(coders)):
        for switch in range(coders.shape[1]):
            count += old[antenna, switch] != coders[antenna, switch]
    return count


@tight_kernel
def _add_runners_up(shortlist: Shortlist, coders: Bits) -> None:
    """Follow the answer, `coders[0]`, with the next best or else with itself."""
    for rank in range(1, len(coders)):
        has_one = coders.shape[1] == 1 and shortlist.scores[rank] >= 0
        for antenna in range(coders.shape[1]):
            copy(shortlist.coders[rank] if has_one else coders[0, antenna], coders[rank, antenna])
