"""Time, memory and gain with no bundle, as the switches Q and the angles K grow.

    python benchmarks/scaling.py runs/antennas

The folder keeps the antennas, which take minutes to simulate. Each is measured in a new process.
"""

import argparse
import multiprocessing
import time
from pathlib import Path

import numpy as np
import psutil

from pino_cli.main import main as pino
from pino_core import Antenna, load_model, rayleigh_channels, save_antenna
from pino_edge import Engine, Update

SIMULATED = {
    "4x4": "--pixels 4x4 --aperture 0.4",
    "5x5": "--pixels 5x5 --aperture 0.5",
    "5x5, 720 angles": "--pixels 5x5 --aperture 0.5 --angles 720",
    "7x7": "--pixels 7x7 --aperture 0.8",
}
LONG_SEARCH_MOVES = 1_000_000
MAX_LONG_SEARCH_SWITCHES = 100


def dipole_lattice(side: int = 20, pitch_wavelengths: float = 0.12) -> Antenna:
    """side² short vertical dipoles in a plane, in closed form: too many ports for NEC-2."""
    grid = (np.arange(side) - (side - 1) / 2) * 2 * np.pi * pitch_wavelengths
    points = (grid[:, None] + 1j * grid).ravel()
    points = points[np.argsort(np.abs(points), kind="stable")]  # the feed is at the centre
    apart = np.abs(points[:, None] - points) + np.eye(side**2)
    z = 15 * np.exp(-1j * apart) * (1j / apart + 1 / apart**2 - 1j / apart**3)
    np.fill_diagonal(z, 10.5 - 60j)
    phi = np.arange(72) * 2 * np.pi / 72
    e_theta = 21j * np.exp(1j * (np.exp(-1j * phi)[:, None] * points).real)
    return Antenna(z, np.vstack([e_theta, 0 * e_theta]), 2.4e9)


def measure(path: Path, num_channels: int) -> str:
    started = time.perf_counter()
    with Engine(load_model(antenna=path)) as engine:
        ready_s, network = time.perf_counter() - started, engine.model.network
        channels = rayleigh_channels(np.random.default_rng(0), num_channels, network.num_angles)
        quick = [engine.optimize(Update(channel=g)) for g in np.tile(channels, (5, 1))]
        slow = [engine.optimize(Update(channel=g, budget_ms=200)) for g in channels]
        gains = [np.mean([result.gain for result in results]) for results in (quick, slow)]
        share = "-"
        if network.num_switches <= MAX_LONG_SEARCH_SWITCHES:
            long = [
                engine.optimize(Update(channel=g, max_moves=LONG_SEARCH_MOVES)) for g in channels
            ]
            share = f"{gains[1] / np.mean([result.gain for result in long]):.1%}"
        searched = [engine.optimize(Update(channel=g, method="search")) for g in channels]
        move_us = 1e3 * np.median([r.stage_ms["search"] / r.num_moves for r in searched])
        prepare_us = 1e3 * np.median([result.stage_ms["prepare"] for result in quick])
        p99_ms = np.percentile([result.elapsed_ms for result in quick], 99)
        return (
            f"{network.num_switches} | {network.num_angles} | {ready_s:.1f} | "
            f"{psutil.Process().memory_info().rss / 1e6:.0f} | {prepare_us:.0f} | {move_us:.2f} | "
            f"{p99_ms:.2f} | {gains[0]:.2f} | {gains[1]:.2f} | {share}"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--channels", type=int, default=30)
    args = parser.parse_args()
    paths = {name: args.folder / f"{name}.npz" for name in (*SIMULATED, "20x20 dipoles")}
    save_antenna(dipole_lattice(), paths["20x20 dipoles"])
    for name, flags in SIMULATED.items():
        command = ["simulate", *flags.split(), "--frequency", "2.4GHz", "--out", str(paths[name])]
        if not paths[name].exists() and pino(command):
            raise SystemExit(f"could not simulate {name}")
    print(
        "| antenna | Q | K | ready (s) | memory (MB) | prepare (µs) | move (µs) | p99 at 10 ms | "
        "gain, 10 ms | gain, 200 ms | share of a million moves |\n" + "|---" * 11 + "|"
    )
    for name, path in paths.items():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(f"| {name} | {pool.apply(measure, (path, args.channels))} |", flush=True)


if __name__ == "__main__":
    main()
