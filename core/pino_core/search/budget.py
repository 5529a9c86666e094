"""The one rule for time, and how an update's work is sized.

Every loop reads the clock, and stops at the deadline less one reserve. The reserve is a running
high quantile of how long updates took to finish once their loops should have stopped. The shares
below divide the time that is left when each phase begins, and search has the rest.

Sizes, such as a sketch's, follow from the moves that the time would buy on a nominal processor.
They never decide when to stop, so a slower one loses a little gain and no time.
"""

from pino_core.physics.task import Task
from pino_core.support.jit import fused

ESTIMATING_SHARE = 0.5  # for taking in pilots
ENUMERATING_SHARE = 0.8  # for trying every coder, if that is expected to fit
HOST_SHARE = 0.75  # for a back end on its own thread, beside all the rest
LOOK_UP_SHARE, WIDEBAND_LOOK_UP_SHARE = 0.25, 0.35
PINO_SHARE = 0.015  # beside search, whose moves find more for their time
FIRST_ITERATION_SHARE = 0.1  # of the budget: one iteration is made if it needs no more than this
SCENE_ITERATION_SHARE = 0.33  # and, on a scene, no more than this of the time that is left
SOLVING_SHARE = 0.05  # for solving a sketch's best coders on the whole scene

_QUANTILE, _STEP, _MARGIN = 0.8, 0.2, 1.25
_MOST_FREQUENCIES, _MOST_SUBCARRIERS = 64, 256


class Reserve:
    """The time kept back for finishing: a quarter more than four updates in five have needed.

    A higher quantile would follow the system's stalls. Threads may race on it, and lose a step.
    """

    def __init__(self) -> None:
        self._kept_ns = 30_000

    def stop_ns(self, started_ns: int, deadline_ns: int) -> int:
        """When loops must stop. They always have half of the budget."""
        half_ns = (deadline_ns - started_ns) // 2
        return deadline_ns - (self._kept_ns if self._kept_ns < half_ns else half_ns)

    def note(self, finish_ns: int) -> None:
        """One stall moves the reserve only a step, however long it was."""
        is_enough = _MARGIN * finish_ns <= self._kept_ns
        self._kept_ns = int(self._kept_ns * (1 + _STEP * (_QUANTILE - is_enough))) + 1


@fused
def after_share(share: float, now_ns: int, stop_ns: int) -> int:
    return now_ns + int(share * (stop_ns - now_ns))


@fused
def nominal_move_ns(num_switches: int) -> float:
    return 0.2 * (num_switches + 8) ** 2


@fused
def values_a_move(num_switches: int) -> float:
    """The values of an index that can be fetched and scanned in the time of a move."""
    return 1.2 * (num_switches + 8) ** 2


@fused
def moves_an_iteration(num_switches: int) -> float:
    """What a PINO iteration costs at one frequency."""
    return 1.5 * num_switches + 30


@fused
def sketch_size(task: Task, num_switches: int, num_moves: float) -> tuple[int, int]:
    """The frequencies and subcarriers of the sketch that makes the most of so many moves.

    More work buys a finer one, and nulls need more frequencies than gain does. The sizes are tuned
    on random scenes of the built-in antenna, where the optimum is broad.
    """
    num_antennas, count, num_rows, _ = task.modes.shape
    effort = min(max(num_moves / (num_switches * num_antennas**2), 1.0), 1e9)
    num_frequencies = max(round(0.5 * effort ** (1 / 3)), 1)
    if num_rows > task.num_desired:
        num_frequencies = round(1.5 * effort**0.22)
        if count <= 2 * num_frequencies:
            num_frequencies = count
    num_frequencies = min(num_frequencies, _MOST_FREQUENCIES)
    num_subcarriers = round(max(17.0, 1.2 * effort**0.5) / max(num_rows / 2, 1.0) ** 0.5)
    return num_frequencies, min(max(num_subcarriers, num_frequencies), _MOST_SUBCARRIERS)
