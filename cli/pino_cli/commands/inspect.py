"""`pino inspect`: describe an antenna or bundle, and plot a coder."""

import argparse
import json
import math
from pathlib import Path

from pino_cli import options
from pino_cli.antenna_options import quantity
from pino_cli.antenna_report import antenna_json, antenna_rows, format_ohm, pair, print_rows
from pino_core.antenna.checks import check_antenna
from pino_core.physics.coder import coder_from_text
from pino_core.physics.inspection import coder_band_response, coder_radiation
from pino_core.support.errors import InputError
from pino_core.support.files import write_atomically


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "path",
        type=Path,
        nargs="?",
        metavar="PATH",
        help="an antenna file or a bundle's folder, in place of --antenna or --bundle",
    )
    options.add_model_arguments(parser)
    parser.add_argument(
        "--coder", metavar="BITS", help="also describe this coder: 0 and 1, switch 1 first"
    )
    parser.add_argument(
        "--plot",
        type=Path,
        metavar="FILE",
        help="draw the coder's pattern, switches and band in a .png, .svg or .pdf file",
    )
    parser.add_argument(
        "--frequency",
        type=quantity("Hz"),
        metavar="F",
        help="describe a wideband antenna at this frequency (default: its own)",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object")


def run(args: argparse.Namespace) -> int:
    if args.path is not None:
        if args.antenna or args.bundle:
            raise InputError("give PATH, --antenna or --bundle, but only one")
        setattr(args, "bundle" if args.path.is_dir() else "antenna", args.path)
    if args.plot is not None and args.coder is None:
        raise InputError("--plot needs --coder; `pino solve` prints coders")
    model = options.model_from(args)
    antenna, objective = model.network.antenna, model.network.objective
    if args.frequency is not None:
        antenna = antenna.centred(args.frequency)
    checks = check_antenna(antenna)
    rows, report = antenna_rows(antenna, checks), antenna_json(antenna, checks)
    if model.bundle is not None:
        files = sorted(model.bundle.hashes)
        rows += [
            ("bundle", f"{model.bundle.path}: {', '.join(files)}"),
            ("objective", f"{objective.name}, into {format_ohm(objective.receiver_ohm)}"),
        ]
        report["bundle"] = {
            "objective": objective.name,
            "receiver_ohm": pair(objective.receiver_ohm),
            "files": files,
            "settings": model.bundle.settings,
        }
    if args.coder is not None:
        coder = coder_from_text(args.coder, antenna.num_switches)
        radiation = coder_radiation(antenna, coder, objective.receiver_ohm)
        peak = float(radiation.gain.sum(axis=0).max())
        rows += [
            ("input impedance", format_ohm(radiation.input_ohm)),
            ("return loss", f"{radiation.return_loss_db:.2f} dB"),
            ("peak realized gain", f"{_dbi(peak):.2f} dBi"),
        ]
        report["coder"] = {
            "input_ohm": pair(radiation.input_ohm),
            "return_loss_db": radiation.return_loss_db,
            "peak_realized_gain": peak,
        }
        response = None
        if antenna.band:
            response = coder_band_response(antenna, coder, objective.receiver_ohm)
            loss, gain = response.return_loss_db, [_dbi(value) for value in response.peak_gain]
            across = (
                f"return loss {loss.min():.2f} to {loss.max():.2f} dB, "
                f"peak realized gain {min(gain):.2f} to {max(gain):.2f} dBi"
            )
            rows.append(("across the band", across))
            report["coder"]["band"] = {
                "frequency_hz": response.frequency_hz.tolist(),
                "return_loss_db": loss.tolist(),
                "peak_realized_gain": response.peak_gain.tolist(),
            }
        if args.plot is not None:
            from pino_cli.antenna_plot import coder_figure, figure_bytes

            figure = coder_figure(antenna, coder, radiation, response)
            write_atomically(args.plot, figure_bytes(figure, args.plot))
    if args.json:
        print(json.dumps(report))
    else:
        print_rows(rows)
    return 0


def _dbi(gain: float) -> float:
    return 10 * math.log10(max(gain, 1e-30))
