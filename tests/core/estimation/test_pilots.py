"""Channel estimates against the closed-form LMMSE, and the gain that they lead to."""

from dataclasses import replace

import numpy as np
import pytest

from pino_core.antenna.multiport import reference_antenna
from pino_core.channels.fading import channel_track, complex_normal, rayleigh_channels
from pino_core.channels.pilots import Pilots
from pino_core.estimation.kalman import estimate_channel
from pino_core.estimation.sounding import choose_sounding_coders
from pino_core.physics.coder import Pins
from pino_core.physics.objective import Objective
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.search.anytime import Search
from pino_core.support.errors import InputError
from tests import oracle

NETWORK = Network(reference_antenna(), Objective("realized"))


@pytest.fixture(scope="module")
def search():
    return Search(NETWORK, max_moves=2000)


@pytest.fixture(scope="module")
def sounding(search):
    return choose_sounding_coders(search, Pins())


def measure(coders, channel, rng, noise_power=0.01):
    clean = [oracle.amplitude(NETWORK.antenna, channel, coder, "realized") for coder in coders]
    noise = np.sqrt(noise_power) * complex_normal(rng, len(coders))
    return Pilots(coders=coders, measurements=clean + noise, noise_power=noise_power)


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
    assert estimate_channel(NETWORK, scaled).channel / scale == pytest.approx(expected, abs=1e-4)


def test_eight_pilots_at_20_db_reach_95_percent_of_a_known_channel(search, sounding):
    rng = np.random.default_rng(1)
    channels = rayleigh_channels(rng, 60, 72)
    estimates = [estimate_channel(NETWORK, measure(sounding[:8], g, rng)) for g in channels]
    assert share_of_known(search, channels, estimates) > 0.95


def test_a_link_tracks_with_two_pilots_an_update(search, sounding):
    rng = np.random.default_rng(2)
    track = channel_track(rng, 80, 72, 0.99)
    carried, alone = [None], []
    for t, channel in enumerate(track):
        pilots = measure(sounding[2 * t % 8 :][:2], channel, rng)
        carried.append(estimate_channel(NETWORK, pilots, carried[-1]))
        alone.append(estimate_channel(NETWORK, pilots))
    assert share_of_known(search, track[4:], carried[5:]) > 0.9
    assert share_of_known(search, track[4:], alone[4:]) < 0.7


def test_a_jump_drops_the_old_estimate(sounding):
    rng = np.random.default_rng(3)
    before, after = (measure(sounding[:8], g, rng) for g in rayleigh_channels(rng, 2, 72))
    carried = estimate_channel(NETWORK, after, estimate_channel(NETWORK, before))
    assert carried.channel == pytest.approx(estimate_channel(NETWORK, after).channel)


def test_exact_and_repeated_pilots_of_a_still_channel_stay_sound(sounding):
    rng = np.random.default_rng(4)
    channel = rayleigh_channels(rng, 1, 72)[0]
    pilots = replace(measure(np.tile(sounding, (2, 1)), channel, rng, 0), correlation=1)
    estimate = None
    for _ in range(200):
        estimate = estimate_channel(NETWORK, pilots, estimate)
    seen = measure(sounding, estimate.channel, rng, 0).measurements
    assert seen == pytest.approx(pilots.measurements[:32], abs=1e-3)


def test_sounding_coders_keep_pins(search):
    coders = choose_sounding_coders(search, Pins(open=(1,), short=(39,)))
    assert coders[:, [0, 38]].tolist() == [[1, 0]] * 32


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"measurements": np.ones(3)}, "2 coders but 3 measurements"),
        ({"measurements": [1, np.nan]}, "measurements holds NaN"),
        ({"measurements": [0, 0]}, "all zero"),
        ({"measurements": [1e200, 0]}, "rescale"),
        ({"noise_power": -1}, "noise_power.*not negative"),
        ({"noise_power": np.nan}, "noise_power"),
        ({"correlation": 1.5}, "correlation"),
        ({"coders": np.ones((2, 38))}, "39 switches"),
        ({"coders": np.ones((257, 39))}, "1 to 256 pilots"),
        ({"coders": np.ones((0, 39))}, "1 to 256 pilots"),
    ],
)
def test_bad_pilots_are_refused_by_name(change, cause):
    good = {"coders": np.ones((2, 39)), "measurements": [1, 2j], "noise_power": 0.1}
    with pytest.raises(InputError, match=cause):
        estimate_channel(NETWORK, Pilots(**good | change))
