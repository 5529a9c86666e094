"""Channel estimates against the closed-form LMMSE, and the gain that they lead to."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy.linalg import expm

from pino_core.antenna.antenna_file import reference_antenna
from pino_core.channels.fading import channel_track, complex_normal, rayleigh_channels
from pino_core.channels.paths import Paths, scene_from_paths
from pino_core.channels.pilots import Pilots
from pino_core.estimation.tracker import Tracker
from pino_core.physics.coder import Pins
from pino_core.physics.objective import Objective
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.search.anytime import Search
from pino_core.support.clock import SYSTEM_CLOCK, Cancellation
from pino_core.support.errors import InputError
from tests import oracle
from tests.clocks import VirtualClock

NETWORK = Network(reference_antenna(), Objective("realized"))


def tracker_for(network, clock=SYSTEM_CLOCK, pins=Pins()):  # noqa: B008
    return Tracker(Search(network, max_moves=300), pins, clock)


TRACKER = tracker_for(NETWORK)
SMALL = oracle.random_antenna(0, 5, 3)
SMALL_TRACKER = tracker_for(Network(SMALL))


@pytest.fixture(scope="module")
def search():
    return Search(NETWORK, max_moves=2000)


@pytest.fixture(scope="module")
def sounding():
    return TRACKER.sounding_coders


def measure(coders, channel, rng, noise_power=0.01):
    clean = [oracle.amplitude(NETWORK.antenna, channel, coder, "realized") for coder in coders]
    noise = np.sqrt(noise_power) * complex_normal(rng, len(coders))
    return Pilots(coders=coders, measurements=clean + noise, noise_power=noise_power)


def with_new_phase(pilots, rng, **fields):
    turn = np.exp(2j * np.pi * rng.random())
    return replace(pilots, measurements=turn * pilots.measurements, **fields)


def as_powers(pilots):
    return replace(pilots, measurements=None, powers=abs(pilots.measurements) ** 2)


def in_turn(coders, update, count):
    return coders[(update * count + np.arange(count)) % len(coders)]


def follow(updates):
    """What one link makes of each of the pilots."""
    estimated = []
    for pilots in updates:
        estimated.append(TRACKER.from_pilots(pilots, estimated[-1].estimate if estimated else None))
    return estimated


def error(estimated, channel, coders):
    """The relative error in what these coders hear."""
    seen, true = (measure(coders, g, np.random.default_rng(0), 0) for g in (estimated, channel))
    return np.linalg.norm(seen.measurements - true.measurements) / np.linalg.norm(true.measurements)


def share_of_known(search, channels, estimates):
    def true_gain(channel, belief):
        coder = search.solve(Problem(NETWORK, belief), np.random.default_rng(0)).coder
        return oracle.gain(NETWORK.antenna, channel, coder, "realized")

    known = sum(true_gain(channel, channel) for channel in channels)
    return sum(map(true_gain, channels, [e.channel for e in estimates])) / known


@pytest.mark.parametrize("scale", [1, 1e-9, 1e9])
def test_the_estimate_is_the_lmmse_over_all_angles_in_any_unit(sounding, scale):
    rng = np.random.default_rng(0)
    pilots = measure(sounding[:6], rayleigh_channels(rng, 1, 72)[0], rng)
    rows = np.array(
        [oracle.amplitude(NETWORK.antenna, np.eye(144), b, "realized") for b in pilots.coders]
    )
    power = (np.linalg.norm(pilots.measurements) ** 2 - 0.06) / np.linalg.norm(rows) ** 2
    spread = rows @ rows.conj().T + 0.01 / power * np.eye(6)
    expected = rows.conj().T @ np.linalg.solve(spread, pilots.measurements)
    scaled = replace(pilots, measurements=scale * pilots.measurements, noise_power=0.01 * scale**2)
    assert TRACKER.from_pilots(scaled).channel / scale == pytest.approx(expected, abs=1e-4)


def test_eight_pilots_at_20_db_reach_95_percent_of_a_known_channel(search, sounding):
    rng = np.random.default_rng(1)
    channels = rayleigh_channels(rng, 60, 72)
    estimates = [TRACKER.from_pilots(measure(sounding[:8], g, rng)) for g in channels]
    assert share_of_known(search, channels, estimates) > 0.95


def test_a_link_tracks_with_two_pilots_an_update(search, sounding):
    rng = np.random.default_rng(2)
    track = channel_track(rng, 80, 72, 0.99)
    updates = [measure(in_turn(sounding[:8], t, 2), g, rng) for t, g in enumerate(track)]
    carried, alone = follow(updates), [TRACKER.from_pilots(pilots) for pilots in updates]
    assert share_of_known(search, track[4:], carried[4:]) > 0.9
    assert not any(estimated.warnings for estimated in carried)
    assert share_of_known(search, track[4:], alone[4:]) < 0.7


def test_a_jump_drops_the_old_estimate(sounding):
    rng = np.random.default_rng(3)
    before, after = (measure(sounding[:8], g, rng) for g in rayleigh_channels(rng, 2, 72))
    carried = follow([before, after])[-1]
    assert carried.channel == pytest.approx(TRACKER.from_pilots(after).channel)


def test_exact_and_repeated_pilots_of_a_still_channel_stay_sound(sounding):
    rng = np.random.default_rng(4)
    channel = rayleigh_channels(rng, 1, 72)[0]
    pilots = replace(measure(np.tile(sounding, (2, 1)), channel, rng, 0), correlation=1)
    estimate = follow([pilots] * 200)[-1]
    assert not estimate.warnings
    seen = measure(sounding, estimate.channel, rng, 0).measurements
    assert seen == pytest.approx(pilots.measurements[:32], abs=1e-3)


@given(st.integers(0, 2**32), st.integers(2, 30), st.floats(0.5, 0.999), st.booleans())
def test_a_link_follows_the_textbook_filter(seed, count, rho, is_timed):
    """With a time, the state is the damped oscillator's, moved by its matrix exponential."""
    rng, angle = np.random.default_rng(seed), np.arccos(rho) / 2
    coders = rng.integers(0, 2, (2, count, 5), np.uint8)
    rows = np.array([[oracle.amplitude(SMALL, np.eye(6), b) for b in some] for some in coders])
    track = channel_track(rng, 2, 3, (1 + rho) / 2)
    heard = np.einsum("upk,uk->up", rows, track) + 0.1 * complex_normal(rng, 2, count)
    power = (abs(heard[0]) ** 2 - 0.01).mean()
    step, ahead, fields = np.diag([rho, 0]), np.eye(2), [{"correlation": rho}] * 2
    if is_timed:
        step = ahead = expm(angle * np.array([[0, 1], [-1, -0.1 - angle]]))
        motion = {"doppler_hz": angle / (np.sqrt(2) * np.pi * 0.01), "lead_s": 0.01}
        fields = [motion | {"time_s": time_s} for time_s in (5, 5.01)]

    last, prior = None, power * np.eye(12)
    mean, covariance, move = np.zeros(12), prior, np.kron(step, np.eye(6))
    for b, w, y, timing in zip(coders, rows, heard, fields, strict=True):
        mean, covariance = move @ mean, move @ (covariance - prior) @ move.T + prior
        h = np.hstack([w, 0 * w])
        inverse = np.linalg.inv(h @ covariance @ h.conj().T + 0.01 * np.eye(count))
        overlap = (h @ mean).conj() @ inverse @ y
        assume(abs(overlap) - overlap.real < 2)  # or the phase is taken to have turned
        gain = covariance @ h.conj().T @ inverse
        mean, covariance = mean + gain @ (y - h @ mean), covariance - gain @ h @ covariance
        pilots = Pilots(coders=b, measurements=y, noise_power=0.01, **timing)
        channel, _, last, *_ = SMALL_TRACKER.from_pilots(pilots, last)
    assume(not last.jumps)
    assert channel == pytest.approx(ahead[0] @ mean.reshape(2, 6), abs=1e-3)


