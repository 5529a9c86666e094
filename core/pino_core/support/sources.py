"""A fingerprint of all the source that a module's kernels can have been compiled from."""

import functools
import hashlib
import re
import sys
from pathlib import Path

_IMPORT = re.compile(
    r"^(?:from (pino_[\w.]+) import (\([^)]*\)|.*)|import (pino_[\w.]+))", re.MULTILINE
)


@functools.cache
def source_digest(module: str) -> str:
    """The SHA-256 of a module and of this project's modules that it imports, however indirectly."""
    sources: dict[str, bytes] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        if name not in sources and name in sys.modules:
            sources[name], imported = _read(name)
            waiting += imported
    return hashlib.sha256(b"".join(sources[name] for name in sorted(sources))).hexdigest()


@functools.cache
def _read(module: str) -> tuple[bytes, tuple[str, ...]]:
    """A loaded module's digest, and the names that it imports, some of which are modules."""
    path = getattr(sys.modules[module], "__file__", None)
    source = Path(path).read_bytes() if path else b""
    imported = []
    for package, names, whole in _IMPORT.findall(source.decode(errors="replace")):
        imported += [package or whole, *(f"{package}.{n}" for n in re.findall(r"\w+", names))]
    return hashlib.sha256(source).digest(), tuple(imported)
