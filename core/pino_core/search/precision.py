"""Whether float32 is enough to guide a search on a network."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from pino_core.channels.fading import chirp_channel
from pino_core.physics.form import form_of
from pino_core.physics.problem import Problem
from pino_core.physics.switched_network import Network
from pino_core.physics.task import Task
from pino_core.search.tableau import DOUBLE, SINGLE, flip, new_tableau, value
from pino_core.support.arrays import Integers, Real
from pino_core.support.jit import kernel

_MOST_ERROR = 1e-3  # relative to the usual gain


def precision_for(network: Network) -> NDArray[Any]:
    """`SINGLE`, unless a float32 tableau's gain drifts too far in a few hundred flips."""
    trial, size = Problem(network, chirp_channel(network.num_angles)), network.num_switches
    flips = np.random.default_rng(0).integers(size, size=(8, 64))
    coders = (1 + (flips[..., None] == np.arange(size)).sum(axis=1).cumsum(axis=0)) % 2
    exact = np.abs(network.responses(coders) @ trial.modes) ** 2 / trial.gain_scale
    error = np.abs(_values_after(trial.task, flips, SINGLE) - exact).mean()
    return SINGLE if error < _MOST_ERROR * (exact.mean() or 1.0) else DOUBLE


@kernel
def _values_after(task: Task, flips: Integers, precision: NDArray[Any]) -> Real:
    tableau = new_tableau(form_of(task), precision)
    values = np.empty(len(flips), np.float64)
    for row in range(len(flips)):
        for switch in flips[row]:
            flip(tableau, switch)
        values[row] = value(tableau)
    return values
