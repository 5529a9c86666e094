import logging
import os
import subprocess
import sys
import threading
import time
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
from pino_core.support.clock import NEVER_NS, SYSTEM_CLOCK, Cancellation, VirtualClock
from pino_core.support.errors import InputError
from pino_edge.pino.backends import BackendError, base, gpu, host_thread, roster
from pino_edge.pino.backends.base import StepOutput
from pino_edge.pino.backends.compiled import NumbaBackend
from pino_edge.pino.backends.loading import Cost
from pino_edge.pino.backends.ort import OnnxRuntimeBackend
from pino_edge.pino.runs import VIRTUAL_ITERATION_NS, VIRTUAL_PRIOR_NS
from pino_edge.pino.state import remember
from pino_edge.pino.warm_pino import WarmPino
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
    monkeypatch.setattr(gpu, "has_gpu", lambda: False)
    made = []

    def build(model=model, **options):
        made.append(WarmPino(model, **options))
        return made[-1]

    yield build
    for pino in made:
        pino.close()


def start(pino, problem, state=None, *, seed=0, iterations=5, deadline_ns=NEVER_NS, **more):
    rng = np.random.default_rng(seed)
    return pino.start(
        problem, state, deadline_ns=deadline_ns, rng=rng, max_iterations=iterations, **more
    )


def run(*arguments, **options):
    return start(*arguments, **options).collect(NEVER_NS)


def gain(problem, outcome):
    return problem.gains(outcome.coders[0])[0]


def wait_for(condition):
    for _ in range(12_000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("it did not come about in two minutes")


@pytest.fixture
def prior(monkeypatch, model, problem):
    """Gives ONNX Runtime a prior that knows one good coder. Returns that, and the calls made."""
    search = Search(model.network, max_moves=50_000)  # a peak that one iteration cannot better
    good, asked = search.solve(problem, np.random.default_rng(0)).coder, []
    monkeypatch.setattr(roster.Roster, "_has_prior_graph", lambda _: True)
    load = OnnxRuntimeBackend.__init__

    def load_with_prior(backend, *given, **options):
        load(backend, *given, **options)
        backend.has_prior = True

    monkeypatch.setattr(OnnxRuntimeBackend, "__init__", load_with_prior)
    monkeypatch.setattr(OnnxRuntimeBackend, "prior", lambda _, g: asked.append(g) or 8.0 * good - 4)
    return good, asked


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
def test_coders_come_best_first_and_pins_are_kept(make, objective, scale):
    model = load_model(objective=objective)
    pino, channel = make(model), CHANNELS[0] * scale
    state = run(pino, Problem(model.network, channel, Pins(open=(5,), short=(1, 39)))).state
    outcome = run(pino, Problem(model.network, channel, Pins(open=(1, 39), short=(5,))), state)
    wanted = [oracle.gain(model.bundle.antenna, channel, c, objective) for c in outcome.coders]
    np.testing.assert_allclose(wanted, sorted(wanted, reverse=True), rtol=1e-4)
    assert len(np.unique(outcome.coders, axis=0)) == 4
    assert outcome.coders[:, [0, 38, 4]].tolist() == [[1, 1, 0]] * 4
    assert wanted[0] > 1.5 * scale**2


@pytest.mark.parametrize("objective", ["normalized", "realized"])
def test_it_finds_the_optimum_of_an_antenna_with_no_bundle(make, objective):
    antenna = oracle.random_antenna(1)
    model = Model(Network(antenna, Objective(objective)))
    pino = make(model)
    problem = Problem(model.network, CHANNELS[0, :8])
    found = gain(problem, run(pino, problem, iterations=200))
    assert pino.backend_name == "numba"
    assert found == pytest.approx(oracle.best_gain(antenna, CHANNELS[0, :8], objective))


@pytest.mark.parametrize("objective", ["normalized", "realized"])
def test_a_link_gains_15_percent_on_a_slow_track(make, objective):
    model = load_model(objective=objective)
    pino, rng = make(model, backend="numba"), np.random.default_rng(3)
    cold = warm = 0.0
    for _ in range(8):
        state = None
        for channel in channel_track(rng, 40, 72, 0.99):
            problem, seed = Problem(model.network, channel), rng.integers(2**32)
            cold += gain(problem, run(pino, problem, seed=seed, iterations=10))
            outcome = run(pino, problem, state, seed=seed, iterations=10)
            warm, state = warm + gain(problem, outcome), outcome.state
    assert warm > 1.15 * cold


def test_a_fed_back_winner_is_the_next_start(make, problem):
    pino = make(backend="numba")
    winner = run(pino, problem, iterations=300)
    for state in (None, winner.state, run(pino, problem, seed=1, iterations=1).state):
        fed = remember(state, problem, winner.coders[0], advised=True)
        assert gain(problem, run(pino, problem, fed, iterations=1)) >= gain(problem, winner)


@pytest.mark.parametrize("backend", ["numba", "onnxruntime"])
def test_concurrent_runs_equal_those_made_alone(make, model, backend):
    pino = make(backend=backend)

    def answer(n):
        return run(pino, Problem(model.network, CHANNELS[n]), seed=n).coders.tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answer, range(8))) == [answer(n) for n in range(8)]


