"""A digest of everything that a kernel's machine code is made from.

Numba compiles into a kernel the kernels that it calls and the constants that it reads, whichever
file they are in. The digest follows those names, so it changes exactly when the code would.
"""

import functools
import hashlib
import sys
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import numba
import numpy as np

_OWN_PREFIX = "pino_"
# These change how every kernel compiles, though no name in a kernel need lead to them.
_EXTENSIONS = [Path(__file__).with_stem(name) for name in ("box", "compiler", "jit", "simd")]


def kernel_key(kernel: Any, argument_types: Any, processor: object) -> str:
    """The digest of a kernel, as this compiler makes it for these arguments and this processor."""
    compiler = (sys.version, numba.__version__, np.__version__, numba.config.BOUNDSCHECK, processor)
    arguments = [_describe_type(each) for each in argument_types]
    return _digest(compiler, [*map(_file_digest, _EXTENSIONS)], arguments, _kernel_digest(kernel))


@functools.cache
def _kernel_digest(kernel: Any) -> str:
    function = kernel.py_func
    names = sorted(set(_names(function.__code__)))
    values = [function.__globals__[name] for name in names if name in function.__globals__]
    for module in values:  # the list grows, and so reaches modules inside modules
        if isinstance(module, ModuleType) and module.__name__.startswith(_OWN_PREFIX):
            members = (vars(module)[name] for name in names if name in vars(module))
            values += [member for member in members if not any(member is v for v in values)]
    values += [cell.cell_contents for cell in function.__closure__ or ()]
    values += [function.__code__, function.__defaults__, sorted(kernel.targetoptions.items())]
    return _digest(function.__module__, [_describe(v) for v in values if v is not kernel])


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _describe(value: Any) -> object:
    """Plain data whose `repr` is the same in every process."""
    if hasattr(value, "py_func"):
        return _kernel_digest(value)
    if isinstance(value, CodeType):
        constants = _describe(value.co_consts)
        return value.co_name, value.co_argcount, value.co_code, value.co_names, constants
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).hexdigest()
    if isinstance(value, tuple | list):
        return getattr(value, "_fields", None), [_describe(each) for each in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if hasattr(value, "_fields"):
        return (
            value.__module__,
            value.__name__,
            value._fields,
            _describe(value.__new__.__defaults__),
        )
    if isinstance(value, ModuleType):
        return value.__name__
    if callable(value):
        module = getattr(value, "__module__", None) or ""
        path = sys.modules[module].__file__ if module.startswith(_OWN_PREFIX) else None
        return getattr(value, "__name__", type(value).__name__), path and _file_digest(Path(path))
    return value


def _describe_type(numba_type: Any) -> object:
    """Numba's own name for a named tuple leaves out its fields' names."""
    if hasattr(numba_type, "contents"):
        return "box", _describe_type(numba_type.contents)
    if not isinstance(numba_type, numba.types.BaseTuple):
        return str(numba_type)
    members = [_describe_type(member) for member in numba_type]
    return _describe(getattr(numba_type, "instance_class", None)), members


@functools.cache
def _file_digest(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()


def _digest(*parts: object) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()
