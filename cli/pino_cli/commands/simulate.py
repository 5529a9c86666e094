"""`pino simulate`: make an antenna file by simulating a pixel grid with NEC-2."""

import argparse
import re
from pathlib import Path

from tqdm import tqdm

from pino_cli import antenna_options
from pino_cli.antenna_report import antenna_rows, print_rows, warn_of
from pino_core.antenna.checks import check_antenna
from pino_core.antenna.multiport import save_antenna
from pino_core.antenna.simulation import PixelGrid, simulate
from pino_core.support.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "This needs PyNEC, which is licensed under the GPL-3.0."
    parser.add_argument(
        "--pixels",
        type=_pixels,
        default=(5, 5),
        metavar="CxR",
        help="columns along x by rows along z (default: 5x5)",
    )
    parser.add_argument(
        "--aperture",
        type=float,
        default=0.5,
        metavar="A",
        help="the longer side, in wavelengths (default: 0.5)",
    )
    parser.add_argument(
        "--frequency",
        type=antenna_options.quantity("Hz"),
        default=2.4e9,
        metavar="F",
        help="(default: 2.4GHz)",
    )
    antenna_options.add_out_argument(parser, default_name="gridCxR.npz")
    antenna_options.add_angle_arguments(parser)
    antenna_options.add_switch_arguments(parser)


def run(args: argparse.Namespace) -> int:
    columns, rows = args.pixels
    grid = PixelGrid(
        columns=columns, rows=rows, aperture_wavelengths=args.aperture, frequency_hz=args.frequency
    )
    out = args.out or Path(f"grid{columns}x{rows}.npz")
    if args.out is None and out.exists():
        raise InputError(f"{out} exists; name the file to write, or to replace, with --out")
    angles = antenna_options.angles_from(args)
    switch = antenna_options.switch_from(args, grid.frequency_hz)
    with tqdm(total=len(grid.port_ends_m()), unit="port", disable=None, leave=False) as bar:
        antenna = antenna_options.with_switch(simulate(grid, angles, bar.update), switch)
    save_antenna(antenna, out)
    checks = check_antenna(antenna)
    print_rows([("wrote", str(out)), *antenna_rows(antenna, checks)])
    warn_of(checks)
    return 0


def _pixels(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d{1,9})\s*[xX×]\s*(\d{1,9})", text.strip())
    if not match:
        raise argparse.ArgumentTypeError(f"{text!r} is not columns by rows, as in 5x5")
    return int(match[1]), int(match[2])
