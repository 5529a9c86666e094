"""MATLAB's `.mat` versions 4 to 7, through SciPy. `matlab.py` runs this in a child process.

SciPy is given one variable at a time, because it can neither list a file that holds an object nor
name the object, and because sizes must be checked before anything is unpacked.
"""

import io
import math
import struct
import sys
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from pino_core.io.readers.variables import (
    LOGICAL,
    TEXT,
    Collector,
    Unread,
    Variables,
    element_name,
    matlab_object,
)
from pino_core.support.errors import InputError
from pino_core.support.files import MAX_ARRAY_BYTES

_HEADER_BYTES = 128
_MATRIX, _COMPRESSED = 14, 15
_CHAR, _FUNCTION, _OPAQUE = 4, 16, 17
_NUMERIC = range(6, 16)
_LOGICAL_FLAG = 0x200
_FUNCTION_HANDLE = Unread("a function handle")


@dataclass(frozen=True)
class _Stored:
    """A top-level variable. The one with no name holds the contents of all the objects."""

    name: str
    flags: int
    shape: tuple[int, ...]
    class_name: str
    span: tuple[int, int]
    unpacked_bytes: int

    @property
    def kind(self) -> int:
        return self.flags & 0xFF


def read_version_4(path: Path) -> Variables:
    from scipy.io import loadmat, whosmat

    found = Collector()
    try:
        for name, shape, _ in whosmat(path, appendmat=False):
            with found.variable(name):
                found.require(math.prod(shape))
                values = loadmat(path, appendmat=False, variable_names=[name])[name]
                _walk(found, name, values, ())
    except Exception as error:  # SciPy raises many kinds
        raise InputError(
            f"has no MATLAB header, and cannot be read as a version 4 .mat file ({error})"
        ) from error
    return found.variables


