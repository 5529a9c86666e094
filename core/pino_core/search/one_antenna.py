"""Choosing one antenna's coder on a sketch: the look-up, PINO's iterations and tabu search.

Each leaves what it finds on the workspace's shortlist, for the caller to solve on the whole scene.
"""

from typing import NamedTuple

import numpy as np

from pino_core.codebook.index import look_up
from pino_core.physics.coder import PinArray
from pino_core.physics.direct_solve import is_flat, squared_norm
from pino_core.physics.form import Form, build_form
from pino_core.physics.shortlist import Shortlist, copy_pinned, holds, note
from pino_core.physics.task import Task, measure
from pino_core.pino.probes import Probes, begin, iterate, start_near
from pino_core.search import budget
from pino_core.search.mailbox import POSTED, STAGE, TAKEN, Mailbox
from pino_core.search.tableau import Tableau, new_tableau
from pino_core.search.tabu import MOST_STARTS, Walker, begin_walks, next_peak, push_start
from pino_core.search.workspace import PINO, SEARCH, Plan, Workspace
from pino_core.support.arrays import Bits
from pino_core.support.clock import Timer, is_over, read_clock
from pino_core.support.jit import fused, kernel, tight_kernel

_NULL_DEPTH, _LEAST_STARTS_TO_DEEPEN = 0.05, 8


class Allowance(NamedTuple):
    """When to stop. The least iterations are made however late it is."""

    until_ns: int
    num_moves: int
    least_iterations: int
    most_iterations: int


class Choice(NamedTuple):
    """One antenna's task, and where coders for it come from and go."""

    task: Task
    pins: PinArray
    shortlist: Shortlist
    mailbox: Mailbox
    timer: Timer


@kernel
def stack_entries(
    space: Workspace, choice: Choice, plan: Plan, num_moves: float, until_ns: int
) -> bool:
    """Make the codebook's best entries the walker's starts, and say whether there are any.

    There are about as many as `num_moves` can walk from. With none, the start is all open.
    """
    task, walker, size = choice.task, space.walker, len(choice.pins)
    count = len(task.frequency_hz)
    index = space.codebook.channels
    share = budget.LOOK_UP_SHARE if count == 1 else budget.WIDEBAND_LOOK_UP_SHARE
    if len(space.codebook.scenes.packed) and (count > 1 or not is_flat(task.circuit)):
        index = space.codebook.scenes
    num_starts = int(min(max(num_moves * plan.num_threads / size, 1.0), MOST_STARTS))
    if count == 1 and num_starts >= _LEAST_STARTS_TO_DEEPEN:
        task = _with_shallow_nulls(task)
    entries = np.empty((num_starts, size), np.uint8)
    num_found = 0
    if plan.looks_up:
        most_values = share * num_moves * budget.values_a_move(size)
        until_ns = budget.after_share(share, read_clock(choice.timer.clock), until_ns)
        num_found = look_up(index, task, choice.pins, entries, most_values, choice.timer, until_ns)
    walker.state.num_starts = 0
    for rank in range(num_found - 1, -1, -1):
        if rank == 0 or rank % plan.num_threads == plan.thread:
            push_start(walker, entries[rank])
    if not num_found:
        for switch in range(size):
            entries[0, switch] = 1
        push_start(walker, entries[0])
    return num_found > 0


@kernel
def _with_shallow_nulls(task: Task) -> Task:
    """On one subcarrier a walk soon deepens a null, so its start does better to have more gain."""
    circuit, modes, frequency_hz, num_desired, noise_power, gain_scale = task
    unwanted = 0.0
    for row in range(num_desired, modes.shape[2]):
        unwanted += squared_norm(modes[0, 0, row]) / modes.shape[3]
    noise_power = max(noise_power, _NULL_DEPTH * unwanted)
    return Task(circuit, modes, frequency_hz, num_desired, noise_power, gain_scale)


@kernel
def improve(
    space: Workspace, choice: Choice, leads: Bits, trust: float, allowed: Allowance
) -> None:
    """Iterate from `leads` (n, Q), as far as they are trusted, and walk from what comes of it."""
    walker, timer = space.walker, choice.timer
    if not allowed.least_iterations and is_over(timer, allowed.until_ns):
        return
    form = build_form(choice.task, space.form_unit)
    if allowed.most_iterations:
        begin(space.probes, choice.pins, walker.state.random + 1)
        if trust > 0:
            start_near(space.probes, form, choice.pins, leads, trust)
        space.progress.num_iterations += _iterate(space.probes, walker, choice, form, allowed)
    if allowed.num_moves:
        begin_walks(walker, allowed.num_moves, allowed.until_ns)
        _walk(walker, choice, new_tableau(form, walker.tabu_until))


@tight_kernel
def _iterate(probes: Probes, walker: Walker, choice: Choice, form: Form, allowed: Allowance) -> int:
    """Return the iterations made. Each is expected to take as long as the last."""
    timer, count, last_ns = choice.timer, 0, 0
    now_ns, until_ns = read_clock(timer.clock), allowed.until_ns
    if allowed.num_moves:
        until_ns = budget.after_share(budget.PINO_SHARE, now_ns, until_ns)
    while count < allowed.most_iterations and not timer.cancelled[0]:
        if count >= allowed.least_iterations and now_ns + last_ns > until_ns:
            break
        if take_mail(walker, choice):
            start_near(probes, form, choice.pins, walker.start[None, :], 1.0)
        iterate(probes, form)
        count += 1
        before_ns, now_ns = now_ns, read_clock(timer.clock)
        last_ns = now_ns - before_ns
    coders, values = probes.kept.coders, probes.kept.scores
    for rank in range(len(values)):
        if values[rank] >= 0:
            score = np.expm1(values[rank] * np.log(2.0)) if form.has_rate else values[rank]
            consider(choice, coders[rank], _in_units(choice.task, score), PINO)
    if values[0] >= 0:
        push_start(walker, coders[0])
    return count


@tight_kernel
def _walk(walker: Walker, choice: Choice, tableau: Tableau) -> None:
    while True:
        peak = next_peak(walker, tableau, choice.pins, choice.timer)
        if peak < 0:
            return
        score = np.expm1(peak) if tableau.rows.takes_log else peak
        consider(choice, walker.peak, _in_units(choice.task, score), SEARCH)
        take_mail(walker, choice)


@fused
def _in_units(task: Task, ratio: float) -> float:
    """A form's ratio, as `Measures.score` has it."""
    return ratio if task.noise_power > 0 else ratio * task.gain_scale


@tight_kernel
def consider(choice: Choice, coder: Bits, score: float, stage: int) -> None:
    """Put a coder on the shortlist. A float32 score only guides, so one that leads is solved."""
    if score > choice.shortlist.scores[0] and not holds(choice.shortlist, coder):
        score = measure(choice.task, coder[None, :]).score
    note(choice.shortlist, coder, score, stage)


@tight_kernel
def take_mail(walker: Walker, choice: Choice) -> bool:
    """Consider any new coders, and walk from them next. The best is left in `walker.start`."""
    coders, counts = choice.mailbox
    if counts[POSTED] == counts[TAKEN]:
        return False
    counts[TAKEN] = counts[POSTED]
    for rank in range(len(coders) - 1, -1, -1):
        copy_pinned(coders[rank], walker.start, choice.pins)
        consider(choice, walker.start, np.inf, counts[STAGE])
        push_start(walker, walker.start)
    return True
