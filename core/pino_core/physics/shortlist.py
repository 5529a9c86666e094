"""The best few coders that a kernel has met."""

from typing import NamedTuple

import numpy as np

from pino_core.physics.coder import FREE, PinArray
from pino_core.support.arrays import Bits, Integers, Real
from pino_core.support.box import box
from pino_core.support.jit import fused, tight_kernel


class Shortlist(NamedTuple):
    """Different coders (n, Q), best first, with their scores and what found each.

    An empty place has a score of −1.
    """

    coders: Bits
    scores: Real
    stages: Integers


def new_shortlist(length: int, num_switches: int) -> Shortlist:
    coders = np.ones((length, num_switches), np.uint8)
    return box(Shortlist(coders, np.full(length, -1.0), np.zeros(length, np.int64)))


@fused
def empty(shortlist: Shortlist) -> None:
    for place in range(len(shortlist.scores)):
        shortlist.scores[place] = -1


@tight_kernel
def note(shortlist: Shortlist, coder: Bits, score: float, stage: int) -> None:
    """Put a coder in its place, unless it is too poor or is there already."""
    coders, scores, stages = shortlist.coders, shortlist.scores, shortlist.stages
    place = len(scores) - 1
    if not score > scores[place] or holds(shortlist, coder):
        return
    while place > 0 and score > scores[place - 1]:
        scores[place], stages[place] = scores[place - 1], stages[place - 1]
        copy(coders[place - 1], coders[place])
        place -= 1
    scores[place], stages[place] = score, stage
    copy(coder, coders[place])


@tight_kernel
def holds(shortlist: Shortlist, coder: Bits) -> bool:
    found = False
    for place in range(len(shortlist.scores)):
        found |= shortlist.scores[place] >= 0 and are_same(shortlist.coders[place], coder)
    return found


@fused
def are_same(first: Bits, second: Bits) -> bool:
    differences = 0
    for switch in range(len(first)):
        differences |= first[switch] ^ second[switch]
    return differences == 0


@fused
def copy(source: Bits, target: Bits) -> None:
    for switch in range(len(source)):
        target[switch] = source[switch]


@fused
def copy_pinned(source: Bits, target: Bits, pins: PinArray) -> None:
    for switch in range(len(source)):
        target[switch] = source[switch] if pins[switch] == FREE else pins[switch]
