"""From problems to their tree.

A search leaves the weakest modes of the patterns out. A proof keeps them all.
"""

import bisect
import math
from collections.abc import Sequence

import numpy as np

from pino_core.physics.coder import FREE, PinArray
from pino_core.physics.form import Form, form_of
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.physics.task import Task
from pino_core.search.exact.tree import OPEN, SHORT, Incumbent, Tree
from pino_core.support.arrays import Bits, Complex


class TreeBase:
    """The part of a tree that no desired channel changes.

    Attributes:
        impedance: (Q+1, Q+1) Z, with each port scaled as in the tree.
        num_denominator: the rows of D, with those of the interferers first.
    """

    def __init__(self, form: Form) -> None:
        impedance = form.impedance[0]
        sizes = np.maximum(np.abs(impedance), np.abs(impedance.T))
        scales = np.ones(len(impedance))
        for _ in range(3):
            largest = (sizes * scales).max(axis=1) * scales
            scales /= np.sqrt(np.where(largest > 0, largest, 1))
        scales = np.exp2(np.rint(np.log2(scales)))
        self.impedance: Complex = scales[:, None] * impedance * scales
        denominator = np.concatenate([form.interference[0, 0], form.denominator[0]])
        self._scales = scales / (np.abs(denominator * scales).max() or 1.0)
        self._rows = np.concatenate([denominator * self._scales, self.impedance[1:]])
        self.num_denominator = len(denominator)
        strengths = np.linalg.norm(form.denominator[0] * scales, axis=1)
        self._tail: list[float] = np.maximum.accumulate(strengths[::-1]).tolist()

    def count_weak(self, share: float) -> int:
        """How many of the last rows of D are all under this share of its strongest mode."""
        return bisect.bisect_left(self._tail, share * self._tail[-1])

    def tree(self, desired: Complex, pins: PinArray) -> Tree:
        """The tree for the numerators `desired` (C, T, Q+1)."""
        numerators = desired.reshape(-1, len(self._scales)) * self._scales
        return Tree(np.concatenate([numerators, self._rows]), pins, *desired.shape[:2])


class TreeBuilder:
    """Makes the trees of one network's problems. `base` is that of its plain channels."""

    def __init__(self, network: Network) -> None:
        size = len(network.basis)
        each_mode = np.eye(size, dtype=np.complex128)[None, None]
        form = _whole_form(Task(network.circuit, each_mode, network.own_hz, size, 0.0, 1.0))
        self.base = TreeBase(form)
        self._numerators = form.desired[0, 0]

    def build(self, problems: Sequence[Problem]) -> tuple[TreeBase, Tree]:
        """The tree of one fit problem, or of plain channels that have the same pins."""
        first = problems[0]
        if not first.is_one_channel:
            form = _whole_form(first.task)
            base = TreeBase(form)
            return base, base.tree(form.desired[0], first.pins)
        # One at a time, so that a channel rounds alike whatever shares its tree.
        rows = [[p.modes @ self._numerators / math.sqrt(p.gain_scale)] for p in problems]
        return self.base, self.base.tree(np.array(rows), first.pins)

    def summed(self, modes: Complex, pins: PinArray) -> Tree:
        """The tree of the summed gain on channels given by their first modes, (T, M)."""
        return self.base.tree((modes @ self._numerators[: modes.shape[1]])[None], pins)

    def trial(self, num_free: int) -> Tree:
        """A tree to warm kernels up on, with up to `num_free` switches free and the rest open."""
        pins = np.full(self._numerators.shape[1] - 1, OPEN, np.int8)
        pins[:num_free] = FREE
        return self.base.tree(self._numerators.sum(axis=0)[None, None], pins)


def _whole_form(task: Task) -> Form:
    circuit = task.circuit._replace(num_modes=task.modes.shape[-1])
    return form_of(task._replace(circuit=circuit))


def why_unfit(problem: Problem) -> str:
    """Why the problem's goal is not a single ratio, or nothing if it is."""
    num_receivers, num_subcarriers = problem.task.modes.shape[:2]
    if num_receivers > 1:
        return f"a MIMO scene of {num_receivers} receiving antennas"
    return f"a scene of {num_subcarriers} subcarriers" if num_subcarriers > 1 else ""


def count_free(pins: PinArray) -> int:
    return pins.tobytes().count(FREE % 256)


def no_incumbent(num_channels: int) -> Incumbent:
    """Code 0 with a score of 0, which is also the answer if no coder receives anything."""
    return Incumbent(np.zeros(num_channels), np.zeros(num_channels, np.int64))


def merge(best: Incumbent, other: Incumbent) -> None:
    """Keep in `best` the better of the two, channel by channel."""
    is_tie = (other.scores == best.scores) & (other.codes < best.codes)
    wins = (other.scores > best.scores) | is_tie
    best.scores[wins], best.codes[wins] = other.scores[wins], other.codes[wins]


def code_of(coder: Bits, pins: PinArray) -> int:
    return sum(1 << bit for bit in np.flatnonzero(coder[pins == FREE] == SHORT).tolist())
