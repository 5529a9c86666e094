"""`pino import`: make an antenna file from a solver's exports, or from two matrices."""

import argparse
from pathlib import Path

from pino_cli import antenna_options
from pino_cli.antenna_options import quantity
from pino_cli.antenna_report import antenna_rows, format_ranges, print_rows, warn_of
from pino_cli.options import positive_int
from pino_core.antenna.multiport import save_antenna
from pino_core.io.importing.exports import ImportSettings, import_exports
from pino_core.io.importing.imported import Imported
from pino_core.io.importing.matrices import import_matrices
from pino_core.io.readers.named_arrays import array_format
from pino_core.support.errors import InputError

_EXPORT_FLAGS = ("cut", "angles", "incident_power", "termination_ohm")
_MATRIX_FLAGS = ("z_name", "pattern_name")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "source",
        type=Path,
        metavar="TOUCHSTONE",
        help="the ports' S, Y or Z parameters; or a .mat or .npz file that holds Z and E_oc",
    )
    parser.add_argument(
        "patterns",
        type=Path,
        nargs="?",
        metavar="PATTERN_FOLDER",
        help="a far field for each port: CST .ffs or ASCII, HFSS .ffd, or FEKO .ffe",
    )
    antenna_options.add_out_argument(parser)
    parser.add_argument(
        "--frequency",
        type=quantity("Hz"),
        metavar="F",
        help="as in 2.4GHz (default: the patterns' only one)",
    )
    parser.add_argument(
        "--feed-port",
        type=positive_int,
        default=1,
        metavar="N",
        help="the feed's number in the source, from 1 (default: 1)",
    )
    antenna_options.add_angle_arguments(parser)
    patterns = parser.add_argument_group("patterns")
    patterns.add_argument(
        "--incident-power",
        type=quantity("W"),
        metavar="P",
        help="what drove each port, as in 1W or 10mW, where the files do not state it",
    )
    patterns.add_argument(
        "--termination-ohm",
        type=quantity("ohm"),
        metavar="R",
        help="what ended the other ports (default: the Touchstone file's references)",
    )
    patterns.add_argument(
        "--open-circuit",
        action="store_true",
        help="they are already per peak ampere, with the other ports open",
    )
    patterns.add_argument(
        "--conjugate", action="store_true", help="they use the time convention exp(-jwt)"
    )
    matrices = parser.add_argument_group("a .mat or .npz file")
    matrices.add_argument("--z-name", metavar="NAME", help="the impedance matrix (default: Z)")
    matrices.add_argument(
        "--pattern-name", metavar="NAME", help="the open-circuit patterns (default: E_oc)"
    )
    antenna_options.add_switch_arguments(parser)


def run(args: argparse.Namespace) -> int:
    imported = _from_matrices(args) if array_format(args.source) else _from_exports(args)
    switch = antenna_options.switch_from(args, imported.antenna.frequency_hz)
    antenna = antenna_options.with_switch(imported.antenna, switch)
    save_antenna(antenna, args.out)
    feed, *others = imported.source_ports
    order = f"the feed is port {feed}; the switches, in order, are {format_ranges(others)}"
    rows = antenna_rows(antenna, imported.checks)
    print_rows([("wrote", str(args.out)), ("source ports", order), *rows])
    warn_of(imported.checks)
    return 0


def _from_exports(args: argparse.Namespace) -> Imported:
    if args.patterns is None:
        raise InputError(f"give the folder of far-field files after {args.source}")
    _refuse_flags(args, _MATRIX_FLAGS, "a Touchstone file")
    settings = ImportSettings(
        frequency_hz=args.frequency,
        feed_port=args.feed_port,
        angles=antenna_options.angles_from(args),
        open_circuit=args.open_circuit,
        incident_w=args.incident_power,
        termination_ohm=args.termination_ohm,
        conjugate=args.conjugate,
    )
    return import_exports(args.source, args.patterns, settings)


def _from_matrices(args: argparse.Namespace) -> Imported:
    if args.patterns is not None:
        raise InputError(f"{args.source} should hold the patterns too, so leave out the folder")
    if args.out.exists() and args.out.samefile(args.source):
        raise InputError(f"--out would overwrite {args.source}; choose another name")
    _refuse_flags(args, _EXPORT_FLAGS, "a file of matrices")
    return import_matrices(
        args.source,
        z_name=args.z_name,
        pattern_name=args.pattern_name,
        frequency_hz=args.frequency,
        feed_port=args.feed_port,
        conjugate=args.conjugate,
    )


def _refuse_flags(args: argparse.Namespace, names: tuple[str, ...], source: str) -> None:
    for name in names:
        if getattr(args, name) is not None:
            raise InputError(f"--{name.replace('_', '-')} does not apply to {source}")
