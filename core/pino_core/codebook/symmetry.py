"""An antenna's mirror symmetries, which let one codebook entry stand for several coders."""

import itertools
from collections.abc import Iterator

import numpy as np

from pino_core.physics.coder import Pins
from pino_core.physics.switched_network import Network
from pino_core.support.arrays import Complex, Integers

_TOLERANCE = 1e-3
_MAX_TWINS = 8


def find_symmetries(network: Network) -> Integers:
    """(S, Q) the orders p for which coder b[p] radiates a fixed linear image of b's pattern.

    The identity comes first. Candidates are found by matching impedances, so no geometry is
    needed, and each is then tried on the network itself.
    """
    size = network.num_switches
    coupling = np.abs(network.impedance)
    coupling /= coupling.max() or 1.0
    marks = np.column_stack([coupling.diagonal(), coupling[0], coupling.sum(axis=1)])[1:]
    unlike = np.abs(marks[:, None] - marks).sum(axis=2)
    anchor = (unlike < _TOLERANCE).sum(axis=1).argmax()
    orders = [np.arange(size)]
    for twin in np.argsort(unlike[anchor], kind="stable")[:_MAX_TWINS]:
        cost = unlike + np.abs(coupling[anchor + 1, 1:, None] - coupling[twin + 1, 1:])
        order = cost.argmin(axis=1)
        is_new = not any(np.array_equal(order, known) for known in orders)
        if is_new and len(set(order)) == size and fit_image(network, order)[1] < _TOLERANCE:
            orders.append(order)
    return np.array(orders)


def fit_image(network: Network, order: Integers) -> tuple[Complex, float]:
    """T (modes, modes) such that w(b[order]) ≈ w(b) T for responses w, and the relative misfit."""
    if (order == np.arange(len(order))).all():
        return np.eye(network.num_modes, dtype=np.complex128), 0.0
    shape = (4 * network.num_modes + 32, network.num_switches)
    coders = np.random.default_rng(0).integers(0, 2, shape, np.uint8)
    before, after = (
        network.responses(sample)[:, : network.num_modes] for sample in (coders, coders[:, order])
    )
    image = np.linalg.lstsq(before, after, rcond=None)[0].astype(np.complex128)
    return image, float(np.linalg.norm(before @ image - after) / (np.linalg.norm(after) or 1.0))


def half_of_the_coders(mirror: Integers, num_pairs: int = 5) -> Iterator[Pins]:
    """Pins under which each coder or its mirror image lies.

    In one of the two, the first mirrored pair of switches that differ is open and then short.
    """
    pairs = [(q + 1, twin + 1) for q, twin in enumerate(mirror.tolist()) if q < twin][-num_pairs:]
    for count in range(len(pairs) + 1):
        for states in itertools.product((True, False), repeat=count):
            pins = Pins()
            for pair, is_open in zip(pairs, states, strict=False):
                pins |= Pins(open=pair) if is_open else Pins(short=pair)
            if count < len(pairs):
                pins |= Pins(open=pairs[count][:1], short=pairs[count][1:])
            yield pins