def test_the_compiled_loop_and_a_graph_move_the_probes_alike(make, problem):
    compiled, graph = (run(make(backend=name), problem) for name in ("numba", "onnxruntime"))
    assert (compiled.backend, graph.backend) == ("numba", "onnxruntime")
    assert compiled.coders.tolist() == graph.coders.tolist()


def test_callers_iterate_side_by_side(make, problem):
    """A short run ends while an endless one goes on, which then stops when it is cancelled."""
    pino, cancellation = make(), Cancellation()
    with ThreadPoolExecutor(1) as pool:
        endless = pool.submit(run, pino, problem, iterations=None, cancellation=cancellation)
        try:
            wait_for(endless.running)
            assert [run(pino, problem).iterations for _ in range(20)] == [5] * 20
            assert not endless.done()
        finally:
            cancellation.cancel()
    assert endless.result().iterations < NEVER_NS


def test_the_compiled_loop_calls_no_python(make, problem):
    pino, counts = make(), []
    for iterations in (2, 2, 200):
        calls = []
        sys.setprofile(lambda *event, calls=calls: calls.append(event))
        run(pino, problem, iterations=iterations)
        sys.setprofile(None)
        counts.append(len(calls))
    assert counts[2] == counts[1]


def test_a_virtual_clock_is_charged_for_each_iteration(make, problem):
    clock = VirtualClock()
    pino, began_ns = make(backend="onnxruntime", clock=clock), clock.now_ns()
    deadline_ns = began_ns + int(3.5 * VIRTUAL_ITERATION_NS)
    outcome = start(pino, problem, iterations=None, deadline_ns=deadline_ns).collect(deadline_ns)
    assert (outcome.iterations, outcome.backend) == (3, "onnxruntime")
    assert clock.now_ns() - began_ns == 3 * VIRTUAL_ITERATION_NS

    deadline_ns = clock.now_ns() + VIRTUAL_ITERATION_NS - 1  # too soon for the graph
    outcome = start(pino, problem, iterations=None, deadline_ns=deadline_ns).collect(deadline_ns)
    each_ns = pino.workshop.iteration_moves() * pino.pace.move_ns
    assert outcome.backend == "numba"
    assert outcome.iterations == (VIRTUAL_ITERATION_NS - 1 - pino.pace.set_up_ns) // each_ns > 1
    assert 0 <= deadline_ns - clock.now_ns() < each_ns


@pytest.mark.parametrize("backend", ["auto", "numba", "onnxruntime"])
def test_the_prior_is_asked_for_new_links_and_jumps_if_it_fits(
    make, model, problem, prior, backend
):
    (good, asked), clock = prior, VirtualClock()
    pino, began_ns = make(backend=backend, clock=clock), clock.now_ns()
    asked.clear()
    outcome = run(pino, problem, iterations=1)
    assert outcome.from_prior
    assert outcome.backend == backend.replace("auto", "numba")
    assert outcome.coders[0].tolist() == good.tolist()
    assert clock.now_ns() - began_ns > VIRTUAL_PRIOR_NS
    run(pino, Problem(model.network, 3j * CHANNELS[0]), outcome.state)
    assert len(asked) == 1
    run(pino, Problem(model.network, CHANNELS[1]), outcome.state)
    assert len(asked) == 2
    assert run(pino, problem, deadline_ns=clock.now_ns() + VIRTUAL_PRIOR_NS).iterations > 0
    assert len(asked) == 2


def test_the_caller_iterates_until_the_prior_answers(make, problem, prior, monkeypatch):
    pino, (good, _), has_iterated, done = make(), prior, threading.Event(), Cancellation()
    assert pino.roster.host is not None
    iterate = NumbaBackend.iterate

    def watched(backend, probes, *more):
        if probes.prior_coder:
            done.cancel()
        iterate(backend, probes, *more)
        has_iterated.set()

    monkeypatch.setattr(NumbaBackend, "iterate", watched)
    monkeypatch.setattr(OnnxRuntimeBackend, "prior", lambda *_: has_iterated.wait() * (good - 0.5))
    deadline_ns = SYSTEM_CLOCK.now_ns() + 60 * 10**9
    outcome = run(pino, problem, iterations=None, deadline_ns=deadline_ns, cancellation=done)
    assert done.is_cancelled
    assert outcome.iterations > 0
    assert gain(problem, outcome) >= problem.gains(good)[0]


