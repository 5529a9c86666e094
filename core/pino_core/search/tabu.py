"""Tabu search on the tableau: short walks from given starts, then from kicks of the best."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from pino_core.physics.coder import FREE, PinArray
from pino_core.physics.direct_solve import measure_coder
from pino_core.physics.switched_network import Network
from pino_core.search.tableau import (
    Tableau,
    flip,
    gain,
    new_tableau,
    open_all,
    score_neighbours,
    set_numerator,
)
from pino_core.support.arrays import Bits, Complex, Integers, Real
from pino_core.support.clock import read_clock
from pino_core.support.jit import inline, kernel, signed, tight_kernel, unsigned
from pino_core.support.simd import LANES, aligned_zeros, fill, lane_numbers, largest, load, where

GAIN, NORMALIZED_GAIN, REALIZED_GAIN, RETURN_LOSS_DB = range(4)
"""The entries of `Walker.record`."""

_MOVES, _MAX_MOVES, _DEADLINE_NS, _RANDOM, _SINCE_OPEN, _CLOCKED, _IS_SPENT = range(7)
_VALUES_A_CLOCK_READ = 16_000  # of the tableau, updated: about 2 µs of work
_ROUNDING = 1e-4  # gains from the tableau that are closer than this, relatively, count as equal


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


class Walker(NamedTuple):
    """One thread's working memory.

    Attributes:
        tabu_until: (padded Q,) the step of the walk at which each switch may flip again.
        coders: (4, Q) the best so far, the walk's start, its best, and the coder to kick.
        counters: the limits of a search, and how much of them is used.
        record: the best coder's exact measures.
    """

    tableau: Tableau
    tabu_until: NDArray[Any]
    coders: Bits
    counters: Integers
    record: Real


BEST, _START, _PEAK, _BASE = range(4)


def new_walker(network: Network, dtype: DTypeLike) -> Walker:
    tableau = new_tableau(network, dtype)
    return Walker(
        tableau,
        aligned_zeros(tableau.scores.shape, dtype),
        np.ones((4, network.num_switches), np.uint8),
        np.zeros(7, np.int64),
        np.zeros(4),
    )


@inline
def _draw(counters: Integers, limit: int) -> int:
    """A random number below `limit`, from the high bits of Knuth's 64-bit congruence."""
    state = unsigned(counters[_RANDOM]) * unsigned(6364136223846793005) + unsigned(1)
    counters[_RANDOM] = signed(state)
    return signed((state >> unsigned(32)) * unsigned(limit) >> unsigned(32))


@inline
def _copy(source: Bits, target: Bits) -> None:
    for switch in range(len(source)):
        target[switch] = source[switch]


@inline
def _spend(walker: Walker, clock: Integers) -> bool:
    """Take one move from the allowance. False if the work or the time has run out."""
    counters = walker.counters
    is_spent = counters[_MOVES] >= counters[_MAX_MOVES]
    unclocked = counters[_MOVES] - counters[_CLOCKED]
    if counters[_MOVES] == 0 or unclocked * walker.tableau.cells.size >= _VALUES_A_CLOCK_READ:
        is_spent |= read_clock(clock, unclocked) >= counters[_DEADLINE_NS]
        counters[_CLOCKED] = counters[_MOVES]
    counters[_IS_SPENT] = is_spent
    counters[_MOVES] += not is_spent
    counters[_SINCE_OPEN] += 1
    return not is_spent


@tight_kernel
def _travel(walker: Walker, refresh: int, clock: Integers) -> bool:
    """Bring the tableau to the walk's start by the shorter way. False if cut short."""
    tableau, start = walker.tableau, walker.coders[_START]
    from_here = from_open = 0
    for switch in range(len(start)):
        from_here += start[switch] != tableau.coder[switch]
        from_open += start[switch] == 0
    if from_open <= from_here or walker.counters[_SINCE_OPEN] > refresh or gain(tableau) == 0:
        open_all(tableau)
        walker.counters[_SINCE_OPEN] = 0
    for switch in range(len(start)):
        if start[switch] != tableau.coder[switch]:
            if not _spend(walker, clock):
                return False
            flip(tableau, switch)
    return _spend(walker, clock)


