"""`auto`, SEBO and PINO as shares of the true optimum, on the benchmark channels that are proven.

    python benchmarks/optimum_shares.py [--pino-full N]

A share is the mean gain over the mean optimum. Each channel is solved cold, with several seeds.
"""

import argparse
from typing import Any

import numpy as np

from pino_cli import make_solver
from pino_core.antenna.multiport import DATA_DIR
from pino_core.io.benchmark_data import benchmark_channels
from pino_core.io.model import load_model
from pino_core.support.files import read_npz

FLAGS = {"realized": "realized_proven", "normalized": "proven"}
SAME_GAIN = 1e-5
RUNS: tuple[tuple[str, str, dict[str, Any], tuple[float | None, ...]], ...] = (
    ("`auto`", "auto", {}, (0.1, 1, 10)),
    ("SEBO, J = 10", "sebo", {"block_size": 10}, (None,)),
    ("SEBO, J = 10, restarted", "sebo", {"block_size": 10, "restarts": True}, (10,)),
    ("`pino`", "pino", {}, (1, 10)),
    ("`pino-full`", "pino-full", {}, (None,)),
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--solves", type=int, default=300, help="the least for each row")
    parser.add_argument("--pino-full", type=int, default=0, metavar="N", help="channels; slow")
    args = parser.parse_args()
    shipped = read_npz(DATA_DIR / "grid5x5-best.npz")
    for objective, flag in FLAGS.items():
        model = load_model(objective=objective)
        channels, optima = (
            each[shipped[flag]] for each in benchmark_channels(model.network.objective)
        )
        print(f"\n{objective}: {len(optima)} proven channels")
        print("| method | budget | share of the optimum | finds it | solves | median ms |")
        for label, method, settings, budgets in RUNS:
            count = min(args.pino_full, len(optima)) if method == "pino-full" else len(optima)
            if count == 0:
                continue
            seeds = range(1 if method == "pino-full" else -(-args.solves // count))
            with make_solver(method, model, **settings) as solver:
                for budget_ms in budgets:
                    results = [
                        solver.solve(list(channels[:count]), budget_ms=budget_ms, seed=seed)
                        for seed in seeds
                    ]
                    gains = np.array([[result.gain for result in row] for row in results])
                    median_ms = np.median([result.elapsed_ms for row in results for result in row])
                    found = gains >= optima[:count] * (1 - SAME_GAIN)
                    print(
                        f"| {label} | {'none' if budget_ms is None else f'{budget_ms:g} ms'} "
                        f"| {gains.mean() / optima[:count].mean():.2%} | {found.mean():.0%} "
                        f"| {gains.size} | {median_ms:.2f} |",
                        flush=True,
                    )


if __name__ == "__main__":
    main()
