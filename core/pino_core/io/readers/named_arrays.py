"""Files of named arrays: NumPy's `.npz` and MATLAB's `.mat`."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from pino_core.io.readers.matlab import read_mat
from pino_core.io.readers.variables import Variables
from pino_core.support.errors import InputError
from pino_core.support.files import read_npz

Arrays = Mapping[str, NDArray[Any]]


def array_format(path: Path) -> str | None:
    """One of "npy", "npz" and "mat", by the file's first bytes or else its name."""
    try:
        with path.open("rb") as stream:
            start = stream.read(6)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    for kind, magic in (("npy", b"\x93NUMPY"), ("npz", b"PK\x03\x04"), ("mat", b"MATLAB")):
        if start.startswith(magic):
            return kind
    suffix = path.suffix.lower()[1:]
    return suffix if suffix in ("npy", "npz", "mat") else None


def read_named_arrays(path: Path) -> Arrays:
    """The numeric arrays of an `.npz` or `.mat` file, of which there must be one or more."""
    kind = array_format(path)
    if kind not in ("npz", "mat"):
        raise InputError(f"{path} is neither a MATLAB .mat nor a NumPy .npz file")
    arrays = read_mat(path) if kind == "mat" else read_npz(path)
    numeric = {name: values for name, values in arrays.items() if values.dtype.kind in "iufc"}
    if not numeric:
        raise InputError(
            f"{path} holds no numeric array; structs, cells and sparse matrices are not read, "
            "so save each array as a variable of its own"
        )
    return numeric


def find_name(arrays: Arrays, names: Sequence[str]) -> str | None:
    """The first of `names` that is present, in its own letter case or else in just one other."""
    for name in names:
        alike = [key for key in arrays if key.lower() == name.lower()]
        if name in alike or len(alike) == 1:
            return name if name in alike else alike[0]
    return None


def list_arrays(arrays: Arrays) -> str:
    """Names and shapes, for a message."""
    shown = [f"{name[:64]} {values.shape}" for name, values in arrays.items()]
    return ", ".join(shown[:12]) + (", ..." if len(shown) > 12 else "")


def read_variables(path: Path) -> Variables:
    return Variables(dict(read_named_arrays(path)), is_matlab=array_format(path) == "mat")
