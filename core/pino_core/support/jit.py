"""The one way that this project compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from pino_core.support.compile_log import log_long_compiles
from pino_core.support.compiler import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])
Value = TypeVar("Value")

# Sums may be reordered and fused, but NaN and Inf keep their meaning: a singular state of the
# network is told by them. Test with `x < np.inf`: reordering can fold `np.isfinite(x)` to True.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}

# In a kernel, an unsigned index is spared the test for a negative one. Mixing the two kinds in
# arithmetic gives a float, so cast back first.
unsigned = cast(Callable[[int], int], np.uint64)
signed = cast(Callable[[int], int], np.int64)

log_long_compiles()


def kernel(function: Function) -> Function:
    """Compile `function` at its first call, without the GIL, and cache it on disk."""
    return cast(Function, Kernel(function, **_OPTIONS, _nrt=True))


def tight_kernel(function: Function) -> Function:
    """A `kernel` that allocates nothing, and so is spared atomic reference counts on arrays.

    It must not return an array, even inside a tuple.
    """
    return cast(Function, Kernel(function, **_OPTIONS, _nrt=False))


def fused(function: Function) -> Function:
    """A `tight_kernel` that LLVM merges into its callers. It compiles faster than an `inline`."""
    return cast(Function, Kernel(function, **_OPTIONS, _nrt=False, forceinline=True))


def inline(function: Function) -> Function:
    """Compile a small helper into each kernel that calls it."""
    return cast(Function, numba.njit(inline="always", **_OPTIONS)(function))


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Define an operation for kernels by the LLVM code that it emits."""
    return cast(Callable[..., Any], numba.extending.intrinsic(function))


def bound_to(compiled: Function, *examples: Any) -> Function:
    """A kernel's machine code for arguments like these, to call with no look at their types.

    That look costs more than a short update's work. Arrays must then have the examples' dtypes and
    numbers of axes, and be in C order.
    """
    return cast(Function, cast(Any, compiled).compile(tuple(map(numba.typeof, examples))))


def new_record(fields: type[Value]) -> Value:
    """Zeros for a class's `int` and `float` fields, which kernels can then change in place."""
    return cast(Value, np.zeros(1, list(fields.__annotations__.items())).view(np.recarray)[0])
