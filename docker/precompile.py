"""Compile every kernel that the service uses into this user's cache, ahead of its first start."""

import contextlib

from pino_core import InputError, load_model
from pino_core.physics.objective import OBJECTIVES
from pino_edge import Engine, EngineSettings

for objective in OBJECTIVES:
    # Building an engine warms it up, which takes every path that a request can.
    with Engine(load_model(objective=objective), EngineSettings(backend="numba")) as engine:
        engine.sounding_coders()

# The back ends that run a graph, the GPU's included, share a few more. This one may be unusable.
with contextlib.suppress(InputError):
    Engine(load_model(), EngineSettings(backend="onnxruntime")).close()
