"""Rehearsals: a native library is loaded in a child process before it is loaded in this one.

An abort or a segmentation fault cannot be caught, so it has to happen elsewhere. A rehearsal only
asks whether the process survives. An ordinary exception is left for the real load to raise.
"""

import contextlib
import hashlib
import json
import logging
import signal
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from pino_core.support import onnx_session
from pino_edge.pino.backends import base, child
from pino_edge.pino.backends.base import BackendError

LOAD_LIMIT_S = 120.0

Job = Callable[[bytes], bytes | None]
"""A function of the module `child`."""

_survived: set[tuple[Job, bytes]] = set()

logger = logging.getLogger(__name__)


class CrashError(BackendError):
    """A library ended or hung the child process."""


class JobError(BackendError):
    """A job raised an exception in the child process."""


def open_session(graph: bytes) -> Any:
    """An ONNX Runtime session on one thread, once a child has opened and run the same graph."""
    remedy = (
        "on an Orin, choose a power mode (nvpmodel) that leaves no gap in "
        "/sys/devices/system/cpu/online; elsewhere, reinstall onnxruntime"
    )
    rehearse("ONNX Runtime", child.run_onnx_graph, graph, remedy=remedy)
    return onnx_session.open_session(graph)


def require_cuda_driver() -> None:
    """Raise unless the driver loads safely and finds a device."""
    remedy = "reinstall JetPack or the NVIDIA driver"
    rehearse("the CUDA driver", child.load_cuda_driver, remedy=remedy)
    base.require_cuda_driver()


def rehearse_torch(*, use_prior: bool) -> None:
    """Raise if PyTorch, or with `use_prior` the prior's libraries, would crash this process."""
    remedy = "install a PyTorch built for this machine; JetPack 6 needs a Jetson build"
    more_modules = b"torchvision safetensors" if use_prior else b""
    rehearse("PyTorch", child.run_torch, more_modules, remedy=remedy)


def rehearse(library: str, job: Job, data: bytes = b"", *, remedy: str) -> None:
    """Raise `CrashError` unless a child lives through `job(data)`.

    What has passed once is not rehearsed again by this process, so a reload costs nothing.
    """
    key = (job, hashlib.sha256(data).digest())
    if key not in _survived:
        with contextlib.suppress(JobError):
            run_in_child(library, job, data, remedy=remedy, limit_s=LOAD_LIMIT_S)
            _survived.add(key)


def run_in_child(
    library: str, job: Job, data: bytes, *, remedy: str, limit_s: float, is_quiet: bool = True
) -> bytes:
    """What `job(data)` returns in a new interpreter. It is killed after `limit_s`.

    With `is_quiet` the child's output is held back, and its last line explains a crash.
    """
    try:
        ended = subprocess.run(
            [sys.executable, child.__file__, job.__name__],
            input=json.dumps(list(map(str, sys.path))).encode() + b"\n" + data,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE if is_quiet else None,
            timeout=limit_s,
        )
    except subprocess.TimeoutExpired as error:
        raise CrashError(f"{library} did not finish within {limit_s:g} s", remedy) from error
    except OSError as error:
        raise BackendError(f"cannot start a process to try {library} in: {error}") from error

    outcome, _, verdict = ended.stdout.rpartition(b"\n")
    if verdict == b"returned":
        return outcome
    if verdict == b"raised":
        raise JobError(outcome.decode(errors="replace"), remedy)
    if -ended.returncode in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        raise BackendError(f"{library} was interrupted")
    output = (ended.stderr or b"").decode(errors="replace").strip()
    logger.debug("%s printed: %s", library, output)
    last_words = f": {output.splitlines()[-1].strip()[:300]}" if output else ""
    raise CrashError(f"{library} crashed ({_ending(ended.returncode)}){last_words}", remedy)


def _ending(status: int) -> str:
    if status >= 0:
        return f"exit status {status}"
    return signal.strsignal(-status) or f"signal {-status}"
