from dataclasses import replace

import numpy as np
import pytest

from pino_core.antenna.antenna_file import reference_antenna
from pino_core.antenna.switch import Switch
from pino_core.channels.fading import rayleigh_channels, rayleigh_scene
from pino_core.codebook.entries import ResponseSpace, new_codebook, unpack
from pino_core.codebook.index import look_up
from pino_core.codebook.rough_solve import rough_responses
from pino_core.codebook.symmetry import find_symmetries
from pino_core.io.bundle import CODEBOOK, add_to_bundle, create_bundle
from pino_core.io.codebook_file import load_codebook, load_entries
from pino_core.io.model import load_model
from pino_core.physics.coder import Pins
from pino_core.physics.objective import OBJECTIVES, Objective
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.search.anytime import Search
from pino_core.support.clock import NEVER_CANCELLED, NEVER_NS, SYSTEM_CLOCK, Timer
from pino_core.support.errors import BundleError
from pino_core.support.files import npz_bytes
from pino_core.support.parallel import LocalWorkers
from pino_trainer.training.codebook import train_codebook
from tests import oracle


def train(folder, antenna, name="normalized", num_channels=600, threads=2, progress=None):
    bundle = create_bundle(folder, antenna, Objective(name))
    workers = LocalWorkers(threads)
    train_codebook(bundle, num_channels=num_channels, seed=1, workers=workers, progress=progress)
    return load_model(bundle=folder)


def best_entries(index, problem, count):
    coders, timer = np.zeros((count, 39), np.uint8), Timer(SYSTEM_CLOCK.state, NEVER_CANCELLED.flag)
    assert look_up(index, problem.task, problem.pins, coders, 1e18, timer, NEVER_NS) == count
    return coders


@pytest.fixture(scope="module", params=OBJECTIVES)
def model(request, tmp_path_factory):
    return train(tmp_path_factory.mktemp("bundle"), reference_antenna(), request.param)


def test_the_symmetry_found_from_impedances_is_the_mirror_in_the_geometry():
    antenna = reference_antenna()
    centres = antenna.port_ends_m[1:].mean(axis=1)
    identity, mirror = find_symmetries(Network(antenna))
    assert identity.tolist() == list(range(39))
    assert centres[mirror] == pytest.approx(centres * [-1, 1, 1])


def test_symmetric_impedances_with_unsymmetric_patterns_are_no_symmetry():
    antenna = reference_antenna()
    e_oc = antenna.e_oc * np.random.default_rng(0).uniform(0.5, 1.5, 40)
    assert len(find_symmetries(Network(replace(antenna, e_oc=e_oc)))) == 1
    assert len(find_symmetries(Network(oracle.random_antenna(0)))) == 1


@pytest.mark.parametrize("name", OBJECTIVES)
def test_rough_responses_are_the_exact_ones_with_each_switch_its_own(name):
    rng = np.random.default_rng(0)
    switch = Switch(on_ohm=rng.uniform(1, 40, 39) + 5j, off_ohm=-1j * rng.uniform(300, 2000, 39))
    network = Network(replace(reference_antenna(), switch=switch), Objective(name))
    coders = (rng.random((45, 39)) < np.linspace(0, 1, 45)[:, None]).astype(np.uint8)
    exact = network.responses(coders)[:, : network.num_modes]
    assert rough_responses(network, coders) == pytest.approx(exact, abs=1e-3)


def test_a_non_reciprocal_antennas_entries_are_solved_exactly():
    antenna, rng = oracle.random_antenna(0), np.random.default_rng(0)
    network = Network(replace(antenna, z=antenna.z + 20j * rng.normal(size=(9, 9))))
    packed = np.arange(256, dtype=np.uint8)[:, None]
    space = ResponseSpace(network, packed, np.arange(8)[None])
    exact = network.responses(unpack(packed, 8))
    assert space.responses(packed) == pytest.approx(exact[:, space.kept])


def test_a_look_up_finds_the_best_of_the_entries_and_their_mirror_images(model):
    entries, codebook = load_entries(model), load_codebook(model)
    coders = np.vstack([unpack(entries.packed, 39)[:, order] for order in entries.orders])
    for channel in rayleigh_channels(np.random.default_rng(7), 10, 72):
        problem = Problem(model.network, channel)
        expected = np.sort(problem.gains(coders))[::-1][:5]
        assert problem.gains(best_entries(codebook.channels, problem, 5)) == pytest.approx(
            expected, rel=0.04
        )


