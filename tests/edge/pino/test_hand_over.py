"""Back ends on their own thread, beside an engine's compiled update."""

import logging
import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pino_core import Cancellation, InputError, Pins, Problem, load_model, rayleigh_channels
from pino_core.io.model import Model
from pino_core.search.anytime import Search
from pino_core.search.mailbox import TAKEN
from pino_core.support.clock import NEVER_NS
from pino_edge import Engine, EngineSettings, Update
from pino_edge.pino.backends import BackendError, base, gpu, host_thread
from pino_edge.pino.backends.base import StepOutput
from pino_edge.pino.backends.ort import OnnxRuntimeBackend
from pino_edge.pino.backends.selection import Selection
from tests import oracle
from tests.clocks import VirtualClock

CHANNELS = rayleigh_channels(np.random.default_rng(7), 8, 72)
LONG_MS = 10_000  # on a virtual clock with long steps this is soon over


@pytest.fixture(scope="module")
def model():
    return load_model()


@pytest.fixture
def make(model, monkeypatch):
    """Builds an engine as on a machine without a GPU, and closes it."""

    def no_driver():
        raise BackendError("there is no CUDA driver")

    monkeypatch.setattr(base, "require_cuda_driver", no_driver)
    monkeypatch.setattr(gpu, "has_gpu", lambda: False)
    made = []

    def build(model=model, clock=None, **settings):
        settings = EngineSettings(use_codebook=False, **settings)
        made.append(Engine(model, settings, clock=clock or VirtualClock(10**7)))
        return made[-1]

    yield build
    for engine in made:
        engine.close()


def run(engine, n=0, *, seed=0, cancellation=None, **fields):
    """Five iterations of PINO alone on the nth channel, unless a budget or other work is given."""
    usual = {} if "budget_ms" in fields else {"method": "pino", "max_iterations": 5}
    update = Update(**{"channel": CHANNELS[n], **usual, **fields})
    return engine.optimize(update, rng=np.random.default_rng(seed), cancellation=cancellation)


def wait_for(condition):
    for _ in range(12_000):
        if condition():
            return
        time.sleep(0.01)
    pytest.fail("it did not come about in two minutes")


@pytest.fixture
def prior(monkeypatch, model):
    """Gives ONNX Runtime a prior that knows one good coder. Returns that, and the calls made."""
    search = Search(model.network, max_moves=50_000)  # a peak that one iteration cannot better
    good, asked = (
        search.solve(Problem(model.network, CHANNELS[0]), np.random.default_rng(0)).coder,
        [],
    )
    monkeypatch.setattr(Selection, "_has_prior_graph", lambda _: True)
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


@pytest.mark.parametrize("backend", ["numba", "onnxruntime"])
@pytest.mark.parametrize("objective", ["normalized", "realized"])
def test_new_pins_are_kept_on_a_link_at_any_scale(make, objective, backend):
    engine = make(load_model(objective=objective), backend=backend)
    for scale in (1e-9, 1, 1e9):
        given = {"channel": CHANNELS[0] * scale, "link_id": str(scale)}
        run(engine, **given, pins=Pins(open=(5,), short=(1, 39)))
        result = run(engine, **given, pins=Pins(open=(1, 39), short=(5,)))
        assert (result.backend, result.coder[[0, 38, 4]].tolist()) == (backend, [1, 1, 0])
        assert result.gain > 1.5 * scale**2


@pytest.mark.parametrize("objective", ["normalized", "realized"])
def test_it_finds_the_optimum_of_an_antenna_with_no_bundle(make, objective):
    antenna, channel = oracle.random_antenna(1), CHANNELS[0, :8]
    engine = make(load_model(antenna=antenna, objective=objective))
    result = run(engine, channel=channel, max_iterations=200)
    assert (result.backend, result.stage) == ("numba", "pino")
    assert result.gain == pytest.approx(oracle.best_gain(antenna, channel, objective))


@pytest.mark.parametrize("backend", ["numba", "onnxruntime"])
def test_concurrent_runs_equal_those_made_alone(make, backend):
    engine = make(backend=backend)

    def answer(n):
        return run(engine, n, seed=n).coder.tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answer, range(8))) == [answer(n) for n in range(8)]


