"""Random channels and the coders that a search finds for them. Workers need no PyTorch."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pino_core.channels.fading import rayleigh_channels
from pino_core.codebook.entries import Codebook
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.search.anytime import Search
from pino_core.support.arrays import Bits, Complex
from pino_core.support.errors import InputError
from pino_core.support.files import npz_bytes, read_npz, write_atomically
from pino_trainer.baselines.sebo import Sebo, SeboSettings
from pino_trainer.training.job import Job, Stream, generator

_CHANNELS_A_TASK = 500
_MOVES_A_SWITCH = 25

_log = logging.getLogger(__name__)

Label = Callable[[Problem, np.random.Generator], Bits]


@dataclass(frozen=True, eq=False)
class SearchTeacher:
    """Labels by tabu search, from the codebook if there is one."""

    network: Network
    codebook: Codebook | None

    def start(self) -> Label:
        max_moves = _MOVES_A_SWITCH * self.network.num_switches
        search = Search(self.network, self.codebook, max_moves=max_moves)
        return lambda problem, rng: search.solve(problem, rng).coder


@dataclass(frozen=True, eq=False)
class SeboTeacher:
    """Labels by SEBO with J = 10.

    Given `starts` (N, Q), it makes one descent from the best of them. Near channels then get near
    labels, which a network can learn; from random starts they get unrelated ones.
    """

    network: Network
    starts: Bits | None = None

    def start(self) -> Label:
        starts = self.starts
        if starts is None:
            sebo = Sebo(self.network)
            return lambda problem, rng: sebo.solve(problem, rng).coder
        descent = Sebo(self.network, SeboSettings(num_escapes=0))
        responses = self.network.responses(starts)

        def label(problem: Problem, rng: np.random.Generator) -> Bits:
            best = np.abs(responses @ problem.modes).argmax()
            return descent.solve(problem, rng, start=starts[best]).coder

        return label


Teacher = SearchTeacher | SeboTeacher
_Task = tuple[int, Stream, int, int]  # the seed, the stream, the first channel and the count


def make_labels(
    job: Job, teacher: Teacher, stream: Stream, count: int, checkpoint: Path
) -> tuple[Complex, Bits]:
    """Rayleigh channels, as their modes (count, `num_modes`), and the teacher's coders (count, Q).

    The result depends on neither the workers nor interruptions.
    """
    network = teacher.network
    tasks = [
        (job.seed, stream, first, min(_CHANNELS_A_TASK, count - first))
        for first in range(0, count, _CHANNELS_A_TASK)
    ]
    found = [_read_checkpoint(checkpoint, network.num_switches)]
    done = len(found[0])
    waiting = [task for task in tasks if task[2] >= done]
    saved_s = time.monotonic()

    def save() -> None:
        write_atomically(checkpoint, npz_bytes({"coders": np.concatenate(found)}))

    with job.bar(stream.name.lower().replace("_", " "), count, "channels", done) as bar:
        try:
            for coders in job.workers.map(_label, teacher, waiting):
                found.append(coders)
                bar.update(len(coders))
                if time.monotonic() - saved_s >= job.checkpoint_interval_s:
                    save()
                    saved_s = time.monotonic()
        finally:
            save()
    basis = network.basis[: network.num_modes]
    modes = [_draw(network, task)[0] @ basis.T for task in tasks]
    return np.concatenate(modes), np.concatenate(found)


def _draw(network: Network, task: _Task) -> tuple[Complex, np.random.Generator]:
    seed, stream, first, count = task
    rng = generator(seed, stream, first)
    return rayleigh_channels(rng, count, network.num_angles), rng


def _label(teacher: Teacher, task: _Task) -> Bits:
    channels, rng = _draw(teacher.network, task)
    label = teacher.start()
    return np.array([label(Problem(teacher.network, channel), rng) for channel in channels])


def _read_checkpoint(path: Path, num_switches: int) -> Bits:
    if path.exists():
        try:
            return read_npz(path)["coders"]
        except (InputError, KeyError):
            _log.warning("the checkpoint %s is damaged, so its work is done again", path)
    return np.empty((0, num_switches), np.uint8)
