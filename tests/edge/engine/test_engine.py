"""The engine in process. Time is virtual, or work is counted, so nothing here races a clock."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pino_core.channels.fading import channel_track, rayleigh_channels, rayleigh_scene
from pino_core.channels.pilots import Pilots
from pino_core.codebook.index import empty_index
from pino_core.io.benchmark_data import benchmark_channels
from pino_core.io.codebook_file import load_codebook
from pino_core.io.model import Model, load_model
from pino_core.physics.coder import Pins
from pino_core.physics.objective import OBJECTIVES, Objective
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.search.anytime import Search
from pino_core.support.errors import InputError
from pino_edge.engine.engine import Engine, EngineSettings, Update
from pino_edge.engine.links import LinkLimitError
from tests import oracle
from tests.clocks import VirtualClock

SMALL = oracle.random_antenna(1, 9)
CHANNELS = rayleigh_channels(np.random.default_rng(0), 8, SMALL.num_angles)
WORK = {"max_moves": 300, "max_iterations": 3}


@pytest.fixture(scope="module", params=OBJECTIVES)
def engine(request):
    with Engine(load_model(objective=request.param)) as built:
        yield built


@pytest.fixture(scope="module")
def timed():
    """The built-in antenna, which has too many coders to try them all, on a virtual clock."""
    with Engine(load_model(objective="realized"), clock=VirtualClock()) as built:
        yield built


def small_engine(clock=None, name="normalized", **settings):
    model = Model(Network(SMALL, Objective(name)))
    return Engine(model, EngineSettings(**settings), clock=clock or VirtualClock())


def optimize(engine, seed=0, **fields):
    return engine.optimize(Update(**fields), rng=np.random.default_rng(seed))


@given(seed=st.integers(0, 2**32), method=st.sampled_from(["auto", "pino", "search"]))
def test_every_gain_equals_an_independent_solve_and_pins_hold(engine, seed, method):
    rng = np.random.default_rng(seed)
    channel = rayleigh_channels(rng, 1, 72)[0]
    opened, shorted = rng.choice(39, 2, replace=False).tolist()
    pins = Pins(open=(opened + 1,), short=(shorted + 1,))
    result = optimize(engine, channel=channel, method=method, pins=pins, link_id="a", **WORK)
    network = engine.model.network
    gains = {name: oracle.gain(network.antenna, channel, result.coder, name) for name in OBJECTIVES}
    assert result.gain == pytest.approx(gains[network.objective.name], rel=1e-9)
    assert [result.normalized_gain, result.realized_gain] == pytest.approx(list(gains.values()))
    assert result.coder[[opened, shorted]].tolist() == [1, 0]
    assert result.pino_iterations == (0 if method == "search" else 3)
    assert result.num_moves == (0 if method == "pino" else 300)
    assert method != "pino" or result.stage not in ("codebook", "search")


def test_the_built_in_bundles_come_near_the_best_known_gain(engine):
    channels, best = benchmark_channels(engine.model.network.objective)
    gains = [optimize(engine, channel=channel, max_moves=1500).gain for channel in channels]
    assert np.mean(gains) > 0.97 * best.mean()


def test_the_built_in_realized_bundle_is_sifted_and_so_holds_the_proven_optima(timed):
    """Search from a codebook that is not sifted finds about three in four."""
    channels, best = benchmark_channels(timed.model.network.objective)
    gains = [optimize(timed, channel=channel, max_moves=2000).gain for channel in channels]
    assert np.isclose(gains, best, rtol=1e-6).mean() >= 0.95


@pytest.mark.parametrize("count", [0, 1], ids=["alone", "with an interferer"])
def test_the_built_in_realized_bundle_knows_the_band(timed, count):
    """It takes hundreds of scenes, since a mean of twenty varies by as much as the gain."""
    network, codebook = timed.model.network, load_codebook(timed.model)
    rng, at_hz = np.random.default_rng(5), np.linspace(2.36e9, 2.44e9, 17)
    scenes = (
        rayleigh_scene(rng, 72, subcarrier_hz=at_hz, num_interferers=count) for _ in range(300)
    )
    problems = [Problem(network, scene) for scene in scenes]
    with_scenes, without = (
        np.mean([search.solve(problem, rng).rate for problem in problems])
        for search in (
            Search(network, each, max_moves=0)
            for each in (codebook, codebook._replace(scenes=empty_index()))
        )
    )
    assert with_scenes > 1.02 * without


@pytest.mark.parametrize("scale", [1e-9, 1e9])
@pytest.mark.parametrize("method", ["auto", "pino"])
def test_the_channels_scale_does_not_matter(engine, method, scale):
    channels = rayleigh_channels(np.random.default_rng(1), 5, 72)
    plain, scaled = (
        [optimize(engine, channel=factor * g, method=method, **WORK).gain for g in channels]
        for factor in (1, scale)
    )
    assert np.mean(scaled) / scale**2 == pytest.approx(np.mean(plain), rel=0.02)


def test_a_link_helps_pino_on_a_moving_channel(engine):
    rng, warm, cold = np.random.default_rng(2), [], []
    for track in range(8):
        for channel in channel_track(rng, 40, 72, 0.99):
            for gains, link_id in (warm, f"track {track}"), (cold, ""):
                update = Update(channel=channel, method="pino", link_id=link_id, max_iterations=8)
                gains.append(engine.optimize(update, rng=rng).gain)
    assert np.mean(warm) > 1.15 * np.mean(cold)


def test_limits_on_work_give_one_answer_for_a_seed(engine):
    channel = rayleigh_channels(np.random.default_rng(3), 1, 72)[0]
    for method in ("auto", "pino"):
        coders = {
            optimize(engine, channel=channel, method=method, **WORK).coder.tobytes()
            for _ in range(4)
        }
        assert len(coders) == 1


@pytest.mark.parametrize("name", OBJECTIVES)
def test_an_antenna_with_no_bundle_is_solved_exactly(name):
    with small_engine(name=name) as engine:
        result = optimize(engine, channel=CHANNELS[0], max_moves=4000, max_iterations=2)
    assert result.gain == pytest.approx(oracle.best_gain(SMALL, CHANNELS[0], name))


@pytest.mark.parametrize("method", ["auto", "search"])
@pytest.mark.parametrize("budget_ms", [0.1, 1, 10])
def test_the_budget_is_used_and_kept(timed, method, budget_ms):
    channel = rayleigh_channels(np.random.default_rng(4), 1, 72)[0]
    result = optimize(timed, channel=channel, method=method, budget_ms=budget_ms)
    assert 0.985 * budget_ms - 0.04 < result.elapsed_ms <= budget_ms
    assert sum(result.stage_ms.values()) == pytest.approx(result.elapsed_ms)
    assert result.stage_ms["prepare"] > 0
    assert (result.pino_iterations > 0) == (method == "auto" and budget_ms >= 1)


@pytest.mark.parametrize("method", ["auto", "pino", "search"])
def test_waiting_counts_against_the_budget_and_a_late_update_still_gets_a_coder(method):
    clock = VirtualClock()
    with small_engine(clock) as engine:
        arrival_ns = clock.now_ns()
        clock.advance(11_000_000)
        result = engine.optimize(Update(channel=CHANNELS[0], method=method), started_ns=arrival_ns)
    assert (result.num_moves, result.pino_iterations) == (0, method == "pino")
    assert 11 < result.elapsed_ms < 11.2
    assert result.gain == pytest.approx(oracle.gain(SMALL, CHANNELS[0], result.coder))


def test_a_link_remembers_its_coder():
    with small_engine() as engine:
        first = optimize(engine, channel=CHANNELS[0], link_id="a", max_moves=4000)
        expected = first.coder.tolist()
        first.coder[:] ^= 1  # the caller's copy is its own
        again = optimize(engine, channel=CHANNELS[0], link_id="a", max_moves=0)
        unlinked = optimize(engine, channel=CHANNELS[0], max_moves=0)
        assert engine.num_links == 1
    assert (first.warm_started, first.num_changed) == (False, None)
    assert (again.warm_started, again.stage, again.num_changed) == (True, "previous", 0)
    assert again.coder.tolist() == expected
    assert (unlinked.warm_started, unlinked.stage) == (False, "default")


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"channel": None}, "channel is missing"),
        ({"channel": np.ones(5)}, "shape"),
        ({"channel": np.zeros(8)}, "all zero"),
        ({"channel": np.full(8, np.nan)}, "NaN"),
        ({"method": "magic"}, "unknown method 'magic'"),
        ({"budget_ms": 10_001}, "maximum"),
        ({"pins": Pins(open=(10,))}, "switch 10"),
        ({"applied_coder": np.ones(8)}, "applied_coder"),
        ({"applied_coder": np.ones((2, 9))}, "one coder"),
        ({"min_improvement_db": -1}, "min_improvement_db"),
    ],
)
def test_bad_input_leaves_links_as_they_were(fields, cause):
    with small_engine() as engine:
        before = optimize(engine, channel=CHANNELS[0], link_id="a", max_moves=4000)
        for link_id in ("a", "new"):
            with pytest.raises(InputError, match=cause):
                optimize(engine, **{"channel": CHANNELS[1], "link_id": link_id} | fields)
        after = optimize(engine, channel=CHANNELS[0], link_id="a", max_moves=0)
        assert engine.num_links == 1
    assert (after.stage, after.gain) == ("previous", before.gain)


def test_links_are_bounded_and_expire():
    clock = VirtualClock()
    with small_engine(clock, max_links=2, link_ttl_s=10) as engine:

        def is_warm(link_id):
            return optimize(engine, channel=CHANNELS[0], link_id=link_id, max_moves=1).warm_started

        assert [is_warm("a"), is_warm("b")] == [False, False]
        with pytest.raises(LinkLimitError, match="all 2 links"):
            is_warm("c")
        with pytest.raises(InputError, match="256 bytes"):
            is_warm("é" * 129)
        clock.advance(6 * 10**9)
        assert is_warm("a")
        clock.advance(6 * 10**9)
        assert [is_warm("a"), is_warm("b")] == [True, False]


def test_an_idle_link_is_freed_while_only_a_live_one_is_updated():
    clock = VirtualClock()
    with small_engine(clock, link_ttl_s=10) as engine:
        held = []
        for link_id in ("live", "idle", "live", "live", "live"):
            optimize(engine, channel=CHANNELS[0], link_id=link_id, max_moves=1)
            held.append(engine._links._entries.num_bytes)
            clock.advance(4 * 10**9)
    assert [each / held[0] for each in held] == [1, 2, 2, 2, 1]


@pytest.mark.parametrize("threads", [1, 3])
def test_the_changes_are_counted_for_the_coder_that_is_returned(threads):
    settings, coders = EngineSettings(threads=threads, use_pino=False), []
    with Engine(load_model(antenna=oracle.random_antenna(1, 30)), settings) as engine:
        for channel in CHANNELS:
            result = optimize(engine, channel=channel, link_id="a", max_moves=60)
            assert result.num_changed == ((result.coder != coders[-1]).sum() if coders else None)
            coders.append(result.coder)


def test_the_applied_coder_stays_unless_the_improvement_is_enough():
    applied = np.zeros(9, np.uint8)
    gain = oracle.gain(SMALL, CHANNELS[0], applied)
    margin_db = 10 * np.log10(oracle.best_gain(SMALL, CHANNELS[0]) / gain)
    request = {"channel": CHANNELS[0], "applied_coder": applied, "max_moves": 4000}
    with small_engine() as engine:
        kept = optimize(engine, min_improvement_db=margin_db + 0.01, **request)
        moved = optimize(engine, min_improvement_db=margin_db - 0.01, **request)
        stuck = optimize(engine, min_improvement_db=1e9, pins=Pins(open=(4,)), **request)
    assert (kept.stage, kept.num_changed, kept.gain) == ("applied", 0, pytest.approx(gain))
    assert kept.realized_gain == pytest.approx(oracle.gain(SMALL, CHANNELS[0], applied, "realized"))
    assert moved.num_changed == moved.coder.sum() > 0
    assert np.flatnonzero(stuck.coder).tolist() == [3]
    assert (stuck.stage, stuck.num_changed) == ("pinned", 1)


def test_a_link_gathers_pilots_across_updates():
    with small_engine(name="realized") as engine:
        for coder in engine.sounding_coders()[:12]:
            heard = [oracle.amplitude(SMALL, CHANNELS[0], coder, "realized")]
            pilots = Pilots(coders=[coder], measurements=heard, noise_power=0, correlation=1)
            result = optimize(engine, pilots=pilots, link_id="a", max_moves=4000)
        with pytest.raises(InputError, match="noise_power"):
            optimize(engine, pilots=replace(pilots, noise_power=-1), link_id="a")
    assert result.gain == pytest.approx(oracle.best_gain(SMALL, CHANNELS[0], "realized"), rel=1e-3)


@pytest.mark.parametrize("threads", [1, 2])
def test_callers_on_one_link_each_get_their_own_answer(threads):
    with small_engine(threads=threads) as engine, ThreadPoolExecutor(4) as pool:
        updates = [
            Update(channel=g, link_id="a", max_moves=6000, max_iterations=1) for g in CHANNELS
        ]
        gains = [result.gain for result in pool.map(engine.optimize, updates * 4)]
    assert gains == pytest.approx([oracle.best_gain(SMALL, g) for g in CHANNELS] * 4)


@pytest.mark.parametrize("stage", ["codebook", "prior", "pino", "search"])
def test_each_stage_can_be_turned_off(stage):
    with small_engine(**{f"use_{stage}": False}) as engine:
        result = optimize(engine, channel=CHANNELS[0], link_id="a", **WORK)
    assert result.pino_iterations == (0 if stage == "pino" else 3)
    assert result.num_moves == (0 if stage == "search" else 300)
