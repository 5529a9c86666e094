"""MATLAB `.mat` files: versions 4 to 7 through SciPy, and 7.3 (HDF5) through h5py.

Both libraries parse in C, and one damaged byte can crash or hang them. So they run in a child
process, which hands the arrays back as an `.npz`.
"""

import io
import math
import subprocess
import sys
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pino_core.support.errors import InputError
from pino_core.support.files import MAX_ARRAY_BYTES, read_npz

MAX_READ_S = 120

_NUMERIC = {"double", "single"} | {f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)}
_REFUSED = 2
_CHILD = f"import sys; sys.path[:] = sys.argv[2:]; import {__name__} as m; m._convert(sys.argv[1])"


def read_mat(path: Path) -> dict[str, NDArray[Any]]:
    """The file's full numeric arrays, in MATLAB's shapes. Structs, cells and text are left out."""
    command = [sys.executable, "-c", _CHILD, str(path), *sys.path]
    damaged = InputError(f"{path} is damaged or is not a MATLAB .mat file; save it again")
    try:
        child = subprocess.run(command, capture_output=True, timeout=MAX_READ_S, check=False)
    except subprocess.TimeoutExpired:
        raise damaged from None
    if child.returncode == _REFUSED:
        raise InputError(f"{path} {child.stdout.decode()}")
    if child.returncode != 0:
        raise damaged from ChildProcessError(child.stderr.decode(errors="replace"))
    return read_npz(path, child.stdout)


def _convert(path: str) -> None:
    """The child: write the file's arrays to stdout, or the reason for refusing it."""
    with Path(path).open("rb") as stream:
        start = stream.read(516)
    try:
        is_hdf5 = b"\x89HDF" in (start[:4], start[512:])
        arrays = _read_hdf5(path) if is_hdf5 else _read_classic(path)
    except InputError as error:
        sys.stdout.buffer.write(str(error).encode())
        sys.exit(_REFUSED)
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, values in arrays.items():
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, values, allow_pickle=False)
    sys.stdout.buffer.write(buffer.getbuffer())


def _check_size(shapes: Iterable[tuple[int, ...]]) -> None:
    limit = MAX_ARRAY_BYTES // 16
    if sum(math.prod(shape) for shape in shapes) > limit:
        raise InputError(f"is past the limit of {limit} values a file; save only what is needed")


def _read_classic(path: str) -> dict[str, NDArray[Any]]:
    from scipy.io import loadmat, whosmat

    listed = whosmat(path, appendmat=False)
    shapes = {name: shape for name, shape, kind in listed if kind in _NUMERIC}
    _check_size(shapes.values())
    loaded = loadmat(path, appendmat=False, variable_names=list(shapes))
    return {name: loaded[name] for name in shapes if not name.startswith("__")}


def _read_hdf5(path: str) -> dict[str, NDArray[Any]]:
    import h5py

    with h5py.File(path, "r", locking=False) as file:
        # Links and external storage would read other files.
        names = [name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink)]
        datasets = {
            name: item
            for name in names
            if isinstance(item := file[name], h5py.Dataset)
            and not (item.external or item.is_virtual or item.attrs.get("MATLAB_empty"))
            and np.bytes_(item.attrs.get("MATLAB_class", "double")).decode() in _NUMERIC
            and (item.dtype.kind in "iufc" or item.dtype.names == ("real", "imag"))
        }
        _check_size(item.shape for item in datasets.values())
        arrays = {}
        for name, item in datasets.items():
            values = np.asarray(item[()]).T  # HDF5 lists MATLAB's dimensions in reverse
            arrays[name] = values["real"] + 1j * values["imag"] if values.dtype.names else values
        return arrays
