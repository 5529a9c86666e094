"""The engine on scenes, beside compiled SEBO at equal times, and its time against subcarriers.

python benchmarks/scenes.py [FILE.npz ...]

It runs the built-in sets, then any files of scenes that hold `best_rate`. The antenna is the
built-in one, the objective is `realized`, and a share is of the best known mean rate.
"""

import argparse
import time
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from pino_core import Problem, Result, Scene, load_channels_or_scenes, load_model, rayleigh_scene
from pino_core.io.benchmark_data import SCENE_SETS, benchmark_scenes
from pino_core.support.arrays import Real
from pino_core.support.files import read_npz
from pino_edge import Engine, Update
from pino_trainer.baselines.fixed import Fixed
from pino_trainer.baselines.sebo import Sebo, SeboSettings

BUDGETS_MS = (1.0, 10.0)
SUBCARRIERS = (1, 4, 16, 64, 256, 1024)
NUM_SWEPT = 16

Method = Callable[[Scene, float], Result]


def measure(
    method: Method, scenes: Sequence[Scene], budget_ms: float, num_repeats: int = 1
) -> tuple[float, Real]:
    """The mean rate, and each answer's time in ms, from the scene to the result."""
    rates, times_ms = [], []
    for scene in [*scenes] * num_repeats:
        started = time.perf_counter()
        rates.append(method(scene, budget_ms).rate or 0.0)
        times_ms.append((time.perf_counter() - started) * 1e3)
    return float(np.mean(rates)), np.array(times_ms)


def sweep_subcarriers(auto: Method, num_angles: int) -> None:
    print("\nOne interferer over 20 MHz at 20 dB; shares are of a 100 ms search.")
    print("subcarriers | least time | " + " | ".join(f"{ms:g} ms: share, p99" for ms in BUDGETS_MS))
    for count in SUBCARRIERS:
        rng = np.random.default_rng(count)
        at_hz = 2.4e9 + 20e6 * ((np.arange(count) + 0.5) / count - 0.5)
        scenes = [
            rayleigh_scene(rng, num_angles, snr_db=20, subcarrier_hz=at_hz, num_interferers=1)
            for _ in range(NUM_SWEPT)
        ]
        best, _ = measure(auto, scenes, 100)
        cells = [str(count), f"{np.median(measure(auto, scenes, 0)[1]):.2f} ms"]
        for budget_ms in BUDGETS_MS:
            rate, times_ms = measure(auto, scenes, budget_ms, 7)
            cells.append(f"{rate / best:.1%}, {np.quantile(times_ms, 0.99):.2f} ms")
        print(" | ".join(cells), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, metavar="FILE.npz")
    files = parser.parse_args().files
    model, rng = load_model(objective="realized"), np.random.default_rng(0)
    network = model.network
    sets = {name: benchmark_scenes(name) for name in SCENE_SETS}
    for file in files:
        scenes = load_channels_or_scenes(file, network.num_angles)
        assert isinstance(scenes, list), f"{file} holds no scenes"
        sets[file.stem] = scenes, read_npz(file)["best_rate"]

    sebo, fixed = Sebo(network, SeboSettings(restarts=True)), Fixed(network)
    with (
        Engine(model) as engine,
        Engine(load_model(antenna=network.antenna, objective="realized")) as bare,
    ):
        methods: dict[str, Method] = {
            "auto": lambda scene, ms: engine.optimize(Update(scene=scene, budget_ms=ms)),
            "auto, no bundle": lambda scene, ms: bare.optimize(Update(scene=scene, budget_ms=ms)),
            "SEBO": lambda scene, ms: sebo.solve(Problem(network, scene), rng, ms),
            "fixed": lambda scene, ms: fixed.solve(Problem(network, scene), rng),
        }
        print("scenes | method | " + " | ".join(f"{ms:g} ms: share, p99" for ms in BUDGETS_MS))
        for name, (scenes, best) in sets.items():
            for label, method in methods.items():
                cells = [name, label]
                for budget_ms in BUDGETS_MS:
                    rate, times_ms = measure(
                        method, scenes, budget_ms, 10 if label == "auto" else 3
                    )
                    cells.append(f"{rate / best.mean():.1%}, {np.quantile(times_ms, 0.99):.2f} ms")
                print(" | ".join(cells), flush=True)
        sweep_subcarriers(methods["auto"], network.num_angles)


if __name__ == "__main__":
    main()