def read_version_5(path: Path) -> Variables:
    _limit_memory()
    found = Collector()
    with path.open("rb") as stream:
        header = stream.read(_HEADER_BYTES)
        stored = list(_list(stream, "<" if header.endswith(b"IM") else ">"))

        def load(item: _Stored) -> Any:
            stream.seek(item.span[0])
            return _load(header + stream.read(item.span[1]))

        lengths: tuple[int, ...] | None = (1,)
        for item in stored:
            if not item.name:
                fits = item.unpacked_bytes <= MAX_ARRAY_BYTES
                try:
                    lengths = _lengths_in_objects(header, load(item).tobytes()) if fits else None
                except Exception:
                    lengths = None
        # Plain arrays go first, so that a large struct cannot use up their room.
        for item in sorted(stored, key=lambda item: item.kind not in _NUMERIC):
            if not item.name:
                continue
            if unread := _unread(item, lengths):
                found.add(item.name, unread)
                continue
            with found.variable(item.name):
                found.require(max(math.prod(item.shape), item.unpacked_bytes // 17))
                try:
                    values = load(item)
                except Exception as error:
                    cause = f"SciPy cannot read {item.name} ({error})"
                    if item.kind in _NUMERIC and not isinstance(error, MemoryError):
                        raise InputError(f"is damaged: {cause}; save it again") from error
                    found.add(item.name, Unread("in a form that SciPy cannot read", None))
                else:
                    _walk(found, item.name, values, lengths)
    return found.variables


def _limit_memory() -> None:
    """SciPy allocates whatever size a field inside a struct claims."""
    if sys.platform == "linux":
        import resource

        import scipy.io  # noqa: F401  (its libraries must be mapped first)

        pages = int(Path("/proc/self/statm").read_text().split()[0])
        limit = pages * resource.getpagesize() + 5 * MAX_ARRAY_BYTES
        soft, hard = resource.getrlimit(resource.RLIMIT_AS)
        if soft == resource.RLIM_INFINITY or soft > limit:
            resource.setrlimit(resource.RLIMIT_AS, (limit, hard))


def _list(stream: IO[bytes], order: str) -> Iterator[_Stored]:
    at, end, last = _HEADER_BYTES, stream.seek(0, io.SEEK_END), "the header"
    while at < end:
        stream.seek(at)
        start = stream.read(4096)
        if not start.strip(b"\0"):  # padding
            return
        kind, size = struct.unpack_from(f"{order}2I", start.ljust(8, b"\xff"))
        is_cut = at + 8 + size > end and (kind in (_MATRIX, _COMPRESSED) or len(start) < 8)
        try:
            if kind == _COMPRESSED:
                start = zlib.decompressobj().decompress(start[8 : 8 + size], 4096)
            item = _describe(start, order, (at, 8 + size))
        except (ValueError, struct.error, zlib.error) as error:
            fault = "truncated" if is_cut else "damaged"
            raise InputError(f"is {fault} after {last}; save it again") from error
        last = f"the variable {item.name}" if item.name else "its objects"
        if is_cut:
            raise InputError(f"is truncated inside {last}; save it again")
        yield item
        at += 8 + size


def _describe(start: bytes, order: str, span: tuple[int, int]) -> _Stored:
    """From a variable's first fields: flags, shape and name, or an object's flags and names."""
    kind, size = struct.unpack_from(f"{order}2I", start)
    if kind != _MATRIX:
        raise ValueError(kind)
    at = 8

    def field() -> bytes:
        nonlocal at
        first, second = struct.unpack_from(f"{order}2I", start, at)
        begin, length = (at + 4, first >> 16) if first >> 16 else (at + 8, second)  # the short form
        at = (begin + length + 7) // 8 * 8
        return bytes(struct.unpack_from(f"{length}s", start, begin)[0])

    (flags,) = struct.unpack_from(f"{order}I", field())
    if flags & 0xFF == _OPAQUE:
        name, _, class_name = (field().decode("latin-1") for _ in range(3))
        return _Stored(name, flags, (), class_name, span, size)
    shape = tuple(np.frombuffer(field(), f"{order}u4").tolist())
    return _Stored(field().decode("latin-1"), flags, shape, "", span, size)


def _unread(item: _Stored, lengths: tuple[int, ...] | None) -> Unread | None:
    if item.kind == _OPAQUE:
        return matlab_object(item.class_name, lengths)
    if item.flags & _LOGICAL_FLAG:
        return LOGICAL
    return {_CHAR: TEXT, _FUNCTION: _FUNCTION_HANDLE}.get(item.kind)


def _load(file: bytes) -> Any:
    """The value of a file's only variable."""
    from scipy.io import loadmat

    loaded = loadmat(io.BytesIO(file))
    (name,) = loaded.keys() - {"__header__", "__version__", "__globals__"}
    if isinstance(loaded[name], str):  # how SciPy reports some errors
        raise ValueError(loaded[name])
    return loaded[name]


def _walk(found: Collector, name: str, values: Any, lengths: tuple[int, ...] | None) -> None:
    from scipy.io.matlab import MatlabFunction, MatlabOpaque
    from scipy.sparse import issparse

    found.enter(name)
    if issparse(values):
        found.require(math.prod(values.shape))
        found.add(name, values.toarray() if values.dtype.kind != "b" else LOGICAL)
    elif isinstance(values, MatlabFunction):
        found.add(name, _FUNCTION_HANDLE)
    elif isinstance(values, MatlabOpaque):
        *_, class_name, _ = values.ravel()[0].item()
        is_bytes = isinstance(class_name, bytes)
        found.add(name, matlab_object(class_name.decode() if is_bytes else class_name, lengths))
    elif values is None:  # a struct with no fields
        pass
    elif values.dtype.names:
        for index, element in enumerate(values.ravel("F")):
            for field in values.dtype.names:
                inner = f"{element_name(name, index, values.size)}.{field}"
                _walk(found, inner, element[field], lengths)
    elif values.dtype.kind == "O":
        for index, element in enumerate(values.ravel("F"), 1):
            _walk(found, f"{name}{{{index}}}", element, lengths)
    else:
        found.add(name, values if values.dtype.kind in "iufc" else TEXT)


def _lengths_in_objects(header: bytes, contents: bytes) -> tuple[int, ...]:
    """The axes of the cells and floating-point arrays in the objects, which are a file's worth."""
    size = int.from_bytes(contents[12:16], "little" if header.endswith(b"IM") else "big")
    lengths, pending = {1}, [_load(header + contents[8 : 16 + size])]
    while pending:
        values = pending.pop()
        if not hasattr(values, "dtype"):
            continue
        if values.dtype.names:
            pending += [values[field] for field in values.dtype.names]
        elif values.dtype.kind in "fcO":
            lengths.update(values.shape)
            pending += list(values.ravel()) if values.dtype.kind == "O" else []
    return tuple(lengths)
