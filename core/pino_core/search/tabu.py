"""Tabu search on the tableau: short walks from given starts, then from kicks of the best."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pino_core.physics.coder import FREE, PinArray
from pino_core.physics.shortlist import are_same, copy, copy_pinned
from pino_core.search.tableau import Tableau, flip, open_all, score_neighbours, value
from pino_core.support.arrays import Bits
from pino_core.support.clock import Timer, is_over
from pino_core.support.draws import below, scramble
from pino_core.support.jit import fused, new_record, tight_kernel
from pino_core.support.simd import (
    LANES,
    aligned_zeros,
    fill,
    lane_numbers,
    largest,
    load,
    num_blocks,
    where,
)

MOST_STARTS = 1024

_VALUES_A_CLOCK_READ = 16_000  # of the tableau, updated: about 2 µs of work
_ROUNDING = 1e-4  # values from the tableau that are closer than this, relatively, count as equal
_NUM_KICKS = 50  # after this many in vain, start again from a random coder


class Pace(NamedTuple):
    """How a walk goes.

    Attributes:
        tenure: a flipped switch stays as it is for this many moves, and up to twice as many.
        patience: the walk ends after this many moves with no new peak.
    """

    tenure: int
    patience: int


class WalkState:
    """What changes from move to move. A move is a flip at one frequency.

    Attributes:
        last_move, until_ns: the limits.
        next_read: the move at which the clock is read again.
        since_open: the flips since the tableau was rebuilt.
        base_value, num_failures: of the coder that is kicked, and the kicks that did not beat it.
    """

    num_moves: int
    last_move: int
    until_ns: int
    next_read: int
    is_spent: int
    num_starts: int
    random: int
    since_open: int
    base_value: float
    num_failures: int


class Walker(NamedTuple):
    """One thread's working memory.

    Attributes:
        near: the pace from a given start, which is probably close to a good peak.
        far: the pace from a kick or a random coder.
        starts: a stack of coders to walk from.
        start, peak, base: (Q,) the last walk's first coder and its best, and the coder to kick.
        tabu_until: (padded Q,) the step of the walk at which each switch may flip again.
    """

    near: Pace
    far: Pace
    starts: Bits
    start: Bits
    peak: Bits
    base: Bits
    tabu_until: NDArray[Any]
    state: WalkState


def new_walker(num_switches: int, dtype: DTypeLike) -> Walker:
    """Its paces are tuned on random channels with 39 and 83 switches. The optimum is broad."""
    near, far = (max(1, min(num_switches // 4, round(k * num_switches**0.5))) for k in (0.45, 0.72))
    starts = np.ones((MOST_STARTS, num_switches), np.uint8)
    start, peak, base = np.ones((3, num_switches), np.uint8)
    tabu_until = aligned_zeros((num_blocks(num_switches) * LANES,), dtype)
    paces = Pace(near, 8 * near), Pace(far, 14 * far)
    return Walker(*paces, starts, start, peak, base, tabu_until, new_record(WalkState))


@fused
def begin_walks(walker: Walker, num_moves: int, until_ns: int) -> None:
    """Set the limits for walks on a new tableau."""
    state = walker.state
    state.last_move, state.until_ns = state.num_moves + num_moves, until_ns
    state.next_read = state.is_spent = state.since_open = state.num_failures = 0
    state.base_value = 0.0


@tight_kernel
def push_start(walker: Walker, coder: Bits) -> None:
    """Have the next walk start from this coder, unless it already would."""
    count = walker.state.num_starts
    if count and are_same(walker.starts[count - 1], coder):
        return
    place = min(count, MOST_STARTS - 1)
    copy(coder, walker.starts[place])
    walker.state.num_starts = place + 1


@fused
def draw(state: WalkState, limit: int) -> int:
    """A random number below `limit`."""
    state.random = scramble(state.random)
    return below(state.random, limit)


@tight_kernel
def next_peak(walker: Walker, tableau: Tableau, pins: PinArray, timer: Timer) -> float:
    """Take one walk, and return the value of `walker.peak`; −1 if the limits allow no more."""
    state, start, is_given = walker.state, walker.start, walker.state.num_starts > 0
    if state.is_spent:
        return -1.0
    if is_given:
        state.num_starts -= 1
        copy(walker.starts[state.num_starts], start)
    elif state.num_failures < _NUM_KICKS:
        copy(walker.base, start)
        for _ in range(walker.near.tenure + 2):
            start[draw(state, len(start))] ^= 1
    else:
        state.base_value, state.num_failures = 0.0, 0
        for switch in range(len(start)):
            start[switch] = draw(state, 2)
    copy_pinned(start, start, pins)
    if not _travel(start, tableau, state, timer):
        return -1.0
    peak = _walk(walker, tableau, walker.near if is_given else walker.far, pins, timer)
    if not is_given:
        has_risen = peak > state.base_value * (1 + _ROUNDING)
        state.num_failures = 0 if has_risen else state.num_failures + 1
    if peak > state.base_value:
        copy(walker.peak, walker.base)
        state.base_value = peak
    return peak


@fused
def _spend(state: WalkState, tableau: Tableau, timer: Timer) -> bool:
    """Take a move for each layer from the allowance. False if the work or time has run out."""
    cells = tableau.cells
    is_spent = state.num_moves + len(cells) > state.last_move
    if state.num_moves >= state.next_read:
        is_spent |= is_over(timer, state.until_ns)
        state.next_read = state.num_moves + min(_VALUES_A_CLOCK_READ // cells[0].size + 1, 8)
    state.is_spent = is_spent
    state.num_moves += 0 if is_spent else len(cells)
    state.since_open += 1
    return not is_spent


@tight_kernel
def _travel(start: Bits, tableau: Tableau, state: WalkState, timer: Timer) -> bool:
    """Bring the tableau to the walk's start by the shorter way. False if cut short."""
    from_here = from_open = 0
    for switch in range(len(start)):
        from_here += start[switch] != tableau.coder[switch]
        from_open += start[switch] == 0
    is_stale = state.since_open > max(1000, 8 * len(start))  # rounding errors have added up
    if from_open <= from_here or is_stale or value(tableau) == 0:
        open_all(tableau)
        state.since_open = 0
    for switch in range(len(start)):
        if start[switch] != tableau.coder[switch]:
            if not _spend(state, tableau, timer):
                return False
            flip(tableau, switch)
    return _spend(state, tableau, timer)


