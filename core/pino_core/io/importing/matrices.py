"""An antenna from a `.mat` or `.npz` file that already holds Z and E_oc."""

import math
from dataclasses import replace
from pathlib import Path

from pino_core.antenna.checks import check_antenna
from pino_core.antenna.multiport import antenna_from_arrays
from pino_core.io.importing.imported import Imported, feed_first, reordered
from pino_core.io.readers.named_arrays import Arrays, find_name, list_arrays, read_named_arrays
from pino_core.io.readers.text import MAX_MAGNITUDE
from pino_core.support.errors import InputError
from pino_core.support.files import StrPath
from pino_core.support.units import format_hz


def import_matrices(
    path: StrPath,
    *,
    z_name: str | None = None,
    pattern_name: str | None = None,
    frequency_hz: float | None = None,
    feed_port: int = 1,
    conjugate: bool = False,
) -> Imported:
    """Read Z (N, N) in ohms and the open-circuit patterns, (2K, N) or (N, 2K).

    The names default to `Z` and `E_oc`. The other arrays of an antenna file are kept if present.
    """
    arrays = dict(read_named_arrays(Path(path)))
    z = arrays[_name(path, arrays, z_name or "Z", "--z-name")]
    e_oc = arrays[_name(path, arrays, pattern_name or "E_oc", "--pattern-name")]
    if z.ndim == e_oc.ndim == 2 and len(e_oc) == len(z) != e_oc.shape[1]:
        e_oc = e_oc.T
    for name in arrays.keys() & {"theta_deg", "phi_deg", "weights"}:
        arrays[name] = arrays[name].ravel()  # MATLAB has no vectors, only thin matrices
    if frequency_hz is None and "frequency_hz" not in arrays:
        raise InputError(f"{path} has no array frequency_hz; give it, as in --frequency 2.4GHz")
    given = {"frequency_hz": frequency_hz, **arrays, "Z": z, "E_oc": e_oc}
    antenna = antenna_from_arrays(given, str(path))
    if max(abs(antenna.z).max(), abs(antenna.e_oc).max()) > MAX_MAGNITUDE:
        raise InputError(f"{path} holds values past the limit of {MAX_MAGNITUDE:g}")
    if frequency_hz and not math.isclose(frequency_hz, antenna.frequency_hz, rel_tol=1e-6):
        raise InputError(
            f"{path} is for {format_hz(antenna.frequency_hz)}, not {format_hz(frequency_hz)}"
        )
    source_ports = feed_first(feed_port, len(antenna.z))
    antenna = reordered(antenna, source_ports)
    if conjugate:
        antenna = replace(antenna, e_oc=antenna.e_oc.conj())
    return Imported(antenna, check_antenna(antenna), source_ports)


def _name(path: StrPath, arrays: Arrays, wanted: str, flag: str) -> str:
    name = find_name(arrays, [wanted, wanted.replace("_", "")])
    if name is None:
        raise InputError(
            f"{path} has no numeric array named {wanted} (it holds {list_arrays(arrays)}); "
            f"choose one with {flag} NAME"
        )
    return name
