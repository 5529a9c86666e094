"""Search on scenes: tableaux against direct solves, and answers against brute force."""

import threading
from dataclasses import replace

import numpy as np
import pytest

from pino_core import Pins, Problem, Scene, load_model
from pino_core.channels.fading import complex_normal, rayleigh_scene
from pino_core.io.benchmark_data import benchmark_scenes
from pino_core.io.codebook_file import load_codebook
from pino_core.physics.objective import OBJECTIVES
from pino_core.search.anytime import Search
from pino_core.search.tableau import SINGLE, new_tableau, reset, score_neighbours, value
from pino_core.search.turns import solve_in_turns
from pino_core.search.workspace import Plan
from pino_core.support.clock import NEVER_NS, Cancellation
from tests import oracle, scenes
from tests.clocks import VirtualClock

KINDS = scenes.ONE_ANTENNA | scenes.MIMO


@pytest.fixture(scope="module")
def builtin():
    model = load_model(objective="realized")
    return model.network, load_codebook(model)


def solve(problem, max_moves, codebook=None):
    search = Search(problem.network, codebook, max_moves=max_moves)
    return search.solve(problem, np.random.default_rng(0))


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("kind", scenes.ONE_ANTENNA)
def test_a_tableau_scores_every_neighbour(kind, name):
    problem, antennas = scenes.small(kind, 3, 10, name)
    coder = np.random.default_rng(0).integers(0, 2, 10, np.uint8)
    tableau = new_tableau(problem.form(), SINGLE)
    reset(tableau, coder)
    score_neighbours(tableau)
    found = np.array([value(tableau), *tableau.scores[:10]])
    if not problem.has_rate:
        found *= problem.gain_scale
    else:
        found = (found if tableau.rows.takes_log else np.log1p(found)) / np.log(2)
    states = [coder, *(coder ^ np.eye(10, dtype=np.uint8))]
    expected = [oracle.scene_value(antennas, problem.scene, b, name) for b in states]
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("seed", range(3))
def test_search_finds_the_brute_force_optimum(kind, name, seed):
    size = 5 if kind in scenes.MIMO else 7
    pins = Pins(open=(2,), short=(5,)) if seed == 2 else Pins()
    problem, antennas = scenes.small(kind, seed, size, name, pins=pins)
    result = solve(problem, 40_000)
    assert scenes.value_of(result) == pytest.approx(scenes.best_value(problem, antennas))
    coders = result.coder if result.coders is None else result.coders
    assert ((problem.pins < 0) | (coders == problem.pins)).all()
    own = oracle.scene_value(antennas, problem.scene, coders, name)
    assert scenes.value_of(result) == pytest.approx(own)


@pytest.mark.parametrize("noise_power", [1e-40, 1e40])
@pytest.mark.parametrize("kind", ["interference", "wideband"])
def test_an_extreme_snr_does_not_defeat_float32(kind, noise_power):
    problem, _ = scenes.small(kind, 0, 7)
    problem = Problem(problem.network, replace(problem.scene, noise_power=noise_power))
    best = problem.rates(oracle.all_coders(7)).max()
    assert solve(problem, 40_000).rate / best == pytest.approx(1)


def test_mimo_with_one_antenna_is_the_plain_scene():
    problem, antennas = scenes.small("miso", 0, 6)
    stacked = replace(problem.scene, desired=problem.scene.desired[None])
    result = solve(Problem(problem.network, stacked), 5000)
    assert result.coders.tolist() == [result.coder.tolist()]
    assert result.rate == pytest.approx(scenes.best_value(problem, antennas))


def test_turns_leave_no_antenna_that_could_do_better_alone():
    problem, _ = scenes.small("simo", 4, 6)
    solver = Search(problem.network, max_moves=2000)
    result = solve_in_turns(solver, problem, np.random.default_rng(0))
    for antenna in range(3):
        trials = np.tile(result.coders, (64, 1, 1))
        trials[:, antenna] = oracle.all_coders(6)
        assert problem.rates(trials).max() == pytest.approx(result.rate)