def test_a_busy_worker_delays_nobody(make, problem, block):
    pino = make(backend="onnxruntime")
    state = run(pino, problem).state
    entered, released = block()
    first = start(pino, problem)
    entered.wait()
    second = start(pino, problem, state).collect(SYSTEM_CLOCK.now_ns() + 1_000_000)
    assert (second.iterations, second.coders.shape, second.state) == (0, (0, 39), state)
    assert len(pino.roster.host._jobs) == 1
    timed = run(pino, problem, deadline_ns=SYSTEM_CLOCK.now_ns() + 60 * 10**9)
    assert (timed.iterations, timed.backend) == (5, "numba")
    released.set()
    assert first.collect(NEVER_NS).iterations == 5
    assert pino.backend_name == "onnxruntime"


def test_a_stalled_back_end_is_replaced(make, problem, block, monkeypatch, caplog):
    monkeypatch.setattr(host_thread, "TICK_S", 0.01)
    pino = make(backend="onnxruntime")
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
    def errors():
        return [
            each.getMessage().split()[3] for each in caplog.records if each.levelname == "ERROR"
        ]

    pino = make(backend="onnxruntime")
    monkeypatch.setattr(OnnxRuntimeBackend, "step", lambda *_: fault())
    assert run(pino, problem).iterations == 0
    assert run(pino, problem).iterations == 5
    wait_for(lambda: "PINO runs on numba" in caplog.text)
    monkeypatch.setattr(NumbaBackend, "iterate", lambda *_: 1 / 0)
    assert [run(pino, problem).iterations for _ in range(3)] == [0, 0, 0]
    assert pino.backend_name == ""
    wait_for(lambda: len(errors()) == 3)
    assert errors() == ["onnxruntime", "numba", "is"]


def test_the_graph_takes_over_from_the_compiled_back_end(make, problem, monkeypatch):
    pino = make()
    monkeypatch.setattr(NumbaBackend, "iterate", lambda *_: 1 / 0)
    assert run(pino, problem).iterations == 0
    wait_for(lambda: pino.backend_name)
    assert run(pino, problem).backend == "onnxruntime"


@pytest.mark.parametrize(
    ("slowed", "method", "wanted", "taken"),
    [
        (NumbaBackend, "iterate", "auto", "onnxruntime"),
        (NumbaBackend, "iterate", "numba", "numba"),
        (OnnxRuntimeBackend, "step", "auto", "numba"),
    ],
)
def test_auto_takes_the_cpu_back_end_that_measures_fastest(
    make, monkeypatch, slowed, method, wanted, taken
):
    real = getattr(slowed, method)
    monkeypatch.setattr(slowed, method, lambda *given: time.sleep(0.15) or real(*given))
    monkeypatch.setattr(roster, "UNBEATEN_NS", 0)
    pino = make(backend=wanted)
    assert pino.backend_name == taken
    assert (pino.roster.host is None) == (taken == "numba")


@pytest.mark.parametrize("has_gpu", [False, True])
def test_the_cpu_beside_a_gpu_is_a_warning(make, monkeypatch, caplog, has_gpu):
    monkeypatch.setattr(gpu, "has_gpu", lambda: has_gpu)
    in_service = make().roster
    in_service.log()
    assert in_service.is_cpu_fallback == has_gpu
    assert ("on the CPU although this machine has a GPU" in caplog.text) == has_gpu


def test_auto_says_why_it_passes_over_each_when_asked(make, model, caplog, monkeypatch):
    caplog.set_level(logging.INFO, "pino_edge")
    monkeypatch.setattr(roster, "UNBEATEN_NS", 0)
    pino = make(Model(model.network))
    assert (pino.backend_name, caplog.text) == ("numba", "")
    pino.roster.log()
    assert "PINO runs on numba (CPU)" in caplog.text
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
    pino = make(backend="onnxruntime")
    endless = start(pino, problem, iterations=None)
    threads = set(threading.enumerate()) - before
    pino.close()
    endless.collect(NEVER_NS)
    assert run(pino, problem).backend == "numba"
    for thread in threads:
        thread.join(60)
        assert not thread.is_alive()


def test_a_slow_spell_does_not_rule_iterations_out():
    cost = Cost(500, 400)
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
from pino_edge.pino.backends import roster
from pino_edge.pino.warm_pino import WarmPino
roster.UNBEATEN_NS *= 1000  # however slow this machine is
print(WarmPino(load_model()).backend_name, {"torch", "onnx", "onnxruntime"} & set(sys.modules))
print(WarmPino(load_model(), backend="onnxruntime").backend_name)
print(os.environ.get("ORT_DISABLE_TELEMETRY"), {"torch", "onnx"} & set(sys.modules))
"""
    done = subprocess.run(
        [sys.executable, "-c", code],
        capture_output=True,
        text=True,
        check=True,
        env={**os.environ, "CUDA_VISIBLE_DEVICES": "", "ORT_DISABLE_TELEMETRY": "0"},
    )
    assert done.stdout.split() == ["numba", "set()", "onnxruntime", "1", "set()"]
