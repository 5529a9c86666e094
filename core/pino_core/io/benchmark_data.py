"""The built-in antenna's benchmark channels. They are for measuring, never for training."""

from pino_core.antenna.multiport import DATA_DIR
from pino_core.physics.objective import Objective
from pino_core.support.arrays import Complex, Real
from pino_core.support.files import read_npz


def benchmark_channels(objective: Objective) -> tuple[Complex, Real]:
    """100 Rayleigh channels (100, 144) and the best known gain of each.

    The gains hold for ideal switches and a 50 Ω receiver. Each took seconds of search, so they
    are not proven optimal.
    """
    arrays = read_npz(DATA_DIR / "grid5x5-best.npz")
    return arrays["channels"], arrays["realized_gain" if objective.name == "realized" else "gain"]
