"""Flags that `pino serve` and `pino bench` share."""

import argparse
from pathlib import Path

from pino_cli import options
from pino_edge.pino.backends import BACKENDS
from pino_edge.protocol.tls import Tls


def add_engine_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_model_arguments(parser)
    options.add_pin_arguments(parser)
    parser.add_argument(
        "--backend",
        choices=BACKENDS,
        default="auto",
        help="what runs PINO iterations (default: a GPU's, else the fastest on the CPU)",
    )
    parser.add_argument(
        "--threads",
        type=options.positive_int,
        default=1,
        metavar="N",
        help="cores that search for one update (default: 1)",
    )


def add_tls_arguments(parser: argparse.ArgumentParser, *, cert_help: str, ca_help: str) -> None:
    parser.add_argument("--tls-cert", type=Path, metavar="PEM", help=cert_help)
    parser.add_argument("--tls-key", type=Path, metavar="PEM", help="that certificate's key")
    parser.add_argument("--tls-ca", type=Path, metavar="PEM", help=ca_help)


def tls_from(args: argparse.Namespace) -> Tls | None:
    tls = Tls(cert=args.tls_cert, key=args.tls_key, ca=args.tls_ca)
    return None if tls == Tls() else tls
