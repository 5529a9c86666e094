"""Tabu search on the tableau: short walks from given starts, then from kicks of the best."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pino_core.physics.coder import FREE, PinArray
from pino_core.physics.form import build_form
from pino_core.physics.task import Measures, Task, measure
from pino_core.search.tableau import Tableau, flip, new_tableau, open_all, score_neighbours, value
from pino_core.support.arrays import Bits, Integers, Real
from pino_core.support.clock import read_clock
from pino_core.support.jit import fused, kernel, signed, tight_kernel, unsigned
from pino_core.support.simd import LANES, fill, lane_numbers, largest, load, where, zeros_like

_MOVES, _MAX_MOVES, _DEADLINE_NS, _RANDOM, _SINCE_OPEN, _CLOCKED, _IS_SPENT, _CLOCK_MOVES = range(8)
_VALUES_A_CLOCK_READ = 16_000  # of the tableau, updated: about 2 µs of work
_ROUNDING = 1e-4  # values from the tableau that are closer than this, relatively, count as equal


_MOVES_A_TABLEAU = 16  # the cost of building one layer


@fused
def solve_moves(num_switches: int) -> int:
    """Roughly what an exact solve at one frequency costs, in moves."""
    return num_switches // 3 + 1


class Schedule(NamedTuple):
    """How walks go.

    A walk's pace is its tenure and its patience: a flipped switch stays as it is for the tenure,
    up to twice as many moves, and the walk ends after its patience in moves with no new peak.

    Attributes:
        near: the pace from a given start, which is probably close to a good peak.
        far: the pace from a kick or a random coder.
        kick: the random flips between one walk's peak and the next walk's start.
        num_kicks: after this many kicks in vain, start again from a random coder.
        refresh: the flips after which the tableau is rebuilt, to shed rounding errors.
    """

    near: tuple[int, int]
    far: tuple[int, int]
    kick: int
    num_kicks: int
    refresh: int


def schedule_for(num_switches: int) -> Schedule:
    """Tuned on random channels with 39 and 83 switches. The optimum is broad."""
    near, far = (max(1, min(num_switches // 4, round(k * num_switches**0.5))) for k in (0.45, 0.72))
    return Schedule((near, 8 * near), (far, 14 * far), near + 2, 50, max(1000, 8 * num_switches))


class Shortlist(NamedTuple):
    """The best distinct peaks met, in no order: `coders` (n, Q), and `values` (n,), 0 if unused."""

    coders: Bits
    values: Real


class _Walker(NamedTuple):
    """One search's working memory.

    Attributes:
        tabu_until: (padded Q,) the step of the walk at which each switch may flip again.
        coders: (3, Q) the walk's start, its best, and the coder to kick.
        counters: the limits of the search, and how much of them is used.
        cancelled: a `Cancellation`'s flag.
    """

    tableau: Tableau
    tabu_until: NDArray[Any]
    coders: Bits
    counters: Integers
    cancelled: Integers


_START, _PEAK, _BASE = range(3)


@fused
def _draw(counters: Integers, limit: int) -> int:
    """A random number below `limit`, from the high bits of Knuth's 64-bit congruence."""
    state = unsigned(counters[_RANDOM]) * unsigned(6364136223846793005) + unsigned(1)
    counters[_RANDOM] = signed(state)
    return signed((state >> unsigned(32)) * unsigned(limit) >> unsigned(32))


@fused
def _copy(source: Bits, target: Bits) -> None:
    for switch in range(len(source)):
        target[switch] = source[switch]


@fused
def _spend(walker: _Walker, clock: Integers) -> bool:
    """Take a move for each layer from the allowance. False if the work or time has run out."""
    counters, cells = walker.counters, walker.tableau.cells
    is_spent = counters[_MOVES] + len(cells) > counters[_MAX_MOVES]
    unclocked = counters[_MOVES] - counters[_CLOCKED]
    if counters[_MOVES] == 0 or unclocked >= counters[_CLOCK_MOVES]:
        is_spent |= read_clock(clock, unclocked) >= counters[_DEADLINE_NS]
        is_spent |= walker.cancelled[0] != 0
        counters[_CLOCKED] = counters[_MOVES]
    counters[_IS_SPENT] = is_spent
    counters[_MOVES] += 0 if is_spent else len(cells)
    counters[_SINCE_OPEN] += 1
    return not is_spent


@tight_kernel
def _travel(walker: _Walker, refresh: int, clock: Integers) -> bool:
    """Bring the tableau to the walk's start by the shorter way. False if cut short."""
    tableau, start = walker.tableau, walker.coders[_START]
    from_here = from_open = 0
    for switch in range(len(start)):
        from_here += start[switch] != tableau.coder[switch]
        from_open += start[switch] == 0
    if from_open <= from_here or walker.counters[_SINCE_OPEN] > refresh or value(tableau) == 0:
        open_all(tableau)
        walker.counters[_SINCE_OPEN] = 0
    for switch in range(len(start)):
        if start[switch] != tableau.coder[switch]:
            if not _spend(walker, clock):
                return False
            flip(tableau, switch)
    return _spend(walker, clock)


