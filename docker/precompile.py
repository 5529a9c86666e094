"""Compile every kernel that the service uses into this user's cache, ahead of its first start."""

from pino_core import load_model
from pino_core.physics.objective import OBJECTIVES
from pino_edge import Engine, EngineSettings

for objective in OBJECTIVES:
    # Building an engine warms it up, which takes every path that a request can.
    with Engine(load_model(objective=objective), EngineSettings(backend="numba")) as engine:
        engine.sounding_coders()
