"""All that happens around the step: noise, hard decisions, the best coders, and new rounds.

Every back end uses this. `iterate` runs whole iterations with the compiled step; a back end that
has its own step is called between `prepare` and `decide`, which `judge` follows.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pino_core.physics.coder import FREE, PinArray
from pino_core.physics.relaxation import STATE
from pino_core.support.arrays import Bits, Integers, Real
from pino_core.support.clock import read_clock
from pino_core.support.jit import fused, signed, tight_kernel, unsigned
from pino_core.support.simd import LANES, aligned_zeros, fill, load, store
from pino_edge.pino.kernels.physics import Floats, Matrices, Scratch, new_scratch, score_coders
from pino_edge.pino.kernels.step import step

NUM_KEPT = 4

ITERATIONS, AGE, _IMPROVED_AT, _RANDOM = range(4)
"""The entries of `Memory.counters`. The age is the iterations made in this round."""

_PINNED = 1e4  # noise that no logit outweighs: the switch is held, and its gradient is zero
_NOISE_BITS = 12
_LOGISTIC = np.log((np.arange(2**_NOISE_BITS) + 0.5) / np.arange(2**_NOISE_BITS - 0.5, 0, -1))
"""Equally likely values of logistic noise. Looking one up is far quicker than a logarithm."""
_LEADER_BITS = 10


class Tuning(NamedTuple):
    """How the probes move.

    Attributes:
        spread: the scale of a cold probe's random logits.
        warm_logit: the size of a remembered coder's logits if the channel has not moved.
        prior_logit: the prior's logits are clipped to this size.
        pull: how far the noise is centred towards the last iteration's best coder.
        decision_noise: the share of the noise that the hard decision keeps.
        patience: iterations without a better coder, after which a new round starts cold.
    """

    spread: float
    warm_logit: float
    prior_logit: float
    pull: float
    decision_noise: float
    patience: float


class Memory(NamedTuple):
    """One run's state and working memory.

    Attributes:
        state: (3, Q, 8) the logits and AdamW's moments.
        noise: (Q, 8) this iteration's, centred.
        centre: (2, Q) the noise's centre, and the part of it that holds the pins.
        coders: (8, Q) the latest hard decisions.
        kept: (4, Q) the best different coders so far, best first.
        best: the scores of those, with −1 for an empty place, and then this round's best score.
        leaders: a table of the hashes of the coders that have led in this round.
    """

    state: Floats
    noise: Floats
    centre: Floats
    relaxed: Floats
    coders: Bits
    kept: Bits
    best: Real
    leaders: Integers
    counters: Integers
    scratch: Scratch


def new_memory(num_switches: int, dtype: DTypeLike) -> Memory:
    return Memory(
        aligned_zeros((len(STATE), num_switches, LANES), dtype),
        aligned_zeros((num_switches, LANES), dtype),
        np.zeros((2, num_switches), dtype),
        aligned_zeros((2, num_switches, LANES), dtype),
        np.zeros((LANES, num_switches), np.uint8),
        np.zeros((NUM_KEPT, num_switches), np.uint8),
        np.zeros(NUM_KEPT + 1),
        np.zeros(2**_LEADER_BITS, np.int64),
        np.zeros(4, np.int64),
        new_scratch(num_switches, dtype),
    )


@fused
def _scramble(value: int) -> int:
    """A step of Knuth's 64-bit congruence, whose high bits are the random ones."""
    return signed(unsigned(value) * unsigned(6364136223846793005) + unsigned(1))


@fused
def _high_bits(value: int, count: int) -> int:
    return unsigned(value) >> unsigned(64 - count)


@fused
def _draw_logistic(values: Floats, scale: float, counters: Integers) -> None:
    random = counters[_RANDOM]
    for q in range(len(values)):
        for lane in range(LANES):
            random = _scramble(random)
            values[q, lane] = scale * _LOGISTIC[_high_bits(random, _NOISE_BITS)]
    counters[_RANDOM] = random


@tight_kernel
def _start_round(memory: Memory, tuning: Tuning) -> None:
    state = memory.state
    for at in range(0, state.size, LANES):
        store(state, at, fill(state, 0))
    _draw_logistic(state[0], tuning.spread, memory.counters)
    for q in range(state.shape[1]):
        memory.centre[0, q] = memory.centre[1, q]
    for slot in range(len(memory.leaders)):
        memory.leaders[slot] = 0
    memory.counters[AGE] = memory.counters[_IMPROVED_AT] = 0
    memory.best[NUM_KEPT] = 0


@tight_kernel
def _keep(kept: Bits, best: Real, coder: Bits, score: float) -> None:
    """Put a coder in its place among the kept ones, unless it is there already."""
    for place in range(NUM_KEPT):
        differences = 0
        for q in range(len(coder)):
            differences += kept[place, q] != coder[q]
        if differences == 0 and best[place] >= 0:
            return
    place = NUM_KEPT - 1
    while place > 0 and score > best[place - 1]:
        best[place] = best[place - 1]
        for q in range(len(coder)):
            kept[place, q] = kept[place - 1, q]
        place -= 1
    best[place] = score
    for q in range(len(coder)):
        kept[place, q] = coder[q]


