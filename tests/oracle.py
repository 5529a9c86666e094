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


BAND_HZ = np.linspace(2.3e9, 2.5e9, 5)


def dispersive(seed, frequency_hz, num_switches=8, num_angles=4, **fields):
    """A `random_antenna` whose matrices are quadratic in frequency, which a spline follows."""
    a, b, c = (random_antenna([seed, n], num_switches, num_angles) for n in range(3))
    x = (np.asarray(frequency_hz)[..., None, None] - 2.4e9) / 5e8
    z = a.z + 1j * (x * b.z.imag + x**2 * c.z.imag)
    return Antenna(z, a.e_oc + x * b.e_oc + x**2 * c.e_oc, frequency_hz, **fields)


def coefficients(antennas, channels, coder, objective):
    """(S, rows) h for `channels` (S, rows, 2K), with one antenna for each subcarrier."""
    pairs = zip(antennas, channels, strict=True)
    return np.array([amplitude(antenna, rows, coder, objective) for antenna, rows in pairs])


def capacity(heard, noise_power):
    """The mean of log₂ det(I + H Hᴴ / noise) for coefficients (..., R, S, T)."""
    h = np.moveaxis(heard, -3, -2)
    gram = np.eye(h.shape[-2]) + h @ h.conj().swapaxes(-1, -2) / noise_power
    return np.linalg.slogdet(gram)[1].mean(axis=-1) / np.log(2)


def scene_value(antennas, scene, coder, objective):
    """A scene's rate, or its mean power if it has no noise."""
    if scene.is_mimo and scene.num_receivers > 1:
        pairs = zip(scene.desired, coder, strict=True)
        heard = [coefficients(antennas, rows, own, objective) for rows, own in pairs]
        return capacity(np.array(heard), scene.noise_power)

    def powers(channels):
        heard = coefficients(antennas, channels, np.ravel(coder), objective)
        return (abs(heard) ** 2).sum(axis=1)

    signal = powers(scene.desired.reshape(scene.desired.shape[-3:]))
    if scene.noise_power is None:
        return signal.mean()
    unwanted = 0 if scene.interference is None else powers(scene.interference)
    return np.log2(1 + signal / (unwanted + scene.noise_power)).mean()
