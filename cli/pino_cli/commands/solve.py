"""`pino solve`: choose a coder for each channel in a file."""

import argparse
import json
from pathlib import Path

import numpy as np

from pino_cli import options
from pino_cli.methods import METHODS, MethodSettings, make_solver
from pino_cli.service_options import add_engine_arguments
from pino_core.io.channel_files import LAYOUTS, load_channels
from pino_core.physics.coder import coder_to_text
from pino_core.physics.problem import Problem, check_budget
from pino_core.physics.result import Result
from pino_core.support.errors import InputError

# Each setting's flag, its help, and the method that reads it.
_SETTINGS = {
    "max_moves": ("stop after this many moves, so that a seed gives one answer", "search"),
    "num_probes": ("the probes M (default: 64)", "pino-full"),
    "block_size": ("the block size J, from 1 to 20 (default: 10)", "sebo"),
    "codebook_size": ("the entries (default: 1024)", "codebook"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "channels",
        type=Path,
        metavar="CHANNELS",
        help="an .npy, .npz or .mat of vectors, (2K,) or (N, 2K), or of matrices, (N, 2K, 2K)",
    )
    parser.add_argument("--layout", choices=LAYOUTS, help="what a (2K, 2K) array is")
    parser.add_argument("--variable", metavar="NAME", help="the array in an .npz or .mat")
    parser.add_argument("--method", choices=METHODS, default="auto", help="(default: auto)")
    parser.add_argument(
        "--budget-ms",
        type=float,
        metavar="B",
        help="the time for each channel, at most 10000 (default: 10 for auto, pino and search; "
        "the others run to their end)",
    )
    parser.add_argument("--seed", type=options.seed, default=0, metavar="S", help="(default: 0)")
    parser.add_argument("--json", action="store_true", help="print a JSON line for each channel")
    add_engine_arguments(parser)
    for name, (summary, method) in _SETTINGS.items():
        parser.add_argument(
            _flag(name), type=options.positive_int, metavar="N", help=f"for {method}: {summary}"
        )


def run(args: argparse.Namespace) -> int:
    given = {name: getattr(args, name) for name in _SETTINGS if getattr(args, name) is not None}
    for name in given:
        if args.method != _SETTINGS[name][1]:
            raise InputError(f"{_flag(name)} applies only to --method {_SETTINGS[name][1]}")
    if args.budget_ms is not None:
        check_budget(args.budget_ms)
    model, pins = options.model_from(args), options.pins_from(args)
    network = model.network
    pins.to_array(network.num_switches)
    channels = load_channels(
        args.channels, network.num_angles, layout=args.layout, variable=args.variable
    )
    settings = MethodSettings(backend=args.backend, threads=args.threads, **given)
    solver = make_solver(args.method, model, settings)
    if not args.json:
        print(
            f"{'channel':>7}  {'coder':<{network.num_switches}}  {'normalized':>10}  "
            f"{'realized':>10}  {'return loss':>11}  {'ms':>9}  found by"
        )
    for number, channel in enumerate(channels):
        rng = np.random.default_rng([args.seed, number])
        result = solver.solve(Problem(network, channel, pins), rng, args.budget_ms)
        print(_as_json(number, result) if args.json else _as_row(number, result), flush=True)
    return 0


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _as_row(number: int, result: Result) -> str:
    return (
        f"{number:>7}  {coder_to_text(result.coder):<5}  {result.normalized_gain:>10.4g}  "
        f"{result.realized_gain:>10.4g}  {result.return_loss_db:>8.2f} dB  "
        f"{result.elapsed_ms:>9.3f}  {result.stage}"
    )


def _as_json(number: int, result: Result) -> str:
    names = (
        *("gain", "normalized_gain", "realized_gain", "return_loss_db", "elapsed_ms"),
        *("stage", "stopped_by", "num_moves", "pino_iterations", "backend"),
    )
    fields = {name: getattr(result, name) for name in names}
    return json.dumps({"channel": number, "coder": coder_to_text(result.coder), **fields})