def test_the_compiled_loop_and_a_graph_move_the_probes_alike(make):
    compiled, graph = (run(make(backend=name)) for name in ("numba", "onnxruntime"))
    assert (compiled.backend, graph.backend) == ("numba", "onnxruntime")
    assert compiled.coder.tolist() == graph.coder.tolist()


def test_callers_iterate_side_by_side(make):
    """A short run ends while an endless one goes on, which then stops when it is cancelled."""
    engine, cancellation = make(clock=VirtualClock()), Cancellation()
    with ThreadPoolExecutor(1) as pool:
        endless = pool.submit(run, engine, max_iterations=NEVER_NS, cancellation=cancellation)
        try:
            wait_for(endless.running)
            assert [run(engine).pino_iterations for _ in range(20)] == [5] * 20
            assert not endless.done()
        finally:
            cancellation.cancel()
    assert endless.result().pino_iterations < NEVER_NS


def test_a_back_end_iterates_until_its_share_of_the_budget_ends(make):
    engine = make(backend="onnxruntime", clock=VirtualClock(10**9))
    result = run(engine, method="pino", budget_ms=LONG_MS)
    assert result.backend == "onnxruntime"
    assert 1 < result.pino_iterations < 8


def test_a_budget_too_short_for_the_back_end_is_served_by_the_compiled_one(make):
    result = run(make(backend="onnxruntime", clock=VirtualClock()), method="pino", budget_ms=0.05)
    assert (result.backend, result.pino_iterations > 0) == ("numba", True)


@pytest.mark.parametrize("backend", ["auto", "numba", "onnxruntime"])
def test_the_prior_is_asked_for_new_links_and_jumps_if_it_fits(make, prior, backend):
    (good, asked), engine = prior, make(backend=backend)
    asked.clear()
    result = run(engine, max_iterations=1, link_id="a")
    assert (result.stage, result.backend) == ("prior", backend.replace("auto", "numba"))
    assert result.coder.tolist() == good.tolist()
    run(engine, channel=3j * CHANNELS[0], link_id="a")
    assert len(asked) == 1
    run(engine, 1, link_id="a")
    assert len(asked) == 2
    assert run(engine, method="pino", budget_ms=0).pino_iterations > 0
    assert len(asked) == 2


@pytest.mark.parametrize("method", ["auto", "pino"])
def test_a_coder_that_comes_late_serves_the_links_next_update(make, prior, monkeypatch, method):
    (good, _), engine, released = prior, make(), threading.Event()
    monkeypatch.setattr(OnnxRuntimeBackend, "prior", lambda *_: released.wait() * (good - 0.5))
    first = run(engine, method=method, budget_ms=300, link_id="a")
    released.set()
    wait_for(lambda: not engine._backends.host._jobs)
    second = run(engine, method=method, budget_ms=0, link_id="a")
    assert first.stage != "prior" == second.stage
    assert second.coder.tolist() == good.tolist()


@pytest.mark.parametrize("method", ["auto", "pino"])
def test_the_kernel_takes_a_coder_that_comes_while_it_works(make, prior, monkeypatch, method):
    (good, _), clock, done, jobs = prior, VirtualClock(1), Cancellation(), []
    engine = make(clock=clock)

    def once_the_kernel_runs(*_):
        jobs.extend(engine._backends.host._jobs)
        began_ns = clock.advance(0)
        wait_for(lambda: clock.advance(0) > began_ns + 200)
        return good - 0.5

    monkeypatch.setattr(OnnxRuntimeBackend, "prior", once_the_kernel_runs)
    with ThreadPoolExecutor(1) as pool:
        call = pool.submit(run, engine, method=method, budget_ms=LONG_MS, cancellation=done)
        try:
            wait_for(lambda: jobs and jobs[0].mailbox.counts[TAKEN])
        finally:
            done.cancel()
    assert call.result().gain >= oracle.gain(engine.model.network.antenna, CHANNELS[0], good) - 1e-9


def test_a_busy_back_end_delays_nobody(make, block):
    engine = make(backend="onnxruntime")
    entered, released = block()
    with ThreadPoolExecutor(1) as pool:
        first = pool.submit(run, engine)
        entered.wait()
        timed = [run(engine, method=method, budget_ms=LONG_MS) for method in ("auto", "pino")]
        assert [(each.backend, each.pino_iterations > 0) for each in timed] == [("numba", True)] * 2
        assert len(engine._backends.host._jobs) == 1
        released.set()
        assert (first.result().backend, first.result().pino_iterations) == ("onnxruntime", 5)


