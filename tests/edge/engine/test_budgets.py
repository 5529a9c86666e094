"""How the engine spends a budget, ends early, and stays out of its host's way."""

import gc
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl

from pino_core.channels.fading import complex_normal, rayleigh_channels, rayleigh_scene
from pino_core.channels.pilots import Pilots
from pino_core.estimation.tracker import Tracker
from pino_core.io.model import Model, load_model
from pino_core.physics.coder import Pins
from pino_core.physics.objective import OBJECTIVES, Objective
from pino_core.physics.switched_network import Network
from pino_core.support.clock import NEVER_NS, Cancellation
from pino_core.support.errors import InputError
from pino_edge.engine.engine import Engine, EngineSettings, Update
from pino_edge.protocol.methods import ENGINE_METHODS
from tests import oracle
from tests.blas import threads
from tests.clocks import VirtualClock

RNG = np.random.default_rng(0)
CHANNELS = rayleigh_channels(RNG, 20, 72)
SMALL = oracle.random_antenna(1, 9)


def wide(count, **more):
    return rayleigh_scene(RNG, 72, subcarrier_hz=np.linspace(2.36e9, 2.44e9, count), **more)


INPUTS = {
    "channel": {"channel": CHANNELS[0]},
    "pilots": {
        "pilots": Pilots(
            coders=RNG.integers(0, 2, (16, 39)), measurements=complex_normal(RNG, 16), noise_power=1
        )
    },
    "interference": {"scene": rayleigh_scene(RNG, 72, num_interferers=2)},
    "wideband": {"scene": wide(64)},
    "mimo": {"scene": rayleigh_scene(RNG, 72, num_receivers=4, num_transmitters=4)},
    "wide mimo": {"scene": wide(16, num_receivers=2, num_transmitters=2)},
}


@pytest.fixture(scope="module")
def engine():
    with Engine(load_model(objective="realized"), clock=VirtualClock()) as built:
        yield built


@pytest.fixture(scope="module")
def slow():
    with Engine(load_model(objective="realized"), clock=VirtualClock(10**6)) as built:
        yield built


@pytest.fixture(scope="module")
def bare():
    with Engine(load_model(antenna="grid5x5", objective="realized")) as built:
        yield built


def optimize(engine, **fields):
    return engine.optimize(Update(**fields), rng=np.random.default_rng(0))


@pytest.mark.parametrize("method", ENGINE_METHODS)
@pytest.mark.parametrize("budget_ms", [3, 10])
@pytest.mark.parametrize("kind", INPUTS)
def test_every_kind_of_update_keeps_its_budget(engine, kind, budget_ms, method):
    request = {**INPUTS[kind], "method": method, "budget_ms": budget_ms}
    for _ in range(2):
        result = optimize(engine, link_id=f"{kind} {budget_ms} {method}", **request)
        assert 0.5 * budget_ms < result.elapsed_ms <= budget_ms
        assert result.pino_iterations > 0 or method != "pino"


@pytest.mark.parametrize("method", ENGINE_METHODS)
@pytest.mark.parametrize("kind", INPUTS)
def test_every_loop_stops_at_its_deadline_on_a_processor_far_slower_than_nominal(
    slow, kind, method
):
    """Each reading of this clock takes 1 ms, so only reading it can stop a loop in time."""
    for _ in range(40):  # for the reserve to learn how long finishing takes
        result = optimize(slow, **INPUTS[kind], method=method, budget_ms=200, link_id=kind)
    assert 150 < result.elapsed_ms <= 205


@pytest.mark.parametrize("kind", ["channel", "interference", "wideband", "mimo"])
def test_an_update_is_one_compiled_call_however_long_it_is(engine, kind):
    counts = []
    for budget_ms in (1, 1, 30):
        calls, update = [], Update(**INPUTS[kind], budget_ms=budget_ms, link_id=kind)
        sys.setprofile(lambda _, event, callee, calls=calls: calls.append((event, callee)))
        engine.optimize(update)
        sys.setprofile(None)
        counts.append(len(calls))
    compiled = [f for event, f in calls if event == "c_call" and "pino_" in (f.__module__ or "")]
    assert (counts[1], len(compiled)) == (counts[2], 1)


