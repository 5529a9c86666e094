"""The one way that this project compiles a function."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from pino_core.support.compile_log import log_long_compiles
from pino_core.support.kernel_cache import KernelCache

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
    return cast(Function, _Kernel(function, _nrt=True))


def tight_kernel(function: Function) -> Function:
    """A `kernel` that allocates nothing, and so is spared atomic reference counts on arrays.

    It must not return an array, even inside a tuple.
    """
    return cast(Function, _Kernel(function, _nrt=False))


def fused(function: Function) -> Function:
    """A `tight_kernel` that LLVM merges into its callers. It compiles faster than an `inline`."""
    return cast(Function, _Kernel(function, _nrt=False, forceinline=True))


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


class _Kernel(CPUDispatcher):  # type: ignore[misc]
    """What Python calls. Other kernels call its `part` instead.

    Numba would optimise a function, and make its machine code, again in every kernel above it.
    A part is left unfinished, so that this is done once, in the kernel that Python called.
    """

    def __init__(self, function: Callable[..., Any], **options: bool) -> None:
        settings = {"nopython": True, "no_cfunc_wrapper": True, **_OPTIONS, **options}
        super().__init__(function, targetoptions=settings)
        self.part = _Part(
            function,
            targetoptions={**settings, "no_cpython_wrapper": True},
            pipeline_class=_PartCompiler,
        )
        self._cache, self.part._cache = KernelCache(self), KernelCache(self.part)

    @property
    def _numba_type_(self) -> Any:
        return self.part._numba_type_


class _Part(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba would compile the function anew for each constant that it is passed."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _PartCompiler(Compiler):  # type: ignore[misc]
    def define_pipelines(self) -> Any:
        self.state.library = _PartLibrary(self.state.targetctx.codegen(), "part")
        self.state.library.enable_object_caching()
        return super().define_pipelines()


class _PartLibrary(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_final_module(self) -> None:
        """Keep the code for callers to link, and leave none here to be turned into machine code."""
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, "linkonce_odr"),
            (self._final_module, "available_externally"),
        ):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage
