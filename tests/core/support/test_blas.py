"""Limiting BLAS from any thread, and what must not depend on its threads."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import threadpoolctl

from pino_core.antenna.antenna_file import reference_antenna
from pino_core.physics.switched_network import Network
from pino_core.support.blas import ONE_BLAS_THREAD
from pino_core.support.parallel import LocalWorkers
from tests.blas import threads


@pytest.fixture(autouse=True)
def _two_threads():
    with threadpoolctl.threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("NumPy's BLAS cannot be given two threads")
        yield


def test_the_last_thread_to_leave_restores_the_setting_whichever_changed_it():
    with ThreadPoolExecutor(1) as other:
        other.submit(ONE_BLAS_THREAD.__enter__).result()
        seen = [threads()]
        with ONE_BLAS_THREAD:
            other.submit(ONE_BLAS_THREAD.__exit__).result()
            seen.append(threads())
        assert [*seen, threads()] == [{1}, {1}, {2}]


def test_a_workers_task_has_one_thread():
    assert list(LocalWorkers(2).map(threads, None, range(4))) == [{1}] * 4
    assert threads() == {2}


def test_a_network_is_the_same_to_the_bit_with_one_thread():
    """A server has one by the time that it reloads, and links' tracks need the same modes."""

    def matrices():
        network = Network(reference_antenna())
        return network.basis, network.radiation, network.band_circuit.radiation

    first = matrices()
    with threadpoolctl.threadpool_limits(1, "blas"):
        assert all(map(np.array_equal, first, matrices()))
