"""The `pino` command, and the part of the Python interface that reaches every method.

The names here, in `pino_core` and in `pino_edge` are public. Submodules are internal.
"""

import lazy_loader

# The names are listed in `__init__.pyi`, and each is imported at its first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
