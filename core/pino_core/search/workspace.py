"""What an update's kernel is given, works in and gives back."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from pino_core.codebook.entries import Codebook
from pino_core.physics.coder import PinArray
from pino_core.physics.direct_solve import Circuit
from pino_core.physics.projection import Aperture
from pino_core.physics.shortlist import Shortlist, new_shortlist
from pino_core.physics.switched_network import Network
from pino_core.physics.task import Measures, Task
from pino_core.pino.probes import Probes, new_probes
from pino_core.search.mailbox import Mailbox, new_mailbox
from pino_core.search.tabu import Walker, new_walker
from pino_core.support.arrays import Bits, Complex, Integers, Real
from pino_core.support.box import box
from pino_core.support.clock import NEVER_NS, Clock, Timer
from pino_core.support.jit import new_record

STAGES = "default", "applied", "pinned", "previous", "codebook", "prior", "pino", "search", "exact"
DEFAULT, APPLIED, PINNED, PREVIOUS, CODEBOOK, PRIOR, PINO, SEARCH, EXACT = range(len(STAGES))

_SHORTLIST_LENGTH = 16


class Plan(NamedTuple):
    """What an update may do. With no moves allowed, PINO has all the time.

    Attributes:
        stop_ns: when its loops must stop; `NEVER_NS` if it is limited by work.
        budget_ns: all the time that it was given.
        least_ratio: by which another coder's score must beat the applied one's.
        thread, num_threads: its share of the codebook's starts.
    """

    stop_ns: int = NEVER_NS
    budget_ns: int = 0
    max_moves: int = NEVER_NS
    max_iterations: int = 0
    looks_up: bool = True
    seed: int = 0
    least_ratio: float = 1.0
    thread: int = 0
    num_threads: int = 1


class Known(NamedTuple):
    """Coders that an update begins with. Each array may have no rows.

    Attributes:
        applied: (R, Q).
        spare: (1, Q) a coder for every antenna, from the stage `spare_stage`.
        remembered: (n, R', Q) the link's best, its last answer first.
        remembered_modes: (R', M) the channel that those were for.
    """

    applied: Bits
    spare: Bits
    spare_stage: int
    remembered: Bits
    remembered_modes: Complex
    mailbox: Mailbox


@functools.cache
def nothing_known(num_switches: int) -> Known:
    """What an update begins with if it has no link and no applied coder. Nobody posts to it."""
    none, no_modes = np.empty((0, num_switches), np.uint8), np.empty((0, 0), np.complex128)
    return Known(none, none, DEFAULT, none[:, None], no_modes, new_mailbox(num_switches))


class Outcome(NamedTuple):
    """What an update found.

    Attributes:
        coders, modes: as `Known` remembers them. The answer is `coders[0]`.
        measures: the fields of the answer's `Measures`.
        start_score: the highest before PINO and search began.
        best_score: the highest met, which the answer's is under if the applied coder was kept.
        num_changed: switches that differ from the applied coders, or else from the remembered
            answer; −1 if neither is known for so many antennas.
        prepared_ns, looked_up_ns: when those phases ended.
        due_ns: when the loops should have stopped, or the work that is never skipped ended.
    """

    coders: Bits
    modes: Complex
    measures: Sequence[float]
    start_score: float
    best_score: float
    stage: int
    num_changed: int
    num_moves: int
    num_iterations: int
    prepared_ns: int
    looked_up_ns: int
    due_ns: int


class Progress:
    """Parts of the `Outcome` to come, and the time that the last exact solve took."""

    stage: int
    num_iterations: int
    start_score: float
    looked_up_ns: int
    solve_ns: int


class Workspace(NamedTuple):
    """A network, and the memory that one thread at a time works on it in.

    Attributes:
        measures: the best coder's.
        clock: a `Clock`'s state.
    """

    aperture: Aperture
    circuit: Circuit
    band_circuit: Circuit
    codebook: Codebook
    form_unit: float
    walker: Walker
    probes: Probes
    shortlist: Shortlist
    measures: Real
    progress: Progress
    clock: Integers


def new_workspace(
    network: Network, codebook: Codebook, precision: NDArray[Any], clock: Clock, objective: int
) -> Workspace:
    """`objective` is a value of `Circuit.objective`, which need not be the network's."""
    space = Workspace(
        network.aperture,
        network.circuit._replace(objective=objective),
        network.band_circuit._replace(objective=objective),
        Codebook(box(codebook.channels), box(codebook.scenes)),
        network.form_unit,
        box(new_walker(network.num_switches, precision.dtype)),
        box(new_probes(network, precision.dtype)),
        new_shortlist(_SHORTLIST_LENGTH, network.num_switches),
        np.zeros(len(Measures._fields)),
        new_record(Progress),
        clock.state,
    )
    return box(space)


class Answer(NamedTuple):
    """The best coders (R, Q) so far for a task, by their exact `measures`."""

    task: Task
    pins: PinArray
    coders: Bits
    measures: Real
    progress: Progress
    timer: Timer
