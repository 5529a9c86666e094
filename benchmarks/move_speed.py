"""One tabu move against this core's multiply-add limit, and the vector code behind it."""

import re
import time
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np

from benchmarks.pacing import typical
from benchmarks.tables import benchmark_parser, show_table
from pino_core import Problem, load_model, rayleigh_channels
from pino_core.search.anytime import Search
from pino_core.search.tableau import SINGLE, flip, new_tableau, score_neighbours
from pino_core.support.arrays import Single
from pino_core.support.simd import LANES, load, store

NUM_ROUNDS = 20
NUM_MOVES = 20_000
NUM_PASSES = 2_000_000
CHAINS = 12  # independent sums: enough to hide a multiply-add's latency


def multiply_add(values: Single, num_passes: int) -> None:
    x, y = load(values, 0), load(values, LANES)
    a, b, c, d, e, f = x + 1, x + 2, x + 3, x + 4, x + 5, x + 6
    g, h, i, j, k, m = y + 1, y + 2, y + 3, y + 4, y + 5, y + 6
    for _ in range(num_passes):
        a, b, c, d, e, f = a * x + y, b * x + y, c * x + y, d * x + y, e * x + y, f * x + y
        g, h, i, j, k, m = g * x + y, h * x + y, i * x + y, j * x + y, k * x + y, m * x + y
    store(values, 2 * LANES, a + b + c + d + e + f + g + h + i + j + k + m)


def pivot_and_score(tableau: Any, size: int, num_moves: int) -> None:
    for move in range(num_moves):
        flip(tableau, move % size)
        score_neighbours(tableau)


def elapsed_ns(work: Callable[[], object]) -> int:
    start = time.perf_counter_ns()
    work()
    return time.perf_counter_ns() - start


def count_vector_code(kernel: Any, *args: object) -> str:
    """Count fused vector multiply-adds in a kernel, compiled for AVX2 and for Orin's NEON."""
    fresh = numba.njit(error_model="numpy", _nrt=False)(kernel.py_func)  # cached code has no IR
    fresh(*args)
    code = re.sub(r'"(target|tune)-\w+"="[^"]*"', "", fresh.inspect_llvm(fresh.signatures[0]))
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    counts = []
    for name, triple, cpu, pattern in (
        ("AVX2", "x86_64-linux-gnu", "haswell", r"vfn?m(add|sub)\d+ps.*ymm"),
        ("NEON", "aarch64-linux-gnu", "cortex-a78", r"fml[as]\s+v\d+\.4s"),
    ):
        try:
            machine = llvm.Target.from_triple(triple).create_target_machine(cpu=cpu)
        except RuntimeError:
            counts.append(f"{name} not in this LLVM")
            continue
        module = llvm.parse_assembly(code)
        module.triple, module.data_layout = triple, str(machine.target_data)
        counts.append(f"{name} {len(re.findall(pattern, machine.emit_assembly(module)))}")
    return ", ".join(counts)


def main() -> None:
    benchmark_parser(__doc__).parse_args()
    network, rng = load_model().network, np.random.default_rng(0)
    problem = Problem(network, rayleigh_channels(rng, 1, network.num_angles)[0])
    search, tableau = Search(network, max_moves=NUM_MOVES), new_tableau(problem.form(), SINGLE)
    peak, moves = numba.njit(multiply_add), numba.njit(pivot_and_score)
    values = np.full(3 * LANES, 0.5, np.float32)
    # A pivot is 4 for each distinct complex entry, and scoring is 6 for each in N and D.
    size, rows = network.num_switches, 1 + len(network.denominator)
    count = 4 * (size * (size + 3) // 2 + rows * (size + 1)) + 6 * rows * size
    times_ns = np.array(
        [
            (
                elapsed_ns(lambda: peak(values, NUM_PASSES))
                * count
                / (NUM_PASSES * CHAINS * LANES),
                elapsed_ns(lambda: moves(tableau, size, NUM_MOVES)) / NUM_MOVES,
                elapsed_ns(lambda: search.solve(problem, rng)) / NUM_MOVES,
            )
            for _ in range(1 + NUM_ROUNDS)
        ]
    )[1:].T  # the first round compiles
    names = (
        f"a move's {count:,} float32 multiply-adds, at the core's limit",
        "a pivot, and the scores of its neighbours",
        "a search's mean move, counting the unscored flips that lead to its starts",
    )
    table = [[name, typical(ns, ".0f", " ns")] for name, ns in zip(names, times_ns, strict=True)]
    show_table("tabu-move", ["what", "time"], table)
    print("vector multiply-adds in flip:", count_vector_code(flip, tableau, 0))
    print("vector multiply-adds in score_neighbours:", count_vector_code(score_neighbours, tableau))


if __name__ == "__main__":
    main()
