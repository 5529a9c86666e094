"""Channels read from `.npy`, `.npz` and MATLAB `.mat` files."""

import math
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pino_core.channels.fading import check_energy
from pino_core.io.readers.named_arrays import (
    Arrays,
    array_format,
    find_name,
    list_arrays,
    read_named_arrays,
)
from pino_core.support.arrays import Complex, as_numbers
from pino_core.support.errors import InputError
from pino_core.support.files import StrPath, read_npy

LAYOUTS = ("vectors", "matrix")


def load_channels(
    path: StrPath, num_angles: int, *, layout: str | None = None, variable: str | None = None
) -> Complex:
    """(N, 2K) channel vectors g = H_V e_T, with e_T = (1, …, 1)/√(2K).

    The array is (2K,) or (N, 2K) for vectors and (N, 2K, 2K) for matrices. A `.mat` file may also
    count channels along its last axis, as is MATLAB's habit: (2K, N) or (2K, 2K, N).

    Args:
        layout: whether a (2K, 2K) array is 2K "vectors", one a row, or one "matrix".
        variable: the array to read from an `.npz` or `.mat`. The default is the one named
            `channels`, or else the only one with an axis of 2K.
    """
    file, size = Path(path), 2 * num_angles
    if layout not in (None, *LAYOUTS):
        raise InputError(f"unknown layout {layout!r}; use {' or '.join(LAYOUTS)}")
    kind = array_format(file)
    if kind is None:
        raise InputError(f"{file} is not a NumPy .npy or .npz file or a MATLAB .mat file")
    if kind == "npy" and variable is not None:
        raise InputError(f"{file} holds one array with no name, so leave out --variable")
    source = read_npy(file) if kind == "npy" else read_named_arrays(file)
    try:
        array = source if isinstance(source, np.ndarray) else _choose(source, size, variable)
        array = as_numbers(array, "the array")
        if kind == "mat":
            array = _channels_first(array, size)
        return _checked(_vectors(array, size, layout))
    except InputError as error:
        raise InputError(f"{file}: {error}") from error


def _choose(arrays: Arrays, size: int, variable: str | None) -> NDArray[Any]:
    name = find_name(arrays, [variable or "channels"])
    if name is not None:
        return arrays[name]
    fitting = [values for values in arrays.values() if size in values.shape or len(arrays) == 1]
    if variable is None and len(fitting) == 1:
        return fitting[0]
    cause = f"no numeric array is named {variable}" if variable else "which array is the channels?"
    raise InputError(f"{cause} (it holds {list_arrays(arrays)}); choose one with --variable NAME")


def _channels_first(array: NDArray[Any], size: int) -> NDArray[Any]:
    if array.shape == (size, size, size):
        raise InputError(
            f"its shape {array.shape} does not show which axis counts the channels; "
            f"save more or fewer than {size} matrices"
        )
    if array.shape[:-1] in ((size,), (size, size)) and array.shape[-1] != size:
        return np.moveaxis(array, -1, 0)
    return array


def _vectors(array: NDArray[Any], size: int, layout: str | None) -> Complex:
    shape = array.shape
    if not 1 <= array.ndim <= 3 or shape[-1] != size or shape[1:-1] not in ((), (size,)):
        hint = "; transpose it" if array.ndim == 2 and shape[0] == size else ""
        raise InputError(
            f"its shape is {shape}, but this antenna's {size // 2} angles need ({size},), "
            f"(N, {size}) or (N, {size}, {size}){hint}"
        )
    if array.size == 0:
        raise InputError("it holds no channels")
    found = layout if shape == (size, size) else "matrix" if array.ndim == 3 else "vectors"
    if found is None:
        raise InputError(
            f"its shape {shape} is ambiguous: one matrix, or {size} vectors? "
            "Say which with --layout vectors|matrix"
        )
    if layout not in (None, found):
        raise InputError(f"its shape {shape} does not fit --layout {layout}")
    with np.errstate(over="ignore", invalid="ignore"):
        if found == "matrix":
            array = array.sum(axis=-1, dtype=np.complex128) / math.sqrt(size)
        return np.ascontiguousarray(array.reshape(-1, size), np.complex128)


def _checked(channels: Complex) -> Complex:
    parts = channels.view(np.float64)
    with np.errstate(over="ignore", invalid="ignore"):
        energies = np.einsum("nk,nk->n", parts, parts)
    for index, energy in enumerate(energies.tolist()):
        try:
            check_energy(channels[index], energy)
        except InputError as error:
            raise InputError(f"at index {index}, {error}") from error
    return channels
