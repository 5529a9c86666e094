"""Numba's compiler, rearranged so that the first start is short. It uses Numba's inner classes.

Numba would optimise a function, and make its machine code, again in every kernel above it. Here a
kernel that another calls is left an unfinished *part*, so that this is done once, for the whole.
"""

import gc
from collections.abc import Callable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher

from pino_core.support.kernel_cache import KernelCache

_OBJECTS_A_COLLECTION = 10_000  # while compiling, which makes millions


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """What Python calls. Other kernels call its `part` instead."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        options.update(nopython=True, no_cfunc_wrapper=True)
        super().__init__(function, targetoptions=options, pipeline_class=_Compiler)
        options = {**options, "no_cpython_wrapper": True}
        self.part = _Part(function, targetoptions=options, pipeline_class=_PartCompiler)
        self._cache, self.part._cache = KernelCache(self), KernelCache(self.part)

    @property
    def _numba_type_(self) -> Any:
        return self.part._numba_type_


class _Part(CPUDispatcher):  # type: ignore[misc]
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """Numba would compile the function anew for each constant that it is passed."""
        return super().get_call_template(tuple(map(numba.types.unliteral, args)), kws)


class _Library(JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        """Only shrink the code, which is optimised once it is linked into a whole."""
        module.data_layout = self._codegen._data_layout
        passes = llvm.create_new_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_instruction_combine_pass()
        passes.add_simplify_cfg_pass()
        passes.run(module, self._codegen._pass_builder())


class _PartLibrary(_Library):
    def _optimize_final_module(self) -> None:
        """Keep the code for callers to link, and leave none here to be turned into machine code."""
        self._finalize_dynamic_globals()  # which forbid caching, so they are noted before they go
        self._shared_module = self._final_module.clone()
        for module, linkage in (
            (self._shared_module, "linkonce_odr"),
            (self._final_module, "available_externally"),
        ):
            for function in module.functions:
                if not function.is_declaration:
                    function.linkage = linkage
        passes = llvm.create_new_module_pass_manager()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(self._final_module, self._codegen._pass_builder())


class _Compiler(Compiler):  # type: ignore[misc]
    library_class = _Library

    def define_pipelines(self) -> Any:
        self.state.library = self.library_class(self.state.targetctx.codegen(), "kernel")
        self.state.library.enable_object_caching()
        return super().define_pipelines()

    def compile_extra(self, func: Any) -> Any:
        thresholds = gc.get_threshold()  # the first is 0 if the program has turned collection off
        gc.set_threshold(thresholds[0] and _OBJECTS_A_COLLECTION, *thresholds[1:])
        try:
            return super().compile_extra(func)
        finally:
            gc.set_threshold(*thresholds)


class _PartCompiler(_Compiler):
    library_class = _PartLibrary
