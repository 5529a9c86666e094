"""Flags shared by the commands that write an antenna file."""

import argparse
import string
from collections.abc import Callable
from pathlib import Path

from pino_cli.options import positive_int
from pino_core.antenna.angles import DEFAULT_CUT, Angles, choose_angles
from pino_core.antenna.multiport import Antenna
from pino_core.io.switch_parts import SwitchParts, SwitchSweeps
from pino_core.support.errors import InputError
from pino_core.support.units import parse_quantity

_PARTS = {
    "on_resistance_ohm": ("--on-resistance", "ohm", "R", "in series when on, as in 1.5"),
    "inductance_h": ("--inductance", "H", "L", "in series in both states, as in 0.3nH"),
    "off_capacitance_f": ("--off-capacitance", "F", "C", "when off, as in 50fF"),
    "off_resistance_ohm": ("--off-resistance", "ohm", "R", "across that capacitance, as in 10k"),
}


def quantity(unit: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            return parse_quantity(text, unit)
        except InputError as error:
            raise argparse.ArgumentTypeError(str(error)) from None

    return parse


def band(text: str) -> tuple[float, float]:
    """The ends of a band in hertz, from 2.36GHz:2.44GHz or 2.36:2.44GHz."""
    low, colon, high = (word.strip() for word in text.partition(":"))
    if not (low and colon and high):
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH, as in 2.36GHz:2.44GHz")
    unit = high[len(high.rstrip(string.ascii_letters)) :]
    ends = quantity("Hz")(low if low[-1].isalpha() else low + unit), quantity("Hz")(high)
    if not 0 < ends[0] < ends[1]:
        raise argparse.ArgumentTypeError(f"{text!r} must rise from a frequency above 0")
    return ends


def add_out_argument(parser: argparse.ArgumentParser, default_name: str | None = None) -> None:
    parser.add_argument(
        "--out",
        type=_npz_path,
        required=default_name is None,
        metavar="A.npz",
        help="the antenna file to write" + (f" (default: {default_name})" if default_name else ""),
    )


def _npz_path(text: str) -> Path:
    """The suffix keeps a slip of the shell from overwriting a solver's export."""
    if not text.lower().endswith(".npz"):
        raise argparse.ArgumentTypeError(f"{text!r} should end in .npz")
    return Path(text)


def add_angle_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cut", help=f"theta=DEGREES, phi=DEGREES or sphere (default: {DEFAULT_CUT})"
    )
    parser.add_argument(
        "--angles",
        type=positive_int,
        metavar="K",
        help="how many directions (default: 72; on the sphere 288, or another 2*n*n)",
    )


def angles_from(args: argparse.Namespace) -> Angles:
    return choose_angles(DEFAULT_CUT if args.cut is None else args.cut, args.angles)


def add_switch_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("switches", "Give R, L and C values, or two files.")
    for name, (flag, unit, symbol, summary) in _PARTS.items():
        group.add_argument(flag, dest=name, type=quantity(unit), metavar=symbol, help=summary)
    for state in ("on", "off"):
        group.add_argument(
            f"--{state}-touchstone",
            type=Path,
            metavar="FILE",
            help=f"the {state} state, as a series two-port or a one-port",
        )


def switches_from(args: argparse.Namespace) -> SwitchParts | SwitchSweeps | None:
    """None if no flag describes a switch."""
    parts = {name: value for name in _PARTS if (value := getattr(args, name)) is not None}
    on, off = args.on_touchstone, args.off_touchstone
    if on is None and off is None:
        return SwitchParts(**parts) if parts else None
    if parts:
        raise InputError("give the switch as R, L and C values or as Touchstone files, not both")
    if on is None or off is None:
        raise InputError("give both --on-touchstone and --off-touchstone")
    return SwitchSweeps(on, off)


def with_switches_from(args: argparse.Namespace, antenna: Antenna) -> Antenna:
    """The antenna with the switches that the flags describe, if they describe any."""
    switches = switches_from(args)
    return switches.fitted_to(antenna) if switches else antenna