@pytest.mark.parametrize("method", ENGINE_METHODS)
@pytest.mark.parametrize("pins", [Pins(), Pins(open=range(1, 40, 5), short=(3, 20))])
def test_with_no_bundle_and_no_time_the_answer_is_well_matched(bare, method, pins):
    antenna = bare.model.network.antenna
    coder = optimize(bare, channel=CHANNELS[0], method=method, pins=pins, max_moves=0).coder
    assert np.mean([oracle.gain(antenna, g, coder, "realized") for g in CHANNELS]) > 0.6
    assert coder[[q - 1 for q in (*pins.open, *pins.short)]].sum() == len(pins.open)


def test_the_well_matched_coder_stays_so_across_the_band(bare):
    antenna = bare.model.network.antenna
    coder = optimize(bare, channel=CHANNELS[0], max_moves=0).coder
    mean_gains = [  # over Rayleigh channels: the sum of the gains on each direction alone
        sum(oracle.gain(antenna.at(at_hz), g, coder, "realized") for g in np.eye(144))
        for at_hz in antenna.band_hz[::4]
    ]
    assert min(mean_gains) > 1.85


def test_a_short_update_of_an_unchanged_scene_is_never_worse_than_the_last(engine):
    for n in range(12):
        request = {"scene": wide(200, snr_db=20, num_interferers=1), "link_id": f"same {n}"}
        rates = [optimize(engine, **request, budget_ms=ms).rate for ms in (20, 0, 0.2, 1)]
        assert rates == sorted(rates)


def test_pino_takes_little_from_a_default_request(engine):
    for channel in CHANNELS[:5]:
        auto, search = (optimize(engine, channel=channel, method=m) for m in ("auto", "search"))
        assert auto.pino_iterations > 0
        assert auto.num_moves > 0.97 * search.num_moves


def test_on_a_slow_processor_a_scene_keeps_its_time_for_search():
    """Here an exact solve takes 40 µs, so an iteration would take a third of a millisecond."""
    with Engine(load_model(objective="realized"), clock=VirtualClock(40_000)) as engine:
        short, long = (optimize(engine, **INPUTS["interference"], budget_ms=ms) for ms in (1.2, 9))
        channel = optimize(engine, **INPUTS["channel"], budget_ms=1.2)
    assert short.pino_iterations == 0 < short.num_moves
    assert long.pino_iterations > 0
    assert channel.pino_iterations > 0


def test_a_default_request_that_waited_long_still_iterates(engine):
    started_ns = engine._clock.now_ns() - 9_000_000
    result = engine.optimize(Update(channel=CHANNELS[0]), started_ns=started_ns)
    assert result.pino_iterations >= 1
    assert result.num_moves > 0
    assert result.elapsed_ms <= 10


def test_pino_alone_comes_near_auto(engine):
    alone, auto = (
        np.mean([optimize(engine, channel=g, method=method).gain for g in CHANNELS])
        for method in ("pino", "auto")
    )
    assert alone > 0.7 * auto


def test_a_budget_too_short_to_search_still_honours_the_update(engine):
    antenna, pins = engine.model.network.antenna, Pins(open=(1,), short=(2,))
    request = {"channel": CHANNELS[0], "pins": pins, "link_id": "short"}
    short = optimize(engine, budget_ms=0, **request)
    good = optimize(engine, **request)
    again = optimize(engine, budget_ms=0.05, **request)
    kept = optimize(engine, budget_ms=0.05, applied_coder=good.coder, **request)
    assert (short.stage, short.num_moves, short.coder[:2].tolist()) == ("codebook", 0, [1, 0])
    assert short.gain == pytest.approx(oracle.gain(antenna, CHANNELS[0], short.coder, "realized"))
    assert short.elapsed_ms <= 0.05
    assert (again.gain, kept.stage) == (good.gain, "applied")


