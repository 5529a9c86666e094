"""The bound from conservation of power never rules out the best coder, and does rule out most."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pino_core.antenna.antenna_file import reference_antenna
from pino_core.antenna.switch import Switch
from pino_core.channels.fading import rayleigh_channels
from pino_core.physics.objective import Objective
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.search.exact import bound
from pino_core.search.exact.solver import Exact, ExactSettings
from pino_core.search.exact.tree import coder_of
from pino_core.search.exact.tree_builder import TreeBuilder, no_incumbent
from pino_core.support.clock import NEVER_NS, SYSTEM_CLOCK, Cancellation, Timer
from tests import oracle
from tests.core.search.exact.antennas import hard_antenna, pins_leaving

NO_LIMIT = Timer(SYSTEM_CLOCK.state, Cancellation().flag), NEVER_NS


def problem_of(antenna, num_free, seed, objective="realized", receiver_ohm=50):
    network = Network(antenna, Objective(objective, receiver_ohm=receiver_ohm))
    channel = rayleigh_channels(np.random.default_rng(seed), 1, antenna.num_angles)[0]
    return Problem(network, channel, pins_leaving(num_free, antenna.num_switches, seed))


def bound_of(problem):
    base, tree = TreeBuilder(problem.network).build([problem])
    return tree, bound.new_bound(tree, base.impedance[0, 1:])


@given(
    seed=st.integers(0, 1000),
    kind=st.sampled_from(["reference", "random", "non-reciprocal", "nearly lossless"]),
    switch=st.sampled_from([Switch(), Switch(on_ohm=2 + 5j, off_ohm=30 - 900j)]),
    receiver_ohm=st.sampled_from([50, 8 - 30j]),
)
def test_no_branch_with_a_coder_as_good_as_the_best_so_far_is_ruled_out(
    seed, kind, switch, receiver_ohm
):
    antenna = reference_antenna() if kind == "reference" else oracle.random_antenna(seed, 12)
    if kind == "non-reciprocal":
        skew = np.random.default_rng(seed).normal(size=antenna.z.shape)
        antenna = replace(antenna, z=antenna.z + (9 + 0.1j) * (skew - skew.T))
    if kind == "nearly lossless":
        antenna = replace(antenna, z=0.003 * antenna.z.real + 1j * antenna.z.imag)
    problem = problem_of(replace(antenna, switch=switch), 10, seed, receiver_ohm=receiver_ohm)
    tree, ellipsoid = bound_of(problem)
    assert ellipsoid is not None or switch.off_ohm is not None
    if ellipsoid is None:
        return
    every = np.array([coder_of(code, problem.pins) for code in range(1024)])
    scores = problem.gains(every) / problem.gain_scale
    order, found = bound.branching_order(ellipsoid, 6), []
    for block in range(64):
        best = no_incumbent(1)
        best.scores[0] = scores.max() * (1 - 1e-6)
        assert bound.prune(tree, ellipsoid, order, 4, (block, block + 1), best, *NO_LIMIT)[1] > 0
        found += best.codes[best.scores > scores.max() * (1 - 1e-7)].tolist()
    assert scores.argmax() in found


@pytest.mark.parametrize("seed", range(2))
def test_it_gives_the_answer_of_screening_from_few_nodes(seed):
    problem = problem_of(reference_antenna(), 26, seed)
    rng, network = np.random.default_rng(0), problem.network
    screened = Exact(network, ExactSettings(use_bound=False)).solve(problem, rng)
    tree, ellipsoid = bound_of(problem)
    best, order = no_incumbent(1), bound.branching_order(ellipsoid, 3)
    end, num_nodes = bound.prune(tree, ellipsoid, order, 23, (0, 8), best, *NO_LIMIT)
    assert coder_of(best.codes[0], problem.pins).tolist() == screened.coder.tolist()
    assert end == 8
    assert 0 < num_nodes < 2**26 / 200


@pytest.mark.parametrize("kind", ["lossless", "active", "zero pivots"])
def test_there_is_no_bound_unless_the_antenna_is_clearly_passive(kind):
    assert bound_of(problem_of(hard_antenna(kind, 0, 10), 10, 0))[1] is None
    assert bound_of(problem_of(oracle.random_antenna(0, 10), 10, 0, "normalized"))[1] is None


def test_a_bound_that_does_not_pay_gives_way_to_screening(monkeypatch):
    problem, rng = problem_of(reference_antenna(), 24, 0), np.random.default_rng(0)
    exact = Exact(problem.network)
    expected = exact.solve(problem, rng).coder.tolist()
    assert not exact.tally.any()

    def loose_bound(*arguments):
        return bound.new_bound(*arguments)._replace(slack=1e3)

    monkeypatch.setattr("pino_core.search.exact.passes.new_bound", loose_bound)
    result = exact.solve(problem, rng)
    assert (result.coder.tolist(), result.is_optimal) == (expected, True)
    assert exact.tally.any()