def test_three_pilots_with_a_new_phase_reach_95_percent(search, sounding):
    rng = np.random.default_rng(5)
    track = channel_track(rng, 120, 72, 0.995)
    updates = [measure(in_turn(sounding[:8], t, 3), g, rng) for t, g in enumerate(track)]
    estimated = follow(with_new_phase(p, rng, new_phase=True, correlation=0.995) for p in updates)
    assert share_of_known(search, track[8:], estimated[8:]) > 0.95
    assert not any(each.warnings for each in estimated)


def test_a_link_that_claims_one_phase_but_jumps_is_warned_until_it_stops(search, sounding):
    rng = np.random.default_rng(6)
    track = channel_track(rng, 90, 72, 0.995)
    updates = [measure(in_turn(sounding[:8], t, 2), g, rng) for t, g in enumerate(track)]
    estimated = follow([with_new_phase(pilots, rng) for pilots in updates[:60]] + updates[60:])
    assert all("set new_phase" in each.warnings[0] for each in estimated[20:60])
    assert not any(each.warnings for each in estimated[:3] + estimated[85:])
    assert share_of_known(search, track[20:60], estimated[20:60]) > 0.8


def test_the_doppler_shift_of_a_strong_path_is_no_jump(sounding):
    rng = np.random.default_rng(7)
    phi_deg, gains = 360 * rng.random(20), np.append(1, 0.05 * complex_normal(rng, 19))
    doppler_hz = 20 * np.cos(np.radians(phi_deg - phi_deg[0]))
    paths = Paths(theta_deg=90, phi_deg=phi_deg, gain_theta=gains, doppler_hz=doppler_hz)
    updates = []
    for t in range(150):
        scene = scene_from_paths(NETWORK.antenna, paths, time_s=t / 1000, allow_cut=True)
        pilots = measure(in_turn(sounding[:8], t, 2), scene.desired[0, 0], rng)
        updates.append(replace(pilots, correlation=0.996))
    assert not any(each.warnings for each in follow(updates))


