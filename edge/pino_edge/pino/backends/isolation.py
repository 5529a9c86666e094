"""Rehearsals: a native library is loaded in a child process before it is loaded in this one.

An abort or a segmentation fault cannot be caught, so it has to happen elsewhere. A rehearsal only
asks whether the process survives. An ordinary exception is left for the real load to raise.
"""

import hashlib
import json
import logging
import signal
import subprocess
import sys
from typing import Any

from pino_core.support import onnx_session
from pino_edge.pino.backends import base
from pino_edge.pino.backends.base import BackendError

LOAD_LIMIT_S = 120.0

# The child imports nothing that its script does not, which keeps it quick. It leaves by `_exit`,
# because some libraries crash while the interpreter shuts down.
_CHILD = """
import sys

sys.path[:] = filter(None, sys.path)  # a file in the working folder must not pass for a module
import contextlib, ctypes, json, os, resource, signal

verdict = os.dup(1)
os.dup2(2, 1)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
with contextlib.suppress(AttributeError, OSError):
    ctypes.CDLL(None).prctl(1, signal.SIGKILL)  # PR_SET_PDEATHSIG: do not outlive the parent
    os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))  # nor share its real-time priority
    with open("/proc/self/oom_score_adj", "w") as file:
        file.write("1000")  # and be the one to go if memory runs out
script, sys.path[:] = json.loads(sys.stdin.buffer.readline())
try:
    exec(script, {"data": sys.stdin.buffer.read()})
except Exception:
    os.write(verdict, b"raised")
else:
    os.write(verdict, b"passed")
os._exit(0)
"""

_DRIVER = """
import contextlib, ctypes

with contextlib.suppress(OSError):
    ctypes.CDLL("libcuda.so.1").cuInit(0)
"""

_ONNX_RUNTIME = """
import numpy as np
from pino_core.support.onnx_session import open_session

session = open_session(data)
session.run(None, {each.name: np.ones(each.shape, np.float32) for each in session.get_inputs()})
"""

# PyTorch loads its solver and its convolutions at their first use.
_TORCH = """
import torch

device = "cuda" if torch.cuda.is_available() else "cpu"
matrices = torch.eye(40, dtype=torch.complex64, device=device).repeat(8, 1, 1)
(matrices @ torch.linalg.solve(matrices, matrices)).cpu()
images = torch.ones(8, 8, 8, 8, device=device)
torch.nn.functional.conv2d(images, images).cpu()
if data:
    import pino_trainer.prior
"""

_survived: set[bytes] = set()

logger = logging.getLogger(__name__)


class CrashError(BackendError):
    """A library ended or hung the process that rehearsed it."""


def open_session(graph: bytes) -> Any:
    """An ONNX Runtime session on one thread, once a child has opened and run the same graph."""
    remedy = (
        "on an Orin, choose a power mode (nvpmodel) that leaves no gap in "
        "/sys/devices/system/cpu/online; elsewhere, reinstall onnxruntime"
    )
    rehearse("ONNX Runtime", _ONNX_RUNTIME, graph, remedy=remedy)
    return onnx_session.open_session(graph)


def require_cuda_driver() -> None:
    """Raise unless the driver loads safely and finds a device."""
    rehearse("the CUDA driver", _DRIVER, remedy="reinstall JetPack or the NVIDIA driver")
    base.require_cuda_driver()


def rehearse_torch(*, use_prior: bool) -> None:
    """Raise if PyTorch, or with `use_prior` the prior's libraries, would crash this process."""
    remedy = "install a PyTorch built for this machine; JetPack 6 needs a Jetson build"
    rehearse("PyTorch", _TORCH, b"prior" if use_prior else b"", remedy=remedy)


def rehearse(
    library: str,
    script: str,
    data: bytes = b"",
    *,
    remedy: str,
    limit_s: float | None = None,
    is_quiet: bool = True,
) -> None:
    """Run `script`, which sees `data`, in a new interpreter. Raise `CrashError` unless that lives.

    What has passed once is not rehearsed again by this process, so a reload costs nothing.

    Args:
        limit_s: when to call it hung; by default `LOAD_LIMIT_S`.
        is_quiet: whether to hold its output back. The last line then explains a crash.
    """
    key = hashlib.sha256(script.encode() + data).digest()
    if key in _survived:
        return
    limit_s = limit_s or LOAD_LIMIT_S
    try:
        ended = subprocess.run(
            [sys.executable, "-c", _CHILD],
            input=json.dumps([script, list(map(str, sys.path))]).encode() + b"\n" + data,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE if is_quiet else None,
            timeout=limit_s,
        )
    except subprocess.TimeoutExpired as error:
        raise CrashError(f"{library} did not load within {limit_s:g} s", remedy) from error
    except OSError as error:
        raise BackendError(f"cannot start a process to try {library} in: {error}") from error
    if ended.stdout.endswith(b"passed"):
        _survived.add(key)
    elif -ended.returncode in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        raise BackendError(f"loading {library} was interrupted")
    elif not ended.stdout.endswith(b"raised"):
        output = (ended.stderr or b"").decode(errors="replace").strip()
        logger.debug("%s printed: %s", library, output)
        last_words = f": {output.splitlines()[-1].strip()[:300]}" if output else ""
        raise CrashError(
            f"{library} crashed while loading ({_ending(ended.returncode)}){last_words}", remedy
        )


def _ending(status: int) -> str:
    if status >= 0:
        return f"exit status {status}"
    return signal.strsignal(-status) or f"signal {-status}"
