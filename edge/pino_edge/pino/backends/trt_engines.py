"""TensorRT engines, built on the device and cached. The calls are common to 10.3 and 11."""

import functools
import hashlib
import importlib
import logging
import platform
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from pino_core.io.bundle import Bundle
from pino_core.support.errors import InputError
from pino_core.support.files import write_atomically
from pino_edge.pino.backends import base
from pino_edge.pino.backends.base import BackendError
from pino_edge.pino.backends.cuda_stream import device_description

_OLDEST = (10, 3)
_WORKSPACE_BYTES = 256 << 20  # the default is all of the memory, which a Jetson's CPU shares
_BUILD_SETTINGS = f"no TF32, workspace {_WORKSPACE_BYTES}"
_REMEDIES = {
    "tensorrt": "on a Jetson, apt install python3-libnvinfer and make the virtual environment "
    "with --system-site-packages; on a desktop, pip install tensorrt",
    "cuda.bindings.runtime": "pip install cuda-python at CUDA's major version; "
    "JetPack 6 needs 'cuda-python>=12.6.1,<13'",
}

logger = logging.getLogger(__name__)


def import_tensorrt() -> Any:
    """The `tensorrt` module, once the driver, it and cuda-python are all known to be there."""
    base.require_cuda_driver()
    for name, remedy in _REMEDIES.items():
        try:
            importlib.import_module(name)
        except (ImportError, OSError) as error:
            raise BackendError(base.describe(error), remedy) from error
    trt = importlib.import_module("tensorrt")
    if not hasattr(trt, "Builder"):
        raise BackendError("the tensorrt module is an empty stub", _REMEDIES["tensorrt"])
    if tuple(map(int, trt.__version__.split(".")[:2])) < _OLDEST:
        raise BackendError(
            f"TensorRT {trt.__version__} is older than 10.3", "use JetPack 6.1 or later"
        )
    return trt


class Engines:
    """Loads a bundle's engines, and must outlive them.

    Args:
        must_cache: whether a cache that cannot be written is an error or a warning.

    Attributes:
        paths: where those loaded so far are cached.
    """

    def __init__(self, bundle: Bundle, *, must_cache: bool = False) -> None:
        self._trt = trt = import_tensorrt()
        self._bundle, self._must_cache = bundle, must_cache
        self._runtime = trt.Runtime(_trt_logger(trt))
        self.device = device_description()
        self.paths: list[Path] = []

    def load(self, graph: str) -> Any:
        """The engine of one of the bundle's graphs: from the cache, or else built and cached."""
        key = (self._bundle.hashes[graph], self._trt.__version__, self.device, platform.machine())
        digest = hashlib.sha256(repr((*key, _BUILD_SETTINGS)).encode()).hexdigest()
        path = (
            user_cache_path("pino-antenna") / "engines" / f"{Path(graph).stem}-{digest[:24]}.plan"
        )
        self.paths.append(path)
        plan = _read_plan(path)
        if plan and (engine := self._runtime.deserialize_cuda_engine(plan)) is not None:
            return engine

        logger.info("building a TensorRT engine for %s, which can take minutes", graph)
        plan = self._build(graph)
        engine = self._runtime.deserialize_cuda_engine(plan)
        if engine is None:
            raise BackendError(f"TensorRT cannot load the engine that it built for {graph}")
        try:
            write_atomically(path, plan + hashlib.sha256(plan).digest())
        except InputError as error:
            if self._must_cache:
                raise
            logger.warning("%s; set XDG_CACHE_HOME, or each start builds it again", error)
        return engine

    def _build(self, graph: str) -> bytes:
        trt, data = self._trt, self._bundle.read(graph)
        builder = trt.Builder(_trt_logger(trt))
        # Strong typing is incomplete in early 10.x, so a weakly typed build is the second try.
        for flags in (1 << int(trt.NetworkDefinitionCreationFlag.STRONGLY_TYPED), 0):
            network, config = builder.create_network(flags), builder.create_builder_config()
            if network is None or config is None:
                raise BackendError("TensorRT cannot create a network and its configuration")
            parser = trt.OnnxParser(network, _trt_logger(trt))
            if not parser.parse(data):
                causes = "; ".join(str(parser.get_error(n)) for n in range(parser.num_errors))
                raise BackendError(f"TensorRT cannot parse {graph}: {causes}")
            config.set_memory_pool_limit(trt.MemoryPoolType.WORKSPACE, _WORKSPACE_BYTES)
            config.clear_flag(trt.BuilderFlag.TF32)  # on by default, with 10 bits of mantissa
            plan = builder.build_serialized_network(network, config)
            if plan is not None:
                return bytes(plan)
            logger.warning("TensorRT built no engine for %s with network flags %d", graph, flags)
        raise BackendError(f"TensorRT cannot build {graph}", "see its messages on stderr")


@functools.cache
def _trt_logger(trt: Any) -> Any:
    """TensorRT keeps the first logger for the life of the process."""
    return trt.Logger(trt.Logger.WARNING)


def _read_plan(path: Path) -> bytes:
    """Nothing if the file is missing or damaged: TensorRT trusts the bytes that it is given."""
    try:
        data = path.read_bytes()
    except OSError:
        return b""
    plan, digest = data[:-32], data[-32:]
    return plan if hashlib.sha256(plan).digest() == digest else b""
