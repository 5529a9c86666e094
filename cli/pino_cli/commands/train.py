"""pino train: train a bundle for an antenna."""

import argparse
import dataclasses
import os
from pathlib import Path

from pino_cli import options
from pino_core.antenna.multiport import Antenna, load_antenna, reference_antenna
from pino_core.io.bundle import MANIFEST, Bundle, builtin_bundle, load_bundle
from pino_core.physics.objective import Objective
from pino_trainer.dask_workers import open_workers
from pino_trainer.training.bundle import FILE_OF_PART, train_bundle
from pino_trainer.training.plan import INHERITED_CHANNELS, PARTS, PRESETS, Plan, preset_plan

_BUILTIN = "builtin"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="a new folder, or a bundle to go on training",
    )
    parser.add_argument(
        "--antenna",
        type=Path,
        metavar="A.npz",
        help="default: the bundle's, else the reference antenna",
    )
    options.add_objective_arguments(parser)
    parser.add_argument("--preset", choices=PRESETS, help="how much to train (default: quick)")
    parser.add_argument(
        "--start-from",
        metavar="BUNDLE",
        help=f"a like antenna's bundle, or `{_BUILTIN}`, whose codebook the new one begins with; "
        f"the default is then the codebook alone, on {INHERITED_CHANNELS:,} channels",
    )
    parser.add_argument(
        "--scale",
        type=float,
        default=1.0,
        metavar="F",
        help="multiply the preset's work; 0.002 makes a trial bundle in seconds",
    )
    parser.add_argument(
        "--codebook-channels",
        type=options.positive_int,
        metavar="N",
        help="channels to grow the codebook from, in place of the preset's",
    )
    parser.add_argument(
        "--sift",
        action="store_true",
        help="then try every coder, and add the optima that search misses to a realized "
        "codebook; about 20 minutes of one core for 39 switches, and twice that for each one more",
    )
    parser.add_argument(
        "--only",
        type=_parts,
        metavar="PART,PART",
        help=f"some of {','.join(PARTS)}; the codebook alone needs no PyTorch",
    )
    parser.add_argument(
        "--no-prior-table",
        action="store_true",
        help="make the prior the ResNet-50 alone, without its table of search results",
    )
    parser.add_argument("--seed", type=options.seed, default=0, metavar="S", help="default: 0")
    parser.add_argument(
        "--scheduler",
        metavar="ADDRESS",
        help="a Dask scheduler to run the searches on (default: this machine's cores)",
    )


def run(args: argparse.Namespace) -> int:
    source = None if args.start_from in (None, _BUILTIN) else load_bundle(args.start_from)
    antenna, objective = _subject(args, source)
    if args.start_from == _BUILTIN:
        source = builtin_bundle(objective.name)
    parts = args.only or (PARTS if source is None else ("codebook",))
    plan = _plan(args, parts)
    with open_workers(args.scheduler) as workers:
        bundle = train_bundle(
            args.out,
            antenna,
            objective,
            plan,
            parts=parts,
            start_from=source,
            sift=args.sift,
            seed=args.seed,
            workers=workers,
            prior_table=not args.no_prior_table,
            show_progress=True,
        )
    for part in parts:
        print(f"{part}: {_summary(bundle, part)}")
    print(f"bundle: {bundle.path}")
    return 0


def _parts(text: str) -> tuple[str, ...]:
    words = text.split(",")
    if not set(words) <= set(PARTS):
        raise argparse.ArgumentTypeError(f"{text!r} is not some of {','.join(PARTS)}")
    return tuple(part for part in PARTS if part in words)


def _plan(args: argparse.Namespace, parts: tuple[str, ...]) -> Plan:
    on_gpu = False
    if parts != ("codebook",):
        from pino_trainer.weights import training_device

        on_gpu = training_device().type == "cuda"
    plan = preset_plan(args.preset or "quick", on_gpu=on_gpu)
    if args.start_from is not None and args.preset is None:
        plan = dataclasses.replace(plan, codebook_channels=INHERITED_CHANNELS)
    plan = plan.scaled(args.scale)
    if args.codebook_channels is None:
        return plan
    return dataclasses.replace(plan, codebook_channels=args.codebook_channels)


def _subject(args: argparse.Namespace, source: Bundle | None) -> tuple[Antenna, Objective]:
    """What the flags ask for. Those left out are the existing bundle's, or else the source's."""
    antenna, objective = reference_antenna(), Objective()
    bundle = load_bundle(args.out) if os.access(args.out / MANIFEST, os.F_OK) else source
    if bundle is not None:
        antenna, objective = bundle.antenna, bundle.objective
    receiver_ohm = objective.receiver_ohm if args.receiver_ohm is None else args.receiver_ohm
    return (
        antenna if args.antenna is None else load_antenna(args.antenna),
        Objective(args.objective or objective.name, receiver_ohm=receiver_ohm),
    )


def _summary(bundle: Bundle, part: str) -> str:
    made = bundle.settings[FILE_OF_PART[part]]
    if part == "codebook":
        origin = "another codebook and " if "started_from" in made else ""
        origin += f"{made['num_channels']:,} channels{', sifted' * made.get('is_sifted', False)}"
        return f"{made['num_entries']:,} entries from {origin}"
    alone = f" (the ResNet alone: {made['resnet_gain']:.2f})" if made.get("has_table") else ""
    return (
        f"mean gain {made['validation_gain']:.2f}{alone} on {made['validation_channels']:,} fresh "
        f"channels, after {made['num_labels']:,} labels and {made['num_steps']:,} steps"
    )