@pytest.mark.parametrize(
    ("name", "least"), [("interference", 0.92), ("wideband", 0.95), ("mimo", 0.95)]
)
def test_a_millisecond_of_work_gets_most_of_the_best_known_rate(builtin, name, least):
    network, codebook = builtin
    search = Search(network, codebook, clock=VirtualClock())
    shipped, best = benchmark_scenes(name)
    results = [search.solve(Problem(network, s), np.random.default_rng(0), 1) for s in shipped]
    assert max(result.elapsed_ms for result in results) <= 1
    assert np.mean([result.rate for result in results]) > least * best.mean()


@pytest.mark.parametrize("budget_ms", [2, 10])
@pytest.mark.parametrize(
    "settings",
    [
        {"subcarrier_hz": np.linspace(2.39e9, 2.41e9, 64), "num_interferers": 3},
        {"subcarrier_hz": np.linspace(2.39e9, 2.41e9, 12), "num_receivers": 2},
        {"num_receivers": 8, "num_transmitters": 8},
    ],
)
def test_large_scenes_use_their_budget_and_no_more(builtin, settings, budget_ms):
    network, codebook = builtin
    rng = np.random.default_rng(0)
    problem = Problem(network, rayleigh_scene(rng, 72, **settings))
    result = Search(network, codebook, clock=VirtualClock()).solve(problem, rng, budget_ms)
    assert 0.75 * budget_ms < result.elapsed_ms <= budget_ms
    assert result.num_moves > 0


@pytest.mark.parametrize("kind", ["interference", "wideband", "mimo", "wideband mimo"])
def test_a_cancelled_run_makes_no_more_moves_and_still_answers(kind):
    problem, _ = scenes.small(kind, 0, 7)
    cancellation, search = Cancellation(), Search(problem.network)
    cancellation.cancel()
    plan = Plan(max_iterations=NEVER_NS)
    found = search.run(problem.raw, problem.pins, search.nothing_known, plan, cancellation)
    assert (found.num_moves, found.num_iterations) == (0, 0)
    coder = found.coders[0].reshape(problem.coder_shape)
    assert found.best_score == pytest.approx(problem.scores(coder)[0])


def test_no_work_piles_up_behind_a_busy_thread():
    problem, _ = scenes.small("interference", 0, 7)
    search, release = Search(problem.network, threads=2, clock=VirtualClock()), threading.Event()
    search._team._pool.submit(release.wait)
    try:
        for _ in range(20):
            assert search.solve(problem, np.random.default_rng(0), 1).num_moves > 500
        assert search._team._pool._work_queue.qsize() <= 2  # the task that blocks, and one share
    finally:
        release.set()
        search.close()


@pytest.mark.parametrize("snr_db", [None, -20, 20])
@pytest.mark.parametrize("used", [slice(300, 326), slice(0, None, 2), slice(1, None, 2), [5, 990]])
def test_a_scene_that_uses_few_subcarriers_does_as_well_as_those_alone(builtin, used, snr_db):
    network, codebook = builtin
    rng, at_hz = np.random.default_rng(0), np.linspace(2.361e9, 2.439e9, 996)
    full = rayleigh_scene(rng, 72, snr_db=snr_db, subcarrier_hz=at_hz)
    alone = replace(full, desired=full.desired[used], subcarrier_hz=at_hz[used])
    sparse = replace(full, desired=np.zeros_like(full.desired))
    sparse.desired[used] = alone.desired
    found, wanted = (solve(Problem(network, each), 2000, codebook) for each in (sparse, alone))
    share = len(alone.desired) / 996
    assert scenes.value_of(found) > 0.95 * share * scenes.value_of(wanted)


@pytest.mark.parametrize("rank", [1, 5, 40])
def test_a_sketch_of_many_rows_scores_coders_as_the_scene_does(builtin, rank):
    network, rng = builtin[0], np.random.default_rng(rank)
    desired, interference = complex_normal(rng, 2, 1, 40, rank) @ complex_normal(rng, rank, 144)
    problem = Problem(network, Scene(desired=desired, interference=interference, noise_power=1.0))
    sketch, coders = problem.sketch(1, 1), rng.integers(0, 2, (20, 39))
    assert sketch.task.modes.shape[2] == 2 * network.num_modes
    assert sketch.rates(coders) == pytest.approx(problem.rates(coders), rel=1e-4)
