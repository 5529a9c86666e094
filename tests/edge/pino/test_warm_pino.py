import logging
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pino_core.channels.fading import channel_track, rayleigh_channels
from pino_core.io.model import Model, load_model
from pino_core.physics.coder import Pins
from pino_core.physics.objective import Objective
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.search.anytime import Search
from pino_core.support.clock import NEVER_NS, SYSTEM_CLOCK, VirtualClock
from pino_core.support.errors import InputError
from pino_edge.pino.backends import BackendError, base, host_thread
from pino_edge.pino.backends.base import StepOutput
from pino_edge.pino.backends.compiled import NumbaBackend
from pino_edge.pino.backends.ort import OnnxRuntimeBackend
from pino_edge.pino.warm_pino import VIRTUAL_ITERATION_NS, WarmPino
from tests import oracle

CHANNELS = rayleigh_channels(np.random.default_rng(7), 8, 72)


@pytest.fixture(scope="module")
def model():
    return load_model()


@pytest.fixture
def problem(model):
    return Problem(model.network, CHANNELS[0])


@pytest.fixture
def make(model, monkeypatch):
    """Builds a `WarmPino` as on a machine without a GPU, and closes it."""

    def no_driver():
        raise BackendError("there is no CUDA driver")

    monkeypatch.setattr(base, "require_cuda_driver", no_driver)
    made = []

    def build(model=model, **options):
        made.append(WarmPino(model, **options))
        return made[-1]

    yield build
    for pino in made:
        pino.close()


def start(pino, problem, state=None, *, seed=0, iterations=5, deadline_ns=NEVER_NS):
    rng = np.random.default_rng(seed)
    return pino.start(problem, state, deadline_ns=deadline_ns, rng=rng, max_iterations=iterations)


def run(*arguments, **options):
    return start(*arguments, **options).collect(NEVER_NS)


@pytest.fixture
def block(monkeypatch):
    """Makes ONNX Runtime's next step wait for the second event, and set the first."""
    entered, released = threading.Event(), threading.Event()
    step = OnnxRuntimeBackend.step

    def blocked(*arguments):
        entered.set()
        released.wait()
        return step(*arguments)

    yield lambda: monkeypatch.setattr(OnnxRuntimeBackend, "step", blocked) or (entered, released)
    released.set()


@pytest.mark.parametrize("objective", ["normalized", "realized"])
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_gains_are_exact_and_pins_are_kept(make, objective, scale):
    model = load_model(objective=objective)
    pino, channel = make(model), CHANNELS[0] * scale
    state = run(pino, Problem(model.network, channel, Pins(open=(5,), short=(1, 39)))).state
    outcome = run(pino, Problem(model.network, channel, Pins(open=(1, 39), short=(5,))), state)
    wanted = [oracle.gain(model.bundle.antenna, channel, c, objective) for c in outcome.coders]
    np.testing.assert_allclose(outcome.gains, wanted, rtol=1e-8)
    assert list(outcome.gains) == sorted(outcome.gains, reverse=True)
    assert outcome.coders[:, [0, 38, 4]].tolist() == [[1, 1, 0]] * 4
    assert outcome.gains[0] > 1.5 * scale**2


@pytest.mark.parametrize("objective", ["normalized", "realized"])
def test_it_finds_the_optimum_of_an_antenna_with_no_bundle(make, objective):
    antenna = oracle.random_antenna(1)
    model = Model(Network(antenna, Objective(objective)))
    pino = make(model)
    outcome = run(pino, Problem(model.network, CHANNELS[0, :8]), iterations=200)
    assert pino.backend_name == "numba"
    assert outcome.gains[0] == pytest.approx(oracle.best_gain(antenna, CHANNELS[0, :8], objective))


@pytest.mark.parametrize("objective", ["normalized", "realized"])
def test_a_link_gains_15_percent_on_a_slow_track(make, objective):
    model = load_model(objective=objective)
    pino, rng = make(model, backend="numba"), np.random.default_rng(3)
    cold = warm = 0.0
    for _ in range(8):
        state = None
        for channel in channel_track(rng, 40, 72, 0.99):
            problem, seed = Problem(model.network, channel), rng.integers(2**32)
            cold += run(pino, problem, seed=seed, iterations=10).gains[0]
            outcome = run(pino, problem, state, seed=seed, iterations=10)
            warm, state = warm + outcome.gains[0], outcome.state
    assert warm > 1.15 * cold


def test_a_fed_back_winner_is_the_next_start(make, problem):
    pino = make(backend="numba")
    winner = run(pino, problem, iterations=300)
    for state in (None, winner.state, run(pino, problem, seed=1, iterations=1).state):
        fed = pino.feed_back(state, problem, winner.coders[0])
        assert run(pino, problem, fed, iterations=1).gains[0] >= winner.gains[0]


def test_concurrent_runs_equal_those_made_alone(make, model):
    pino = make()

    def answer(n):
        return run(pino, Problem(model.network, CHANNELS[n]), seed=n).coders.tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answer, range(8))) == [answer(n) for n in range(8)]


def test_a_virtual_clock_is_charged_for_each_iteration(make, problem):
    clock = VirtualClock()
    pino, deadline_ns = make(clock=clock), int(3.5 * VIRTUAL_ITERATION_NS)
    assert pino.fits(VIRTUAL_ITERATION_NS)
    assert not pino.fits(VIRTUAL_ITERATION_NS - 1)
    outcome = start(pino, problem, iterations=None, deadline_ns=deadline_ns).collect(deadline_ns)
    assert outcome.iterations == 3
    assert clock.now_ns() == 3 * VIRTUAL_ITERATION_NS


