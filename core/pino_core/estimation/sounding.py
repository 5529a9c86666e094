"""Choosing the coders to measure pilots with."""

import numpy as np

from pino_core.channels.fading import rayleigh_channels
from pino_core.physics.coder import Pins, apply_pins
from pino_core.physics.problem import Problem
from pino_core.search.anytime import Search
from pino_core.support.arrays import Bits
from pino_core.support.clock import NEVER_NS

NUM_SOUNDING_CODERS = 32

_NUM_CHANNELS = 256
_MOVES_A_CHANNEL = 300
_DESIGN_NOISE_POWER = 0.01  # 20 dB below what an isotropic antenna receives


def choose_sounding_coders(search: Search, pins: Pins) -> Bits:
    """(32, Q) coders, each the one that most reduces the error left by those before it.

    The error is that of h through coders worth choosing: trace(W P), for the estimate's
    covariance P and the mean W of wᴴw over the answers to random channels. So pilots are not
    spent on modes that no good coder uses. Those answers, and random coders, are the candidates.
    """
    network, rng = search.network, np.random.default_rng(0)
    answers = []
    for channel in rayleigh_channels(rng, _NUM_CHANNELS, network.num_angles):
        run = search.begin(Problem(network, channel, pins), rng, NEVER_NS, _MOVES_A_CHANNEL)
        run.look_up()
        run.improve()
        answers.append(run.coder.copy())
        run.end()
    guesses = rng.integers(0, 2, (_NUM_CHANNELS, network.num_switches), np.uint8)
    candidates = apply_pins(np.vstack([answers, guesses]), pins.to_array(network.num_switches))
    responses = network.responses(candidates)[:, : network.num_modes]
    weight = responses[:_NUM_CHANNELS].conj().T @ responses[:_NUM_CHANNELS]

    covariance = np.eye(network.num_modes, dtype=np.complex128)
    chosen = []
    for _ in range(NUM_SOUNDING_CODERS):
        cross = responses @ covariance
        spread = (cross * responses.conj()).sum(axis=1).real + _DESIGN_NOISE_POWER
        best = int(((cross @ weight * cross.conj()).sum(axis=1).real / spread).argmax())
        covariance -= np.outer(cross[best].conj(), cross[best]) / spread[best]
        chosen.append(best)
    return candidates[chosen]