@pytest.mark.parametrize(("scale", "noise_power"), [(1, 0.01), (1e-6, 0.01), (1e6, 0)])
def test_sixteen_powers_reach_95_percent_in_any_unit(search, sounding, scale, noise_power):
    rng = np.random.default_rng(8)
    channels = rayleigh_channels(rng, 50, 72)
    updates = [measure(sounding[:16], scale * g, rng, noise_power * scale**2) for g in channels]
    estimates = [TRACKER.from_pilots(as_powers(pilots)) for pilots in updates]
    assert share_of_known(search, channels, estimates) > 0.95


def test_a_link_tracks_with_four_powers_an_update(search, sounding):
    rng = np.random.default_rng(9)
    track = channel_track(rng, 80, 72, 0.995)
    updates = [
        measure(in_turn(sounding[:16], t, 4 if t else 16), g, rng) for t, g in enumerate(track)
    ]
    alone = [TRACKER.from_pilots(as_powers(pilots)) for pilots in updates]
    assert share_of_known(search, track, follow(map(as_powers, updates))) > 0.88
    assert share_of_known(search, track, alone) < 0.7


@pytest.mark.parametrize(
    ("has_history", "scale"), [(False, 1), (False, -1j), (True, 1), (True, 1e3j), (True, 1e-3)]
)
def test_a_channel_update_leaves_the_next_two_pilots_informed(sounding, has_history, scale):
    """The channel that is sent need not be in the pilots' phase, nor after pilots in their unit."""
    rng = np.random.default_rng(10)
    track = channel_track(rng, 3, 72, 0.995)
    last = follow([measure(sounding[:8], track[0], rng)])[0].estimate if has_history else None
    last = TRACKER.from_channel((scale * track[1]).tobytes(), last)
    pilots = measure(sounding[:2], track[2], rng)
    assert error(TRACKER.from_pilots(pilots, last).channel, track[2], sounding) < 0.25
    assert error(TRACKER.from_pilots(pilots).channel, track[2], sounding) > 0.4


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_a_channel_that_is_sent_replaces_an_outdated_estimate(sounding, dtype):
    rng = np.random.default_rng(11)
    before, after = rayleigh_channels(rng, 2, 72)
    last = TRACKER.from_pilots(measure(sounding[:8], before, rng)).estimate
    last = TRACKER.from_channel(after.astype(dtype).tobytes(), last)
    estimated = TRACKER.from_pilots(measure(sounding[:2], after, rng), last)
    assert error(estimated.channel, after, sounding) < 0.1


def test_an_estimate_passes_to_another_tracker_only_for_the_same_antenna(sounding):
    rng = np.random.default_rng(12)
    channel = rayleigh_channels(rng, 1, 72)[0]
    last = TRACKER.from_pilots(measure(sounding[:4], channel, rng)).estimate
    pilots = measure(sounding[4:8], channel, rng)
    reloaded = tracker_for(Network(NETWORK.antenna, NETWORK.objective), pins=Pins(open=(1,)))
    moved = reloaded.from_pilots(pilots, last).channel
    assert moved == pytest.approx(TRACKER.from_pilots(pilots, last).channel, abs=1e-9)

    small = tracker_for(Network(oracle.random_antenna(0)))
    pilots = Pilots(coders=np.eye(8)[:2], measurements=[1, 2j], noise_power=0.1)
    assert (small.from_pilots(pilots, last).channel == small.from_pilots(pilots).channel).all()


