"""Dense subcarriers, which a series fills in, against a textbook solve of each."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pino_core import Antenna, Problem, Scene
from pino_core.channels.fading import complex_normal
from pino_core.physics.objective import OBJECTIVES, Objective
from pino_core.physics.switched_network import Network
from pino_core.physics.task import receive
from tests import oracle


def resonant(at_hz, loss_ohm):
    """Switch 1 closes a loop that resonates at 2.41 GHz, as sharply as its loss allows."""
    base = oracle.random_antenna(0, 3)
    z = base.z.copy()
    z[1, :] = z[:, 1] = 1j * loss_ohm**0.5
    z[1, 1] = loss_ohm + 1j * (at_hz - 2.41e9) / 1e6
    return replace(base, z=z)


def worst_error(at_hz, loss_ohm, coder, name):
    knots = [resonant(f, loss_ohm) for f in oracle.BAND_HZ]
    antenna = Antenna([each.z for each in knots], [each.e_oc for each in knots], oracle.BAND_HZ)
    channels = complex_normal(np.random.default_rng(0), len(at_hz), 1, 8)
    scene = Scene(desired=channels, subcarrier_hz=at_hz)
    heard = np.zeros((len(at_hz), 1), complex)
    task = Problem(Network(antenna, Objective(name)), scene).task
    receive(task, 0, np.array(coder, np.uint8), heard)
    pairs = zip(at_hz, channels[:, 0], strict=True)
    wanted = np.array([oracle.amplitude(resonant(f, loss_ohm), g, coder, name) for f, g in pairs])
    return np.abs(np.abs(heard[:, 0]) - np.abs(wanted)).max() / np.abs(wanted).max()


@pytest.mark.parametrize("name", OBJECTIVES)
@pytest.mark.parametrize("loss_ohm", [300, 30, 10, 3, 1, 0.03])
def test_no_resonance_is_smoothed_over(name, loss_ohm):
    assert worst_error(np.linspace(2.39e9, 2.43e9, 300), loss_ohm, [0, 0, 1], name) < 1e-10


@given(
    seed=st.integers(0, 2**32),
    count=st.integers(1, 120),
    span_hz=st.sampled_from([1e3, 1e6, 2e7, 1.9e8]),
    order=st.sampled_from([np.sort, np.asarray, lambda f: np.sort(f)[::-1], lambda f: f.round(-6)]),
)
def test_subcarriers_in_any_order_and_density(seed, count, span_hz, order):
    rng = np.random.default_rng(seed)
    at_hz = order(rng.uniform(2.3e9, 2.5e9 - span_hz) + rng.uniform(0, span_hz, count))
    assert worst_error(at_hz, 100, rng.integers(0, 2, 3), "realized") < 1e-10
