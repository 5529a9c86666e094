"""The parsers only ever succeed or raise `InputError`. Search for a file that shows otherwise:

pip install atheris && python -m tests.fuzz_readers -max_total_time=60
"""

import contextlib
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np

from pino_core.support.errors import InputError
from tests import solver_files as sf

if __name__ == "__main__":
    import atheris

    coverage = atheris.instrument_imports(include=["pino_core"])
else:
    coverage = contextlib.nullcontext()
with coverage:
    from pino_core.io.readers.pattern_folder import PARSERS
    from pino_core.io.readers.text import decode
    from pino_core.io.readers.touchstone import parse_touchstone


def seeds():
    """Small valid files, by suffix."""
    dipoles = sf.Dipoles(2)
    field = dipoles.embedded(0)
    tilted = sf.cst_ascii(field, 30, (-90, 90), (0, 330), basis="Azimu Eleva")
    version_2 = (
        "[Version] 2.0\n# MHz Z MA\n[Number of Ports] 2\n[Two-Port Data Order] 12_21\n"
        "[Number of Frequencies] 1\n[Reference] 50\n75\n[Matrix Format] Lower\n[Network Data]\n"
        "2400 60 10 5 20 70 -30\n[End]\n"
    )
    hfss = '! Touchstone port 1 = CST MWS port 3 ("")\n! Port Impedance50 0\n! 60 0\n'
    return [
        ("ffs", sf.ffs(field, 180)),
        ("ffd", sf.ffd(field, 90, theta=(-180, 180), phi=(0, 0))),
        ("ffe", sf.ffe(field, 30, theta=(60, 90), phi=(0, 60))),
        ("txt", sf.cst_ascii(field, 90, phi=(0, 90), kind="Gain", unit="dBi")),
        ("txt", tilted.replace("Theta [deg.]  Phi  ", "Elev. [deg.]  Azim.")),
        ("s2p", sf.touchstone(dipoles.s, frequencies=(2.3, 2.5))),
        ("s2p", sf.touchstone(dipoles.s, "GHz S DB", [2.4]) + hfss),
        ("s2p", version_2),
    ]


def read(suffix, data):
    """Parse `data`, and use what it holds."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        if suffix == "s2p":
            s, references = parse_touchstone(decode(data), Path("a.s2p")).at(2.4e9)
            assert np.isfinite(s).all()
            assert s.shape == 2 * references.shape
        else:
            for pattern in PARSERS[suffix](decode(data)):
                assert np.isfinite(pattern.grid.field).all()
                values = pattern.grid.sample(np.array([90.0, 77]), np.array([0.0, 13]))
                assert not np.isinf(values).any()


def main():
    logging.disable()
    suffixes = [*PARSERS, "s2p"]

    def try_one(data):
        with contextlib.suppress(InputError):
            read(suffixes[sum(data[:1]) % len(suffixes)], data[1:])

    with tempfile.TemporaryDirectory() as corpus:
        for number, (suffix, text) in enumerate(seeds()):
            Path(corpus, str(number)).write_bytes(bytes([suffixes.index(suffix)]) + text.encode())
        atheris.Setup([*sys.argv, corpus], try_one)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
