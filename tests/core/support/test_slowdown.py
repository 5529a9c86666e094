import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pino_core.support.slowdown import Slowdown


@given(seed=st.integers(0, 2**32), start=st.floats(1, 5))
def test_it_settles_where_one_ratio_in_twenty_is_above_it(seed, start):
    slowdown, above = Slowdown(start, 1, 5), []
    for ratio in np.random.default_rng(seed).lognormal(0.5, 0.3, 3000):
        above.append(ratio > slowdown.ratio)
        slowdown.note(ratio)
    assert 0.04 < np.mean(above[1000:]) < 0.06


def test_stalls_move_it_a_step_at_a_time_and_never_past_its_limits():
    slowdown = Slowdown(2, 1, 3)
    slowdown.note(1e9)
    assert 2 < slowdown.ratio < 2.2
    for ratio, limit in (1e9, 3), (0, 1):
        for _ in range(1000):
            slowdown.note(ratio)
        assert slowdown.ratio == limit
