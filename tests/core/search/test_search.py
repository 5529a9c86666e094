"""The tableau against a direct solve, and search against brute force."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pino_core.antenna.antenna_file import reference_antenna
from pino_core.antenna.switch import Switch
from pino_core.channels.fading import rayleigh_channels
from pino_core.physics.coder import Pins
from pino_core.physics.objective import OBJECTIVES, Objective
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.search.anytime import Search
from pino_core.search.budget import Reserve
from pino_core.search.tableau import (
    DOUBLE,
    cut_out,
    flip,
    new_part,
    new_tableau,
    open_all,
    reset,
    score_neighbours,
    value,
)
from pino_core.search.tabu import new_walker, push_start
from pino_core.search.workspace import Plan
from pino_core.support.clock import NEVER_CANCELLED
from pino_core.support.errors import InputError
from tests import oracle
from tests.clocks import VirtualClock

DIODE = Switch(on_ohm=1.5 + 4.5j, off_ohm=3 - 400j)


def random_problem(network, seed=0, **pins):
    channel = rayleigh_channels(np.random.default_rng(seed), 1, network.num_angles)[0]
    return Problem(network, channel, Pins(**pins))


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("switch", [Switch(), DIODE])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 5e-3), (np.float64, 1e-4)])
def test_the_tableau_matches_a_direct_solve_after_thousands_of_flips(
    name, switch, dtype, tolerance
):
    antenna = replace(reference_antenna(), switch=switch)
    problem = random_problem(Network(antenna, Objective(name)))
    rng = np.random.default_rng(1)
    coder = rng.integers(0, 2, 39, np.uint8)
    tableau = new_tableau(problem.form(), np.empty(0, dtype))
    reset(tableau, coder)
    for q in rng.integers(39, size=5000).tolist():
        flip(tableau, q)
        coder[q] ^= 1
    score_neighbours(tableau)

    assert tableau.coder.tolist() == coder.tolist()
    states = [coder, *(coder ^ np.eye(39, dtype=np.uint8))]
    expected = [oracle.gain(antenna, problem.channel, b, name) / problem.gain_scale for b in states]
    assert [value(tableau), *tableau.scores[:39]] == pytest.approx(expected, abs=tolerance)


@given(
    seed=st.integers(0, 2**32),
    size=st.sampled_from([1, 7, 8, 9, 16, 21]),
    name=st.sampled_from(OBJECTIVES),
    skew=st.sampled_from([0, 0.05]),
)
def test_a_tableau_and_a_part_of_it_hold_whether_or_not_z_is_symmetric(seed, size, name, skew):
    rng, antenna = np.random.default_rng(seed), oracle.random_antenna(seed, size)
    antenna = replace(antenna, z=antenna.z * (1 + skew * rng.normal(size=antenna.z.shape)))
    problem = random_problem(Network(antenna, Objective(name)), seed)
    whole, switches = new_tableau(problem.form(), DOUBLE), rng.permutation(size)[:12]
    reset(whole, rng.integers(0, 2, size, np.uint8))
    part, coder = new_part(whole, len(switches)), whole.coder.copy()
    cut_out(whole, switches, part)
    open_all(part)
    for place in rng.integers(len(switches), size=30).tolist():
        flip(part, place)
        flip(whole, switches[place])
        coder[switches[place]] ^= 1
    expected = oracle.gain(antenna, problem.channel, coder, name) / problem.gain_scale
    assert [value(whole), value(part)] == pytest.approx([expected] * 2, rel=1e-6)


@given(
    seed=st.integers(0, 2**32),
    num_switches=st.integers(1, 9),
    name=st.sampled_from(OBJECTIVES),
    switch=st.sampled_from([Switch(), DIODE]),
    data=st.data(),
)
def test_search_finds_the_brute_force_optimum(seed, num_switches, name, switch, data):
    antenna = oracle.random_antenna(seed, num_switches, switch=switch)
    held = data.draw(st.lists(st.integers(1, num_switches), unique=True, max_size=3))
    pins = {"open": tuple(held[::2]), "short": tuple(held[1::2])}
    problem = random_problem(Network(antenna, Objective(name)), seed, **pins)
    result = Search(problem.network, max_moves=5000).solve(problem, np.random.default_rng(seed))
    best = oracle.best_gain(antenna, problem.channel, name, Pins(**pins))
    assert result.gain == pytest.approx(best, rel=1e-6)
    assert result.gain == pytest.approx(oracle.gain(antenna, problem.channel, result.coder, name))
    assert [result.coder[q - 1] for q in held] == [1, 0, 1][: len(held)]


@pytest.mark.parametrize(
    ("ports", "ohms"), [([slice(1, None)], 1e8j), ([slice(1, 3), slice(3, 5)], 1e10j)]
)
def test_a_badly_conditioned_network_is_searched_and_iterated_in_float64(ports, ohms):
    antenna = oracle.random_antenna(3, 8)
    z = antenna.z.copy()
    for each in ports:
        z[each, each] += ohms  # these differ only in the last digits of a float32
    antenna = replace(antenna, z=z)
    problem = random_problem(Network(antenna))
    search, best = Search(problem.network), oracle.best_gain(antenna, problem.channel)
    assert search.precision.dtype == np.float64
    for work in ({"max_moves": 5000}, {"max_moves": 0, "max_iterations": 400}):
        found = search.run(
            problem.raw, problem.pins, search.nothing_known, Plan(**work), NEVER_CANCELLED
        )
        assert oracle.gain(antenna, problem.channel, found.coders[0, 0]) == pytest.approx(best)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_singular_states_are_stepped_around(name):
    antenna = oracle.random_antenna(5, 6)
    z = antenna.z.copy()
    z[2, 1:] = z[1:, 2] = 0  # shorting switch 2 leaves no solution
    antenna = replace(antenna, z=z)
    problem = random_problem(Network(antenna, Objective(name)))
    result = Search(problem.network, max_moves=5000).solve(problem, np.random.default_rng(0))
    best = oracle.best_gain(antenna, problem.channel, name, Pins(open=(2,)))
    assert result.gain == pytest.approx(best)


@pytest.mark.parametrize("threads", [1, 3])
def test_a_search_limited_by_work_depends_on_its_seed_alone(threads):
    problem = random_problem(Network(reference_antenna()))
    first, second = (Search(problem.network, max_moves=600, threads=threads) for _ in range(2))
    second.solve(random_problem(problem.network, 1), np.random.default_rng(9))
    results = [
        search.solve(problem, np.random.default_rng(seed))
        for search, seed in ((first, 4), (second, 4), (first, 5))
    ]
    assert results[0].coder.tolist() == results[1].coder.tolist() != results[2].coder.tolist()
    assert (results[0].num_moves, results[0].stopped_by) == (600, "work")
    first.close()
    second.close()


@pytest.mark.parametrize("budget_ms", [0, 0.1, 3])
def test_search_uses_its_budget_and_no_more(budget_ms):
    problem = random_problem(Network(reference_antenna()))
    search = Search(problem.network, clock=VirtualClock(step_ns=2000))
    result = search.solve(problem, np.random.default_rng(0), budget_ms)
    assert 0.985 * budget_ms - 0.04 <= result.elapsed_ms <= max(budget_ms, 0.015)
    assert result.num_moves >= 900 * budget_ms - 70
    assert result.stopped_by == "budget"
    assert result.gain == pytest.approx(
        oracle.gain(reference_antenna(), problem.channel, result.coder)
    )


@pytest.mark.parametrize("budget_ms", [-1, 10_000.5, float("nan")])
def test_a_budget_out_of_range_is_refused(budget_ms):
    problem = random_problem(Network(oracle.random_antenna(0)))
    with pytest.raises(InputError, match="maximum of 10000 ms"):
        Search(problem.network).solve(problem, np.random.default_rng(0), budget_ms)


def test_callers_on_several_threads_share_no_workspace(monkeypatch):
    problem = random_problem(Network(reference_antenna()))
    search, all_inside, boxes = Search(problem.network), threading.Barrier(12), []
    answer_update = search._runner._answer_update

    def watched(arguments):
        boxes.append(arguments[0])
        all_inside.wait(60)
        return answer_update(arguments)

    def coder(seed):
        plan = Plan(max_moves=500, max_iterations=3, seed=seed)
        return search.run(
            problem.raw, problem.pins, search.nothing_known, plan, NEVER_CANCELLED
        ).coders.tolist()

    alone = [coder(seed) for seed in range(12)]
    monkeypatch.setattr(search._runner, "_answer_update", watched)
    with ThreadPoolExecutor(12) as pool:
        assert list(pool.map(coder, range(12))) == alone
    assert len(set(map(id, boxes))) == 12
    assert len(search._runner._idle) < 12


def test_the_reserve_settles_at_a_high_quantile_and_one_stall_hardly_moves_it():
    reserve, finishes_ns = Reserve(), np.random.default_rng(0).uniform(0, 200_000, 3000)
    kept_ns = []
    for finish_ns in finishes_ns:
        kept_ns.append(10**7 - reserve.stop_ns(0, 10**7))
        reserve.note(finish_ns)
    assert np.mean(1.25 * finishes_ns[1000:] <= kept_ns[1000:]) == pytest.approx(0.8, abs=0.02)
    reserve.note(10**10)
    assert 10**7 - reserve.stop_ns(0, 10**7) < 1.5 * kept_ns[-1]
    assert reserve.stop_ns(0, 100_000) == 50_000


def test_no_start_is_walked_from_twice_in_a_row():
    walker = new_walker(3, np.float32)
    for coder in ([0, 1, 1], [0, 1, 1], [1, 1, 0], [1, 1, 0]):
        push_start(walker, np.array(coder, np.uint8))
    assert walker.starts[: walker.state.num_starts].tolist() == [[0, 1, 1], [1, 1, 0]]