def test_a_scenes_entries_are_ranked_by_their_responses_across_the_band(model):
    entries, rng = load_entries(model), np.random.default_rng(3)
    coders = np.vstack([unpack(entries.packed, 39)[:, order] for order in entries.orders])
    codebook, shares = new_codebook(model.network, entries, entries), []
    for _ in range(8):
        at_hz = [2.36e9, 2.38e9, 2.44e9]
        problem = Problem(
            model.network, rayleigh_scene(rng, 72, subcarrier_hz=at_hz, num_interferers=1)
        )
        found = [best_entries(index, problem, 1)[0] for index in codebook]
        shares.append(problem.rates(found) / problem.rates(coders).max())
    at_mid_band, across_the_band = np.mean(shares, axis=0)
    assert at_mid_band < 0.97 < 0.99 < across_the_band


def test_a_scenes_best_entries_are_ranked_on_the_subcarriers_that_the_scan_left_out(model):
    entries, rng = load_entries(model), np.random.default_rng(4)
    index = new_codebook(model.network, entries, entries).scenes
    for _ in range(8):
        scene = rayleigh_scene(rng, 72, subcarrier_hz=index.frequency_hz, num_interferers=2)
        problem = Problem(model.network, scene)
        rates = problem.rates(best_entries(index, problem, 8))
        assert rates == pytest.approx(np.sort(rates)[::-1], rel=0.03)


def test_a_look_up_keeps_pins_and_prefers_entries_that_already_do(model):
    codebook, pins = load_codebook(model), Pins(open=(8,), short=(20,))
    pinned, forced = [], []
    for channel in rayleigh_channels(np.random.default_rng(7), 40, 72):
        problem = Problem(model.network, channel, pins)
        coders = best_entries(codebook.channels, problem, 3)
        assert coders[:, [7, 19]].tolist() == [[1, 0]] * 3
        unpinned = best_entries(codebook.channels, Problem(model.network, channel), 1)
        unpinned[:, [7, 19]] = 1, 0
        pinned.append(problem.gains(coders)[0])
        forced.append(problem.gains(unpinned)[0])
    assert np.mean(pinned) > 1.1 * np.mean(forced)


def test_a_codebook_helps_on_channels_that_it_has_not_seen(model):
    channels = rayleigh_channels(np.random.default_rng(8), 40, 72)
    with_it, without = (
        np.mean(
            [s.solve(Problem(model.network, g), np.random.default_rng(0)).gain for g in channels]
        )
        for s in (Search(model.network, c, max_moves=100) for c in (load_codebook(model), None))
    )
    assert with_it > 1.1 * without


def test_training_depends_on_neither_the_workers_nor_an_interruption(tmp_path):
    antenna = oracle.random_antenna(2, 14)
    counts = []

    def interrupt(count):
        counts.append(count)
        if sum(counts) > 300:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(tmp_path / "resumed", antenna, progress=interrupt)
    counts.clear()
    resumed = train(tmp_path / "resumed", antenna, threads=3, progress=counts.append)
    assert (counts[0], sum(counts)) == (256, 600)
    assert resumed.bundle.hashes == train(tmp_path / "whole", antenna, threads=1).bundle.hashes


@pytest.mark.parametrize(("num_switches", "num_angles"), [(1, 1), (3, 40), (8, 1)])
def test_tiny_antennas_train_and_solve(tmp_path, num_switches, num_angles):
    antenna = oracle.random_antenna(1, num_switches, num_angles)
    model = train(tmp_path, antenna)
    channel = rayleigh_channels(np.random.default_rng(0), 1, num_angles)[0]
    search = Search(model.network, load_codebook(model), max_moves=2000)
    result = search.solve(Problem(model.network, channel), np.random.default_rng(0))
    assert result.gain == pytest.approx(oracle.best_gain(antenna, channel))


@pytest.mark.parametrize(
    "fault",
    [
        {"coder_bytes": np.zeros((2, 3), np.uint8)},
        {"cluster_sizes": np.array([4])},
        {"cluster_sizes": np.array([4, -1])},
        {"orders": np.arange(1, 9)[None]},
        {"orders": np.arange(8)},
    ],
)
def test_a_codebook_that_does_not_fit_its_antenna_is_refused(tmp_path, fault):
    create_bundle(tmp_path, oracle.random_antenna(0), Objective())
    arrays = {
        "coder_bytes": np.zeros((1, 3), np.uint8),
        "cluster_sizes": np.array([3]),
        "orders": np.arange(8)[None],
    }
    add_to_bundle(tmp_path, CODEBOOK, npz_bytes(arrays))
    assert len(load_entries(load_model(bundle=tmp_path)).packed) == 3
    assert load_codebook(load_model(bundle=tmp_path)).channels.first_block.tolist() == [0, 1]
    add_to_bundle(tmp_path, CODEBOOK, npz_bytes(arrays | fault))
    with pytest.raises(BundleError, match="not a codebook for 8 switches"):
        load_codebook(load_model(bundle=tmp_path))
