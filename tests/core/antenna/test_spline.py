"""The band's spline, against SciPy's."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from pino_core.antenna.spline import Spline


@pytest.mark.parametrize("count", [2, 3, 4, 5, 9, 300])
@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**32), shape=st.sampled_from([(), (40,), (3, 5)]))
def test_weights_and_slopes_on_uneven_knots_and_past_their_ends(count, seed, shape):
    rng = np.random.default_rng(seed)
    knots = 2.4e9 + np.cumsum(10 ** rng.uniform(5, 7, count))
    places = rng.uniform(knots[0] - 1e5, knots[-1] + 1e5, shape)
    ours, theirs = Spline(knots), CubicSpline(knots, np.eye(count))
    for found, wanted in ((ours(places), theirs(places)), (ours.slope(places), theirs(places, 1))):
        assert found.shape == (*shape, count)
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-10 * np.abs(wanted).max())


def test_a_knot_takes_its_own_sample_alone():
    knots = np.array([1.0e9, 1.1e9, 1.3e9, 1.4e9, 1.6e9])
    np.testing.assert_array_equal(Spline(knots)(knots), np.eye(5))