def test_a_stalled_back_end_is_replaced(make, block, monkeypatch, caplog):
    monkeypatch.setattr(host_thread, "TICK_S", 0.01)
    engine = make(backend="onnxruntime")
    block()
    monkeypatch.setattr(host_thread, "STALL_S", 0.0)
    assert [(r.backend, r.pino_iterations) for r in (run(engine), run(engine))] == [
        ("numba", 5)
    ] * 2
    assert "gave up the onnxruntime back end: a call has not returned" in caplog.text


@pytest.mark.parametrize(
    "fault", [lambda: 1 / 0, lambda: StepOutput(np.full((8, 39), np.nan), None)]
)
def test_a_back_end_that_keeps_failing_is_replaced(make, monkeypatch, caplog, fault):
    engine = make(backend="onnxruntime")
    monkeypatch.setattr(OnnxRuntimeBackend, "step", lambda *_: fault())
    assert [(r.backend, r.pino_iterations) for r in (run(engine), run(engine))] == [
        ("numba", 5)
    ] * 2
    wait_for(lambda: "PINO runs on numba" in caplog.text)
    assert "gave up the onnxruntime back end" in caplog.text
    assert engine.backend_name == "numba"


def test_one_requests_failure_retires_no_back_end(make, monkeypatch, caplog):
    def once(target, name):
        real = getattr(target, name)

        def failing(*_):
            monkeypatch.setattr(target, name, real)
            raise MemoryError

        monkeypatch.setattr(target, name, failing)

    engine = make(backend="onnxruntime")
    once(OnnxRuntimeBackend, "step")
    assert [run(engine).backend for _ in range(2)] == ["numba", "onnxruntime"]
    assert "Traceback" in caplog.text

    engine = make()
    before = run(engine)
    once(engine._search._runner, "_answer_update")
    with pytest.raises(MemoryError):
        run(engine)
    assert run(engine).coder.tolist() == before.coder.tolist()


@pytest.mark.parametrize("has_gpu", [False, True])
def test_the_cpu_beside_a_gpu_is_a_warning(make, monkeypatch, caplog, has_gpu):
    monkeypatch.setattr(gpu, "has_gpu", lambda: has_gpu)
    engine = make()
    engine.log_backends()
    assert engine.is_cpu_fallback == has_gpu
    assert ("on the CPU although this machine has a GPU" in caplog.text) == has_gpu


def test_auto_says_why_it_passes_over_each_when_asked(make, model, caplog):
    caplog.set_level(logging.INFO, "pino_edge")
    engine = make(Model(model.network))
    assert (engine.backend_name, "back end" in caplog.text) == ("numba", False)
    engine.log_backends()
    assert "PINO runs on numba (CPU)" in caplog.text
    assert "tensorrt back end: there is no CUDA driver" in caplog.text
    assert "torch back end: there is no CUDA driver" in caplog.text


@pytest.mark.parametrize(
    ("name", "message"),
    [("tensorrt", "no CUDA driver"), ("onnxruntime", "pino export"), ("tpu", "unknown")],
)
def test_a_named_back_end_does_not_fall_back(make, model, name, message):
    with pytest.raises(InputError, match=message):
        make(Model(model.network), backend=name)


def test_closing_ends_runs_and_threads(make):
    before = set(threading.enumerate())
    engine = make(backend="onnxruntime")
    host, threads, done = engine._backends.host, set(threading.enumerate()) - before, Cancellation()
    with ThreadPoolExecutor(1) as pool:
        endless = pool.submit(run, engine, max_iterations=NEVER_NS, cancellation=done)
        wait_for(lambda: any(job.iterations for job in list(host._jobs)))
        engine.close()
        assert endless.result(60).pino_iterations > 0
    assert run(engine).backend == "numba"
    for thread in threads:
        thread.join(60)
        assert not thread.is_alive()


def test_auto_loads_only_what_it_uses():
    code = """
import os, sys
from pino_core import load_model
from pino_edge import Engine, EngineSettings
def name(backend):
    return Engine(load_model(), EngineSettings(backend=backend, use_codebook=False)).backend_name
print(name("auto"), {"torch", "onnx", "onnxruntime"} & set(sys.modules))
print(name("onnxruntime"))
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