def test_the_prior_is_asked_for_new_links_and_jumps_if_it_fits(make, model, problem, monkeypatch):
    search = Search(model.network, max_moves=50_000)  # a peak that one iteration cannot better
    good = search.solve(problem, np.random.default_rng(0)).coder
    asked = []
    monkeypatch.setattr(NumbaBackend, "has_prior", True)
    monkeypatch.setattr(NumbaBackend, "prior", lambda _, g: asked.append(g) or 8.0 * good - 4)
    clock = VirtualClock()
    pino = make(backend="numba", clock=clock)
    asked.clear()
    outcome = run(pino, problem, iterations=1)
    assert outcome.from_prior
    assert outcome.coders[0].tolist() == good.tolist()
    run(pino, Problem(model.network, 3j * CHANNELS[0]), outcome.state)
    assert len(asked) == 1
    run(pino, Problem(model.network, CHANNELS[1]), outcome.state)
    assert len(asked) == 2
    assert run(pino, problem, deadline_ns=clock.now_ns() + VIRTUAL_ITERATION_NS).iterations == 1
    assert len(asked) == 2


def test_a_busy_worker_delays_nobody(make, problem, block):
    pino = make()
    state = run(pino, problem).state
    entered, released = block()
    first = start(pino, problem)
    entered.wait()
    second = start(pino, problem, state).collect(SYSTEM_CLOCK.now_ns() + 1_000_000)
    assert (second.iterations, second.coders.shape, second.state) == (0, (0, 39), state)
    assert not pino._waiting
    released.set()
    assert first.collect(NEVER_NS).iterations == 5
    assert pino.backend_name == "onnxruntime"


def test_a_stalled_back_end_is_replaced(make, problem, block, monkeypatch, caplog):
    monkeypatch.setattr(host_thread, "TICK_S", 0.01)
    pino = make()
    entered, _ = block()
    with monkeypatch.context() as hurry:
        stalled = start(pino, problem)
        entered.wait()
        hurry.setattr(host_thread, "STALL_S", 0.0)
        assert stalled.collect(NEVER_NS).iterations == 0
    assert run(pino, problem).iterations == 5
    assert "gave up the onnxruntime back end: a call has not returned" in caplog.text


@pytest.mark.parametrize(
    "fault", [lambda: 1 / 0, lambda: StepOutput(np.full((8, 39), np.nan), None)]
)
def test_failing_back_ends_are_replaced_until_none_is_left(
    make, problem, monkeypatch, caplog, fault
):
    pino = make(backend="onnxruntime")
    monkeypatch.setattr(OnnxRuntimeBackend, "step", lambda *_: fault())
    assert run(pino, problem).iterations == 0
    assert run(pino, problem).iterations == 5
    monkeypatch.setattr(NumbaBackend, "step", lambda *_: fault())
    assert [run(pino, problem).iterations for _ in range(3)] == [0, 0, 0]
    assert (pino.backend_name, pino.fits(NEVER_NS)) == ("", False)
    errors = [record.getMessage() for record in caplog.records if record.levelname == "ERROR"]
    assert [message.split()[3] for message in errors] == ["onnxruntime", "numba", "is"]


def test_auto_says_why_it_passes_over_each(make, model, caplog):
    caplog.set_level(logging.INFO, "pino_edge")
    assert make(Model(model.network)).backend_name == "numba"
    assert "tensorrt back end: there is no CUDA driver" in caplog.text
    assert "torch back end: there is no CUDA driver" in caplog.text
    assert "onnxruntime back end: it runs a bundle's graphs" in caplog.text


@pytest.mark.parametrize(
    ("name", "message"),
    [("tensorrt", "no CUDA driver"), ("onnxruntime", "pino export"), ("tpu", "unknown")],
)
def test_a_named_back_end_does_not_fall_back(make, model, name, message):
    with pytest.raises(InputError, match=message):
        make(Model(model.network), backend=name)


def test_closing_ends_runs_and_threads(make, problem):
    before = set(threading.enumerate())
    pino = make()
    endless = start(pino, problem, iterations=None)
    threads = set(threading.enumerate()) - before
    pino.close()
    endless.collect(NEVER_NS)
    assert run(pino, problem).iterations == 0
    for thread in threads:
        thread.join(60)
        assert not thread.is_alive()


def test_a_slow_spell_does_not_rule_iterations_out():
    cost = host_thread.Cost(500, 400)
    cost.record(10**9)
    assert cost.fits(600)
    for _ in range(50):
        cost.record(100_000)
    assert not cost.fits(3000)
    assert any(cost.fits(3000) for _ in range(200))
    assert not any(cost.fits(399) for _ in range(1000))


def test_auto_loads_only_what_it_uses():
    code = """
import os, sys
from pino_core.io.model import load_model
from pino_edge.pino.warm_pino import WarmPino
assert "onnxruntime" not in sys.modules
print(WarmPino(load_model()).backend_name, os.environ.get("ORT_DISABLE_TELEMETRY"))
print({"torch", "onnx", "pino_edge.pino.backends.compiled"} & set(sys.modules))
"""
    done = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        check=True,
        env={**os.environ, "CUDA_VISIBLE_DEVICES": "", "ORT_DISABLE_TELEMETRY": "0"},
    )
    assert done.stdout.split() == ["onnxruntime", "1", "set()"]
