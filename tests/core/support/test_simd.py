"""Vector functions against NumPy's."""

import numba
import numpy as np
import pytest

from pino_core.support.simd import LANES, load, log1p, store


@numba.njit
def vector_log1p(values):
    for at in range(0, len(values), LANES):
        store(values, at, log1p(load(values, at)))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_log1p_is_accurate_from_tiny_to_huge(dtype):
    values = np.append(np.geomspace(1e-30, 1e30, 797), [0, np.inf, np.nan]).astype(dtype)
    expected = np.log1p(values[:-2].astype(float))
    vector_log1p(values)
    assert values[:-2] == pytest.approx(expected, rel=5e-7, abs=0)
    assert not (values[-2:] < np.inf).any()
