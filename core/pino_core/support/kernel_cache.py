"""Compiled kernels on disk, in place of Numba's own cache, which a power cut can leave unusable.

Each file is named by the digest of what it was compiled from, and begins with a checksum of that
name and its contents. So there is no index to fall out of step: a file is either the right code,
whole, or it is passed over and the kernel is compiled again.
"""

import contextlib
import hashlib
import pickle
import time
from pathlib import Path
from typing import Any

import numba
import platformdirs
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys
from numba.core.serialize import dumps

from pino_core.support.errors import InputError
from pino_core.support.files import write_atomically
from pino_core.support.kernel_key import kernel_key

_CHECKSUM_BYTES = 32
_KEPT_S = 7 * 86_400  # a kernel's other versions are deleted once they are this much older


def cache_folders() -> list[Path]:
    """Kernels are read from any of these, and written to the first that takes them."""
    if numba.config.CACHE_DIR:
        first = Path(numba.config.CACHE_DIR)
    else:
        first = Path(__file__).parents[1] / "__pycache__" / "kernels"
    return [first, platformdirs.user_cache_path("pino-antenna") / "kernels"]


class KernelCache(NullCache):  # type: ignore[misc]
    """The cache of one kernel. No fault of the disk is an error."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel
        self._stem = f"{kernel.py_func.__module__}.{kernel.py_func.__name__}"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # all that loading needs of a `refresh`, which is slow
        name = self._file_name(sig, target_context.codegen())
        for folder in cache_folders():
            with contextlib.suppress(OSError):
                stored = (folder / name).read_bytes()
                code = stored[_CHECKSUM_BYTES:]
                if stored[:_CHECKSUM_BYTES] == _checksum(name, code):
                    # Numba's own form of machine code, which is as trusted as the package is.
                    return CompileResult._rebuild(target_context, *pickle.loads(code))
        return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if data.library.has_dynamic_globals:  # it holds this process's addresses
            return
        name, code = self._file_name(sig, data.codegen), dumps(data._reduce())
        for folder in cache_folders():
            with contextlib.suppress(OSError, InputError):
                folder.mkdir(parents=True, exist_ok=True)
                write_atomically(folder / name, _checksum(name, code) + code)
                for other in folder.glob(f"*{self._stem}-*"):
                    if other.stat().st_mtime < time.time() - _KEPT_S:
                        other.unlink()
                return

    def _file_name(self, sig: Any, codegen: Any) -> str:
        return f"{self._stem}-{kernel_key(self._kernel, sig, codegen.magic_tuple())[:32]}.kernel"


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()
