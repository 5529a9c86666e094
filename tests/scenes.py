"""Small scenes of every kind, with the antenna at each subcarrier for the oracle."""

from dataclasses import replace

import numpy as np

from pino_core import Pins, Problem, Switch
from pino_core.channels.fading import rayleigh_scene
from pino_core.physics.objective import Objective
from pino_core.physics.switched_network import Network
from tests import oracle

DIODE = Switch(on_ohm=1.5 + 4.5j, off_ohm=3 - 400j)
THREE = [2.47e9, 2.31e9, 2.4e9]
ONE_ANTENNA = {
    "interference": {"num_interferers": 2},
    "miso": {"num_transmitters": 3},
    "many rows": {"num_transmitters": 11, "num_interferers": 10},
    "wideband": {"subcarrier_hz": np.linspace(2.3e9, 2.5e9, 7)},
    "off centre": {"subcarrier_hz": [2.33e9]},
    "city": {"subcarrier_hz": THREE, "num_interferers": 1, "num_transmitters": 2},
    "flat": {"subcarrier_hz": [1e9, 2e9, 3e9, 4e9], "num_interferers": 1, "flat": True},
    "no noise": {"subcarrier_hz": THREE, "num_transmitters": 2, "snr_db": None},
}
MIMO = {
    "mimo": {"num_receivers": 2, "num_transmitters": 2},
    "simo": {"num_receivers": 3},
    "wideband mimo": {"num_receivers": 2, "num_transmitters": 3, "subcarrier_hz": THREE},
}


def small(kind, seed, num_switches, objective="realized", switch=DIODE, pins=None):
    """A problem, and the oracle's antenna at each of its subcarriers."""
    settings = {"snr_db": 25, **(ONE_ANTENNA | MIMO)[kind]}
    flat = settings.pop("flat", False)
    scene = replace(rayleigh_scene(np.random.default_rng(seed), 4, **settings), flat=flat)
    antenna = oracle.dispersive(seed, oracle.BAND_HZ, num_switches, switch=switch)
    at_hz = [2.4e9] * scene.num_subcarriers if flat else settings.get("subcarrier_hz", [2.4e9])
    antennas = [oracle.dispersive(seed, f, num_switches, switch=switch) for f in at_hz]
    return Problem(Network(antenna, Objective(objective)), scene, pins or Pins()), antennas


def best_value(problem, antennas):
    """The brute-force optimum under the problem's pins, jointly over MIMO's antennas."""
    scene, objective = problem.scene, problem.network.objective.name
    coders = oracle.all_coders(len(problem.pins))
    coders = coders[((problem.pins < 0) | (coders == problem.pins)).all(axis=1)]
    if scene.num_receivers == 1:
        return max(oracle.scene_value(antennas, scene, coder, objective) for coder in coders)
    heard = np.array(
        [[oracle.coefficients(antennas, g, b, objective) for b in coders] for g in scene.desired]
    )
    choices = np.indices([len(coders)] * len(heard)).reshape(len(heard), -1).T
    return oracle.capacity(heard[np.arange(len(heard)), choices], scene.noise_power).max()


def value_of(result):
    return result.gain if result.rate is None else result.rate