@pytest.mark.parametrize("name", OBJECTIVES)
def test_auto_proves_the_best_coder_of_a_small_antenna_and_returns_early(name):
    channel = rayleigh_channels(np.random.default_rng(0), 1, 4)[0]
    with Engine(Model(Network(SMALL, Objective(name))), clock=VirtualClock()) as engine:
        proven = optimize(engine, channel=channel)
        searched = optimize(engine, channel=channel, method="search")
        same = optimize(engine, channel=channel, applied_coder=proven.coder)
        held = optimize(
            engine, channel=channel, applied_coder=1 - proven.coder, min_improvement_db=300
        )
    assert proven.gain == pytest.approx(oracle.best_gain(SMALL, channel, name))
    assert (proven.is_optimal, proven.stage, proven.stopped_by) == (True, "exact", "converged")
    assert proven.elapsed_ms < 1 < searched.elapsed_ms
    assert [(r.stage, r.is_optimal) for r in (same, held)] == [
        ("applied", True),
        ("applied", False),
    ]
    assert not searched.is_optimal


def test_pins_count_in_whether_every_coder_can_be_tried(engine):
    antenna, pins = engine.model.network.antenna, Pins(open=range(7, 30), short=range(30, 40))
    result = optimize(engine, channel=CHANNELS[0], pins=pins)
    coders = [[*free, *[1] * 23, *[0] * 10] for free in oracle.all_coders(6)]
    best = max(oracle.gain(antenna, CHANNELS[0], coder, "realized") for coder in coders)
    assert (result.is_optimal, result.gain) == (True, pytest.approx(best))
    assert not optimize(engine, channel=CHANNELS[0], pins=Pins(open=(1, 2))).is_optimal