@tight_kernel
def _walk(walker: _Walker, pace: tuple[int, int], pins: PinArray, clock: Integers) -> float:
    """Take the best allowed flip, uphill or down, again and again. Return the best value met."""
    tableau, until = walker.tableau, walker.tabu_until
    tenure, patience = pace
    for switch in range(len(pins)):
        until[switch] = 0 if pins[switch] == FREE else np.inf
    peak = value(tableau)
    _copy(tableau.coder, walker.coders[_PEAK])
    step = last_rise = 0
    while step - last_rise < patience and _spend(walker, clock):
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
        until[switch] = step + tenure + _draw(walker.counters, tenure + 1)
        if score > peak:
            last_rise = step if score > bar else last_rise
            peak = score
            _copy(tableau.coder, walker.coders[_PEAK])
    return peak


@tight_kernel
def _note(shortlist: Shortlist, coder: Bits, peak: float) -> None:
    least = 0
    for n in range(len(shortlist.values)):
        if shortlist.values[n] > 0 and _same(shortlist.coders[n], coder):
            return
        if shortlist.values[n] < shortlist.values[least]:
            least = n
    if len(shortlist.values) and peak > shortlist.values[least]:
        shortlist.values[least] = peak
        _copy(coder, shortlist.coders[least])


@kernel
def search(
    task: Task,
    schedule: Schedule,
    pins: PinArray,
    starts: Bits,
    best: Bits,
    best_score: float,
    shortlist: Shortlist,
    limits: tuple[int, int, int],
    clock: Integers,
    cancelled: Integers,
    precision: NDArray[Any],
) -> tuple[int, int, Measures]:
    """Improve `best` within `limits`: the most moves, the deadline in ns, and a seed.

    The tableau only guides: a coder becomes the best by its exact score on the task. Returns the
    starts used, the moves made, and the new best's measures, which are all 0 if there is none.
    """
    size = len(pins)
    tableau = new_tableau(build_form(task), precision)
    read_clock(clock, len(tableau.cells) * _MOVES_A_TABLEAU)  # a virtual clock is charged
    counters, coders = np.zeros(8, np.int64), np.empty((3, size), np.uint8)
    counters[_MAX_MOVES], counters[_DEADLINE_NS], counters[_RANDOM] = limits
    counters[_CLOCK_MOVES] = min(_VALUES_A_CLOCK_READ // tableau.cells[0].size + 1, 8)
    until = zeros_like(precision, len(tableau.scores))
    walker = _Walker(tableau, until, coders, counters, cancelled)
    start, peak_coder, base = coders[_START], coders[_PEAK], coders[_BASE]
    found = Measures(0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    best_value = _as_value(task, tableau, best_score)
    num_walks = failures = 0
    base_value = 0.0
    while not counters[_IS_SPENT]:
        if num_walks < len(starts):
            _copy(starts[num_walks], start)
        elif failures < schedule.num_kicks:
            if num_walks == len(starts):
                _copy(best, base)
                base_value = best_value
            _copy(base, start)
            for _ in range(schedule.kick):
                start[_draw(counters, size)] ^= 1
        else:
            base_value, failures = 0.0, 0
            for switch in range(size):
                start[switch] = _draw(counters, 2)
        for switch in range(size):
            if pins[switch] != FREE:
                start[switch] = pins[switch]
        if not _travel(walker, schedule.refresh, clock):
            break
        pace = schedule.near if num_walks < len(starts) else schedule.far
        peak = _walk(walker, pace, pins, clock)
        if num_walks >= len(starts):
            failures = 0 if peak > base_value * (1 + _ROUNDING) else failures + 1
            if peak > base_value:
                _copy(peak_coder, base)
                base_value = peak
        num_walks += 1
        _note(shortlist, peak_coder, peak)
        if peak > best_value * (1 - _ROUNDING) and not _same(peak_coder, best):
            measures = measure(task, coders[_PEAK : _PEAK + 1])
            read_clock(clock, len(tableau.cells) * solve_moves(size))
            if measures.score > best_score:
                _copy(peak_coder, best)
                found, best_score = measures, measures.score
                best_value = _as_value(task, tableau, best_score)
    return min(num_walks, len(starts)), counters[_MOVES], found


@fused
def _as_value(task: Task, tableau: Tableau, score: float) -> float:
    """An exact score, in the terms of the tableau's values."""
    if tableau.rows.takes_log:
        return float(np.log1p(score))
    return score if task.noise_power > 0 else score / task.gain_scale


@fused
def _same(first: Bits, second: Bits) -> bool:
    differences = 0
    for switch in range(len(first)):
        differences += first[switch] != second[switch]
    return differences == 0
