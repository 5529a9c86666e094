"""MIMO: the receiving antennas take turns, each choosing its coder with the others held.

With the others held, an antenna's share of the capacity is the rate of a one-antenna task. Turns
soon settle, but seldom at the best set of coders, so two are then cleared and chosen again.
"""

from typing import NamedTuple

import numpy as np

from pino_core.physics.coder import PinArray
from pino_core.physics.form import count_frequencies
from pino_core.physics.shortlist import are_same, copy, copy_pinned, empty
from pino_core.physics.task import Task, mean_capacity, receive, turned_modes
from pino_core.search import budget
from pino_core.search.one_antenna import Allowance, Choice, consider, improve, stack_entries
from pino_core.search.tabu import WalkState, draw, push_start
from pino_core.search.workspace import CODEBOOK, PREVIOUS, Plan, Workspace
from pino_core.support.arrays import Bits, Complex, Integers
from pino_core.support.clock import is_over
from pino_core.support.jit import kernel, tight_kernel

_LEAST_TRUST = 0.5  # in the coder of an antenna that is set


class Turns(NamedTuple):
    """Every antenna's coder (R, Q), and what it hears (R, S, T), which is 0 unless it `is_set`."""

    task: Task
    coders: Bits
    heard: Complex
    is_set: Integers


@kernel
def new_turns(task: Task, coders: Bits) -> Turns:
    """No antenna is set. Each keeps its row of `coders` until a turn finds it another."""
    heard = np.empty(task.modes.shape[:3], np.complex128)
    turns = Turns(task, np.empty(coders.shape, np.uint8), heard, np.empty(len(coders), np.int64))
    for antenna in range(len(coders)):
        copy(coders[antenna], turns.coders[antenna])
        _clear(turns, antenna)
    return turns


@kernel
def take_turn(
    space: Workspace,
    whole: Choice,
    turns: Turns,
    antenna: int,
    plan: Plan,
    allowed: Allowance,
    trust: float,
) -> bool:
    """Choose one antenna's coder, and say whether it changed."""
    circuit, _, frequency_hz, num_desired, noise_power, gain_scale = turns.task
    modes = turned_modes(turns.task, turns.heard, antenna)
    own = Task(circuit, modes, frequency_hz, num_desired, noise_power, gain_scale)
    choice = Choice(own, whole.pins, whole.shortlist, whole.mailbox, whole.timer)
    walker, shortlist, coder = space.walker, space.shortlist, turns.coders[antenna]
    was_set, improves = turns.is_set[antenna] != 0, allowed.num_moves or allowed.most_iterations
    empty(shortlist)
    if was_set:
        consider(choice, coder, np.inf, PREVIOUS)
    if stack_entries(space, choice, plan, float(allowed.num_moves), allowed.until_ns):
        entry = walker.starts[walker.state.num_starts - 1]
        if not (was_set or improves):  # it has no rival, and so needs no score
            set_coder(turns, antenna, entry)
            return True
        consider(choice, entry, np.inf, CODEBOOK)
    if shortlist.scores[0] >= 0 and shortlist.stages[0] == PREVIOUS:
        push_start(walker, coder)
    if improves:
        improve(
            space,
            choice,
            shortlist.coders[:1],
            max(trust, _LEAST_TRUST) if was_set else 0.0,
            allowed,
        )
    if shortlist.scores[0] < 0 or (was_set and are_same(shortlist.coders[0], coder)):
        return False
    set_coder(turns, antenna, shortlist.coders[0])
    return True


@kernel
def take_turns(
    space: Workspace,
    whole: Choice,
    turns: Turns,
    plan: Plan,
    allowed: Allowance,
    num_moves: float,
    trust: float,
) -> None:
    """Turn after turn, within the allowance. `turns.coders` ends as the best set that was met.

    More work buys both more turns and longer ones.
    """
    count, size, state = len(turns.coders), len(whole.pins), space.walker.state
    share = max(num_moves / count, 1.0)
    num_layers = count_frequencies(turns.task)
    turn_moves = num_layers + int(min(np.sqrt(share * size * num_layers), share))
    share /= budget.moves_an_iteration(size)
    turn_iterations = 1 + int(min(4 * np.sqrt(share), share))
    best, best_score = new_turns(turns.task, turns.coders), -1.0
    antenna, num_settled, least_iterations = draw(state, count), 0, allowed.least_iterations
    while least_iterations or not is_over(whole.timer, allowed.until_ns):
        num_moves_left = allowed.num_moves - state.num_moves
        iterations = allowed.most_iterations - space.progress.num_iterations
        if not allowed.num_moves:
            iterations = min(iterations, turn_iterations)
        elif not least_iterations:  # beside search, PINO has its share in the first turn
            iterations = 0
        if num_moves_left <= 0 and iterations <= 0:
            break
        if num_settled >= count:
            best_score = _keep_better(turns, best, best_score)
            _unsettle(turns, whole.pins, state, space.walker.start)
            num_settled = 0
        antenna = (antenna + 1) % count
        for other in range(count):
            if turns.is_set[antenna] and not turns.is_set[other]:
                antenna = other
        moves, made = min(turn_moves, max(num_moves_left, 0)), state.num_moves
        turn = Allowance(allowed.until_ns, moves, least_iterations, iterations)
        has_changed = take_turn(space, whole, turns, antenna, plan, turn, trust)
        if moves and state.num_moves == made:  # too few are left for a move at every frequency
            break
        num_settled, least_iterations = 1 if has_changed else num_settled + 1, 0
    _keep_better(turns, best, best_score)


@tight_kernel
def set_coder(turns: Turns, antenna: int, coder: Bits) -> None:
    copy(coder, turns.coders[antenna])
    receive(turns.task, antenna, turns.coders[antenna], turns.heard[antenna])
    turns.is_set[antenna] = 1


@tight_kernel
def _clear(turns: Turns, antenna: int) -> None:
    turns.is_set[antenna] = 0
    for s in range(turns.heard.shape[1]):
        for t in range(turns.heard.shape[2]):
            turns.heard[antenna, s, t] = 0


@tight_kernel
def _keep_better(turns: Turns, best: Turns, best_score: float) -> float:
    """Leave the better of the two sets of coders in both, and return its score."""
    for antenna in range(len(turns.coders)):
        if not turns.is_set[antenna]:
            set_coder(turns, antenna, turns.coders[antenna])
    score = mean_capacity(turns.task, turns.heard)[0]
    source, target = (turns, best) if score > best_score else (best, turns)
    for antenna in range(len(turns.coders)):
        copy(source.coders[antenna], target.coders[antenna])
        for s in range(turns.heard.shape[1]):
            for t in range(turns.heard.shape[2]):
                target.heard[antenna, s, t] = source.heard[antenna, s, t]
    return max(score, best_score)


@tight_kernel
def _unsettle(turns: Turns, pins: PinArray, state: WalkState, guess: Bits) -> None:
    """Clear two antennas, and half the time give one of them a random coder to work around."""
    count = len(turns.coders)
    first = draw(state, count)
    _clear(turns, first)
    _clear(turns, (first + 1 + draw(state, count - 1)) % count)
    if draw(state, 2):
        for switch in range(len(pins)):
            guess[switch] = draw(state, 2)
        copy_pinned(guess, guess, pins)
        set_coder(turns, first, guess)
