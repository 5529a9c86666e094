from .client.client import Client, ServiceError
from .engine.engine import Engine, EngineSettings
from .engine.links import LinkLimitError
from .engine.update import Update
from .protocol.tls import Tls

__all__ = ["Client", "Engine", "EngineSettings", "LinkLimitError", "ServiceError", "Tls", "Update"]