@pytest.mark.parametrize("backend", ["numba", "onnxruntime"])
def test_a_cancelled_call_stops_and_leaves_its_link_usable(backend):
    """The work asked for would never end."""
    endless = {"max_moves": NEVER_NS // 4, "max_iterations": NEVER_NS // 4, "link_id": "a"}
    settings = EngineSettings(backend=backend, use_codebook=False)
    with Engine(load_model(), settings) as engine, ThreadPoolExecutor(1) as pool:
        for kind in ("channel", "wideband", "mimo"):
            for method in ENGINE_METHODS:
                update, cancellation = (
                    Update(**INPUTS[kind], method=method, **endless),
                    Cancellation(),
                )
                call = pool.submit(engine.optimize, update, cancellation=cancellation)
                was_running = wait([call], 0.02).not_done
                cancellation.cancel()
                assert was_running
                assert call.result(60).gain > 0
        assert optimize(engine, channel=CHANNELS[0], link_id="a", max_moves=1).warm_started


def test_a_new_engine_adopts_the_links_of_the_same_antenna_only():
    def build(antenna, name="normalized"):
        return Engine(Model(Network(antenna, Objective(name))), clock=clock)

    def update(engine, link_id):
        return optimize(engine, channel=CHANNELS[0, :8], link_id=link_id, max_moves=9).warm_started

    clock, other = VirtualClock(), replace(SMALL, z=SMALL.z * 1.01)
    with build(SMALL) as old, build(replace(SMALL), "realized") as new, build(other) as changed:
        update(old, "before")
        assert [new.adopt_links(old), changed.adopt_links(old)] == [True, False]
        update(old, "in flight")
        assert [update(new, name) for name in ("before", "in flight", "after")] == [1, 1, 0]
        assert not update(changed, "before")


def test_a_channel_update_keeps_the_links_estimate(engine):
    antenna = engine.model.network.antenna
    coders = engine.sounding_coders()[:24]
    heard = [oracle.amplitude(antenna, CHANNELS[1], coder, "realized") for coder in coders]

    def pilots(count):
        return Pilots(coders=coders[:count], measurements=heard[:count], noise_power=1e-4)

    optimize(engine, pilots=pilots(24), link_id="known")
    best = optimize(engine, channel=CHANNELS[1], link_id="known")
    after = optimize(engine, pilots=pilots(1), link_id="known")
    assert after.gain == pytest.approx(best.gain, rel=0.1)


def test_the_estimators_warnings_reach_the_result(engine):
    rng, coders = np.random.default_rng(1), engine.sounding_coders()[:8]
    for _ in range(20):
        pilots = Pilots(coders=coders, measurements=complex_normal(rng, 8), noise_power=1e-6)
        result = optimize(engine, pilots=pilots, link_id="jumping", max_moves=1)
    assert "keep jumping" in result.warnings[0]


def test_blas_has_one_thread_during_a_request_and_is_then_restored(engine, monkeypatch):
    seen, estimate = [], Tracker.from_pilots
    monkeypatch.setattr(Tracker, "from_pilots", lambda *a: seen.append(threads()) or estimate(*a))
    with threadpoolctl.threadpool_limits(2, "blas"):
        if threads() != {2}:
            pytest.skip("this NumPy's BLAS cannot be given two threads")
        optimize(engine, **INPUTS["pilots"])
        with pytest.raises(InputError):
            optimize(engine, **INPUTS["pilots"], pins=Pins(open=(99,)))
        assert (seen, threads()) == ([{1}, {1}], {2})


def test_a_later_start_is_spared_scipys_slow_imports(engine):
    code = "import sys, pino_antenna as p; p.Engine(p.load_model(objective='realized')).close()"
    code += "; print({'scipy.interpolate', 'scipy.linalg'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "set()", done.stderr


def test_no_request_loads_a_kernel_or_a_module():
    code = """
import sys
from numba.core import event
from tests.edge.engine.test_budgets import *

with Engine(load_model(objective="realized"), EngineSettings(threads=2)) as engine:
    coders = INPUTS["pilots"]["pilots"].coders
    powers = {"pilots": Pilots(coders=coders, powers=np.ones(16), noise_power=1)}
    matrix = {"channel": np.ones((144, 144), np.complex64)}
    others = [powers, matrix, {"scene": wide(3, snr_db=None)}]
    modules = set(sys.modules)
    with event.install_recorder("numba:compiler_lock") as recorder:
        for given in [*INPUTS.values(), *others]:
            for method in ENGINE_METHODS:
                for more in {}, {"pins": Pins(open=range(5, 40))}, {"budget_ms": 0}:
                    optimize(engine, **given, **more, method=method, link_id="a")
print(len(recorder.buffer), *set(sys.modules) - modules)
"""
    root = Path(__file__).parents[3]
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=root)
    assert done.stdout.split() == ["0"], done.stderr


@pytest.mark.parametrize("backend", ["numba", "onnxruntime"])
def test_a_closed_engine_is_freed_without_the_garbage_collector(backend):
    """A server freezes the collector, so a cycle would leak an engine at each reload."""
    gc.disable()
    try:
        with Engine(load_model(), EngineSettings(backend=backend, use_codebook=False)) as engine:
            optimize(engine, channel=CHANNELS[0], link_id="a", max_iterations=1)
            parts = [engine, engine._search, engine._stages, engine._backends]
        remains = [weakref.ref(part) for part in parts]
        del engine, parts
        assert [each() for each in remains] == [None] * 4
    finally:
        gc.enable()


def test_warming_the_caches_works_but_leaves_no_link_and_draws_no_random_number():
    def coders(warms):
        clock = VirtualClock()
        with Engine(load_model(antenna=oracle.random_antenna(1, 30)), clock=clock) as fresh:
            before_ns = clock.now_ns()
            if warms:
                fresh.warm_caches()
            assert (clock.advance(0) > before_ns, fresh.num_links) == (warms, 0)
            channels = rayleigh_channels(
                np.random.default_rng(0), 5, fresh.model.network.num_angles
            )
            return [
                fresh.optimize(Update(channel=g, max_moves=400)).coder.tolist() for g in channels
            ]

    assert coders(warms=True) == coders(warms=False)
