"""Atomic writes, and NumPy files read with size limits and without pickle."""

import contextlib
import io
import math
import os
import secrets
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pino_core.support.errors import InputError

StrPath = str | os.PathLike[str]

MAX_ARRAY_BYTES = 2**30
"""The most that the arrays of one file may hold, unpacked."""
NPY_MAGIC = b"\x93NUMPY"

# All that NumPy's header parser and zipfile raise on damaged bytes.
_DAMAGE = (
    EOFError,
    NotImplementedError,
    OverflowError,
    RuntimeError,
    SyntaxError,
    TypeError,
    ValueError,
    tokenize.TokenError,
    zipfile.BadZipFile,
    zlib.error,
)


@contextlib.contextmanager
def atomic_writer(path: StrPath) -> Iterator[IO[bytes]]:
    """Open a file that replaces `path` when the block ends, and only if it ends well."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"cannot write {target}: it is a folder")
    draft = target.with_name(f".{target.name}.{secrets.token_hex(4)}.tmp")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with draft.open("xb") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    except OSError as error:
        raise InputError(f"cannot write {target}: {error.strerror or error}") from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_atomically(path: StrPath, data: bytes) -> None:
    """Replace `path` with `data`. A failure leaves the old file as it was."""
    with atomic_writer(path) as stream:
        stream.write(data)


def npz_bytes(arrays: Mapping[str, ArrayLike]) -> bytes:
    """Return a compressed `.npz` whose bytes depend on the arrays alone, not on the date."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, values in arrays.items():
            member = io.BytesIO()
            np.save(member, np.asarray(values), allow_pickle=False)
            entry = zipfile.ZipInfo(f"{name}.npy")
            archive.writestr(entry, member.getvalue(), zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def read_npy(path: StrPath) -> NDArray[Any]:
    """Read the array of an `.npy` file."""
    with _reading(path, ".npy", NPY_MAGIC) as stream:
        return _read_array(stream, str(path), MAX_ARRAY_BYTES)


def read_npz(path: StrPath, data: bytes | None = None) -> dict[str, NDArray[Any]]:
    """Read the arrays of an `.npz` file, from `data` if its bytes are at hand.

    Arrays of Python objects are left out, since reading them would unpickle.
    """
    return read_npz_entries(path, data)[0]


def read_npz_entries(
    path: StrPath, data: bytes | None = None
) -> tuple[dict[str, NDArray[Any]], dict[str, int]]:
    """What `read_npz` gives, and the size in bytes of each pickled array that it leaves out."""
    arrays, pickled = {}, {}
    room = MAX_ARRAY_BYTES
    with _reading(path, ".npz", b"PK", data) as file, zipfile.ZipFile(file) as archive:
        for entry in archive.infolist():
            if not entry.filename.endswith(".npy"):
                continue
            name = entry.filename.removesuffix(".npy")
            if entry.flag_bits & 1:
                raise InputError(f"{name} in {path} is encrypted; save it with numpy.savez")
            try:
                with archive.open(entry) as stream:
                    arrays[name] = _read_array(stream, f"{name} in {path}", room)
                room -= arrays[name].nbytes
            except _PickledError:
                pickled[name] = entry.file_size
    return arrays, pickled


class _PickledError(InputError):
    """An array holds Python objects."""


@contextlib.contextmanager
def _reading(
    path: StrPath, kind: str, magic: bytes, data: bytes | None = None
) -> Iterator[IO[bytes]]:
    start = b""
    try:
        with io.BytesIO(data) if data else Path(path).open("rb") as stream:
            start = stream.read(len(magic))
            stream.seek(0)
            yield stream
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    except _DAMAGE as error:
        cause = f"not a NumPy {kind} file" if start else "empty"
        raise InputError(f"{path} is {'damaged' if start == magic else cause}") from error


def _read_array(stream: IO[bytes], name: str, max_bytes: int) -> NDArray[Any]:
    npy: Any = np.lib.format
    is_old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise _PickledError(f"{name} holds pickled Python objects; save a numeric array instead")
    if math.prod(shape) * max(dtype.itemsize, 1) > max_bytes:
        raise InputError(
            f"{name} has shape {shape}, past the limit of {MAX_ARRAY_BYTES >> 20} MiB a file"
        )
    stream.seek(0)
    array: NDArray[Any] = npy.read_array(stream, allow_pickle=False)
    return array
