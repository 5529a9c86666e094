"""Antennas that are hard to enumerate, and random pins."""

from dataclasses import replace

import numpy as np

from pino_core.physics.coder import Pins
from tests import oracle

HARD_KINDS = (
    *("lossless", "tiny pivots", "zero pivots", "twin ports"),
    *("uneven ports", "odd units", "active", "weak modes"),
)


def hard_antenna(kind, seed, num_switches):
    antenna, rng = oracle.random_antenna(seed, num_switches), np.random.default_rng(seed)
    z, e_oc = antenna.z.copy(), antenna.e_oc.copy()
    ports = 1 + rng.permutation(num_switches)[: num_switches // 2]
    match kind:
        case "lossless":
            z = 1e-7 * z.real + 1j * z.imag
        case "tiny pivots":
            z[ports, ports] *= 10.0 ** rng.uniform(-9, -6, len(ports))
        case "zero pivots":
            z[ports, ports] = 0
        case "twin ports":
            z[ports[0]] = z[ports[1]]
            z[:, ports[0]] = z[:, ports[1]]
            z[ports[0], ports[0]] += 1e-6
        case "uneven ports":
            scales = 10.0 ** rng.uniform(-4, 4, len(z))
            z, e_oc = scales[:, None] * z * scales, e_oc * scales
        case "odd units":
            z, e_oc = z * 1e9, e_oc * 1e-14
        case "active":
            z = 40 * rng.normal(size=z.shape) + 1j * z.imag
        case "weak modes":
            e_oc *= 0.1 ** np.arange(len(e_oc))[:, None] ** 0.7
    return replace(antenna, z=z, e_oc=e_oc)


def pins_leaving(num_free, num_switches, seed):
    held = (1 + np.random.default_rng(seed).permutation(num_switches)[num_free:]).tolist()
    return Pins(open=held[::2], short=held[1::2])