@tight_kernel
def judge(memory: Memory, matrices: Matrices, tuning: Tuning) -> None:
    """Score the hard decisions, keep the best, and centre the noise on the one that leads.

    No coder leads twice in a round, or the probes would stay at the first local optimum.
    """
    coders, best = memory.coders, memory.best
    score_coders(matrices, coders, memory.scratch)
    leader = leader_hash = 0
    leader_rank = (False, -1.0)
    for lane in range(LANES):
        score = float(memory.scratch.scores[lane])
        if score > best[NUM_KEPT]:
            best[NUM_KEPT], memory.counters[_IMPROVED_AT] = score, memory.counters[AGE]
        if score > best[NUM_KEPT - 1]:
            _keep(memory.kept, best, coders[lane], score)
        coder_hash = 1
        for q in range(coders.shape[1]):
            coder_hash = _scramble(coder_hash + coders[lane, q])
        rank = (memory.leaders[_high_bits(coder_hash, _LEADER_BITS)] != coder_hash, score)
        if rank > leader_rank:
            leader, leader_hash, leader_rank = lane, coder_hash, rank
    memory.leaders[_high_bits(leader_hash, _LEADER_BITS)] = leader_hash
    for q in range(coders.shape[1]):
        memory.centre[0, q] = memory.centre[1, q] + tuning.pull * (2.0 * coders[leader, q] - 1)


@tight_kernel
def begin(
    memory: Memory, tuning: Tuning, pins: PinArray, remembered: Bits, trust: float, seed: int
) -> None:
    """Start a run from the `remembered` coders (n, Q), as far as they are trusted.

    If there are any, they are left for `judge`.
    """
    logits = memory.state[0]
    memory.counters[ITERATIONS], memory.counters[_RANDOM] = 0, seed
    for place in range(NUM_KEPT):
        memory.best[place] = -1
    for q in range(len(pins)):
        memory.centre[1, q] = 0 if pins[q] == FREE else _PINNED * (2 * pins[q] - 1)
    _start_round(memory, tuning)
    if len(remembered):
        for lane in range(LANES):
            for q in range(len(pins)):
                bit = remembered[lane % len(remembered), q] if pins[q] == FREE else pins[q]
                memory.coders[lane, q] = bit
                logits[q, lane] += trust * (tuning.warm_logit * (2.0 * bit - 1) - logits[q, lane])


@tight_kernel
def advise(memory: Memory, tuning: Tuning, logits: Floats) -> None:
    """Start a round at the prior's `logits` (Q,). Their own coder is left for `judge`."""
    _start_round(memory, tuning)
    for q in range(len(logits)):
        for lane in range(LANES):
            memory.coders[lane, q] = logits[q] + memory.centre[1, q] > 0
            memory.state[0, q, lane] = min(max(logits[q], -tuning.prior_logit), tuning.prior_logit)


@tight_kernel
def prepare(memory: Memory, tuning: Tuning) -> int:
    """Draw the next iteration's noise. Return its number in the round, counted from 1."""
    counters, noise = memory.counters, memory.noise
    if counters[AGE] - counters[_IMPROVED_AT] >= tuning.patience:
        _start_round(memory, tuning)
    _draw_logistic(noise, 1.0, counters)
    for q in range(len(noise)):
        store(noise, q * LANES, load(noise, q * LANES) + memory.centre[0, q])
    counters[AGE] += 1
    age: int = counters[AGE]
    return age


@tight_kernel
def decide(memory: Memory, tuning: Tuning) -> None:
    """Take each probe's hard decision from its new logits, and leave those for `judge`."""
    for q in range(len(memory.noise)):
        centre = memory.centre[0, q]
        for lane in range(LANES):
            noise = tuning.decision_noise * (memory.noise[q, lane] - centre)
            memory.coders[lane, q] = memory.state[0, q, lane] + centre + noise > 0
    memory.counters[ITERATIONS] += 1


class Limits(NamedTuple):
    """When `iterate` stops.

    Attributes:
        least, most: iterations of the whole run. The least are made however late it is.
        iteration_ns: the expected time of one, until the first has been timed.
        iteration_moves: what a virtual clock is charged for one.
    """

    least: int
    most: int
    deadline_ns: int
    iteration_ns: int
    iteration_moves: int


@tight_kernel
def iterate(
    memory: Memory,
    matrices: Matrices,
    tuning: Tuning,
    schedule: Floats,
    limits: Limits,
    clock: Integers,
    cancelled: Integers,
) -> None:
    """Iterate within `limits`. `schedule` has each age's coefficients; its last row stays."""
    counters, expected_ns = memory.counters, limits.iteration_ns
    now_ns = read_clock(clock, 0)
    while counters[ITERATIONS] < limits.most and not cancelled[0]:
        if counters[ITERATIONS] >= limits.least and now_ns + expected_ns > limits.deadline_ns:
            break
        coefficients = schedule[min(prepare(memory, tuning), len(schedule)) - 1]
        step(
            matrices,
            coefficients,
            memory.noise,
            memory.state,
            memory.relaxed,
            memory.scratch,
            LANES,
        )
        decide(memory, tuning)
        judge(memory, matrices, tuning)
        before_ns, now_ns = now_ns, read_clock(clock, limits.iteration_moves)
        expected_ns = min(now_ns - before_ns, 2 * expected_ns)  # an interruption is no forecast
