"""SEBO and the fixed antenna on scenes."""

import numpy as np
import pytest

from pino_core import Problem
from pino_trainer.baselines.fixed import Fixed
from pino_trainer.baselines.sebo import Sebo, SeboSettings
from pino_trainer.baselines.sebo_numpy import NumpySebo
from tests import oracle, scenes


@pytest.mark.parametrize("kind", scenes.ONE_ANTENNA)
def test_one_block_of_sebo_is_brute_force(kind):
    problem, antennas = scenes.small(kind, 1, 7)
    result = Sebo(problem.network).solve(problem, np.random.default_rng(0))
    assert scenes.value_of(result) == pytest.approx(scenes.best_value(problem, antennas))


@pytest.mark.parametrize("kind", ["city", "mimo"])
def test_compiled_sebo_takes_the_plain_one_s_steps(kind):
    problem, _ = scenes.small(kind, 2, 11)
    compiled, plain = (
        method(problem.network, SeboSettings(block_size=4)).solve(problem, np.random.default_rng(0))
        for method in (Sebo, NumpySebo)
    )
    assert compiled.coder.tolist() == plain.coder.tolist()
    assert compiled.rate == pytest.approx(plain.rate)


@pytest.mark.parametrize("kind", ["city", "wideband mimo"])
def test_the_fixed_antenna_keeps_its_coder_in_any_scene(kind):
    problem, antennas = scenes.small(kind, 0, 7)
    fixed, rng = Fixed(problem.network), np.random.default_rng(0)
    coder = fixed.solve(Problem(problem.network, np.ones(8)), rng).coder
    coders = np.broadcast_to(coder, problem.coder_shape)
    expected = oracle.scene_value(antennas, problem.scene, coders, "realized")
    assert fixed.solve(problem, rng).rate == pytest.approx(expected)
