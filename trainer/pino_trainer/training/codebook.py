"""Grow a codebook in rounds: solve random channels from it, and add the answers that beat it."""

import contextlib
import shutil
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from pino_core.antenna.multiport import Antenna
from pino_core.channels.fading import rayleigh_channels
from pino_core.codebook.entries import Codebook, Entries, new_codebook, unpack
from pino_core.codebook.grouping import add_entries, winners
from pino_core.codebook.index import empty_index
from pino_core.codebook.symmetry import find_symmetries
from pino_core.io.bundle import CODEBOOK, SCENE_CODEBOOK, Bundle, add_to_bundle
from pino_core.io.codebook_file import load_entries
from pino_core.io.model import Model
from pino_core.physics.coder import Pins
from pino_core.physics.objective import Objective
from pino_core.physics.projection import raw_scene
from pino_core.physics.switched_network import Network
from pino_core.search.anytime import Search, draw_seed
from pino_core.search.workspace import Plan
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_CANCELLED
from pino_core.support.errors import BundleError
from pino_core.support.parallel import LocalWorkers, Workers
from pino_trainer.training.job import (
    CHECKPOINT_DIR,
    CHECKPOINT_INTERVAL_S,
    channels_a_task,
    checkpoint_path,
    moves_a_channel,
)
from pino_trainer.training.journal import Journal
from pino_trainer.training.scenes import training_scene

_MOVES_A_SWITCH = {CODEBOOK: 40, SCENE_CODEBOOK: 100}
_LEAST_IMPROVEMENT = 1.005  # smaller steps would fill the codebook with near copies
_TASKS_A_ROUND = 32
_ROUND_RANGE = (256, 64_000)
_MOST_INHERITED = 200_000  # entries: solving more would take longer than seconds


