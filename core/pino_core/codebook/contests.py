"""Looking a codebook up for very many channels at once."""

import numpy as np

from pino_core.codebook.entries import Codebook
from pino_core.codebook.index import Index, look_up
from pino_core.physics.coder import PinArray, Pins
from pino_core.physics.switched_network import Network
from pino_core.physics.task import Task
from pino_core.support.arrays import Bits, Complex, Integers
from pino_core.support.clock import NEVER_NS, SYSTEM_CLOCK
from pino_core.support.jit import kernel


def best_entries(network: Network, codebook: Codebook, modes: Complex, num_clusters: int) -> Bits:
    """(N, Q) the best entry in the best few clusters, for each channel's modes (N, `num_modes`)."""
    channels = np.ascontiguousarray(modes, np.complex128)[:, None, None]
    task = Task(network.circuit, channels, network.own_hz, 1, 0.0, 1.0)
    effort = (1.0, min(num_clusters, codebook.num_clusters), 1)
    pins = Pins().to_array(network.num_switches)
    return _look_up_each(codebook.index, task, pins, effort, NEVER_NS, SYSTEM_CLOCK.state)


@kernel
def _look_up_each(
    index: Index,
    task: Task,
    pins: PinArray,
    effort: tuple[float, int, int],
    deadline_ns: int,
    clock: Integers,
) -> Bits:
    coders = np.ones((len(task.modes), len(pins)), np.uint8)
    for n in range(len(coders)):
        one = Task(
            task.circuit, task.modes[n : n + 1], task.frequency_hz, task.num_desired, 0.0, 1.0
        )
        for coder in look_up(index, one, pins, effort, deadline_ns, clock):
            for switch in range(len(pins)):
                coders[n, switch] = coder[switch]
    return coders
