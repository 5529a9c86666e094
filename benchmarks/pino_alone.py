"""What method `pino` reaches by itself, as a share of `auto`, and how often iterations run.

It uses the built-in realized bundle and channels drawn here. With `--iterations`, work replaces
time, so the shares do not depend on the machine.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np

from pino_core import Result, load_model
from pino_core.channels.fading import channel_track, rayleigh_channels
from pino_edge import Engine, Update

CORRELATION = 0.99
TRACK_LENGTH = 50
AUTO_MOVES = 10_000
NUM_CALLERS = 4


def mean_gain(results: list[Result]) -> float:
    return float(np.mean([result.gain for result in results]))


def report_shares(engine: Engine, updates: dict[str, list[Update]], iterations: int | None) -> None:
    print("| channels | `pino` | `auto` | share | iterations |\n|---|---|---|---|---|")
    moves = iterations and AUTO_MOVES
    for name, given in updates.items():
        alone = [
            engine.optimize(replace(each, method="pino", max_iterations=iterations))
            for each in given
        ]
        auto = [engine.optimize(replace(each, link_id="", max_moves=moves)) for each in given]
        made = np.median([result.pino_iterations for result in alone])
        gains = mean_gain(alone), mean_gain(auto)
        print(
            f"| {name} | {gains[0]:.2f} | {gains[1]:.2f} | {gains[0] / gains[1]:.1%} | {made:g} |"
        )


def report_iterating(engine: Engine, updates: list[Update]) -> None:
    print("\n| request | callers | with iterations | mean gain |\n|---|---|---|---|")
    for method, budget_ms in ("auto", 10), ("search", 10), ("pino", 1):
        given = [replace(each, method=method, budget_ms=budget_ms) for each in updates]
        for callers in (1, NUM_CALLERS):
            with ThreadPoolExecutor(callers) as pool:
                results = list(pool.map(engine.optimize, given))
            share = np.mean([result.pino_iterations > 0 for result in results])
            row = f"`{method}`, {budget_ms} ms | {callers} | {share:.1%} | {mean_gain(results):.3f}"
            print(f"| {row} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--updates", type=int, default=500, help="for each row")
    parser.add_argument("--iterations", type=int, help="in place of the budget of 10 ms")
    args = parser.parse_args()
    model, rng = load_model(objective="realized"), np.random.default_rng(2024)
    num_angles = model.network.num_angles
    cold = [Update(channel=g) for g in rayleigh_channels(rng, args.updates, num_angles)]
    linked = [
        Update(channel=g, link_id=str(track))
        for track in range(max(args.updates // TRACK_LENGTH, 1))
        for g in channel_track(rng, TRACK_LENGTH, num_angles, CORRELATION)
    ]
    with Engine(model) as engine:
        rows = {"independent": cold, f"on a link, correlation {CORRELATION}": linked}
        report_shares(engine, rows, args.iterations)
        if args.iterations is None:
            report_iterating(engine, cold)


if __name__ == "__main__":
    main()