def train_codebook(
    bundle: Bundle,
    *,
    num_channels: int,
    seed: int,
    workers: Workers,
    name: str = CODEBOOK,
    progress: Callable[[int], object] | None = None,
    checkpoint_interval_s: float = CHECKPOINT_INTERVAL_S,
) -> Bundle:
    """Train a file of the codebook until it has seen `num_channels` random channels, or scenes.

    The bundle is written after every round, and a round's work is saved as it goes. The result
    depends on neither the workers nor interruptions. `progress` is told each count of channels.
    """
    report = progress or (lambda _: None)
    model = Model(Network(bundle.antenna, bundle.objective), bundle)
    network, made = model.network, dict(bundle.settings.get(name, {}))
    entries = load_entries(model, name) or _no_entries(network)
    done = int(made.get("num_channels", 0))
    report(min(done, num_channels))
    base = new_codebook(network, load_entries(model) if name == SCENE_CODEBOOK else None)
    while done < num_channels:
        # Each round groups all the entries again, so an inherited codebook takes longer rounds.
        wanted = max(done // (4 if name == CODEBOOK else 1), len(entries.packed) // 8)
        count = min(int(np.clip(wanted, *_ROUND_RANGE)), num_channels - done)
        share = min(-(-count // _TASKS_A_ROUND), channels_a_task(network.num_switches))
        tasks = [
            _Task(name, seed, done + at, min(share, count - at)) for at in range(0, count, share)
        ]
        recipe = {"name": name, "seed": seed, "first": done, "count": count}
        with codebook_journal(bundle, network, recipe, checkpoint_interval_s) as journal:
            local, found = journal.over(LocalWorkers()), []
            if name == CODEBOOK:
                codebook = new_codebook(network, entries, None, local)
            else:
                codebook = base._replace(scenes=new_codebook(network, None, entries, local).scenes)
            solved = journal.over(workers).map(_solve, (network, codebook), tasks)
            for task, coders in zip(tasks, solved, strict=True):
                found.append(coders)
                report(task.size)
            done += count
            rng = np.random.default_rng([seed, done, 1])
            entries = add_entries(network, entries, np.concatenate(found), rng, local)
            made |= {"num_channels": done, "num_entries": len(entries.packed), "seed": seed}
            bundle = add_to_bundle(bundle.path, name, entries.to_bytes(), made)
    return bundle


def check_source(source: Bundle, antenna: Antenna, objective: Objective) -> None:
    """Refuse a bundle whose codebook cannot start one for this antenna and objective."""
    if not source.has(CODEBOOK):
        raise BundleError(f"the bundle {source.path} has no codebook to start from")
    if source.antenna.num_switches != antenna.num_switches:
        raise BundleError(
            f"cannot start from the bundle {source.path}: its antenna has "
            f"{source.antenna.num_switches} switches, and this one has {antenna.num_switches}"
        )
    if source.objective.name != objective.name:
        raise BundleError(
            f"cannot start from the bundle {source.path}: it was trained for the "
            f"{source.objective.name} objective, not {objective.name}"
        )


def inherit_codebook(
    bundle: Bundle,
    source: Bundle,
    *,
    seed: int,
    checkpoint_interval_s: float = CHECKPOINT_INTERVAL_S,
) -> Bundle:
    """Give a bundle those coders of a like antenna's codebook that are still good on its own.

    A board as built has lost its design's symmetries, so mirror images count as coders too.
    """
    origin = source.hashes[CODEBOOK]
    if bundle.has(CODEBOOK):
        if origin in (bundle.hashes[CODEBOOK], bundle.settings[CODEBOOK].get("started_from")):
            return bundle
        raise BundleError(
            f"{bundle.path} already has a codebook that did not start from {source.path}; "
            "choose a new folder, or go on training it without a bundle to start from"
        )
    network, rng = Network(bundle.antenna, bundle.objective), np.random.default_rng([seed, 0, 3])
    theirs, empty = load_entries(Model(network, source)), _no_entries(network)
    assert theirs is not None
    most = _MOST_INHERITED // len(theirs.orders)
    kept = unpack(theirs.packed[:: -(-len(theirs.packed) // most)], network.num_switches)
    coders = np.concatenate([kept[:, order] for order in theirs.orders])
    recipe = {"seed": seed, "source": origin}
    with codebook_journal(bundle, network, recipe, checkpoint_interval_s) as journal:
        local = journal.over(LocalWorkers())
        entries = add_entries(network, empty, winners(network, coders, rng, local), rng, local)
        made = {"num_channels": 0, "num_entries": len(entries.packed), "started_from": origin}
        return add_to_bundle(bundle.path, CODEBOOK, entries.to_bytes(), made | {"seed": seed})


def _no_entries(network: Network) -> Entries:
    packed = np.empty((0, (network.num_switches + 7) // 8), np.uint8)
    return Entries(packed, np.empty(0, np.int64), find_symmetries(network))


@contextlib.contextmanager
def codebook_journal(
    bundle: Bundle, network: Network, recipe: dict[str, Any], interval_s: float
) -> Iterator[Journal]:
    """The journal of one change to the bundle's codebook, deleted once that is written."""
    # It holds responses, which mean nothing under another machine's phases of the basis.
    phases = np.rint(100 * network.basis[: network.num_modes].sum(axis=1).view(np.float64))
    recipe = {**recipe, "codebook": bundle.hashes.get(CODEBOOK), "basis": (phases + 0).tolist()}
    folder = checkpoint_path(bundle.path, "codebook", recipe)
    with Journal(folder, interval_s) as journal:
        yield journal
    shutil.rmtree(folder.parent, ignore_errors=True)
    with contextlib.suppress(OSError):  # another part may still have checkpoints
        (bundle.path / CHECKPOINT_DIR).rmdir()


class _Task(NamedTuple):
    name: str
    seed: int
    first: int
    size: int


def _solve(shared: tuple[Network, Codebook], task: _Task) -> Bits:
    """The answers to one task's channels or scenes that are better than the codebook's own."""
    network, codebook = shared
    rng = np.random.default_rng([task.seed, task.first, 2])
    is_scenes = task.name == SCENE_CODEBOOK
    is_first = not len((codebook.scenes if is_scenes else codebook.channels).packed)
    # Every second scene starts from the channels' entries, which a few scenes would never reach.
    searches = [
        Search(network, each) for each in (codebook, codebook._replace(scenes=empty_index()))
    ]
    num_moves = moves_a_channel(network.num_switches, _MOVES_A_SWITCH[task.name])
    pins, found = Pins().to_array(network.num_switches), [searches[0].nothing_known.spare]
    for n in range(task.size):
        search = searches[n % 2]
        given = (
            training_scene(rng, network.antenna)
            if is_scenes
            else rayleigh_channels(rng, 1, network.num_angles)[0]
        )
        plan = Plan(max_moves=num_moves, seed=draw_seed(rng))
        raw = raw_scene(given, network.num_angles)
        outcome = search.run(raw, pins, search.nothing_known, plan, NEVER_CANCELLED)
        is_new = is_first or (is_scenes and n % 2)
        if is_new or outcome.best_score > _LEAST_IMPROVEMENT * outcome.start_score:
            found.append(outcome.coders[0])
    return np.concatenate(found)