@pytest.mark.parametrize("has_powers", [False, True])
def test_many_pilots_stop_at_the_deadline_or_when_cancelled_and_say_so(has_powers):
    rng, clock = np.random.default_rng(13), VirtualClock(step_ns=1000)
    tracker, coders = tracker_for(NETWORK, clock), rng.integers(0, 2, (256, 39), np.uint8)
    pilots = measure(coders, rayleigh_channels(rng, 1, 72)[0], rng)
    pilots = as_powers(pilots) if has_powers else pilots
    until_ns = clock.now_ns() + 50_000
    assert "no time for the last" in tracker.from_pilots(pilots, until_ns=until_ns).warnings[0]
    assert until_ns < clock.now_ns() < until_ns + 10_000
    assert not tracker.from_pilots(pilots).warnings
    cancellation = Cancellation()
    cancellation.cancel()
    assert (
        "no time for the last" in tracker.from_pilots(pilots, cancellation=cancellation).warnings[0]
    )


@pytest.mark.parametrize("noise_power", [1e-5, 1e-3])
def test_after_a_30_db_fade_two_pilots_do_as_well_as_on_a_new_link(sounding, noise_power):
    rng = np.random.default_rng(14)
    for before, after in complex_normal(rng, 10, 2, 144):
        updates = [
            measure(in_turn(sounding[:8], t, 2), before, rng, noise_power) for t in range(20)
        ]
        faded = [
            measure(in_turn(sounding[:8], t, 2), after / 31.6, rng, noise_power) for t in range(6)
        ]
        errors = [
            error(follow(each + faded)[-1].channel, after / 31.6, sounding)
            for each in (updates, [])
        ]
        assert errors[0] < errors[1] + 0.15


def test_sounding_coders_keep_pins():
    coders = tracker_for(NETWORK, pins=Pins(open=(1,), short=(39,))).sounding_coders
    assert coders[:, [0, 38]].tolist() == [[1, 0]] * 32
    assert len(np.unique(coders, axis=0)) == 32


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"measurements": np.ones(3)}, "2 coders but 3 measurements"),
        ({"measurements": [1, np.nan]}, "measurements holds NaN"),
        ({"measurements": [0, 0]}, "all zero"),
        ({"measurements": [1e200, 0]}, "rescale"),
        ({"powers": [1, 2]}, "both powers and measurements"),
        ({"measurements": None}, "neither measurements nor powers"),
        ({"measurements": None, "powers": [1, -60]}, "powers must not be negative.*dB"),
        ({"measurements": None, "powers": [1, 2, 3]}, "2 coders but 3 powers"),
        ({"measurements": None, "powers": [1, 2j]}, "powers must be real"),
        ({"measurements": None, "powers": [1, np.nan]}, "powers holds NaN"),
        ({"measurements": None, "powers": [0, 0]}, "powers are all zero"),
        ({"measurements": np.ones((2, 2))}, "give a flat array"),
        ({"noise_power": -1}, "noise_power.*not negative"),
        ({"noise_power": np.nan}, "noise_power"),
        ({"noise_power": np.ones(2)}, "noise_power must be one real number"),
        ({"noise_power": None}, "noise_power must hold numbers"),
        ({"time_s": np.nan}, "time_s must be finite"),
        ({"time_s": 0, "lead_s": -1e-3}, "lead_s must be from 0 to 1 s"),
        ({"time_s": 0, "lead_s": 2000}, "lead_s must be from 0 to 1 s"),
        ({"time_s": 0, "doppler_hz": -1}, "doppler_hz must be from 0"),
        ({"lead_s": 1e-3}, "lead_s needs their time_s"),
        ({"doppler_hz": 5}, "doppler_hz needs their time_s"),
        ({"coders": np.full((2, 39), 2, np.uint8)}, "only 0 and 1"),
        ({"coders": np.pad(np.full((2, 1), 2, np.uint8), ((0, 0), (19, 19)))}, "only 0 and 1"),
        ({"correlation": 1.5}, "correlation"),
        ({"coders": np.ones((2, 38))}, "39 switches"),
        ({"coders": np.ones((257, 39))}, "1 to 256 pilots"),
        ({"coders": np.ones((0, 39))}, "1 to 256 pilots"),
    ],
)
def test_bad_pilots_are_refused_by_name(change, cause):
    good = {"coders": np.ones((2, 39)), "measurements": [1, 2j], "noise_power": 0.1}
    with pytest.raises(InputError, match=cause):
        TRACKER.from_pilots(Pilots(**good | change))
