"""The built-in antenna's benchmark channels and scenes: for measuring, never for training."""

from pino_core.antenna.multiport import DATA_DIR
from pino_core.channels.scene import Scene
from pino_core.io.channel_files import load_channels_or_scenes
from pino_core.physics.objective import Objective
from pino_core.support.arrays import Complex, Real
from pino_core.support.files import read_npz

SCENE_SETS = ("interference", "wideband", "mimo")


def benchmark_channels(objective: Objective) -> tuple[Complex, Real]:
    """100 Rayleigh channels (100, 144) and the best known gain of each.

    The gains hold for ideal switches and a 50 Ω receiver. docs/exact.md says which of them are
    proven optimal.
    """
    arrays = read_npz(DATA_DIR / "grid5x5-best.npz")
    return arrays["channels"], arrays["realized_gain" if objective.name == "realized" else "gain"]


def benchmark_scenes(name: str) -> tuple[list[Scene], Real]:
    """One of `SCENE_SETS`, and each scene's best known rate under the realized objective."""
    path = DATA_DIR / "scenes" / f"{name}.npz"
    arrays = read_npz(path)
    scenes = load_channels_or_scenes(path, arrays["desired"].shape[-1] // 2)
    assert isinstance(scenes, list)
    return scenes, arrays["best_rate"]
