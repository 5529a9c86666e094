import numpy as np
import pytest

from pino_core.channels.fading import (
    channel_track,
    channel_vector,
    doppler_correlation,
    rayleigh_channels,
)
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.support.errors import InputError
from tests import oracle


def test_rayleigh_channels_are_circular_with_unit_power():
    channels = rayleigh_channels(np.random.default_rng(0), 20_000, 2)
    assert channels.conj().T @ channels / 20_000 == pytest.approx(np.eye(4), abs=0.03)
    assert channels.T @ channels / 20_000 == pytest.approx(np.zeros((4, 4)), abs=0.04)


def test_a_track_keeps_its_power_and_has_clarkes_correlation():
    angles = np.linspace(0, np.pi, 1000, endpoint=False)
    clarke = np.cos(2 * np.pi * 100 * 1e-3 * np.cos(angles)).mean()
    correlation = doppler_correlation(100, 1e-3)
    assert correlation == pytest.approx(clarke)
    track = channel_track(np.random.default_rng(0), 3000, 30, correlation)
    assert np.mean(abs(track) ** 2) == pytest.approx(1, abs=0.03)
    assert np.vdot(track[:-1], track[1:]) / np.vdot(track, track) == pytest.approx(clarke, abs=0.01)


def test_a_matrix_is_reduced_by_the_transmit_pattern_without_conjugates():
    matrix = np.array([[1, 2j], [3, 4]])
    assert channel_vector(matrix, 1) == pytest.approx(np.array([1 + 2j, 7]) / np.sqrt(2))
    assert channel_vector(matrix, 1, [0, 1j]) == pytest.approx([-2, 4j])


@pytest.mark.parametrize(
    ("channel", "cause"),
    [
        (np.ones(7), r"shape \(7,\).*8 values"),
        (np.ones((2, 8)), "shape"),
        (np.array(["a"] * 8), "dtype"),
        (np.ones(8, bool), "dtype"),
        ([[1, 2], [3]], "rectangular"),
        (np.zeros(8), "all zero"),
        (np.full(8, np.nan), "NaN or Inf"),
        (np.full(8, np.inf, np.complex64), "NaN or Inf"),
        (np.full(16, 0x7F800001, np.uint32).view(np.complex64), "NaN or Inf"),
        (np.full((8, 8), np.inf), "NaN or Inf"),
        (np.full(8, 1e200j), "rescale"),
        (np.full(8, 1e-200j), "rescale"),
    ],
)
def test_bad_channels_are_refused_by_cause(channel, cause):
    with pytest.raises(InputError, match=cause):
        Problem(Network(oracle.random_antenna(0)), channel)
