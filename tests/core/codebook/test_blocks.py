"""Scores in integers, against the same sums in complex128."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pino_core.channels.fading import complex_normal
from pino_core.codebook.blocks import best_responses, new_queries, score_blocks, to_blocks
from pino_core.physics.switched_network import Network
from pino_core.physics.task import Task
from tests import oracle

CIRCUIT = Network(oracle.random_antenna(0)).circuit
INDEXED_HZ, STEP = np.array([1e9, 2e9, 3e9]), 0.01


def scores_of(parts, task):
    """For quantised responses (F, 8n, dimensions, 2), under the second of two symmetries."""
    identity = np.eye(parts.shape[2], dtype=complex)
    queries = new_queries(task, np.array([identity[::-1], identity]), INDEXED_HZ, STEP)
    scores = np.empty(parts.shape[1], np.float32)
    score_blocks(
        np.array([to_blocks(each) for each in parts]), 0, queries, 1, queries.noise, scores
    )
    return scores


@given(
    seed=st.integers(0, 2**32),
    dimensions=st.integers(1, 12),
    count=st.integers(2, 7),
    num_desired=st.integers(1, 3),
    num_interferers=st.integers(0, 2),
    desired_db=st.sampled_from([0, -100]),
    unit=st.sampled_from([1e-60, 1.0, 1e60]),
)
def test_a_scenes_score_is_its_rate(
    seed, dimensions, count, num_desired, num_interferers, desired_db, unit
):
    rng = np.random.default_rng(seed)
    parts = rng.integers(-127, 128, (3, 16, dimensions, 2), np.int8)
    modes = complex_normal(rng, count, num_desired + num_interferers, dimensions)
    modes[:, :num_desired] *= 10 ** (desired_db / 20)
    at_hz = rng.uniform(1e9, 3e9, count)
    responses = STEP * (parts @ [1, 1j])[np.abs(at_hz[:, None] - INDEXED_HZ).argmin(axis=1)]
    heard = np.abs(np.einsum("srd,snd->nsr", modes, responses)) ** 2
    sinr = heard[..., :num_desired].sum(axis=2) / (0.1 + heard[..., num_desired:].sum(axis=2))
    wanted = np.log1p(sinr).sum(axis=1)

    task = Task(CIRCUIT, unit * modes[None], at_hz, num_desired, 0.1 * unit**2, 1.0)
    assert scores_of(parts, task) == pytest.approx(wanted, rel=5e-3, abs=1e-3 * wanted.max())


def test_the_largest_sums_do_not_overflow():
    parts = np.full((3, 8, 1024, 2), 127, np.int8)
    parts[:, 1::2] = -63
    task = Task(CIRCUIT, np.full((1, 1, 1, 1024), 1 - 1j), INDEXED_HZ[:1], 1, 0.0, 1.0)
    scores = scores_of(parts, task)
    assert scores / scores[0] == pytest.approx([1, (63 / 127) ** 2] * 4)


def test_the_best_response_and_its_gain():
    rng = np.random.default_rng(0)
    parts, channels = rng.integers(-127, 128, (21, 7, 2), np.int8), complex_normal(rng, 50, 7)
    channels[0] = 0
    gains = np.abs(channels @ (parts @ [1, 1j]).T) ** 2
    numbers, found = best_responses(to_blocks(parts), channels)
    assert numbers.tolist() == gains.argmax(axis=1).tolist()
    assert found == pytest.approx(gains.max(axis=1), rel=1e-3)
