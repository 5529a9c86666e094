"""A scene's modes, with and without the reduction to real patterns."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pino_core.antenna.antenna_file import reference_antenna
from pino_core.channels.fading import complex_normal
from pino_core.channels.scene import Scene
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from tests import oracle

NUM_ANGLES, NUM_SWITCHES = 45, 20


def antenna_of(rng, num_patterns, is_real):
    """Its ports share a few patterns, whose strengths fall to rounding errors."""
    patterns = complex_normal(rng, 2 * NUM_ANGLES, num_patterns)
    patterns = (patterns.real if is_real else patterns) * np.geomspace(1, 1e-12, num_patterns)
    antenna = oracle.random_antenna(0, NUM_SWITCHES, NUM_ANGLES)
    return replace(antenna, e_oc=patterns @ complex_normal(rng, num_patterns, NUM_SWITCHES + 1))


@given(
    seed=st.integers(0, 99),
    num_patterns=st.sampled_from([7, 8, 13, 16, 20]),
    is_real=st.booleans(),
    count=st.integers(1, 9),
    dtype=st.sampled_from([np.complex64, np.complex128]),
)
def test_modes_and_gains_are_exact_either_way(seed, num_patterns, is_real, count, dtype):
    rng = np.random.default_rng(seed)
    antenna = antenna_of(rng, num_patterns, is_real)
    network, channels = Network(antenna), complex_normal(rng, count, 2, 2 * NUM_ANGLES)
    basis, channels = network.basis, channels.astype(dtype)
    assert bool(len(network.aperture.real_patterns)) == is_real
    assert basis @ basis.conj().T == pytest.approx(np.eye(len(basis)), abs=1e-12)

    scene = Scene(desired=channels[:, :1], interference=channels[:, 1:], noise_power=1, flat=True)
    problem, coder = Problem(network, scene), rng.integers(0, 2, NUM_SWITCHES)
    assert problem.task.modes[0] == pytest.approx(channels @ basis.T, abs=1e-12)
    expected = oracle.gain(antenna, channels[:, 0].astype(complex), coder).mean()
    assert problem.gains(coder)[0] == pytest.approx(expected, rel=1e-10)


def test_the_reduced_basis_holds_the_reference_antennas_patterns_across_its_band():
    antenna = reference_antenna()
    network = Network(antenna)
    assert len(network.aperture.real_patterns)
    for frequency_hz in antenna.band_hz:
        patterns = antenna.at(frequency_hz).e_oc
        left = patterns - network.basis.T @ (network.basis.conj() @ patterns)
        assert np.linalg.norm(left) < 1e-13 * np.linalg.norm(patterns)
