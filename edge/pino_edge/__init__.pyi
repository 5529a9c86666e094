from .client import Client, ServiceError
from .engine import Engine, EngineSettings
from .links import LinkLimitError
from .tls import Tls
from .update import Update

__all__ = ["Client", "Engine", "EngineSettings", "LinkLimitError", "ServiceError", "Tls", "Update"]