@tight_kernel
def _walk(walker: Walker, tableau: Tableau, pace: Pace, pins: PinArray, timer: Timer) -> float:
    """Take the best allowed flip, uphill or down, again and again. Return the best value met."""
    until, state = walker.tabu_until, walker.state
    for switch in range(len(pins)):
        until[switch] = 0 if pins[switch] == FREE else np.inf
    peak = value(tableau)
    copy(tableau.coder, walker.peak)
    step = last_rise = 0
    while step - last_rise < pace.patience and _spend(state, tableau, timer):
        step += 1
        score_neighbours(tableau)
        bar = peak * (1 + _ROUNDING)
        top, choice = fill(until, -1), fill(until, -1)
        for first in range(0, len(until), LANES):
            scores, tabu = load(tableau.scores, first), load(until, first)
            is_allowed = (tabu < step) | ((scores > bar) & (tabu < np.inf))
            is_better = is_allowed & (scores > top)
            top = where(is_better, scores, top)
            choice = where(is_better, lane_numbers(until) + first, choice)
        score = largest(top)
        switch = int(largest(where(top == score, choice, -1)))
        if switch < 0:
            break
        flip(tableau, switch)
        until[switch] = step + pace.tenure + draw(state, pace.tenure + 1)
        if score > peak:
            last_rise = step if score > bar else last_rise
            peak = score
            copy(tableau.coder, walker.peak)
    return peak
