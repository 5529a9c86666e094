"""Textbook NumPy answers and small antennas, sharing no code with the solvers."""

import itertools

import numpy as np

from pino_core.antenna.multiport import Antenna


def currents(antenna, coder):
    """Port currents for one ampere at the feed, with each switch's impedance as its load."""
    switch = antenna.switch
    ports = [q + 1 for q, bit in enumerate(coder) if bit == 0 or switch.off_ohm is not None]
    loads = [switch.off_ohm if coder[port - 1] else switch.on_ohm for port in ports]
    result = np.zeros(len(antenna.z), complex)
    result[0] = 1
    system = antenna.z[np.ix_(ports, ports)] + np.diag(loads)
    result[ports] = -np.linalg.solve(system, antenna.z[ports, 0])
    return result


def amplitude(antenna, channel, coder, objective="normalized", receiver_ohm=50):
    """The complex channel coefficient h, whose squared modulus is the gain."""
    i = currents(antenna, coder)
    pattern = antenna.e_oc @ i
    if objective == "normalized":
        return channel @ pattern / np.linalg.norm(pattern)
    scale = np.sqrt(16 * np.pi * receiver_ohm.real / (376.7303 * antenna.num_angles))
    return scale * (channel @ pattern) / (antenna.z[0] @ i + receiver_ohm)


def gain(antenna, channel, coder, objective="normalized", receiver_ohm=50):
    return abs(amplitude(antenna, channel, coder, objective, receiver_ohm)) ** 2


def all_coders(num_switches):
    return np.array(list(itertools.product((0, 1), repeat=num_switches)), np.uint8)


def best_gain(antenna, channel, objective="normalized", pins=None):
    """The brute-force optimum among the coders that keep `pins`."""
    coders = all_coders(antenna.num_switches)
    if pins is not None:
        coders = coders[coders[:, [q - 1 for q in pins.open]].all(axis=1)]
        coders = coders[~coders[:, [q - 1 for q in pins.short]].any(axis=1)]
    return max(gain(antenna, channel, coder, objective) for coder in coders)


def random_antenna(seed, num_switches=8, num_angles=4, **fields):
    """A reciprocal, passive antenna with strong coupling."""
    rng = np.random.default_rng(seed)
    size = num_switches + 1
    loss, reactance = rng.normal(size=(2, size, size))
    z = 20 * loss @ loss.T / size + np.eye(size) + 30j * (reactance + reactance.T)
    e_oc = rng.normal(size=(2 * num_angles, size)) + 1j * rng.normal(size=(2 * num_angles, size))
    return Antenna(z, 10 * e_oc, 2.4e9, **fields)