@tight_kernel
def _walk(walker: Walker, pace: tuple[int, int], pins: PinArray, clock: Integers) -> float:
    """Take the best allowed flip, uphill or down, again and again. Return the best gain met."""
    tableau, until = walker.tableau, walker.tabu_until
    tenure, patience = pace
    for switch in range(len(pins)):
        until[switch] = 0 if pins[switch] == FREE else np.inf
    peak = gain(tableau)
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


@inline
def _set_channel(
    tableau: Tableau, circuit: Any, is_realized: bool, modes: Complex, gain_scale: float
) -> None:
    """Give the tableau `Problem.numerator`, without the cost of a call from Python."""
    _, radiation, _, realized_scale = circuit
    num_modes = len(modes) if is_realized else tableau.cells.shape[1] - len(radiation)
    scale = (realized_scale if is_realized else 1.0) / np.sqrt(gain_scale)
    numerator = np.zeros(len(radiation), np.complex128)
    for port in range(len(radiation)):
        for mode in range(num_modes):
            numerator[port] += modes[mode] * radiation[port, mode]
        numerator[port] *= scale
    set_numerator(tableau, numerator)


@kernel
def offer(
    best: Bits, record: Real, circuit: Any, is_realized: bool, modes: Complex, coder: Bits
) -> bool:
    """Solve `coder` exactly, and make it the best if it is."""
    impedance, radiation, receiver_ohm, scale = circuit
    normalized, realized, loss_db = measure_coder(
        impedance, radiation, receiver_ohm, scale, modes, coder
    )
    exact = realized if is_realized else normalized
    if exact <= record[GAIN]:
        return False
    _copy(coder, best)
    record[GAIN], record[RETURN_LOSS_DB] = exact, loss_db
    record[NORMALIZED_GAIN], record[REALIZED_GAIN] = normalized, realized
    return True


@kernel
def search(
    walker: Walker,
    schedule: Schedule,
    circuit: Any,
    is_realized: bool,
    modes: Complex,
    gain_scale: float,
    pins: PinArray,
    starts: Bits,
    limits: tuple[int, int, int],
    clock: Integers,
) -> tuple[int, int, bool]:
    """Search within `limits`: the most moves, the deadline in ns, and a seed.

    The tableau only guides: a coder becomes the best by its exact gain. Returns the starts used,
    the moves made, and whether the best rose.
    """
    counters, record, size = walker.counters, walker.record, len(pins)
    best, start = walker.coders[BEST], walker.coders[_START]
    peak_coder, base = walker.coders[_PEAK], walker.coders[_BASE]
    counters[:] = 0
    counters[_MAX_MOVES], counters[_DEADLINE_NS], counters[_RANDOM] = limits
    _set_channel(walker.tableau, circuit, is_realized, modes, gain_scale)
    open_all(walker.tableau)
    num_walks = failures = 0
    base_gain, has_risen = 0.0, False
    while not counters[_IS_SPENT]:
        if num_walks < len(starts):
            _copy(starts[num_walks], start)
        elif failures < schedule.num_kicks:
            if num_walks == len(starts):
                _copy(best, base)
                base_gain = record[GAIN] / gain_scale
            _copy(base, start)
            for _ in range(schedule.kick):
                start[_draw(counters, size)] ^= 1
        else:
            base_gain, failures = 0.0, 0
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
            failures = 0 if peak > base_gain * (1 + _ROUNDING) else failures + 1
            if peak > base_gain:
                _copy(peak_coder, base)
                base_gain = peak
        num_walks += 1
        if peak * gain_scale > record[GAIN] * (1 - _ROUNDING) and not _same(peak_coder, best):
            has_risen |= offer(best, record, circuit, is_realized, modes, peak_coder)
    return min(num_walks, len(starts)), counters[_MOVES], has_risen


@inline
def _same(first: Bits, second: Bits) -> bool:
    differences = 0
    for switch in range(len(first)):
        differences += first[switch] != second[switch]
    return differences == 0
