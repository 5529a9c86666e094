"""Grow a codebook in rounds: solve random channels from it, and add the answers that beat it."""

from collections.abc import Callable

import numpy as np

from pino_core.channels.fading import rayleigh_channels
from pino_core.codebook.entries import Codebook, Entries
from pino_core.codebook.grouping import add_entries
from pino_core.codebook.symmetry import find_symmetries
from pino_core.io.bundle import CODEBOOK, Bundle, add_to_bundle
from pino_core.io.codebook_file import load_entries
from pino_core.io.model import Model
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.search.anytime import Search
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_NS
from pino_core.support.parallel import Workers

_MOVES_A_SWITCH = 40
_LEAST_IMPROVEMENT = 1.005  # smaller steps would fill the codebook with near copies
_TASKS_A_ROUND = 32
_ROUND_RANGE = (256, 64_000)


def train_codebook(
    bundle: Bundle,
    *,
    num_channels: int,
    seed: int,
    workers: Workers,
    progress: Callable[[int], object] | None = None,
) -> Bundle:
    """Train the bundle's codebook until it has seen `num_channels` Rayleigh channels.

    The bundle is written after every round, and training goes on from what it holds. The result
    depends on neither the workers nor interruptions. `progress` is told each count of channels.
    """
    report = progress or (lambda _: None)
    network = Network(bundle.antenna, bundle.objective)
    entries = load_entries(Model(network, bundle)) or Entries(
        np.empty((0, (network.num_switches + 7) // 8), np.uint8),
        np.empty(0, np.int64),
        find_symmetries(network),
    )
    done = int(bundle.settings.get(CODEBOOK, {}).get("num_channels", 0))
    report(min(done, num_channels))
    while done < num_channels:
        count = min(int(np.clip(done // 4, *_ROUND_RANGE)), num_channels - done)
        share = -(-count // _TASKS_A_ROUND)
        tasks = [(seed, done + at, min(share, count - at)) for at in range(0, count, share)]
        codebook = Codebook(network, entries) if len(entries.packed) else None
        found = []
        for task, coders in zip(
            tasks, workers.map(_solve, (network, codebook), tasks), strict=True
        ):
            found.append(coders)
            report(task[2])
        done += count
        rng = np.random.default_rng([seed, done, 1])
        entries = add_entries(network, entries, np.concatenate(found), rng)
        settings = {"num_channels": done, "num_entries": len(entries.packed), "seed": seed}
        bundle = add_to_bundle(bundle.path, CODEBOOK, entries.to_bytes(), settings)
    return bundle


def _solve(shared: tuple[Network, Codebook | None], task: tuple[int, int, int]) -> Bits:
    """The answers to one task's channels that are better than the codebook's own."""
    network, codebook = shared
    seed, first, count = task
    rng = np.random.default_rng([seed, first, 2])
    search = Search(network, codebook)
    num_moves = _MOVES_A_SWITCH * network.num_switches
    found = [np.empty((0, network.num_switches), np.uint8)]
    for channel in rayleigh_channels(rng, count, network.num_angles):
        run = search.begin(Problem(network, channel), rng, NEVER_NS, num_moves)
        run.look_up()
        looked_up = run.gain
        run.improve()
        if codebook is None or run.gain > _LEAST_IMPROVEMENT * looked_up:
            found.append(run.coder[None].copy())
        run.end()
    return np.concatenate(found)
